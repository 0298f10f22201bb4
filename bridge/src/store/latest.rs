//! Each series' latest point as of the last fold, in pages of neighbouring series.

use super::engine::{Engine, Operation};
use super::error::Result;
use super::point::{Point, SeriesId};
use super::wire::Reader;

const TABLE: &str = "latest";
const PAGE_SERIES: usize = 128;

/// Takes over the `latest` of the `changed` series, which are in order. `None` removes one.
pub fn update(
    engine: &Engine,
    changed: &[SeriesId],
    latest: impl Fn(SeriesId) -> Option<Point>,
) -> Result<Vec<Operation>> {
    let page_of = |series: SeriesId| series / PAGE_SERIES as u64;
    let mut operations = Vec::new();
    for changed in changed.chunk_by(|left, right| page_of(*left) == page_of(*right)) {
        let key = page_of(changed[0]).to_be_bytes();
        let mut page = [const { None }; PAGE_SERIES];
        if let Some(stored) = engine.get(TABLE, &key)? {
            read_page(&stored, |slot, point| page[slot] = Some(point))
                .ok_or_else(|| engine.damaged(TABLE))?;
        }
        for &series in changed {
            page[series as usize % PAGE_SERIES] = latest(series);
        }
        let (mut bytes, mut time) = (Vec::new(), 0);
        for (slot, point) in page.iter().enumerate() {
            if let Some(point) = point {
                bytes.push(slot as u8);
                point.put(&mut bytes, time);
                time = point.time;
            }
        }
        operations.push(if bytes.is_empty() {
            Operation::delete(TABLE, &key)
        } else {
            Operation::put(TABLE, &key, bytes)
        });
    }
    Ok(operations)
}

/// Visits every series, in order.
pub fn scan(engine: &Engine, mut visit: impl FnMut(SeriesId, Point)) -> Result<()> {
    engine.scan_checked(TABLE, |key, page| {
        let first = u64::from_be_bytes(key.try_into().ok()?).checked_mul(PAGE_SERIES as u64)?;
        read_page(page, |slot, point| visit(first + slot as u64, point))
    })
}

fn read_page(page: &[u8], mut visit: impl FnMut(usize, Point)) -> Option<()> {
    let mut input = Reader(page);
    let mut time = 0;
    while let Some(slot) = input.byte() {
        let point = Point::read(&mut input, time).filter(|_| usize::from(slot) < PAGE_SERIES)?;
        time = point.time;
        visit(slot.into(), point);
    }
    Some(())
}

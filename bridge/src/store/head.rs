//! The points that are in the journal and in no segment yet, findable by series.

use std::sync::Arc;

use foldhash::HashMap;

use super::point::{Datum, Point, SeriesId, Shape};

const NONE: u32 = u32::MAX;
/// A device's series are neighbours, so pages of them cost a message one cache miss, not one a field.
const PAGE_SERIES: usize = 32;

/// One series, as positions in [`Head::rows`].
#[derive(Clone, Copy)]
struct Chain {
    last: u32,
    latest: u32,
    /// The last point's time, or [`Chain::UNORDERED`].
    newest: i64,
}

impl Chain {
    const EMPTY: Self = Self {
        last: NONE,
        latest: NONE,
        newest: i64::MIN,
    };
    /// Some point is older than one that arrived before it.
    const UNORDERED: i64 = i64::MAX;
}

/// A point in two thirds of the room, with its link.
struct Row {
    time: i64,
    /// The number, or the position in [`Head::texts`].
    datum: i64,
    flags: u32,
    /// The row before it in its series.
    previous: u32,
}

#[derive(Default)]
pub struct Head {
    /// As they arrived.
    rows: Vec<Row>,
    texts: Vec<Arc<str>>,
    text_bytes: usize,
    /// For each page of series, where it starts in `chains`.
    pages: HashMap<u64, usize>,
    chains: Vec<Chain>,
    series_count: usize,
}

fn page_and_slot(series: SeriesId) -> (u64, usize) {
    let size = PAGE_SERIES as u64;
    (series / size, (series % size) as usize)
}

impl Head {
    pub fn push(&mut self, series: SeriesId, point: Point, latest: bool) {
        let (page, slot) = page_and_slot(series);
        let start = *self.pages.entry(page).or_insert_with(|| {
            self.chains.extend([Chain::EMPTY; PAGE_SERIES]);
            self.chains.len() - PAGE_SERIES
        });
        let chain = &mut self.chains[start + slot];
        let datum = match point.datum {
            Datum::Number(number) => number,
            Datum::Text(text) => {
                self.text_bytes += size_of_val(&text) + text.len();
                self.texts.push(text);
                self.texts.len() as i64 - 1
            }
        };
        let position = self.rows.len() as u32;
        self.rows.push(Row {
            time: point.time,
            datum,
            flags: point.flags,
            previous: chain.last,
        });
        self.series_count += usize::from(chain.last == NONE);
        chain.last = position;
        chain.newest = if point.time < chain.newest {
            Chain::UNORDERED
        } else {
            point.time
        };
        if latest {
            chain.latest = position;
        }
    }

    pub fn forget(&mut self, series: SeriesId) {
        if let Some(index) = self.index(series) {
            let chain = std::mem::replace(&mut self.chains[index], Chain::EMPTY);
            self.series_count -= usize::from(chain.last != NONE);
        }
    }

    /// Empties it, and gives back the memory that the last filling did not need.
    pub fn clear(&mut self) {
        fn empty<T>(items: &mut Vec<T>) {
            let used = items.len();
            items.clear();
            items.shrink_to(used * 2);
        }
        empty(&mut self.rows);
        empty(&mut self.texts);
        empty(&mut self.chains);
        self.pages = HashMap::default();
        (self.text_bytes, self.series_count) = (0, 0);
    }

    /// Its memory, in points.
    pub fn weight(&self) -> usize {
        self.rows.len() + self.text_bytes / size_of::<Row>()
    }

    pub fn series_count(&self) -> usize {
        self.series_count
    }

    /// The series that have points, in order.
    pub fn series(&self) -> impl Iterator<Item = SeriesId> {
        let mut pages: Vec<_> = self.pages.iter().collect();
        pages.sort_unstable();
        pages.into_iter().flat_map(|(page, &start)| {
            let chains = self.chains[start..][..PAGE_SERIES].iter().zip(0..);
            chains
                .filter(|(chain, _)| chain.last != NONE)
                .map(move |(_, slot)| page * PAGE_SERIES as u64 + slot)
        })
    }

    /// The points from the time `from` on. The last to arrive comes first.
    pub fn points(&self, series: SeriesId, from: i64) -> impl Iterator<Item = Point> {
        let chain = self.chain(series);
        std::iter::successors(self.row(chain.last), |row| self.row(row.previous))
            .take_while(move |row| chain.newest == Chain::UNORDERED || row.time >= from)
            .filter(move |row| row.time >= from)
            .map(|row| self.point(row))
    }

    pub fn latest(&self, series: SeriesId) -> Option<Point> {
        Some(self.point(self.row(self.chain(series).latest)?))
    }

    fn index(&self, series: SeriesId) -> Option<usize> {
        let (page, slot) = page_and_slot(series);
        Some(self.pages.get(&page)? + slot)
    }

    fn chain(&self, series: SeriesId) -> Chain {
        self.index(series)
            .map_or(Chain::EMPTY, |index| self.chains[index])
    }

    fn row(&self, position: u32) -> Option<&Row> {
        self.rows.get(position as usize)
    }

    fn point(&self, row: &Row) -> Point {
        Point {
            time: row.time,
            flags: row.flags,
            datum: match Shape::of(row.flags) {
                Shape::Text => Datum::Text(self.texts[row.datum as usize].clone()),
                Shape::Float | Shape::Integer => Datum::Number(row.datum),
            },
        }
    }
}

//! The journal: one record a commit, holding all that happened to any series.

use super::point::{Point, SeriesId};
use super::wire::{self, Reader};

pub const TABLE: &str = "journal";

const EARLIER: u8 = 0;
const LATEST: u8 = 1;
const DROP: u8 = 2;

pub enum Entry {
    Append {
        series: SeriesId,
        point: Point,
        latest: bool,
    },
    Drop(SeriesId),
}

#[derive(Default)]
pub struct Record {
    pub bytes: Vec<u8>,
    time: i64,
}

impl Record {
    pub fn push(&mut self, entry: &Entry) {
        match entry {
            Entry::Append {
                series,
                point,
                latest,
            } => {
                self.bytes.push(if *latest { LATEST } else { EARLIER });
                wire::put_unsigned(&mut self.bytes, *series);
                point.put(&mut self.bytes, self.time);
                self.time = point.time;
            }
            Entry::Drop(series) => {
                self.bytes.push(DROP);
                wire::put_unsigned(&mut self.bytes, *series);
            }
        }
    }
}

/// Returns `None` if the record is damaged.
pub fn replay(record: &[u8], mut apply: impl FnMut(Entry)) -> Option<()> {
    let mut input = Reader(record);
    let mut time = 0;
    while let Some(tag) = input.byte() {
        let series = input.unsigned()?;
        apply(match tag {
            EARLIER | LATEST => {
                let point = Point::read(&mut input, time)?;
                time = point.time;
                Entry::Append {
                    series,
                    point,
                    latest: tag == LATEST,
                }
            }
            DROP => Entry::Drop(series),
            _ => return None,
        });
    }
    Some(())
}

//! Reads one series in batches, holding no lock and no file between them.

use std::ops::RangeInclusive;

use super::Store;
use super::error::{Result, StoreError};
use super::merge::{Merge, Run};
use super::point::{Point, Sample, SeriesId};
use super::segment::Chunks;

/// The first batch is small, for those who want only a page. Each further one is twice the last.
const BATCH_POINTS: RangeInclusive<usize> = 256..=8192;
/// For all the series that one caller reads side by side.
const SHARED_POINTS: usize = 32_768;
const TEXT_BYTES_PER_POINT: usize = 32;

/// The samples of one series, oldest first. It ends after an error.
pub struct History {
    store: Store,
    series: SeriesId,
    from: i64,
    to: i64,
    /// How many points at the time `from` have been read already.
    seen: usize,
    batch: std::vec::IntoIter<Point>,
    batch_points: usize,
    most_points: usize,
    finished: bool,
}

impl History {
    pub(super) fn new(store: Store, series: SeriesId, from: i64, to: i64) -> Self {
        Self {
            store,
            series,
            from,
            to,
            seen: 0,
            batch: Vec::new().into_iter(),
            batch_points: *BATCH_POINTS.start(),
            most_points: *BATCH_POINTS.end(),
            finished: false,
        }
    }

    /// Keeps memory in bounds when `count` series are read side by side.
    pub fn one_of(mut self, count: usize) -> Self {
        self.most_points =
            (SHARED_POINTS / count.max(1)).clamp(*BATCH_POINTS.start(), *BATCH_POINTS.end());
        self
    }

    fn merge(&mut self) -> Result<Merge> {
        let contents = self.store.0.contents.read();
        if contents.dropped.contains(&self.series) {
            return Ok(Merge::new(Vec::new()));
        }
        if self.from < contents.expired_before {
            (self.from, self.seen) = (contents.expired_before, 0);
        }
        let (series, from, to) = (self.series, self.from, self.to);
        let overlapping = contents
            .segments
            .iter()
            .filter(|segment| segment.summary.oldest <= to && segment.summary.newest >= from);
        let segments: Vec<_> = overlapping.cloned().collect();
        let recent = contents.head.points(series, from);
        let recent = recent.filter(|point| point.time <= to).collect();
        drop(contents);

        let stored = segments
            .into_iter()
            .map(|segment| Run::stored(Chunks::new(segment, (series, from), (series, to))?));
        let mut runs = stored.collect::<Result<Vec<_>>>()?;
        runs.push(Run::recent(series, recent));
        Ok(Merge::new(runs))
    }

    fn read_batch(&mut self) -> Result<()> {
        self.finished = true;
        let mut merge = self.merge()?;
        let (mut batch, mut text_bytes, mut to_skip) = (Vec::new(), 0, self.seen);
        while let Some((_, point)) = merge.next()? {
            if point.time > self.to {
                break;
            } else if point.time < self.from {
                continue;
            } else if point.time > self.from {
                (self.from, self.seen, to_skip) = (point.time, 0, 0);
            } else if to_skip > 0 {
                to_skip -= 1;
                continue;
            }
            self.seen += 1;
            text_bytes += point.text().len();
            batch.push(point);
            if batch.len() + text_bytes / TEXT_BYTES_PER_POINT >= self.batch_points {
                self.finished = false;
                break;
            }
        }
        self.batch = batch.into_iter();
        self.batch_points = self.most_points.min(self.batch_points * 2);
        Ok(())
    }
}

impl Iterator for History {
    type Item = Result<Sample>;

    fn next(&mut self) -> Option<Self::Item> {
        if self.batch.len() == 0
            && !self.finished
            && let Err(error) = self.read_batch()
        {
            return Some(Err(error));
        }
        let sample = self.batch.next()?.into_sample();
        Some(sample.ok_or_else(|| {
            StoreError::damaged(&self.store.0.folder.path, "a sample cannot be read")
        }))
    }
}

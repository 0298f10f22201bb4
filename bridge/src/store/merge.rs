//! Joins ordered runs of points into one, and drops redeliveries. Reads, folds and merges share it.

use super::error::Result;
use super::point::{Point, SeriesId};
use super::segment::{Chunks, Key};

/// Points in the order of their keys.
pub struct Run {
    series: SeriesId,
    /// The current chunk, last point first.
    points: Vec<Point>,
    rest: Option<Chunks>,
}

impl Run {
    pub fn stored(chunks: Chunks) -> Result<Self> {
        let mut run = Self {
            series: 0,
            points: Vec::new(),
            rest: Some(chunks),
        };
        run.refill()?;
        Ok(run)
    }

    /// `points` are in the reverse order of their arrival.
    pub fn recent(series: SeriesId, mut points: Vec<Point>) -> Self {
        points.sort_by_key(|point| std::cmp::Reverse(point.time));
        Self {
            series,
            points,
            rest: None,
        }
    }

    fn key(&self) -> Option<Key> {
        self.points.last().map(|point| (self.series, point.time))
    }

    fn refill(&mut self) -> Result<()> {
        if let Some(rest) = &mut self.rest
            && let Some(series) = rest.next(&mut self.points)?
        {
            self.series = series;
            self.points.reverse();
        }
        Ok(())
    }
}

/// Of the points with one key come first the unstamped, as they arrived, then the last stamped one.
pub struct Merge {
    /// In the order in which their points arrived.
    runs: Vec<Run>,
    current: usize,
    /// The least key and position among the other runs: up to here the current one leads.
    rival: Option<(Key, usize)>,
    stamped: Option<(SeriesId, Point)>,
}

impl Merge {
    pub fn new(runs: Vec<Run>) -> Self {
        let mut merge = Self {
            runs,
            current: 0,
            rival: None,
            stamped: None,
        };
        merge.choose_run();
        merge
    }

    fn choose_run(&mut self) {
        let (mut leader, mut rival) = (None, None);
        for (position, run) in self.runs.iter().enumerate() {
            let Some(key) = run.key() else { continue };
            let entry = (key, position);
            if leader.is_none_or(|leader| entry < leader) {
                rival = leader.replace(entry);
            } else if rival.is_none_or(|rival| entry < rival) {
                rival = Some(entry);
            }
        }
        self.current = leader.map_or(0, |(_, position)| position);
        self.rival = rival;
    }

    pub fn next(&mut self) -> Result<Option<(SeriesId, Point)>> {
        while let Some(run) = self.runs.get_mut(self.current) {
            if self
                .stamped
                .as_ref()
                .is_some_and(|(series, held)| run.key() != Some((*series, held.time)))
            {
                break;
            }
            let series = run.series;
            let Some(point) = run.points.pop() else { break };
            if run.points.is_empty() {
                run.refill()?;
            }
            let key = run.key();
            if self
                .rival
                .is_some_and(|rival| key.is_none_or(|key| (key, self.current) > rival))
            {
                self.choose_run();
            }
            if !point.stamped() {
                return Ok(Some((series, point)));
            }
            self.stamped = Some((series, point));
        }
        Ok(self.stamped.take())
    }
}

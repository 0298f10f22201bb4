//! The points that are in the journal and in no segment yet, findable by series.

use foldhash::HashMap;

use super::point::{Point, SeriesId};

const NONE: u32 = u32::MAX;

/// Positions in [`Head::points`].
#[derive(Clone, Copy)]
pub struct Chain {
    last: u32,
    latest: u32,
    /// No point is older than one that arrived before it.
    ordered: bool,
    newest: i64,
}

#[derive(Default)]
pub struct Head {
    /// As they arrived.
    points: Vec<Point>,
    /// For each point, the position of the one before it in its series.
    previous: Vec<u32>,
    chains: HashMap<SeriesId, Chain>,
    text_bytes: usize,
}

impl Head {
    pub fn push(&mut self, series: SeriesId, point: Point, latest: bool) {
        let position = self.points.len() as u32;
        let chain = self.chains.entry(series).or_insert(Chain {
            last: NONE,
            latest: NONE,
            ordered: true,
            newest: i64::MIN,
        });
        self.previous.push(chain.last);
        chain.last = position;
        chain.ordered &= point.time >= chain.newest;
        chain.newest = chain.newest.max(point.time);
        if latest {
            chain.latest = position;
        }
        self.text_bytes += point.text().len();
        self.points.push(point);
    }

    pub fn forget(&mut self, series: SeriesId) {
        self.chains.remove(&series);
    }

    /// Empties it, and gives back the memory that the last filling did not need.
    pub fn clear(&mut self) {
        let (points, series) = (self.points.len(), self.chains.len());
        self.points.clear();
        self.points.shrink_to(points * 2);
        self.previous.clear();
        self.previous.shrink_to(points * 2);
        self.chains.clear();
        self.chains.shrink_to(series);
        self.text_bytes = 0;
    }

    /// Its memory, in points.
    pub fn weight(&self) -> usize {
        self.points.len() + self.text_bytes / size_of::<Point>()
    }

    pub fn series_count(&self) -> usize {
        self.chains.len()
    }

    pub fn chain(&self, series: SeriesId) -> Option<Chain> {
        self.chains.get(&series).copied()
    }

    /// Every series, in order.
    pub fn chains(&self) -> Vec<(SeriesId, Chain)> {
        let mut chains: Vec<_> = self
            .chains
            .iter()
            .map(|(series, chain)| (*series, *chain))
            .collect();
        chains.sort_unstable_by_key(|(series, _)| *series);
        chains
    }

    /// The points from the time `from` on. The last to arrive comes first.
    pub fn points(&self, chain: Chain, from: i64) -> impl Iterator<Item = &Point> {
        let mut position = chain.last as usize;
        std::iter::from_fn(move || {
            let point = self.points.get(position)?;
            position = self.previous[position] as usize;
            Some(point)
        })
        .take_while(move |point| !chain.ordered || point.time >= from)
        .filter(move |point| point.time >= from)
    }

    pub fn latest(&self, chain: Chain) -> Option<&Point> {
        self.points.get(chain.latest as usize)
    }
}

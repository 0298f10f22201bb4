//! How often each number occurs: what medians and directions need beyond a summary.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::f64::consts::TAU;

use super::summary::{Number, tidy};

/// About what one distinct number takes.
const ENTRY_BYTES: usize = 40;
/// Directions whose mean vector is shorter than this cancel out, and have no mean.
const LEAST_AGREEMENT: f64 = 1e-9;

/// Numbers are finite, so their partial order is total.
#[derive(PartialEq)]
struct Ordered<N>(N);

impl<N: Number> Eq for Ordered<N> {}

impl<N: Number> PartialOrd for Ordered<N> {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl<N: Number> Ord for Ordered<N> {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.0
            .partial_cmp(&other.0)
            .unwrap_or(std::cmp::Ordering::Equal)
    }
}

pub struct Tally<N>(BTreeMap<Ordered<N>, usize>);

/// Figures of directions, measured from their mean.
pub struct Bearings<N> {
    pub mean: f64,
    pub median: f64,
    pub deviation: f64,
    /// The farthest anticlockwise.
    pub min: N,
    /// The farthest clockwise.
    pub max: N,
}

impl<N: Number> Tally<N> {
    pub fn new() -> Self {
        Self(BTreeMap::new())
    }

    pub fn add(&mut self, number: N) {
        *self.0.entry(Ordered(number)).or_default() += 1;
    }

    pub fn remove(&mut self, number: N) {
        if let Entry::Occupied(mut count) = self.0.entry(Ordered(number)) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }

    pub fn bytes(&self) -> usize {
        self.0.len() * ENTRY_BYTES
    }

    fn counts(&self) -> impl Iterator<Item = (N, usize)> {
        self.0.iter().map(|(number, count)| (number.0, *count))
    }

    /// `total` is how many numbers it holds.
    pub fn median(&self, total: usize) -> Option<f64> {
        median(
            self.counts().map(|(number, count)| (number.real(), count)),
            total,
        )
    }

    /// Reads the numbers as directions, of which `turn` is a full circle.
    pub fn bearings(&self, total: usize, turn: f64) -> Option<Bearings<N>> {
        let (east, north) = self
            .counts()
            .fold((0.0, 0.0), |(east, north), (number, count)| {
                let (sine, cosine) = (number.real() / turn * TAU).sin_cos();
                (east + sine * count as f64, north + cosine * count as f64)
            });
        if f64::hypot(east, north) < LEAST_AGREEMENT * total as f64 {
            return None;
        }
        let mean = f64::atan2(east, north) / TAU * turn;
        let offset = |number: N| (number.real() - mean + turn / 2.0).rem_euclid(turn) - turn / 2.0;
        let mut offsets: Vec<_> = self
            .counts()
            .map(|(number, count)| (offset(number), count, number))
            .collect();
        offsets.sort_by(|left, right| left.0.total_cmp(&right.0));
        let squares: f64 = offsets
            .iter()
            .map(|(offset, count, _)| offset * offset * *count as f64)
            .sum();
        let middle = median(
            offsets.iter().map(|(offset, count, _)| (*offset, *count)),
            total,
        )?;
        Some(Bearings {
            mean: compass(mean, turn),
            median: compass(mean + middle, turn),
            deviation: tidy((squares / total as f64).sqrt(), turn),
            min: offsets.first()?.2,
            max: offsets.last()?.2,
        })
    }
}

/// An angle as a direction from zero up to, and never at, a full `turn`.
pub fn compass(angle: f64, turn: f64) -> f64 {
    // Tidied first, or a hair west of north would become a whole turn.
    tidy(tidy(angle, turn).rem_euclid(turn), turn)
}

fn median(ascending: impl Iterator<Item = (f64, usize)>, total: usize) -> Option<f64> {
    let (mut seen, mut lower) = (0, None);
    for (number, count) in ascending {
        seen += count;
        if seen * 2 >= total {
            let lower = *lower.get_or_insert(number);
            if seen * 2 > total {
                return Some(lower.midpoint(number));
            }
        }
    }
    None
}

//! Tells whoever keeps figures derived from a series which part of it has changed.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};

use foldhash::HashMap;
use jiff::Timestamp;
use smallvec::SmallVec;

use super::point::SeriesId;
use super::{History, Store};

const UNCHANGED: i64 = i64::MAX;

/// For each watch, the earliest time appended since it last looked.
#[derive(Default)]
pub(super) struct Watches(HashMap<SeriesId, SmallVec<[Arc<AtomicI64>; 1]>>);

impl Watches {
    pub fn appended(&self, series: SeriesId, time: i64) {
        for earliest in self.0.get(&series).into_iter().flatten() {
            earliest.fetch_min(time, Ordering::AcqRel);
        }
    }
}

pub struct Watch {
    store: Store,
    series: SeriesId,
    earliest: Arc<AtomicI64>,
}

impl Watch {
    pub(super) fn new(store: Store, series: SeriesId) -> Self {
        let earliest = Arc::new(AtomicI64::new(UNCHANGED));
        store
            .0
            .watches
            .lock()
            .0
            .entry(series)
            .or_default()
            .push(earliest.clone());
        Self {
            store,
            series,
            earliest,
        }
    }

    /// The earliest time among the samples appended since the last call.
    pub fn take_change(&self) -> Option<Timestamp> {
        Timestamp::from_microsecond(self.earliest.swap(UNCHANGED, Ordering::AcqRel)).ok()
    }

    pub fn history(&self, from: Timestamp, to: Option<Timestamp>) -> History {
        self.store.history(self.series, Some(from), to)
    }
}

impl Drop for Watch {
    fn drop(&mut self) {
        let watches = &mut self.store.0.watches.lock().0;
        if let Some(of_series) = watches.get_mut(&self.series) {
            of_series.retain(|earliest| !Arc::ptr_eq(earliest, &self.earliest));
            if of_series.is_empty() {
                watches.remove(&self.series);
            }
        }
    }
}

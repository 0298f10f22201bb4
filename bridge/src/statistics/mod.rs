//! The aggregate interfaces: figures over a sliding window, computed from history when asked for.
//!
//! Nothing is stored, so a restart or a late sample cannot make them wrong, and a series that nobody
//! asks about costs nothing.

mod claims;
mod downsample;
mod figures;
mod summary;
mod tally;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::HashMap;
use hibridge_interfaces::{Aggregate, Field, FieldSpec, Statistics};
use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use tokio::runtime::{Handle, RuntimeFlavor};

pub use self::claims::claims;
pub use self::downsample::{Grid, Row, downsample};
use self::figures::Figures;
use crate::store::{SeriesId, Store, StoreError};

/// Beyond this, the windows that were asked for least recently are forgotten.
const CACHE_BYTES: usize = 16 << 20;
/// Callers read the clock before they queue for a window, so a step back this small is no jump.
const CLOCK_SLACK: SignedDuration = SignedDuration::from_secs(1);

/// Whether `settings` ask for figures of `field`.
fn covers(settings: &Statistics, field: &FieldSpec) -> bool {
    field.field_type.is_numeric()
        && (settings.fields.is_empty() || settings.fields.contains(&field.name))
}

/// Runs slow work without holding up the other tasks of this thread. Most requests have none, and
/// are too quick to be worth a blocking thread.
fn patiently<T>(work: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|runtime| runtime.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => tokio::task::block_in_place(work),
        _ => work(),
    }
}

struct Cached {
    figures: Box<dyn Figures>,
    start: Timestamp,
}

struct Slot {
    base: Arc<FieldSpec>,
    functions: Vec<Aggregate>,
    cached: Mutex<Cached>,
    bytes: AtomicUsize,
}

#[derive(Default)]
struct Slots {
    /// Each with the number of the last request for it.
    by_series: HashMap<SeriesId, (Arc<Slot>, u64)>,
    requests: u64,
    /// Never less than their real size.
    bytes: usize,
}

impl Slots {
    fn evict(&mut self) {
        let sizes = self
            .by_series
            .values()
            .map(|(slot, used)| (*used, slot.bytes.load(Ordering::Relaxed)));
        let mut sizes: Vec<_> = sizes.collect();
        sizes.sort_unstable();
        self.bytes = 0;
        let mut oldest_kept = u64::MAX;
        while let Some((used, bytes)) = sizes.pop().filter(|_| self.bytes < CACHE_BYTES / 4 * 3) {
            self.bytes += bytes;
            oldest_kept = used;
        }
        self.by_series.retain(|_, (_, used)| *used >= oldest_kept);
    }
}

pub struct Statistician {
    store: Store,
    slots: Mutex<Slots>,
}

impl Statistician {
    pub fn new(store: Store) -> Self {
        Self {
            store,
            slots: Mutex::default(),
        }
    }

    /// Adds to `out` the figures of `series`, whose field is `base`, for the window that ends `now`.
    pub fn add_fields(
        &self,
        series: SeriesId,
        base: &Arc<FieldSpec>,
        settings: &Statistics,
        now: Timestamp,
        out: &mut Vec<Field>,
    ) -> Result<(), StoreError> {
        if !covers(settings, base)
            || settings
                .functions
                .iter()
                .all(|function| *function == Aggregate::History)
        {
            return Ok(());
        }
        let start = now
            .checked_sub(settings.period)
            .unwrap_or(Timestamp::MIN)
            .max(self.store.horizon());
        // The store counts in microseconds.
        let start = Timestamp::from_microsecond(start.as_microsecond()).unwrap_or(start);
        let slot = self.slot(series, base, &settings.functions);
        let mut cached = slot
            .cached
            .try_lock()
            .unwrap_or_else(|| patiently(|| slot.cached.lock()));
        if start > cached.start || cached.start.duration_since(start) > CLOCK_SLACK {
            cached.start = start;
        }
        let start = cached.start;
        out.extend_from_slice(cached.figures.fields(start)?);

        let bytes = size_of::<Slot>() + cached.figures.bytes();
        let growth = bytes.saturating_sub(slot.bytes.swap(bytes, Ordering::Relaxed));
        drop(cached);
        if growth > 0 {
            let mut slots = self.slots.lock();
            slots.bytes += growth;
            if slots.bytes > CACHE_BYTES {
                slots.evict();
            }
        }
        Ok(())
    }

    fn slot(&self, series: SeriesId, base: &Arc<FieldSpec>, functions: &[Aggregate]) -> Arc<Slot> {
        let mut slots = self.slots.lock();
        slots.requests += 1;
        let request = slots.requests;
        if let Some((slot, used)) = slots.by_series.get_mut(&series)
            && slot.base == *base
            && slot.functions == functions
        {
            *used = request;
            return slot.clone();
        }
        let figures = figures::new(self.store.watch(series), base, functions);
        let slot = Arc::new(Slot {
            base: base.clone(),
            functions: functions.into(),
            cached: Mutex::new(Cached {
                figures,
                start: Timestamp::MIN,
            }),
            bytes: AtomicUsize::new(0),
        });
        slots.by_series.insert(series, (slot.clone(), request));
        slot
    }
}

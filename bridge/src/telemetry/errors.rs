//! Counts the errors that are logged, for the monitor that watches them.

use std::sync::atomic::{AtomicU64, Ordering};

use tracing::Subscriber;
use tracing_subscriber::filter::LevelFilter;
use tracing_subscriber::layer::{Context, Layer};
use tracing_subscriber::registry::LookupSpan;

static LOGGED: AtomicU64 = AtomicU64::new(0);

/// Since the last call, so that a replica which regains the lease counts none twice.
pub fn take_error_count() -> u64 {
    LOGGED.swap(0, Ordering::Relaxed)
}

pub(super) fn counter<S: Subscriber + for<'a> LookupSpan<'a>>() -> impl Layer<S> {
    Counter.with_filter(LevelFilter::ERROR)
}

struct Counter;

impl<S: Subscriber> Layer<S> for Counter {
    fn on_event(&self, _: &tracing::Event<'_>, _: Context<'_, S>) {
        LOGGED.fetch_add(1, Ordering::Relaxed);
    }
}

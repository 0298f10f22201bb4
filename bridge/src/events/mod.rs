//! The log of events. It is also the outbox: each way out keeps its own place in it.

mod event;

use std::num::NonZeroU64;
use std::sync::Arc;

use futures_util::{Stream, StreamExt, stream};
use serde::Deserialize;
use tokio::sync::watch;

pub use self::event::{Event, Level, State, Tag, one_line};
use crate::hub::Hub;
use crate::queue::{Appender, Cursor, Item, Queue};
use crate::store::{StoreError, Write};
use crate::telemetry::dropped;

const TABLE: &str = "events";
const DEFAULT_KEEP: u64 = 100_000;
/// Events read from the store at a time.
const STEP: usize = 256;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// How many events the log holds.
    keep: Option<NonZeroU64>,
}

#[derive(Clone)]
pub struct Log(Queue);

/// The writing end of the log.
pub struct Recorder {
    appender: Appender,
    instance: String,
}

/// The events that one way out has yet to deliver.
pub struct Outbox {
    cursor: Cursor,
    /// The cursor's position, for the metric.
    position: watch::Sender<u64>,
}

pub struct Page {
    pub events: Vec<Event>,
    /// What to pass as `before` for the next page, if there may be one.
    pub next: Option<u64>,
}

impl Log {
    pub fn open(hub: &Hub, settings: &Settings) -> Result<(Self, Recorder), StoreError> {
        let (queue, appender) =
            Queue::open(hub, TABLE, settings.keep.map_or(DEFAULT_KEEP, u64::from))?;
        let instance = hub.store().instance_id().to_owned();
        Ok((Self(queue), Recorder { appender, instance }))
    }

    /// The newest events before a sequence number that `keep` accepts, newest first. Blocks.
    pub fn page(
        &self,
        before: Option<u64>,
        limit: usize,
        keep: impl Fn(&Event) -> bool,
    ) -> Result<Page, StoreError> {
        let mut events = Vec::new();
        let mut top = before
            .map_or(u64::MAX, |before| before.saturating_sub(1))
            .min(self.0.last());
        while top > 0 && events.len() <= limit {
            let after = top.saturating_sub(STEP as u64);
            let mut items = self.0.read(after, STEP)?;
            items.retain(|(sequence, _)| *sequence <= top);
            top = if items.is_empty() { 0 } else { after };
            events.extend(items.iter().rev().filter_map(decode).filter(&keep));
        }
        Ok(Page::of(events, limit))
    }

    /// Every event from now on, once it is durable.
    pub fn follow(&self) -> impl Stream<Item = Event> + Send + use<> {
        between(self.0.clone(), self.0.last(), u64::MAX)
    }

    /// The outbox stored under `key`. `label` names it in the metrics.
    pub async fn outbox(&self, key: &str, label: &str) -> Result<Outbox, StoreError> {
        let cursor = self.0.cursor(key).await?;
        let (position, delivered) = watch::channel(cursor.position());
        let gauge = metrics::gauge!("hibridge_event_backlog", "target" => label.to_owned());
        tokio::spawn(gauge_backlog(gauge, self.0.watch(), delivered));
        Ok(Outbox { cursor, position })
    }
}

impl Page {
    /// The first `limit` of `events`, which has more only if there is a next page.
    pub fn of(mut events: Vec<Event>, limit: usize) -> Self {
        let more = events.len() > limit;
        events.truncate(limit);
        let next = events.last().filter(|_| more).map(|event| event.sequence);
        Self { events, next }
    }
}

impl Recorder {
    /// Numbers the event and stores it in the commit that `write` goes into.
    pub fn record(&mut self, mut event: Event, write: &mut Write) -> Arc<Event> {
        event.bound();
        event.sequence = self.appender.next_sequence();
        // The time keeps ids apart where a restored backup gives out a number again.
        event.id = format!(
            "{}-{}-{:x}",
            self.instance,
            event.sequence,
            jiff::Timestamp::now().as_second()
        );
        self.appender.push(&event.to_json(), write);
        let state = event.state.map_or("none", State::name);
        metrics::counter!("hibridge_events_total", "state" => state).increment(1);
        Arc::new(event)
    }

    pub fn committed(&self) {
        self.appender.committed();
    }
}

impl Outbox {
    /// Waits for undelivered events, oldest first. They come again until [`delivered`](Self::delivered).
    pub async fn pending(&mut self) -> Vec<Event> {
        loop {
            self.report_backlog();
            let items = self.cursor.pending(STEP).await;
            self.report_backlog();
            let events: Vec<_> = items.iter().filter_map(decode).collect();
            match items.last() {
                Some((last, _)) if events.is_empty() => self.cursor.advance(*last).await,
                _ => return events,
            }
        }
    }

    /// Every undelivered event from `first` on, for a summary. It ends with the newest one of now.
    pub fn backlog_from(&self, first: u64) -> impl Stream<Item = Event> + Send + use<> {
        let queue = self.cursor.queue().clone();
        let end = queue.last();
        between(queue, first - 1, end)
    }

    pub fn has_pending(&self) -> bool {
        self.cursor.queue().last() > self.cursor.position()
    }

    pub async fn delivered(&mut self, sequence: u64) {
        self.cursor.advance(sequence).await;
        self.report_backlog();
    }

    fn report_backlog(&self) {
        self.position.send_replace(self.cursor.position());
    }
}

/// Runs beside an outbox until that is dropped, since in an outage nobody reads the outbox.
async fn gauge_backlog(
    gauge: metrics::Gauge,
    mut last: watch::Receiver<u64>,
    mut delivered: watch::Receiver<u64>,
) {
    loop {
        let waiting = last.borrow().saturating_sub(*delivered.borrow());
        gauge.set(waiting as f64);
        let changed = tokio::select! {
            changed = last.changed() => changed,
            changed = delivered.changed() => changed,
        };
        if changed.is_err() {
            // Another replica has taken over, and gives the figure now.
            return gauge.set(0.0);
        }
    }
}

/// The events after `after`, until `end` has been read.
fn between(queue: Queue, after: u64, end: u64) -> impl Stream<Item = Event> + Send {
    let steps = stream::unfold((queue, after), move |(queue, after)| async move {
        if after >= end {
            return None;
        }
        let items = queue.wait(after, STEP).await;
        let events: Vec<_> = items.iter().filter_map(decode).collect();
        Some((stream::iter(events), (queue, items.last()?.0)))
    });
    steps.flatten()
}

fn decode((_, bytes): &Item) -> Option<Event> {
    serde_json::from_slice(bytes)
        .inspect_err(|_| dropped("events", "unreadable"))
        .ok()
}

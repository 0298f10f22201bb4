//! Devices that mappings and profiles describe. MQTT, webhooks and polling all hand their messages in here.

mod bindings;
mod driver;
pub mod files;
pub mod recent;
pub mod trial;
mod upkeep;

use std::sync::{Arc, OnceLock};

use hibridge_mappings::{Engine, Event, Mappings, Match, Message, Output, Poll, Publish};
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{mpsc, watch};

pub use self::driver::{Publisher, Requester};

use self::bindings::Bindings;
use self::driver::Waiters;
use self::files::{Files, Texts};
use self::recent::{Fate, Recent};
use crate::hub::{Batch, Change, Direction, Hub, Readings};
use crate::tasks::Tasks;
use crate::telemetry::dropped;

const DRIVER: &str = "mapped";
/// What discovery and single devices have taught the engine.
const TABLE: &str = "mapped";
/// The entry of a route that names the broker which a device was heard on.
const BROKER: &str = "@broker";
/// Messages of protocols, such as requests for a rebirth, that wait to be published.
const QUEUED_PUBLICATIONS: usize = 1024;

/// What became of a message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// Also if it held no reading.
    Accepted,
    Unmatched,
    /// Nothing in it could be used.
    Rejected(String),
    Forbidden,
}

#[derive(Clone)]
pub struct Mapped(Arc<Shared>);

struct Shared {
    hub: Hub,
    files: Files,
    state: Mutex<State>,
    subscriptions: watch::Sender<Arc<Vec<String>>>,
    reloads: watch::Sender<u64>,
    /// With the broker to send each to.
    publications: mpsc::Sender<(Option<String>, Publish)>,
    publisher: OnceLock<Arc<dyn Publisher>>,
    requester: OnceLock<Arc<dyn Requester>>,
}

struct State {
    engine: Engine,
    output: Output,
    filters: Arc<Vec<String>>,
    bindings: Bindings,
    waiters: Waiters,
    recent: Recent,
    /// Events that came of no message, and wait for the next tick.
    deferred: Batch,
    /// Why the files on disk are not the ones in use.
    mistakes: Vec<String>,
}

impl Mapped {
    /// Takes up what was learnt before, serves control, and follows the files from here on.
    pub fn start(files: Files, texts: Texts, hub: &Hub, work: &Tasks) -> anyhow::Result<Self> {
        let mut engine = Engine::new(files.compile(&texts)?);
        engine.restore(upkeep::learnt(hub.store(), |_| true)?);

        let filters = engine.filters().clone();
        let (publications, queue) = mpsc::channel(QUEUED_PUBLICATIONS);
        let (output, bindings, waiters, recent, deferred, mistakes) = Default::default();
        let mapped = Self(Arc::new(Shared {
            hub: hub.clone(),
            files,
            subscriptions: watch::Sender::new(filters.clone()),
            state: Mutex::new(State {
                engine,
                output,
                filters,
                bindings,
                waiters,
                recent,
                deferred,
                mistakes,
            }),
            reloads: watch::Sender::new(0),
            publications,
            publisher: OnceLock::new(),
            requester: OnceLock::new(),
        }));
        hub.set_driver(DRIVER, Arc::new(mapped.clone()));
        work.spawn_until_stopped(mapped.clone().publish_for_protocols(queue));
        work.spawn_until_stopped(mapped.clone().follow(texts));
        work.spawn_until_stopped(mapped.clone().keep_time());
        Ok(mapped)
    }

    /// Appends what a message yields to `batch`. `broker` is empty for HTTP.
    pub fn ingest(&self, message: &Message, broker: &str, batch: &mut Batch) -> Outcome {
        self.take(message, broker, None, batch)
    }

    /// Like [`ingest`](Self::ingest), for a sender who may report only some devices. If the message
    /// is [`Forbidden`](Outcome::Forbidden) in part, `batch` still holds the rest.
    pub fn ingest_permitted(
        &self,
        message: &Message,
        batch: &mut Batch,
        may_report: &dyn Fn(&str) -> bool,
    ) -> Outcome {
        self.take(message, "", Some(may_report), batch)
    }

    /// The MQTT filters that are needed. Discovery and reloads change them.
    pub fn subscriptions(&self) -> watch::Receiver<Arc<Vec<String>>> {
        self.0.subscriptions.subscribe()
    }

    /// A broker has acknowledged the subscriptions.
    pub fn connected(&self, broker: &str) {
        let state = &mut *self.0.state.lock();
        state.engine.connected(Timestamp::now(), &mut state.output);
        let mut deferred = std::mem::take(&mut state.deferred);
        self.settle(state, None, broker, &mut deferred);
        state.deferred = deferred;
    }

    pub fn mappings(&self) -> Mappings {
        self.0.state.lock().engine.mappings().clone()
    }

    pub fn files(&self) -> &Files {
        &self.0.files
    }

    pub fn polls(&self, endpoint: &str) -> Vec<Poll> {
        self.mappings().polls(endpoint)
    }

    /// Counts the reloads.
    pub fn reloads(&self) -> watch::Receiver<u64> {
        self.0.reloads.subscribe()
    }

    pub fn set_publisher(&self, publisher: Arc<dyn Publisher>) {
        _ = self.0.publisher.set(publisher);
    }

    pub fn set_requester(&self, requester: Arc<dyn Requester>) {
        _ = self.0.requester.set(requester);
    }

    fn take(
        &self,
        message: &Message,
        broker: &str,
        permit: Option<&dyn Fn(&str) -> bool>,
        batch: &mut Batch,
    ) -> Outcome {
        let state = &mut *self.0.state.lock();
        let reach = state
            .engine
            .read_permitted(message, permit, &mut state.output);
        state.waiters.hear(message);
        let outcome = self.settle(state, Some(message), broker, batch);
        if reach == Match::Full || outcome == Outcome::Forbidden {
            return outcome;
        }
        state
            .recent
            .note(Fate::Unmatched, message, None, Vec::new());
        if reach == Match::None {
            dropped("mapping", "unmatched_topic");
            Outcome::Unmatched
        } else {
            dropped("mapping", "unmatched_payload");
            Outcome::Rejected(
                "the payload has none of the values that its mapping looks for".into(),
            )
        }
    }

    /// Acts on the engine's events.
    fn settle(
        &self,
        state: &mut State,
        message: Option<&Message>,
        broker: &str,
        batch: &mut Batch,
    ) -> Outcome {
        let (mut reasons, mut blamed, mut is_forbidden) = (Vec::new(), None, false);
        let changes = batch.changes.len();
        if let Some(message) = message.filter(|_| self.0.hub.is_sniffed()) {
            self.show_to_sniffers(message, &state.output.events);
        }
        for event in state.output.events.drain(..) {
            match event {
                Event::Readings {
                    device,
                    time,
                    arrival,
                    retained,
                    readings,
                } => {
                    if !retained {
                        state.waiters.see(&device.id, &readings);
                    }
                    let (device, origin) = state.bindings.origin(device, broker);
                    batch.changes.push(Change::Readings(Readings {
                        device,
                        origin,
                        arrival,
                        time,
                        retained,
                        readings,
                    }));
                }
                Event::Availability { device, online } => {
                    batch.changes.push(Change::Availability { device, online })
                }
                Event::Describe(device) => {
                    let (device, origin) = state.bindings.origin(device, broker);
                    batch.changes.push(Change::Describe {
                        device,
                        origin,
                        create: false,
                    });
                }
                Event::Remove(device) => batch.changes.push(Change::Remove { device }),
                Event::Remember {
                    key,
                    value: Some(value),
                } => batch.put(TABLE, key, value),
                Event::Remember { key, value: None } => batch.delete(TABLE, key),
                Event::Publish(publication) => {
                    let broker = (!broker.is_empty()).then(|| broker.to_owned());
                    if self.0.publications.try_send((broker, publication)).is_err() {
                        dropped("mapping", "publication_queue_full");
                    }
                }
                Event::Rejected {
                    mapping,
                    device,
                    reason,
                } => {
                    blamed = blamed.or(Some((mapping, device)));
                    reasons.push(reason);
                }
                Event::Forbidden(_) => is_forbidden = true,
                _ => {}
            }
        }
        self.share_filters(state);
        if is_forbidden {
            dropped("mapping", "forbidden");
            return Outcome::Forbidden;
        }
        if reasons.is_empty() {
            return Outcome::Accepted;
        }
        let is_whole = batch.changes.len() == changes;
        dropped(
            "mapping",
            if is_whole {
                "rejected_message"
            } else {
                "rejected_value"
            },
        );
        let outcome = if is_whole {
            Outcome::Rejected(reasons.join("; "))
        } else {
            Outcome::Accepted
        };
        let held = Message::mqtt("", &[], Timestamp::now());
        state
            .recent
            .note(Fate::Rejected, message.unwrap_or(&held), blamed, reasons);
        outcome
    }

    fn share_filters(&self, state: &mut State) {
        if !Arc::ptr_eq(state.engine.filters(), &state.filters) {
            state.filters = state.engine.filters().clone();
            self.0.subscriptions.send_replace(state.filters.clone());
        }
    }

    fn show_to_sniffers(&self, message: &Message, events: &[Event]) {
        let devices = events.iter().filter_map(|event| match event {
            Event::Readings { device, .. } => Some(&device.id),
            Event::Availability { device, .. } => Some(device),
            Event::Rejected { device, .. } => device.as_ref(),
            _ => None,
        });
        for device in devices.collect::<std::collections::BTreeSet<_>>() {
            self.0
                .hub
                .show_traffic(device, Direction::Received, message.topic, message.payload);
        }
    }
}

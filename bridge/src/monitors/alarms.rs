//! Which alarms stand. Each change is stored in the same commit as its event.

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::sync::Arc;

use compact_str::CompactString;
use foldhash::HashMap;
use jiff::Timestamp;
use parking_lot::RwLock;
use serde::{Deserialize, Serialize};

use crate::events::{Event, Recorder, State};
use crate::store::{Store, StoreError, Write};

const TABLE: &str = "alarms";

/// The events that raised the standing alarms, by sequence number.
pub(super) type Active = Arc<RwLock<BTreeMap<u64, Arc<Event>>>>;

/// What a look at one subject has shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Verdict {
    Breach,
    /// Neither raises nor clears: between the two thresholds, or not known.
    Undecided,
    Normal,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Standing {
    /// In breach since then, but not yet for long enough.
    Pending(Timestamp),
    Raised(Arc<Event>),
}

pub(super) struct Alarms {
    /// By monitor and subject. What is normal has no entry.
    standings: HashMap<Arc<str>, HashMap<CompactString, Standing>>,
    pub active: Active,
    pub recorder: Recorder,
}

impl Alarms {
    pub fn load(store: &Store, recorder: Recorder) -> Result<Self, StoreError> {
        let mut alarms = Self {
            standings: HashMap::default(),
            active: Active::default(),
            recorder,
        };
        store.scan(TABLE, &[], |key, value| {
            match (
                serde_json::from_slice::<(Arc<str>, String)>(key),
                serde_json::from_slice(value),
            ) {
                (Ok((monitor, subject)), Ok(standing)) => {
                    alarms.remember(&monitor, &subject, Some(standing))
                }
                _ => crate::telemetry::dropped("monitors", "unreadable"),
            }
            ControlFlow::Continue(())
        })?;
        gauge_alarms(alarms.active.read().len());
        Ok(alarms)
    }

    pub fn standing(&self, monitor: &str, subject: &str) -> Option<&Standing> {
        self.standings.get(monitor)?.get(subject)
    }

    /// The subjects of one monitor that are not normal.
    pub fn subjects(&self, monitor: &str) -> impl Iterator<Item = (&CompactString, &Standing)> {
        self.standings.get(monitor).into_iter().flatten()
    }

    pub fn monitors(&self) -> Vec<Arc<str>> {
        self.standings.keys().cloned().collect()
    }

    pub fn set(
        &mut self,
        monitor: &Arc<str>,
        subject: &str,
        standing: Option<Standing>,
        write: &mut Write,
    ) {
        let key = serde_json::json!([monitor, subject]).to_string();
        match &standing {
            Some(standing) => write.put(
                TABLE,
                key.as_bytes(),
                serde_json::json!(standing).to_string().as_bytes(),
            ),
            None => write.delete(TABLE, key.as_bytes()),
        }
        self.remember(monitor, subject, standing);
    }

    /// Logs `event` with its `state`, and makes the alarm stand or fall by it.
    pub fn announce(&mut self, subject: &str, state: State, event: Event, write: &mut Write) {
        let event = self.recorder.record(
            Event {
                state: Some(state),
                time: Timestamp::now(),
                ..event
            },
            write,
        );
        let standing = (state == State::Raised).then(|| Standing::Raised(event.clone()));
        self.set(&event.monitor, subject, standing, write);
        gauge_alarms(self.active.read().len());
    }

    /// Ends an alarm whose subject or monitor is gone, saying `why`.
    pub fn withdraw(&mut self, monitor: &Arc<str>, subject: &str, why: &str, write: &mut Write) {
        match self.standing(monitor, subject) {
            Some(Standing::Raised(raised)) => {
                let message = if subject.is_empty() {
                    why.to_owned()
                } else {
                    format!("{subject}: {why}")
                };
                let event = Event {
                    message,
                    value: None,
                    unit: None,
                    ..Event::clone(raised)
                };
                self.announce(subject, State::Cleared, event, write);
            }
            Some(Standing::Pending(_)) => self.set(monitor, subject, None, write),
            None => {}
        }
    }

    /// Withdraws the monitor's alarms but for the subjects that `keep` accepts.
    pub fn retain(
        &mut self,
        monitor: &Arc<str>,
        why: &str,
        write: &mut Write,
        keep: impl Fn(&str) -> bool,
    ) {
        let subjects = self.subjects(monitor).map(|(subject, _)| subject);
        for subject in subjects
            .filter(|subject| !keep(subject))
            .cloned()
            .collect::<Vec<_>>()
        {
            self.withdraw(monitor, &subject, why, write);
        }
    }

    fn remember(&mut self, monitor: &Arc<str>, subject: &str, standing: Option<Standing>) {
        let mut active = self.active.write();
        let subjects = self.standings.entry(monitor.clone()).or_default();
        if let Some(Standing::Raised(old)) = subjects.remove(subject) {
            active.remove(&old.sequence);
        }
        if let Some(Standing::Raised(new)) = &standing {
            active.insert(new.sequence, new.clone());
        }
        subjects.extend(standing.map(|standing| (subject.into(), standing)));
    }
}

pub fn gauge_alarms(standing: usize) {
    metrics::gauge!("hibridge_alarms").set(standing as f64);
}

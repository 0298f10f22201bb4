//! Runs the monitors on the hub's writer, so that an event commits with its cause.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::{SignedDuration, Timestamp};
use tokio::sync::{mpsc, watch};

use super::alarms::{Alarms, Standing, Verdict};
use super::definition::Condition;
use super::judge::Judge;
use super::tuning::Definitions;
use crate::events::{Event, State};
use crate::hub::{self, Device, Notice, Rule, View};
use crate::store::Write;

/// After a start, devices that expired while the bridge was down get this long to report.
const OFFLINE_GRACE: SignedDuration = SignedDuration::from_secs(60);
/// The longest time between two searches for silent devices.
const SILENCE_SWEEP: Duration = Duration::from_secs(30);

/// Work from outside the writer.
pub(super) enum Order {
    /// Every subject of one of the bridge's own monitors.
    Report {
        monitor: Arc<str>,
        findings: Vec<(Verdict, Event)>,
    },
    /// Events from elsewhere, and a document to commit with them.
    Relay {
        events: Vec<Event>,
        table: &'static str,
        key: String,
        value: Vec<u8>,
    },
}

pub(super) struct Watchman {
    view: View,
    alarms: Alarms,
    definitions: watch::Receiver<Definitions>,
    orders: mpsc::Receiver<Order>,
    judges: Vec<Judge>,
    started: Instant,
    swept: Instant,
    /// Whether the devices have yet to be looked at with the present judges.
    review_due: bool,
    is_first_review: bool,
}

impl Watchman {
    pub fn new(
        view: View,
        alarms: Alarms,
        definitions: watch::Receiver<Definitions>,
        orders: mpsc::Receiver<Order>,
    ) -> Self {
        let mut watchman = Self {
            view,
            alarms,
            definitions,
            orders,
            judges: Vec::new(),
            started: Instant::now(),
            swept: Instant::now(),
            review_due: true,
            is_first_review: true,
        };
        watchman.appoint_judges();
        watchman
    }

    fn appoint_judges(&mut self) {
        let mut former = std::mem::take(&mut self.judges);
        for monitor in self
            .definitions
            .borrow_and_update()
            .devices
            .iter()
            .filter(|monitor| monitor.enabled)
        {
            self.judges.push(
                match former
                    .iter()
                    .position(|judge| judge.monitor.written == monitor.written)
                {
                    Some(index) => former.swap_remove(index),
                    None => Judge::new(monitor.clone(), self.view.catalogue(), self.started),
                },
            );
        }
        self.review_due = true;
    }

    /// Brings the alarms in line with monitors that may have changed.
    fn review(&mut self, now: Timestamp, write: &mut Write) {
        for name in self.alarms.monitors() {
            if self.judges.iter().any(|judge| judge.monitor.name == name) {
                self.alarms
                    .retain(&name, "the device was removed", write, |id| {
                        self.view.get(id).is_some()
                    });
            } else if !self.definitions.borrow().runs_own(&name) {
                self.alarms
                    .retain(&name, "the monitor was turned off", write, |_| false);
            }
        }
        let is_first = std::mem::take(&mut self.is_first_review);
        if self.judges.is_empty() {
            return;
        }
        let grace_ends = Standing::Pending(now.checked_add(OFFLINE_GRACE).unwrap_or(now));
        for device in self.view.all() {
            for judge in &mut self.judges {
                let name = &judge.monitor.name;
                let newly_offline = matches!(judge.monitor.condition, Condition::Offline)
                    && !device.online
                    && self.alarms.standing(name, &device.id).is_none();
                if is_first && newly_offline && judge.watches(&device) {
                    self.alarms
                        .set(name, &device.id, Some(grace_ends.clone()), write);
                }
                assess(judge, &mut self.alarms, &device, write);
            }
        }
    }

    fn sweep_for_silence(&mut self, write: &mut Write) {
        let allowed = |judge: &Judge| match judge.monitor.condition {
            Condition::Silent(allowed) => Some(allowed.unsigned_abs()),
            _ => None,
        };
        let Some(shortest) = self.judges.iter().filter_map(allowed).min() else {
            return;
        };
        if self.swept.elapsed() < SILENCE_SWEEP.min(shortest / 10) {
            return;
        }
        self.swept = Instant::now();
        for device in self.view.all() {
            for judge in self
                .judges
                .iter_mut()
                .filter(|judge| allowed(judge).is_some())
            {
                assess(judge, &mut self.alarms, &device, write);
            }
        }
    }

    /// Raises what has been pending for long enough, though no new reading has come.
    fn raise_overdue(&mut self, now: Timestamp, write: &mut Write) {
        for judge in &mut self.judges {
            let overdue = self.alarms.subjects(&judge.monitor.name).filter(|(_, standing)| {
                matches!(standing, Standing::Pending(since) if now.duration_since(*since) >= judge.monitor.hold)
            });
            for device in overdue
                .filter_map(|(id, _)| self.view.get(id))
                .collect::<Vec<_>>()
            {
                assess(judge, &mut self.alarms, &device, write);
            }
        }
    }

    fn obey(&mut self, order: Order, write: &mut Write) {
        match order {
            Order::Report { monitor, findings } => {
                if !self.definitions.borrow().runs_own(&monitor) {
                    return;
                }
                let subject = |event: &Event| event.subject.clone().unwrap_or_default();
                let is_reported =
                    |name: &str| findings.iter().any(|(_, event)| subject(event) == name);
                self.alarms
                    .retain(&monitor, "no longer watched", write, is_reported);
                for (verdict, event) in findings {
                    let subject = subject(&event);
                    match (verdict, self.alarms.standing(&monitor, &subject)) {
                        (Verdict::Breach, None) => {
                            self.alarms.announce(&subject, State::Raised, event, write)
                        }
                        (Verdict::Normal, Some(_)) => {
                            self.alarms.announce(&subject, State::Cleared, event, write)
                        }
                        _ => {}
                    }
                }
            }
            Order::Relay {
                events,
                table,
                key,
                value,
            } => {
                for event in events {
                    self.alarms.recorder.record(event, write);
                }
                write.put(table, key.as_bytes(), &value);
            }
        }
    }
}

fn assess(judge: &mut Judge, alarms: &mut Alarms, device: &Device, write: &mut Write) {
    let id = &device.id;
    if !judge.watches(device) {
        return alarms.withdraw(&judge.monitor.name, id, "no longer watched", write);
    }
    let verdict = judge.verdict(device);
    let (name, hold) = (&judge.monitor.name, judge.monitor.hold);
    match (verdict, alarms.standing(name, id)) {
        (Verdict::Breach, None) if !hold.is_zero() => {
            alarms.set(name, id, Some(Standing::Pending(Timestamp::now())), write)
        }
        (Verdict::Breach, Some(Standing::Pending(since)))
            if Timestamp::now().duration_since(*since) < hold => {}
        (Verdict::Breach, None | Some(Standing::Pending(_))) => {
            alarms.announce(id, State::Raised, judge.event(device, State::Raised), write);
        }
        (Verdict::Normal, Some(Standing::Raised(raised))) => {
            // At the level it was raised with, so that whoever heard of the alarm hears of its end.
            let event = Event {
                level: raised.level,
                ..judge.event(device, State::Cleared)
            };
            alarms.announce(id, State::Cleared, event, write);
        }
        (_, Some(Standing::Pending(_))) => alarms.set(name, id, None, write),
        (_, None | Some(Standing::Raised(_))) => {}
    }
}

impl Rule for Watchman {
    fn wants_notices(&self) -> bool {
        !self.judges.is_empty()
    }

    fn observe(&mut self, Notice { device, event }: &Notice, write: &mut Write) {
        for judge in &mut self.judges {
            let concerned = match (event, judge.monitor.field()) {
                (hub::Event::Removed, _) => {
                    judge.forget(&device.id);
                    self.alarms.withdraw(
                        &judge.monitor.name,
                        &device.id,
                        "the device was removed",
                        write,
                    );
                    false
                }
                (hub::Event::Readings { fields, .. }, Some(name)) => {
                    fields.iter().any(|field| *field.spec.name == *name)
                }
                _ => true,
            };
            if concerned {
                assess(judge, &mut self.alarms, device, write);
            }
        }
    }

    fn tick(&mut self, now: Timestamp, write: &mut Write) {
        if self.definitions.has_changed().unwrap_or(false) {
            self.appoint_judges();
        }
        if std::mem::take(&mut self.review_due) {
            self.review(now, write);
        }
        self.sweep_for_silence(write);
        self.raise_overdue(now, write);
        while let Ok(order) = self.orders.try_recv() {
            self.obey(order, write);
        }
    }

    fn committed(&mut self) {
        self.alarms.recorder.committed();
    }
}

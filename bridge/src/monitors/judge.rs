//! Puts one monitor's question to a device, and words the answer.

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use foldhash::HashMap;
use hibridge_interfaces::{Catalogue, Field, Quality, Unit, Value};
use jiff::{SignedDuration, Timestamp};

use super::alarms::Verdict;
use super::definition::{Condition, Limit, Monitor};
use crate::events::{Event, State};
use crate::hub::{Device, DeviceId};

/// About how many samples of a device a rate monitor keeps.
const TREND_SAMPLES: i32 = 8;

pub(super) struct Judge {
    pub monitor: Monitor,
    /// The full id of the interface that a device must claim.
    interface: Option<Arc<str>>,
    trends: HashMap<DeviceId, Trend>,
    /// Nobody was listening before this, so silence counts from here. It is not the wall clock's
    /// time, which leaps when a machine without a battery learns the date.
    started: Instant,
    has_warned: bool,
}

#[derive(Default)]
struct Trend {
    unit: Option<Unit>,
    samples: VecDeque<(Timestamp, f64)>,
    per_second: Option<f64>,
}

impl Judge {
    pub fn new(monitor: Monitor, catalogue: &Catalogue, started: Instant) -> Self {
        let full_id = |name: &str| {
            catalogue
                .get(name)
                .map_or_else(|| name.into(), |known| known.id.clone())
        };
        Self {
            interface: monitor.interface().map(full_id),
            monitor,
            trends: HashMap::default(),
            started,
            has_warned: false,
        }
    }

    pub fn watches(&self, device: &Device) -> bool {
        self.monitor.covers(&device.id)
            && self
                .interface
                .as_ref()
                .is_none_or(|id| device.interfaces().contains(id))
    }

    pub fn forget(&mut self, device: &str) {
        self.trends.remove(device);
    }

    pub fn verdict(&mut self, device: &Device) -> Verdict {
        let field = self.monitor.field().and_then(|name| device.field(name));
        let usable = field.filter(|field| !field.quality.contains(Quality::MISSING));
        let verdict = match (&self.monitor.condition, usable) {
            (Condition::Offline, _) => Some(breach_if(!device.online)),
            (Condition::Silent(allowed), _) => Some(self.silence(device, field, *allowed)),
            (_, None) => Some(Verdict::Undecided),
            (Condition::Beyond(limit), Some(field)) => {
                beyond(limit, &field.value, field.spec.unit.as_ref())
            }
            (
                Condition::Equal {
                    number: Some(number),
                    ..
                },
                Some(field),
            ) if field.spec.field_type.is_numeric() => number
                .compare(&field.value, field.spec.unit.as_ref())
                .map(Ordering::is_eq)
                .map(breach_if),
            (Condition::Equal { text, .. }, Some(field)) => {
                Value::parse(field.spec.field_type, text)
                    .ok()
                    .map(|wanted| breach_if(wanted == field.value))
            }
            (Condition::Rate { limit, over }, Some(field)) => {
                field.value.as_f64().and_then(|value| {
                    let trend = self.trends.entry(device.id.clone()).or_default();
                    trend.add(field, value, *over);
                    let rate = trend.per_second.map(Value::Quantity);
                    rate.map_or(Some(Verdict::Undecided), |rate| {
                        beyond(limit, &rate, field.spec.unit.as_ref())
                    })
                })
            }
        };
        verdict.unwrap_or_else(|| {
            crate::telemetry::dropped("monitors", "not_comparable");
            if !std::mem::replace(&mut self.has_warned, true) {
                let value = field.map(with_unit).unwrap_or_default();
                tracing::warn!(
                    "monitor {:?} cannot compare {value:.60} from {:?} with its threshold",
                    self.monitor.name,
                    device.id
                );
            }
            Verdict::Undecided
        })
    }

    fn silence(&self, device: &Device, field: Option<&Field>, allowed: SignedDuration) -> Verdict {
        let heard = match (self.monitor.field(), field) {
            (Some(_), None) => return Verdict::Undecided,
            (Some(_), Some(field)) => Some(field.time),
            // A node that only groups others has nothing to say.
            (None, _) if device.series().next().is_none() => return Verdict::Undecided,
            (None, _) => device.last_seen,
        };
        let now = Timestamp::now();
        if heard.is_some_and(|heard| now.duration_since(heard) < allowed) {
            Verdict::Normal
        } else if self.started.elapsed() < allowed.unsigned_abs() {
            Verdict::Undecided
        } else {
            Verdict::Breach
        }
    }

    pub fn event(&self, device: &Device, state: State) -> Event {
        let field = self.monitor.field().and_then(|name| device.field(name));
        let (name, value) = (
            self.monitor.field().unwrap_or_default(),
            field.map(with_unit).unwrap_or_default(),
        );
        let text = match (&self.monitor.condition, state) {
            (Condition::Offline, State::Raised) => "offline".to_owned(),
            (Condition::Offline, State::Cleared) => "online again".to_owned(),
            (Condition::Silent(allowed), State::Raised) => format!("{name} silent for {allowed:#}"),
            (Condition::Silent(_), State::Cleared) => format!("{name} heard again"),
            (Condition::Beyond(limit), State::Raised) => {
                format!("{name} is {value}, {} {}", limit.word(), limit.raise)
            }
            (Condition::Rate { limit, .. }, State::Raised) => {
                format!(
                    "{name} is {value} and changes at a rate {} {}",
                    limit.word(),
                    limit.raise
                )
            }
            (Condition::Rate { .. }, State::Cleared) => format!("{name} has steadied at {value}"),
            (Condition::Beyond(_), State::Cleared) => format!("{name} is back at {value}"),
            (Condition::Equal { .. }, _) => format!("{name} is {value}"),
        };
        Event {
            monitor: self.monitor.name.clone(),
            level: self.monitor.level,
            message: format!("{}: {}", device.id, text.trim_start()),
            device: Some(device.id.to_string()),
            field: self.monitor.field().map(str::to_owned),
            value: field.map(|field| field.value.to_json()),
            unit: field
                .and_then(|field| field.spec.unit.as_ref())
                .map(Unit::to_string),
            ..Event::default()
        }
    }
}

impl Trend {
    /// Measures from the newest sample that is at least `over` older, so that two close ones make no spike.
    fn add(&mut self, field: &Field, value: f64, over: SignedDuration) {
        if self.unit != field.spec.unit
            || self
                .samples
                .back()
                .is_some_and(|(time, _)| *time > field.time)
        {
            *self = Self {
                unit: field.spec.unit.clone(),
                ..Self::default()
            };
        }
        let age = |(time, _): &(Timestamp, f64)| field.time.duration_since(*time);
        while self
            .samples
            .get(1)
            .is_some_and(|second| age(second) >= over)
        {
            self.samples.pop_front();
        }
        let base = self.samples.front().filter(|first| age(first) >= over);
        self.per_second = base.map(|base| (value - base.1) / age(base).as_secs_f64());
        if self
            .samples
            .back()
            .is_none_or(|last| age(last) > over / TREND_SAMPLES)
        {
            self.samples.push_back((field.time, value));
        }
    }
}

fn beyond(limit: &Limit, value: &Value, unit: Option<&Unit>) -> Option<Verdict> {
    Some(if limit.clear.compare(value, unit)? != limit.side {
        Verdict::Normal
    } else if limit.raise.compare(value, unit)? == limit.side {
        Verdict::Breach
    } else {
        Verdict::Undecided
    })
}

fn breach_if(breach: bool) -> Verdict {
    if breach {
        Verdict::Breach
    } else {
        Verdict::Normal
    }
}

fn with_unit(field: &Field) -> String {
    match &field.spec.unit {
        Some(unit) => format!("{} {unit}", field.value),
        None => field.value.to_string(),
    }
}

//! Messages that a mapping carries, with what they must yield.

use hibridge_interfaces::{Diagnostic, Reading, Unit};
use jiff::Timestamp;

use crate::engine::{Engine, Output};
use crate::mapping::{Mapping, Mappings};
use crate::message::{Channel, Event, Message};
use crate::yaml::{Node, Position, Report};

#[derive(Debug)]
pub(crate) struct Example {
    file: String,
    at: Position,
    /// `topic`, `webhook` or `poll`.
    channel: &'static str,
    topic: String,
    path: String,
    payload: Vec<u8>,
    device: Option<String>,
    expected: Vec<(String, String)>,
    absent: Vec<String>,
    time: Option<Timestamp>,
    online: Option<bool>,
}

fn is(reading: &Reading, expected: &str) -> bool {
    let close = |value: f64, (wanted, unit): (f64, Option<Unit>)| {
        let value = unit.map_or(Some(value), |unit| {
            reading.spec.unit.as_ref()?.convert(value, &unit)
        });
        value.is_some_and(|value| (value - wanted).abs() <= 1e-9 * wanted.abs())
    };
    let text = reading.value.to_string();
    let is_other_integer = text.parse::<i64>().is_ok() && expected.parse::<i64>().is_ok();
    text == expected
        || (!is_other_integer
            && reading
                .value
                .as_f64()
                .zip(Unit::split_quantity(expected))
                .is_some_and(|(value, wanted)| close(value, wanted)))
}

/// A reading's value and unit, for people.
pub fn show(reading: &Reading) -> String {
    reading.spec.unit.as_ref().map_or_else(
        || reading.value.to_string(),
        |unit| format!("{} {unit}", reading.value),
    )
}

impl Example {
    pub fn compile(node: &Node, report: &mut Report) -> Option<Self> {
        let source = ["topic", "webhook", "poll"]
            .into_iter()
            .find_map(|key| Some((key, node.text_of(key)?)));
        let (channel, topic) = report.check(
            node.at,
            source.ok_or("an example needs a `topic`, a `webhook` or a `poll`".into()),
            "",
        )?;
        let payload = match (node.get("hex"), node.get("payload")) {
            (Some(hex), _) => report.check(
                hex.at,
                crate::format::unhex(&hex.verbatim()?),
                "put the digits in quotes",
            )?,
            (_, Some(payload)) => payload
                .text()
                .unwrap_or_else(|| payload.to_json().to_string())
                .into(),
            _ => Vec::new(),
        };
        let time = node
            .text_of("time")
            .map(|time| crate::time::parse(&time, &jiff::tz::TimeZone::UTC, None));
        Some(Self {
            file: report.file.to_owned(),
            at: node.at,
            channel,
            topic,
            path: node.text_of("path").unwrap_or_default(),
            payload,
            device: node.get("device").and_then(Node::device_id),
            expected: node
                .entries_of("expect")
                .iter()
                .map(|entry| (entry.key.clone(), entry.value.text().unwrap_or_default()))
                .collect(),
            absent: node
                .items_of("absent")
                .iter()
                .filter_map(Node::text)
                .collect(),
            time: report.check(node.at, time.transpose(), "")?,
            online: node.get("online").and_then(Node::boolean),
        })
    }

    fn run(&self, mapping: &Mapping, engine: &mut Engine, now: Timestamp) -> Vec<Diagnostic> {
        let polls = engine.mappings().polls(&self.topic);
        let channel = match (self.channel, &polls[..]) {
            ("topic", _) => Channel::Mqtt,
            ("webhook", _) => Channel::Webhook,
            (_, [only]) if self.path.is_empty() => Channel::Poll { path: &only.path },
            _ => Channel::Poll { path: &self.path },
        };
        let message = Message {
            channel,
            topic: &self.topic,
            payload: &self.payload,
            retained: false,
            arrival: self.time.unwrap_or(now),
        };
        let mut output = Output::default();
        let mut reasons = engine.explain(&message, &mut output);
        let is_meant = |id: &str| self.device.as_ref().is_none_or(|device| device == id);
        let (mut readings, mut states, mut failures) = (Vec::new(), Vec::new(), Vec::new());
        for event in &output.events {
            match event {
                Event::Readings { device, .. } if device.mapping != mapping.name => {}
                Event::Readings { device, .. } if !is_meant(&device.id) => {
                    reasons.insert(0, format!("there are readings for {:?}", device.id))
                }
                Event::Readings {
                    readings: own,
                    time,
                    ..
                } => readings.extend(own.iter().map(|reading| (reading, *time))),
                Event::Availability { device, online } if is_meant(device) => states.push(*online),
                Event::Rejected { reason, .. } => reasons.insert(0, reason.clone()),
                _ => {}
            }
        }
        let find = |name: &str| {
            readings
                .iter()
                .rfind(|(reading, _)| *reading.spec.name == *name)
                .map(|(reading, _)| *reading)
        };
        for (name, expected) in &self.expected {
            match find(name) {
                Some(reading) if is(reading, expected) => {}
                Some(reading) => {
                    failures.push(format!("`{name}` is {}, not {expected}", show(reading)))
                }
                None => failures.push(format!("there is no `{name}`")),
            }
        }
        failures.extend(
            self.absent
                .iter()
                .filter_map(|name| Some(format!("`{name}` is {}, not absent", show(find(name)?)))),
        );
        if let Some(wanted) = self
            .time
            .filter(|_| !readings.iter().any(|(_, time)| *time == self.time))
        {
            let found = readings
                .first()
                .and_then(|(_, time)| *time)
                .map_or("that of arrival".into(), |time| time.to_string());
            failures.push(format!("the time is {found}, not {wanted}"));
        }
        if let Some(online) = self.online.filter(|online| !states.contains(online)) {
            failures.push(format!(
                "the device does not go {}",
                if online { "online" } else { "offline" }
            ));
        }
        if failures.is_empty() && self.absent.is_empty() && readings.is_empty() && states.is_empty()
        {
            failures.push("it yields nothing".into());
        }
        reasons.truncate(4);
        let diagnose = |failure| {
            let diagnostic = Diagnostic::new(
                &self.file,
                self.at.line,
                self.at.column,
                format!("the example fails: {failure}"),
            );
            if reasons.is_empty() {
                diagnostic
            } else {
                diagnostic.with_hint(reasons.join("; "))
            }
        };
        failures.into_iter().map(diagnose).collect()
    }
}

impl Mappings {
    /// Runs the examples of each mapping in order, and gives their number or their failures.
    pub fn run_examples(&self, now: Timestamp) -> Result<usize, Vec<Diagnostic>> {
        let mut engine = Engine::new(self.clone());
        let examples = || {
            self.all.iter().flat_map(|mapping| {
                mapping
                    .examples
                    .iter()
                    .map(move |example| (mapping, example))
            })
        };
        let failures: Vec<Diagnostic> = examples()
            .flat_map(|(mapping, example)| example.run(mapping, &mut engine, now))
            .collect();
        if failures.is_empty() {
            Ok(examples().count())
        } else {
            Err(failures)
        }
    }
}

//! Sparkplug B, as a host application that listens and writes but is nobody's primary host.

mod birth;
pub(super) mod wire;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use compact_str::CompactString;
use foldhash::{HashMap, HashSet};
use hibridge_interfaces::{FieldType, Quality, Value};
use jiff::{SignedDuration, Timestamp};
use prost::Message as _;

use self::birth::{Address, Birth};
use self::wire::{Metric, Payload, Slot, datatype};
use super::model::{MAX_DEVICES, Model, Models};
use super::point::Point;
use super::report::Report;
use super::{below, prefixed};
use crate::message::{Message, Publish};
use crate::protocol::{Action, Handled, Protocol, Setup, Sink};
use crate::scalar::quote;

/// The least time between two requests to one node for its births.
const REBIRTH_PAUSE: SignedDuration = SignedDuration::from_secs(10);
const REBIRTH: &str = "Node Control/Rebirth";
const QUALITY_BAD: u32 = 0;
const QUALITY_STALE: u32 = 500;

/// What this process has seen of an edge node's session.
#[derive(Default)]
struct Session {
    next_seq: Option<u8>,
    rebirth_asked: Option<Timestamp>,
    /// The devices that had a birth before the node's last, whose aliases may have changed since.
    unborn: Vec<String>,
}

pub(super) struct Sparkplug {
    namespace: String,
    models: Models<Birth>,
    /// By `<group>/<node>`.
    sessions: HashMap<CompactString, Session>,
    /// The nodes to ask for their births once their pause is over.
    to_ask: BTreeSet<String>,
}

/// The readings of one payload, by their times.
type Reports = BTreeMap<Option<Timestamp>, Report>;

impl Sparkplug {
    pub fn new(setup: &Setup) -> Self {
        Self {
            namespace: setup.prefix.clone().unwrap_or_else(|| "spBv1.0".to_owned()),
            models: Models::new(setup),
            sessions: HashMap::default(),
            to_ask: BTreeSet::new(),
        }
    }

    fn session(&mut self, node: &str) -> &mut Session {
        if self.sessions.len() >= MAX_DEVICES && !self.sessions.contains_key(node) {
            self.sessions
                .retain(|node, _| self.models.get(node).is_some());
        }
        self.sessions.entry(node.into()).or_default()
    }

    fn devices_of(&self, node: &str) -> Vec<String> {
        let all = self.models.iter().map(|(device, _)| device);
        all.filter(|device| below(node, device).is_some())
            .map(str::to_owned)
            .collect()
    }

    /// An NCMD or a DCMD, which the specification wants at QoS 0.
    fn request(&self, device: &str, metrics: Vec<Metric>, now: Timestamp) -> Publish {
        let (group, rest) = device.split_once('/').unwrap_or_default();
        let verb = if rest.contains('/') { "DCMD" } else { "NCMD" };
        let payload = Payload {
            timestamp: now.as_millisecond().try_into().ok(),
            metrics,
            seq: None,
        };
        Publish {
            qos: 0,
            ..Publish::new(
                prefixed(&self.namespace, &format!("{group}/{verb}/{rest}")),
                payload.encode_to_vec(),
            )
        }
    }

    fn ask_rebirth(&mut self, node: &str, now: Timestamp, out: &mut Sink) {
        let asked = &mut self.session(node).rebirth_asked;
        if asked.is_none_or(|asked| now.duration_since(asked).abs() >= REBIRTH_PAUSE) {
            *asked = Some(now);
            let metric = Metric {
                name: Some(REBIRTH.to_owned()),
                datatype: Some(datatype::BOOLEAN),
                value: Some(Slot::Boolean(true)),
                ..Metric::default()
            };
            out.publish(self.request(node, vec![metric], now));
        } else if self.to_ask.len() < MAX_DEVICES {
            self.to_ask.insert(node.to_owned());
        }
    }

    /// Whether no message of the node was missed before this one.
    fn in_sequence(&mut self, node: &str, payload: &Payload) -> bool {
        let Some(seq) = payload.seq.map(|seq| seq as u8) else {
            return true;
        };
        self.session(node).next_seq.replace(seq.wrapping_add(1)) == Some(seq)
    }

    fn read_birth(&mut self, device: &str, payload: &Payload, out: &mut Sink) {
        match self
            .models
            .update(device, out, |learnt| *learnt = Birth::new(&payload.metrics))
        {
            Some(_) => {
                out.availability(device, true);
                self.read_data(device, payload, out);
            }
            // The aliases of an earlier birth would give values to the wrong fields.
            None => self.models.forget(device, out),
        }
    }

    fn read_node_death(&mut self, node: &str, payload: &Payload, out: &mut Sink) {
        let born = self
            .models
            .get(node)
            .and_then(|model| model.learnt().sequence);
        // The will of an earlier session can come after the next birth.
        if born
            .zip(birth::sequence(&payload.metrics))
            .is_none_or(|(born, died)| born == died)
        {
            self.session(node).next_seq = None;
            out.availability(node, false);
            self.devices_of(node)
                .iter()
                .for_each(|device| out.availability(device, false));
        }
    }

    /// Returns whether the births explain all of it.
    fn read_data(&self, device: &str, payload: &Payload, out: &mut Sink) -> bool {
        let Some(model) = self.models.get(device) else {
            out.reject(
                Some(device),
                "data came before its birth; the node is asked for a new one",
            );
            return false;
        };
        let (mut reports, mut unknown) = (Reports::new(), Vec::new());
        gather(
            model,
            &payload.metrics,
            None,
            payload.timestamp,
            &mut reports,
            &mut unknown,
        );
        for (time, report) in reports {
            report.send(device, &model.description, time, out);
        }
        if !unknown.is_empty() {
            let declared: HashSet<&str> = model.learnt().names().collect();
            unknown.retain(|name| !declared.contains(name.as_str()));
        }
        if let Some(first) = unknown.first().map(|name| quote(name)) {
            out.reject(
                Some(device),
                format!(
                    "{} metrics were not in the birth, such as {first}",
                    unknown.len()
                ),
            );
        }
        unknown.is_empty()
    }

    fn write(
        &self,
        device: &str,
        values: &[(Arc<str>, Value)],
    ) -> Option<Result<Vec<Action>, String>> {
        let model = self.models.get(device)?;
        let now = Timestamp::now();
        let metric = |(name, value): &(Arc<str>, Value)| {
            let point = model.named(name)?;
            let Address {
                alias, datatype, ..
            } = point.address;
            Ok(Metric {
                // Where a metric has an alias, a command must not give its name.
                name: alias.is_none().then(|| point.key.clone()),
                alias,
                timestamp: now.as_millisecond().try_into().ok(),
                datatype: Some(datatype),
                value: Some(Slot::write(value, datatype)?),
                ..Metric::default()
            })
        };
        let metrics: Result<Vec<_>, String> = values.iter().map(metric).collect();
        Some(metrics.map(|metrics| vec![Action::from(self.request(device, metrics, now))]))
    }
}

/// The `<group>/<node>` of a node or a device.
fn node_of(device: &str) -> &str {
    device
        .match_indices('/')
        .nth(1)
        .map_or(device, |(end, _)| &device[..end])
}

fn gather(
    model: &Model<Birth>,
    metrics: &[Metric],
    template: Option<&str>,
    time: Option<u64>,
    reports: &mut Reports,
    unknown: &mut Vec<String>,
) {
    for metric in metrics {
        let aliased = metric
            .alias
            .and_then(|alias| model.learnt().aliases.get(&alias));
        let name = match (
            metric.name.as_deref().filter(|name| !name.is_empty()),
            template,
            aliased,
        ) {
            (Some(name), Some(template), _) => &format!("{template}/{name}"),
            (Some(name), None, _) => name,
            (None, _, Some(name)) => name,
            (None, _, None) => {
                unknown.push(format!("alias {}", metric.alias.unwrap_or_default()));
                continue;
            }
        };
        let time = metric.timestamp.or(time);
        match (&metric.value, model.point(name)) {
            (Some(Slot::Template(definition)), _) if definition.is_definition => {}
            (Some(Slot::Template(instance)), _) => {
                gather(model, &instance.metrics, Some(name), time, reports, unknown)
            }
            (_, Some(point)) if point.address.is_command => {}
            (_, Some(point)) => read_metric(
                point,
                metric,
                reports.entry(time.and_then(wire::time)).or_default(),
            ),
            (_, None) if metric.is_null => {}
            (_, None) => unknown.push(name.to_owned()),
        }
    }
}

fn read_metric(point: &Point<Address>, metric: &Metric, report: &mut Report) {
    let Some(slot) = metric.value.as_ref().filter(|_| !metric.is_null) else {
        return;
    };
    let quality = match metric
        .property(&["Quality"])
        .and_then(|quality| quality.int)
    {
        Some(QUALITY_BAD) => return report.refuse(point, "the node marks the value as bad"),
        Some(QUALITY_STALE) => Quality::AUTOMATIC_READOUT | Quality::WARNING,
        _ => Quality::AUTOMATIC_READOUT,
    };
    // Its own time is what puts a historical value behind the current one.
    let is_dated = |time| hibridge_interfaces::plausible_time(time, Timestamp::now());
    if metric.is_historical && !metric.timestamp.and_then(wire::time).is_some_and(is_dated) {
        return report.refuse(point, "the value is historical but has no time");
    }
    match slot.read(point.address.datatype) {
        Ok(Value::Quantity(real)) if !real.is_finite() => {}
        Ok(Value::Int64(whole)) if point.spec.field_type == FieldType::Quantity => {
            report.add(point, Value::Quantity(whole as f64), quality)
        }
        Ok(value) => report.add(point, point.oriented(value), quality),
        Err(reason) => report.refuse(point, &reason),
    }
}

impl Protocol for Sparkplug {
    fn filters(&self) -> Vec<String> {
        vec![prefixed(&self.namespace, "#")]
    }

    fn read(&mut self, message: &Message, out: &mut Sink) -> Handled {
        let levels: Vec<&str> = below(&self.namespace, message.topic)
            .unwrap_or_default()
            .splitn(5, '/')
            .collect();
        let (verb, node, device) = match levels[..] {
            ["STATE", ..] | [_, "NCMD" | "DCMD", ..] => return Handled::Yes,
            [group, verb @ ("NBIRTH" | "NDATA" | "NDEATH"), node] => {
                (verb, format!("{group}/{node}"), format!("{group}/{node}"))
            }
            [group, verb @ ("DBIRTH" | "DDATA" | "DDEATH"), node, device] => (
                verb,
                format!("{group}/{node}"),
                format!("{group}/{node}/{device}"),
            ),
            _ => return Handled::No,
        };
        let payload = match Payload::parse(message.payload) {
            Ok(_) if message.payload.is_empty() && verb.ends_with("BIRTH") => return Handled::Yes,
            Ok(payload) => payload,
            Err(reason) => {
                out.reject(Some(&device), reason);
                // The aliases of an earlier birth would give values to the wrong fields.
                if verb == "NBIRTH" {
                    self.session(&node).unborn = self.devices_of(&node);
                }
                if verb.ends_with("BIRTH") {
                    self.models.forget(&device, out);
                }
                return Handled::Yes;
            }
        };
        if verb == "NDEATH" {
            self.read_node_death(&node, &payload, out);
            return Handled::Yes;
        }
        let mut complete = self.in_sequence(&node, &payload) || verb == "NBIRTH";
        match verb {
            "NBIRTH" => {
                self.to_ask.remove(&node);
                self.session(&node).unborn = self.devices_of(&node);
                self.read_birth(&node, &payload, out);
            }
            "DBIRTH" => {
                self.session(&node)
                    .unborn
                    .retain(|unborn| *unborn != device);
                self.read_birth(&device, &payload, out);
            }
            "DDEATH" => out.availability(&device, false),
            _ if self.session(&node).unborn.contains(&device) => {
                out.reject(
                    Some(&device),
                    "the device has had no birth since its node's; the node is asked for a new one",
                );
                complete = false;
            }
            _ => complete &= self.read_data(&device, &payload, out),
        }
        if !complete && out.admits(&device) {
            self.ask_rebirth(&node, message.arrival, out);
        }
        Handled::Yes
    }

    /// Births are not retained. One that was missed may have changed values, and what aliases mean.
    fn connected(&mut self, out: &mut Sink) {
        let known = self.models.iter().filter(|(device, _)| out.admits(device));
        let nodes: BTreeSet<String> = known
            .map(|(device, _)| node_of(device).to_owned())
            .collect();
        for node in nodes {
            self.ask_rebirth(&node, out.arrival, out);
        }
    }

    fn tick(&mut self, now: Timestamp, out: &mut Sink) {
        for node in std::mem::take(&mut self.to_ask) {
            self.ask_rebirth(&node, now, out);
        }
    }

    fn restore(&mut self, key: &str, value: &[u8]) {
        self.models.restore(key, value);
    }

    fn control(
        &self,
        device: &str,
        settings: &[(Arc<str>, Value)],
    ) -> Option<Result<Vec<Action>, String>> {
        let node = node_of(device);
        if self
            .sessions
            .get(node)
            .is_some_and(|session| session.unborn.iter().any(|unborn| unborn == device))
        {
            return Some(Err(
                "the device has had no birth since its node's, so its aliases may have changed"
                    .to_owned(),
            ));
        }
        self.write(device, settings)
    }

    fn command(
        &self,
        device: &str,
        name: &str,
        _: &[(Arc<str>, Value)],
    ) -> Option<Result<Vec<Action>, String>> {
        self.control(device, &[(name.into(), Value::Bool(true))])
    }
}

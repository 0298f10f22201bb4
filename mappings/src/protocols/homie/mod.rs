//! The Homie convention, versions 4 and 5.

mod description;

use std::sync::Arc;

use compact_str::CompactString;
use foldhash::HashMap;
use hibridge_interfaces::{FieldType, Quality, Value};
use jiff::Timestamp;

use self::description::Device;
use super::held::Held;
use super::model::{MAX_DEVICES, Model, Models, check_count, check_shared};
use super::point::bare;
use super::report::Report;
use super::{below, prefixed};
use crate::message::Message;
use crate::payload;
use crate::protocol::{Action, Handled, Protocol, Setup, Sink};
use crate::scalar::{Scalar, quote};

#[derive(Clone, Copy, PartialEq)]
enum State {
    Alive,
    Disconnected,
    /// The will was sent, which speaks for the device's children too.
    Lost,
}

enum Subject<'a> {
    State {
        version_5: bool,
    },
    Description,
    /// Version 4: the list of the device's nodes, or of one node's properties.
    Members {
        node: Option<&'a str>,
    },
    Attribute {
        node: &'a str,
        property: &'a str,
        attribute: &'a str,
    },
    /// The key is `<node>/<property>`.
    Value {
        key: String,
    },
}

pub(super) struct Homie {
    domain: String,
    models: Models<Device>,
    held: Held,
    states: HashMap<CompactString, State>,
}

impl Homie {
    pub fn new(setup: &Setup) -> Self {
        Self {
            domain: setup.prefix.clone().unwrap_or_else(|| "homie".to_owned()),
            models: Models::new(setup),
            held: Held::default(),
            states: HashMap::default(),
        }
    }

    /// The device and what the topic says of it. A version 4 device may be named `5`; the depth
    /// of the topic and its attribute tell the two apart.
    fn subject<'a>(&self, topic: &'a str) -> Option<(&'a str, Subject<'a>)> {
        let levels: Vec<&str> = below(&self.domain, topic)?.splitn(6, '/').collect();
        let is_id = |level: &&str| !level.is_empty() && !level.starts_with('$');
        let value = |node, property| Subject::Value {
            key: format!("{node}/{property}"),
        };
        let (device, subject) = match levels[..] {
            ["5", device, "$state"] => (device, Subject::State { version_5: true }),
            ["5", device, "$description"] => (device, Subject::Description),
            ["5", device, node, property]
                if [node, property].iter().all(is_id)
                    && (property != "set" || self.models.get(device).is_some()) =>
            {
                (device, value(node, property))
            }
            [device, "$state"] => (device, Subject::State { version_5: false }),
            [device, "$nodes"] => (device, Subject::Members { node: None }),
            [device, node, "$properties"] => (device, Subject::Members { node: Some(node) }),
            [device, node, property] if [node, property].iter().all(is_id) => {
                (device, value(node, property))
            }
            [
                device,
                node,
                property,
                attribute @ ("$name" | "$datatype" | "$unit" | "$format" | "$settable"),
            ] if [node, property].iter().all(is_id) => (
                device,
                Subject::Attribute {
                    node,
                    property,
                    attribute,
                },
            ),
            _ => return None,
        };
        is_id(&device).then_some((device, subject))
    }

    fn topic(&self, device: &str, learnt: &Device, key: &str) -> String {
        prefixed(
            &self.domain,
            &format!("{}{device}/{key}", if learnt.version_5 { "5/" } else { "" }),
        )
    }

    fn read_state(&mut self, device: &str, word: &str, version_5: bool, out: &mut Sink) {
        let state = match word {
            "init" | "ready" | "sleeping" | "alert" => State::Alive,
            "disconnected" => State::Disconnected,
            "lost" => State::Lost,
            "" if version_5
                && self
                    .models
                    .get(device)
                    .is_some_and(|model| model.learnt().version_5) =>
            {
                self.states.remove(device);
                self.models.forget(device, out);
                return out.remove(device);
            }
            "" => return,
            other => {
                return out.reject(
                    Some(device),
                    format!("{} is not a Homie state", quote(other)),
                );
            }
        };
        if self.states.len() >= MAX_DEVICES && !self.states.contains_key(device) {
            return out.availability(device, state == State::Alive);
        }
        let was = self.states.insert(device.into(), state);
        self.tell_availability(device, out);
        if version_5 && (was == Some(State::Lost)) != (state == State::Lost) {
            let children = self
                .models
                .iter()
                .filter(|(_, model)| model.learnt().root.as_deref() == Some(device));
            children.for_each(|(child, _)| self.tell_availability(child, out));
        }
    }

    fn tell_availability(&self, device: &str, out: &mut Sink) {
        let root = self
            .models
            .get(device)
            .and_then(|model| model.learnt().root.as_deref());
        let root_lost = root.is_some_and(|root| self.states.get(root) == Some(&State::Lost));
        out.availability(
            device,
            !root_lost
                && self
                    .states
                    .get(device)
                    .is_none_or(|state| *state == State::Alive),
        );
    }

    fn read_description(
        &mut self,
        device: &str,
        json: &[u8],
        out: &mut Sink,
    ) -> Result<(), String> {
        let described: Device =
            serde_json::from_value(payload::json(json)?).map_err(|error| error.to_string())?;
        check_count(described.property_count())?;
        for node in described.nodes.keys() {
            check_shared("a node's id", node.len())?;
        }
        let before = self.models.get(device).cloned();
        if let Some(model) = self.models.update(device, out, |learnt| {
            *learnt = Device {
                version_5: true,
                ..described
            }
        }) {
            if model.learnt().root.is_some() {
                self.tell_availability(device, out);
            }
            for point in &model.points {
                self.replay(
                    &self.topic(device, model.learnt(), &point.key),
                    before.as_deref(),
                    out,
                );
            }
        }
        Ok(())
    }

    /// Drops the nodes, or one node's properties, that the device no longer lists.
    fn read_members(&mut self, device: &str, node: Option<&str>, list: &str, out: &mut Sink) {
        if list.is_empty() || self.models.get(device).is_none() {
            return;
        }
        let listed = |id: &String| list.split(',').any(|member| member.trim() == id);
        self.models.update(device, out, |learnt| match node {
            None => learnt.nodes.retain(|id, _| listed(id)),
            Some(node) => learnt
                .nodes
                .get_mut(node)
                .into_iter()
                .for_each(|node| node.properties.retain(|id, _| listed(id))),
        });
    }

    fn read_attribute(
        &mut self,
        device: &str,
        [node, id, attribute]: [&str; 3],
        message: &Message,
        out: &mut Sink,
    ) {
        let key = format!("{node}/{id}");
        let text = payload::text(message.payload);
        let before = self.models.get(device).cloned();
        let learnt = before.as_ref().map(|model| model.learnt());
        if learnt.and_then(|learnt| learnt.property(&key)).is_none() {
            if text.is_empty() {
                return;
            } else if let Err(reason) = check_count(learnt.map_or(0, Device::property_count) + 1) {
                return out.reject(Some(device), reason);
            }
        }
        let value = Some(text.into_owned()).filter(|text| !text.is_empty());
        let updated = self.models.update(device, out, |learnt| {
            learnt.version_5 = false;
            let property = learnt
                .nodes
                .entry(node.to_owned())
                .or_default()
                .properties
                .entry(id.to_owned())
                .or_default();
            match attribute {
                "$name" => property.name = value,
                "$datatype" => property.datatype = value,
                "$unit" => property.unit = value,
                "$format" => property.format = value,
                _ => property.settable = value.as_deref() == Some("true"),
            }
        });
        let Some(model) = updated else { return };
        let topic = self.topic(device, model.learnt(), &key);
        if self.held.has_unread(&topic) && !model.learnt().is_settled(&key) {
            self.held.wait(&topic, message.arrival);
        } else {
            self.replay(&topic, before.as_deref(), out);
        }
    }

    /// Reads a held value, unless it is still unexplained or `before` has already read it alike.
    fn replay(&mut self, topic: &str, before: Option<&Model<Device>>, out: &mut Sink) {
        let Some((device, Subject::Value { key })) = self.subject(topic) else {
            return;
        };
        let Some(point) = self.models.get(device).and_then(|model| model.point(&key)) else {
            return;
        };
        let read_alike = before.is_some_and(|before| before.reads_alike(point));
        if let Some(held) = self
            .held
            .release(topic)
            .filter(|held| !(held.was_read && read_alike))
        {
            held.replay(out);
            self.read_value(device, &key, &held.payload, out);
        }
    }

    /// Returns whether the property is known.
    fn read_value(&self, device: &str, key: &str, sent: &[u8], out: &mut Sink) -> bool {
        let Some(model) = self.models.get(device) else {
            return false;
        };
        let Some(point) = model.point(key) else {
            return false;
        };
        let mut report = Report::default();
        if sent == [0] && point.spec.field_type == FieldType::String {
            report.add(point, Value::String("".into()), Quality::AUTOMATIC_READOUT);
        } else {
            report.read(
                point,
                &Scalar::text(&payload::text(sent)),
                &self.models.setup.timezone,
            );
        }
        report.send(device, &model.description, None, out);
        true
    }
}

impl Protocol for Homie {
    fn filters(&self) -> Vec<String> {
        vec![prefixed(&self.domain, "#")]
    }

    fn read(&mut self, message: &Message, out: &mut Sink) -> Handled {
        // Commands, targets, logs and the other attributes belong to Homie too, but hold no readings.
        let Some((device, subject)) = self.subject(message.topic) else {
            return Handled::Yes;
        };
        match subject {
            Subject::State { version_5 } => {
                self.read_state(device, &payload::text(message.payload), version_5, out)
            }
            Subject::Members { node } => {
                self.read_members(device, node, &payload::text(message.payload), out)
            }
            Subject::Attribute {
                node,
                property,
                attribute,
            } => self.read_attribute(device, [node, property, attribute], message, out),
            Subject::Description | Subject::Value { .. } if message.payload.is_empty() => {}
            Subject::Description => {
                if let Err(reason) = self.read_description(device, message.payload, out) {
                    out.reject(Some(device), format!("$description: {reason}"));
                }
            }
            Subject::Value { key } => {
                let model = self.models.get(device);
                let settled = model.is_some_and(|model| {
                    model.point(&key).is_some() && model.learnt().is_settled(&key)
                });
                if message.retained && !settled {
                    self.held.delay(message, out);
                } else {
                    let was_read = self.read_value(device, &key, message.payload, out);
                    self.held.keep(message, was_read, out);
                }
            }
        }
        Handled::Yes
    }

    fn tick(&mut self, now: Timestamp, out: &mut Sink) {
        for topic in self.held.overdue(now) {
            self.replay(&topic, None, out);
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
        let model = self.models.get(device)?;
        let action = |(name, value): &(Arc<str>, Value)| {
            let point = model.named(name)?;
            let text = bare(&point.encode(value));
            let text = if text.is_empty() && model.learnt().version_5 {
                "\0".to_owned()
            } else {
                text
            };
            Ok(Action::publish(
                self.topic(device, model.learnt(), &point.key) + "/set",
                text,
            ))
        };
        Some(settings.iter().map(action).collect())
    }
}

//! Zigbee2MQTT: one JSON object of state for each device, explained by `bridge/devices`.

mod exposes;

use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use foldhash::HashSet;
use hibridge_interfaces::Value;
use jiff::Timestamp;
use serde_json::{Map, json};

use self::exposes::{COLOR, Feature, Features, Listed};
use super::held::Held;
use super::model::{MAX_DEVICES, MAX_SHARED_BYTES, Model, Models};
use super::report::Report;
use super::{below, prefixed};
use crate::message::Message;
use crate::protocol::{Action, Handled, Protocol, Setup, Sink};
use crate::scalar::Scalar;
use crate::{path, payload};

/// The most properties that are taken from one device's messages without being exposed.
const MAX_GUESSED: usize = 256;
/// The document that exists while Zigbee2MQTT itself is offline.
const BRIDGE_DOWN: &str = "bridge-down";

pub(super) struct Zigbee2Mqtt {
    prefix: String,
    models: Models<Features>,
    held: Held,
    bridge_down: bool,
    /// The devices that Zigbee2MQTT calls offline, and which stay so when it comes back.
    offline: HashSet<CompactString>,
}

/// A state message, or one property of it on a topic of its own.
#[derive(Clone, Copy)]
struct State<'a> {
    device: &'a str,
    property: Option<&'a str>,
    text: &'a str,
}

impl State<'_> {
    /// Visits the properties. Members of an object are named as on their own topics: `color-x`.
    fn visit(&self, mut visit: impl FnMut(&str, &Scalar)) -> Result<(), String> {
        let about_the_bridge = |key: &str| matches!(key, "device" | "update");
        match self.property {
            Some(key)
                if key
                    .split_once('-')
                    .is_some_and(|(outer, _)| about_the_bridge(outer)) =>
            {
                Ok(())
            }
            Some(key) => {
                visit(key, &Scalar::text(self.text));
                Ok(())
            }
            None => path::members(self.text, |key, value| match &value {
                Scalar::Nested(object) if object.starts_with('{') && !about_the_bridge(key) => {
                    let key = &key[..key.floor_char_boundary(MAX_SHARED_BYTES)];
                    // It parsed as part of the whole, so it cannot fail now.
                    let _ = path::members(object, |inner, value| {
                        if !matches!(value, Scalar::Nested(_)) {
                            visit(&format_compact!("{key}-{inner}"), &value);
                        }
                    });
                }
                Scalar::Nested(_) => {}
                _ => visit(key, &value),
            }),
        }
    }
}

impl Zigbee2Mqtt {
    pub fn new(setup: &Setup) -> Self {
        Self {
            prefix: setup
                .prefix
                .clone()
                .unwrap_or_else(|| "zigbee2mqtt".to_owned()),
            models: Models::new(setup),
            held: Held::default(),
            bridge_down: false,
            offline: HashSet::default(),
        }
    }

    fn read_bridge(&mut self, subject: &str, message: &Message, out: &mut Sink) {
        match subject {
            "devices" if !message.payload.is_empty() => self.read_devices(message.payload, out),
            "state" => {
                let Some(online) =
                    availability(message.payload).filter(|online| *online == self.bridge_down)
                else {
                    return;
                };
                self.bridge_down = !online;
                if online {
                    out.forget(BRIDGE_DOWN)
                } else {
                    out.remember(BRIDGE_DOWN, b"true".to_vec())
                }
                for (device, _) in self.models.iter() {
                    out.availability(device, online && !self.offline.contains(device));
                }
            }
            _ => {}
        }
    }

    fn read_devices(&mut self, list: &[u8], out: &mut Sink) {
        let text = payload::text(list);
        // One entry at a time: the tree of a whole list takes many times its megabytes.
        let entries: Vec<&serde_json::value::RawValue> = match serde_json::from_str(&text) {
            Ok(entries) => entries,
            Err(error) => {
                return out.reject(
                    None,
                    format!("bridge/devices is not a list of devices: {error}"),
                );
            }
        };
        let mut listed = HashSet::default();
        for entry in entries {
            let Listed {
                friendly_name: device,
                definition,
            } = match serde_json::from_str(entry.get()) {
                Ok(entry) => entry,
                Err(error) => {
                    out.reject(
                        None,
                        format!("an entry of bridge/devices is unreadable: {error}"),
                    );
                    continue;
                }
            };
            match definition.map(|definition| definition.features()) {
                Some(Ok(features)) => self.expose(&device, features, out),
                Some(Err(reason)) => out.reject(Some(&device), reason),
                None => {}
            }
            listed.insert(device);
        }
        // A device that has left or been renamed keeps its history, but can no longer be set.
        let gone = self.models.iter().filter(|(device, model)| {
            model.learnt().exposed.is_some() && !listed.contains(*device)
        });
        for device in gone
            .map(|(device, _)| device.to_owned())
            .collect::<Vec<_>>()
        {
            self.models.forget(&device, out);
            self.offline.remove(device.as_str());
            out.availability(&device, false);
        }
    }

    fn expose(&mut self, device: &str, features: Vec<Feature>, out: &mut Sink) {
        let before = self.models.get(device).cloned();
        self.models
            .update(device, out, |learnt| learnt.expose(features));
        if before
            .as_ref()
            .is_none_or(|before| before.learnt().exposed.is_none())
        {
            // It may have left the list earlier, and with availability off nothing else says that it is back.
            out.availability(device, !self.bridge_down && !self.offline.contains(device));
            self.replay(&prefixed(&self.prefix, device), before.as_deref(), out);
        }
    }

    fn set_availability(&mut self, device: &str, online: bool, out: &mut Sink) {
        if online {
            self.offline.remove(device);
        } else if self.offline.len() < MAX_DEVICES {
            self.offline.insert(device.into());
        }
        out.availability(device, online && !self.bridge_down);
    }

    /// Reads a held message: all of it, or what `before` had read differently.
    fn replay(&mut self, topic: &str, before: Option<&Model<Features>>, out: &mut Sink) {
        let Some(held) = self.held.release(topic) else {
            return;
        };
        let text = payload::text(&held.payload);
        if let Some(state) = below(&self.prefix, topic).and_then(|name| self.state(name, &text)) {
            held.replay(out);
            self.read_state(state, before.filter(|_| held.was_read), out);
        }
    }

    fn state<'a>(&self, name: &'a str, text: &'a str) -> Option<State<'a>> {
        if text.starts_with('{') || self.models.get(name).is_some() {
            return Some(State {
                device: name,
                property: None,
                text,
            });
        }
        let (device, property) = name.rsplit_once('/')?;
        let repeated = self
            .models
            .get(device)
            .is_some_and(|model| model.learnt().sends_json);
        (!repeated).then_some(State {
            device,
            property: Some(property),
            text,
        })
    }

    fn read_state(&mut self, state: State, before: Option<&Model<Features>>, out: &mut Sink) {
        let model = self.models.get(state.device);
        let zone = &self.models.setup.timezone;
        let (mut report, mut time, mut news) = (Report::default(), None, Vec::new());
        let room =
            MAX_GUESSED.saturating_sub(model.map_or(0, |model| model.learnt().guessed.len()));
        let mut too_many = false;
        let parsed = state.visit(
            |key, value| match model.and_then(|model| model.point(key)) {
                Some(point) if before.is_some_and(|before| before.reads_alike(point)) => {}
                Some(point) => report.read(point, value, zone),
                None if key == "last_seen" => time = value.time(zone).ok().flatten(),
                None if value.is_absent() || key == "elapsed" => {}
                None if news.len() < room => news.push(Feature::guess(key, value)),
                None => too_many = true,
            },
        );
        if let Err(reason) = parsed {
            return out.reject(Some(state.device), reason);
        }
        let is_json = state.property.is_none();
        match model {
            Some(model) if news.is_empty() && (model.learnt().sends_json || !is_json) => {
                report.send(state.device, &model.description, time, out);
                if too_many {
                    out.reject(Some(state.device), format!("the device has more than {MAX_GUESSED} properties that it does not expose"));
                }
            }
            _ => {
                let first = model.is_none();
                let updated = self.models.update(state.device, out, |learnt| {
                    learnt.guessed.append(&mut news);
                    learnt.sends_json |= is_json;
                });
                if updated.is_some() {
                    if first && self.bridge_down {
                        out.availability(state.device, false);
                    }
                    self.read_state(state, before, out);
                }
            }
        }
    }
}

/// `online` or `offline`, bare in version 1 and as `state` in version 2.
fn availability(message: &[u8]) -> Option<bool> {
    let json = payload::json(message).unwrap_or_default();
    match json["state"].as_str().unwrap_or(&payload::text(message)) {
        "online" => Some(true),
        "offline" => Some(false),
        _ => None,
    }
}

/// Whether the topic is `<name>[/<endpoint>]/set[/<property>]`, or the same with `get`.
fn is_request(name: &str) -> bool {
    name.split('/')
        .skip(1)
        .any(|level| level == "set" || level == "get")
}

impl Protocol for Zigbee2Mqtt {
    fn filters(&self) -> Vec<String> {
        vec![prefixed(&self.prefix, "#")]
    }

    fn read(&mut self, message: &Message, out: &mut Sink) -> Handled {
        let Some(name) = below(&self.prefix, message.topic) else {
            return Handled::No;
        };
        let known = self
            .models
            .get(name)
            .map(|model| model.learnt().exposed.is_some());
        if known.is_none() {
            if let Some(subject) = name.strip_prefix("bridge/") {
                self.read_bridge(subject, message, out);
                return Handled::Yes;
            }
            if let Some(device) = name.strip_suffix("/availability") {
                if let Some(online) = availability(message.payload) {
                    self.set_availability(device, online, out);
                }
                return Handled::Yes;
            }
            if is_request(name) {
                return Handled::Yes;
            }
        }
        let text = payload::text(message.payload);
        let Some(state) = self.state(name, &text).filter(|_| !text.is_empty()) else {
            return Handled::Yes;
        };
        if known != Some(true) && state.property.is_none() {
            if message.retained && known.is_none() {
                self.held.delay(message, out);
                return Handled::Yes;
            }
            self.held.keep(message, true, out);
        }
        self.read_state(state, None, out);
        Handled::Yes
    }

    fn tick(&mut self, now: Timestamp, out: &mut Sink) {
        for topic in self.held.overdue(now) {
            self.replay(&topic, None, out);
        }
    }

    fn restore(&mut self, key: &str, value: &[u8]) {
        self.bridge_down |= key == BRIDGE_DOWN;
        self.models.restore(key, value);
    }

    fn control(
        &self,
        device: &str,
        settings: &[(Arc<str>, Value)],
    ) -> Option<Result<Vec<Action>, String>> {
        let model = self.models.get(device)?;
        let members = settings.iter().map(|(name, value)| {
            let point = model.named(name)?;
            let sent = match value {
                Value::String(hex) if point.key == COLOR => {
                    json!({"hex": format!("#{}", hex.get(..6).unwrap_or(hex))})
                }
                Value::Enum(text) => model
                    .learnt()
                    .option(&point.key, text)
                    .cloned()
                    .unwrap_or_else(|| point.encode(value)),
                _ => point.encode(value),
            };
            Ok((point.key.clone(), sent))
        });
        let topic = prefixed(&self.prefix, &format!("{device}/set"));
        let request: Result<Map<_, _>, String> = members.collect();
        Some(request.map(|request| {
            vec![Action::publish(
                topic,
                serde_json::Value::Object(request).to_string(),
            )]
        }))
    }
}

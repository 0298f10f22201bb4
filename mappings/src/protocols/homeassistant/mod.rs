//! Home Assistant's MQTT discovery, and ESPHome, which states its units only that way.

mod actuators;
mod availability;
mod config;
mod entity;
mod esphome;
mod fuel;
mod learning;
mod program;
mod routes;
mod templates;

use std::cell::LazyCell;
use std::collections::BTreeMap;
use std::sync::Arc;

use compact_str::CompactString;
use hibridge_interfaces::{Quality, Value};
use jiff::Timestamp;
use serde_json::Value as Json;

use self::availability::Availability;
use self::entity::Entities;
use self::routes::Routes;
use self::templates::Templates;
use super::held::Held;
use super::model::{Model, Models};
use super::point::bare;
use super::report::Report;
use super::{below, prefixed};
use crate::message::{Message, Publish};
use crate::protocol::{Action, Handled, Protocol, Setup, Sink};
use crate::scalar::Scalar;
use crate::{payload, topic};

/// Up to this many topics, each new one is subscribed to at once. Beyond it they wait for the next
/// tick, as each change of subscriptions takes time in proportion to all of them.
const EAGER_TOPICS: usize = 256;

enum Family {
    /// Every device that is discovered, under its first identifier.
    Any {
        extra_filter: Option<String>,
        announce: bool,
    },
    /// ESPHome nodes below this prefix, under their names, discovered or not.
    Esphome { prefix: String },
}

pub(super) struct Discovery {
    family: Family,
    discovery_prefix: String,
    models: Models<Entities>,
    routes: Routes,
    filters_stale: bool,
    held: Held,
    templates: Templates,
    availability: Availability,
    /// When each sensor with an `off_delay` turns off, by device and key.
    turning_off: BTreeMap<(CompactString, String), Timestamp>,
}

impl Discovery {
    pub fn home_assistant(setup: &Setup) -> Self {
        let family = Family::Any {
            extra_filter: setup.constants.get("listen").cloned(),
            announce: setup
                .constants
                .get("announce")
                .is_some_and(|word| crate::scalar::boolean(word) == Some(true)),
        };
        Self::new(family, setup.prefix.as_ref(), setup)
    }

    pub fn esphome(setup: &Setup) -> Self {
        let family = Family::Esphome {
            prefix: setup.prefix.clone().unwrap_or_default(),
        };
        Self::new(family, setup.constants.get("discovery"), setup)
    }

    fn new(family: Family, discovery_prefix: Option<&String>, setup: &Setup) -> Self {
        Self {
            family,
            discovery_prefix: discovery_prefix
                .map_or("homeassistant", String::as_str)
                .to_owned(),
            models: Models::new(setup),
            routes: Routes::default(),
            filters_stale: false,
            held: Held::default(),
            templates: Templates::new(),
            availability: Availability::default(),
            turning_off: BTreeMap::new(),
        }
    }

    /// Changes a device's entities, follows their topics, and reads what those have already said.
    fn change(&mut self, device: &str, out: &mut Sink, change: impl FnOnce(&mut Entities)) {
        let before = self.models.get(device).cloned();
        let Some(model) = self.models.update(device, out, change) else {
            return;
        };
        if before
            .as_ref()
            .is_some_and(|before| Arc::ptr_eq(before, &model))
        {
            return;
        }
        if self.routes.replace(device, before.as_deref(), Some(&model)) {
            self.filters_stale = self.routes.len() > EAGER_TOPICS;
            if !self.filters_stale {
                out.resubscribe();
            }
        }
        for filter in routes::topics(&model) {
            let names = if filter.contains(['+', '#']) {
                self.held.topics(|name| topic::filter_matches(filter, name))
            } else {
                vec![filter.into()]
            };
            for name in names {
                let Some(held) = self.held.release(&name) else {
                    continue;
                };
                held.replay(out);
                self.read_state(
                    device,
                    &name,
                    &held.payload,
                    before.as_deref().filter(|_| held.was_read),
                    held.arrival,
                    out,
                );
            }
        }
    }

    /// Reads a message for one device, leaving out what `before` has already read alike.
    fn read_state(
        &mut self,
        device: &str,
        name: &str,
        sent: &[u8],
        before: Option<&Model<Entities>>,
        arrival: Timestamp,
        out: &mut Sink,
    ) {
        let Some(model) = self.models.get(device) else {
            return;
        };
        let text = payload::text(sent);
        let listens = |filter: &str| {
            filter == name || (filter.contains(['+', '#']) && topic::filter_matches(filter, name))
        };
        match self
            .availability
            .hear(device, model.learnt(), listens, &text, &mut self.templates)
        {
            Ok(Some(online)) => out.availability(device, online),
            Ok(None) => {}
            Err(reason) => out.reject(Some(device), format!("availability: {reason}")),
        }
        let variables = LazyCell::new(|| Templates::received(&text));
        let mut report = Report::default();
        for point in model
            .points
            .iter()
            .filter(|point| point.address.state_topic.as_deref().is_some_and(listens))
        {
            if text.is_empty() || before.is_some_and(|before| before.reads_alike(point)) {
                continue;
            }
            let rendered = point
                .address
                .value_template
                .as_ref()
                .map(|template| self.templates.read(template, &variables));
            let word = match &rendered {
                None => Scalar::text(&text),
                Some(Ok(Some(rendered))) => Scalar::text(rendered),
                Some(Ok(None)) => continue,
                Some(Err(reason)) => {
                    report.refuse(point, reason);
                    continue;
                }
            };
            if word.word() == "None" || point.address.passing.iter().any(|passing| word.is(passing))
            {
                continue;
            }
            if let Some((delay, off)) = &point.address.off_delay {
                let sensor = (device.into(), point.key.clone());
                if word.is(off) {
                    self.turning_off.remove(&sensor);
                } else if let Ok(Some(_)) = point.decode(&word, &self.models.setup.timezone)
                    && let Ok(due) = arrival.checked_add(*delay)
                {
                    self.turning_off.insert(sensor, due);
                }
            }
            report.read(point, &word, &self.models.setup.timezone);
        }
        report.send(device, &model.description, None, out);
    }

    fn action(&self, model: &Model<Entities>, name: &str, value: &Value) -> Result<Action, String> {
        let point = model.named(name)?;
        let address = &point.address;
        let sent = match (value, &address.command_words) {
            (Value::Bool(flag), Some((on, off))) => {
                Json::from(if *flag { on } else { off }.as_str())
            }
            _ => point.encode(value),
        };
        let text = match &address.command_template {
            // `position` is always percent open; what the device counts in is `value`.
            Some(template) => {
                let open = value
                    .as_f64()
                    .filter(|_| point.key.ends_with("#position"))
                    .map(|covered| Json::from((100.0 - covered).round() as i64));
                let brightness = Some(&sent).filter(|_| point.key.ends_with("#brightness"));
                self.templates.write(
                    template,
                    [
                        ("value", Some(&sent)),
                        ("position", open.as_ref()),
                        ("brightness", brightness),
                    ],
                )?
            }
            None => bare(&sent),
        };
        let name = address
            .command_topic
            .clone()
            .ok_or_else(|| format!("{name} has no command topic"))?;
        Ok(Action::from(Publish {
            retain: address.retain,
            ..Publish::new(name, text)
        }))
    }
}

impl Protocol for Discovery {
    fn filters(&self) -> Vec<String> {
        let mut filters = match &self.family {
            Family::Any { extra_filter, .. } => [prefixed(&self.discovery_prefix, "#")]
                .into_iter()
                .chain(extra_filter.clone())
                .collect(),
            Family::Esphome { prefix } => {
                let states = esphome::KINDS
                    .iter()
                    .map(|kind| format!("+/{kind}/+/state"));
                let own =
                    states.chain(["+/cover/+/position/state".to_owned(), "+/status".to_owned()]);
                own.map(|filter| prefixed(prefix, &filter))
                    .chain([prefixed(&self.discovery_prefix, "+/+/+/config")])
                    .collect::<Vec<_>>()
            }
        };
        let covered = |name: &String| {
            filters
                .iter()
                .any(|filter| topic::filter_matches(filter, name))
        };
        let learnt: Vec<String> = self
            .routes
            .filters()
            .filter(|name| !covered(name))
            .cloned()
            .collect();
        filters.extend(learnt);
        filters
    }

    fn read(&mut self, message: &Message, out: &mut Sink) -> Handled {
        if let Some(path) = self.config_path(message.topic) {
            self.read_config(message, path, out);
            return Handled::Yes;
        }
        let mut listeners = self.routes.listeners(message.topic);
        if let Family::Esphome { prefix } = &self.family {
            if listeners.is_empty() && below(&self.discovery_prefix, message.topic).is_some() {
                return Handled::No;
            }
            let node = below(prefix, message.topic).and_then(|name| name.strip_suffix("/status"));
            if let Some(node) = node.filter(|_| listeners.is_empty()) {
                let online @ (b"online" | b"offline") = message.payload else {
                    return Handled::No;
                };
                out.availability(node, online == b"online");
                return Handled::Yes;
            }
            if message.retained && listeners.is_empty() {
                self.held.delay(message, out);
                return Handled::Yes;
            }
            self.held.keep(message, false, out);
            self.assume(message.topic, message.payload, out);
            if self.held.peek(message.topic).is_some() && !self.held.has_unread(message.topic) {
                return Handled::Yes;
            }
            listeners = self.routes.listeners(message.topic);
        }
        self.held.keep(message, !listeners.is_empty(), out);
        for device in &listeners {
            self.read_state(
                device,
                message.topic,
                message.payload,
                None,
                message.arrival,
                out,
            );
        }
        let is_ours = !listeners.is_empty()
            || matches!(self.family, Family::Esphome { .. })
            || below(&self.discovery_prefix, message.topic) == Some("status");
        if is_ours { Handled::Yes } else { Handled::No }
    }

    fn tick(&mut self, now: Timestamp, out: &mut Sink) {
        if std::mem::take(&mut self.filters_stale) {
            out.resubscribe();
        }
        for name in self.held.overdue(now) {
            if let Some(sent) = self.held.peek(&name).map(<[u8]>::to_vec) {
                self.assume(&name, &sent, out);
            }
        }
        self.turning_off.retain(|(device, key), due| {
            if *due <= now
                && let Some(model) = self.models.get(device)
                && let Some(point) = model.point(key)
                && let Some((_, off)) = &point.address.off_delay
                && let Ok(Some(off)) = point.decode(&Scalar::text(off), &self.models.setup.timezone)
            {
                let mut report = Report::default();
                report.add(point, off, Quality::AUTOMATIC_ESTIMATE);
                out.replayed(false, now);
                report.send(device, &model.description, None, out);
            }
            *due > now
        });
    }

    fn restore(&mut self, key: &str, value: &[u8]) {
        if let Some(device) = self.models.restore(key, value) {
            self.routes
                .replace(device, None, self.models.get(device).map(Arc::as_ref));
        }
    }

    fn connected(&mut self, out: &mut Sink) {
        if let Family::Any { announce: true, .. } = self.family {
            out.publish(Publish::new(
                prefixed(&self.discovery_prefix, "status"),
                "online",
            ));
        }
    }

    fn control(
        &self,
        device: &str,
        settings: &[(Arc<str>, Value)],
    ) -> Option<Result<Vec<Action>, String>> {
        let model = self.models.get(device)?;
        Some(
            settings
                .iter()
                .map(|(name, value)| self.action(model, name, value))
                .collect(),
        )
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

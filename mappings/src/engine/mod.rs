//! Runs mappings: messages in, events out; and control the other way.

mod dispatch;
mod explain;
mod orders;

use std::cell::Cell;
use std::sync::Arc;

use hibridge_interfaces::Description;
use jiff::Timestamp;

use self::dispatch::{Role, apply};
pub use self::orders::Address;
use crate::field::Targets;
use crate::mapping::{Mapping, Mappings};
use crate::message::{Event, Message};
use crate::protocol::{Protocol, Setup};
use crate::rule::Source;
use crate::sink::{PROTOCOL, Sink, TRAITS};
use crate::topic::{self, TopicTemplate, Trie};
use crate::traits::Population;

/// How far a message got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Match {
    /// No mapping takes its topic.
    None,
    /// A mapping takes its topic, but finds nothing that it looks for in the payload.
    TopicOnly,
    Full,
}

/// Gathers events. Reusing one saves allocations.
#[derive(Debug, Default)]
pub struct Output {
    pub events: Vec<Event>,
    pub(crate) notes: Option<Vec<String>>,
    pub(crate) is_understood: bool,
    pub(crate) rejections: usize,
}

struct State {
    protocol: Option<Box<dyn Protocol>>,
    population: Population,
}

impl State {
    fn new(mapping: &Mapping, mappings: &Mappings) -> Self {
        let protocol = mapping.coded.as_ref().and_then(|coded| {
            let setup = Setup {
                prefix: coded.prefix.clone(),
                constants: coded.constants.clone(),
                known: mappings.known.clone(),
                timezone: mapping.zone.clone(),
            };
            crate::protocols::create(&mapping.name, &setup)
        });
        Self {
            protocol,
            population: Population::default(),
        }
    }
}

/// Mappings, and all that they have learnt.
pub struct Engine {
    mappings: Mappings,
    /// One for each mapping.
    states: Vec<State>,
    trie: Trie<(u32, Role)>,
    filters: Arc<Vec<String>>,
    targets: Targets,
    requests: Cell<u32>,
}

impl Engine {
    pub fn new(mappings: Mappings) -> Self {
        // Starting from the clock keeps a late reply to an earlier run from passing for a new one.
        let requests = Cell::new(Timestamp::now().as_millisecond() as u32);
        let mut engine = Self {
            mappings: mappings.clone(),
            states: Vec::new(),
            trie: Trie::default(),
            filters: Arc::default(),
            targets: Targets::default(),
            requests,
        };
        engine.replace(mappings);
        engine
    }

    pub fn mappings(&self) -> &Mappings {
        &self.mappings
    }

    /// Switches to other mappings. Those that keep their names keep what they have learnt.
    pub fn replace(&mut self, mappings: Mappings) {
        let mut old: foldhash::HashMap<&Arc<str>, (&Mapping, State)> = self
            .mappings
            .all
            .iter()
            .zip(self.states.drain(..))
            .map(|(mapping, state)| (&mapping.name, (mapping, state)))
            .collect();
        let states = mappings.all.iter().map(|mapping| {
            let kept = old
                .remove(&mapping.name)
                .filter(|(old, _)| old.coded == mapping.coded);
            kept.map_or_else(|| State::new(mapping, &mappings), |(_, state)| state)
        });
        self.states = states.collect();
        self.mappings = mappings;
        self.targets = Targets::default();
        self.index();
    }

    /// Takes back the documents of [`Event::Remember`], in key order. Unreadable ones are learnt anew.
    pub fn restore<K: AsRef<str>, V: AsRef<[u8]>>(
        &mut self,
        documents: impl IntoIterator<Item = (K, V)>,
    ) {
        for (key, value) in documents {
            let mut parts = key.as_ref().splitn(3, '/');
            let (Some(kind), Some(mapping), Some(key)) = (parts.next(), parts.next(), parts.next())
            else {
                continue;
            };
            let Some(state) = self.position(mapping).map(|index| &mut self.states[index]) else {
                continue;
            };
            match (kind, &mut state.protocol) {
                (PROTOCOL, Some(protocol)) => protocol.restore(key, value.as_ref()),
                (TRAITS, _) => state.population.devices.extend(
                    serde_json::from_slice(value.as_ref())
                        .ok()
                        .map(|traits| (key.into(), traits)),
                ),
                _ => {}
            }
        }
        self.index();
    }

    /// The MQTT filters to subscribe to. It is the same `Arc` until they change.
    pub fn filters(&self) -> &Arc<Vec<String>> {
        &self.filters
    }

    /// For each mapping, the filters of its protocol.
    pub(crate) fn protocol_filters(&self) -> impl Iterator<Item = Vec<String>> {
        self.states.iter().map(|state| {
            topic::minimal(
                state
                    .protocol
                    .as_ref()
                    .map(|protocol| protocol.filters())
                    .unwrap_or_default(),
            )
        })
    }

    fn position(&self, mapping: &str) -> Option<usize> {
        self.mappings.names().position(|name| name == mapping)
    }

    fn index(&mut self) {
        let mut trie = Trie::default();
        let mut filters = Vec::new();
        for ((mapping, coded), index) in self
            .mappings
            .all
            .iter()
            .zip(self.protocol_filters())
            .zip(0..)
        {
            for filter in coded {
                trie.insert(
                    &TopicTemplate::from_filter(&filter),
                    (index, Role::Protocol),
                );
                filters.push(filter);
            }
            for (topic, number) in mapping.ignored.iter().zip(0..) {
                trie.insert(topic, (index, Role::Ignored(number)));
            }
            for (rule, rule_number) in mapping.rules.iter().zip(0..) {
                for (topic, number) in rule.topics.iter().zip(0..) {
                    trie.insert(topic, (index, Role::Rule(rule_number, number)));
                    filters.extend(
                        topic
                            .filters()
                            .into_iter()
                            .filter(|_| rule.source == Source::Mqtt),
                    );
                }
            }
            for topic in mapping.reply_topics() {
                trie.insert(topic, (index, Role::Reply));
                filters.extend(topic.filters());
            }
        }
        self.trie = trie;
        let filters = topic::minimal(filters);
        if filters != *self.filters {
            self.filters = Arc::new(filters);
        }
    }

    /// Appends what `message` yields to `output`.
    pub fn read(&mut self, message: &Message, output: &mut Output) -> Match {
        self.read_permitted(message, None, output)
    }

    /// Like [`read`](Self::read), but a device that `permit` refuses only gives an [`Event::Forbidden`].
    pub fn read_permitted(
        &mut self,
        message: &Message,
        permit: Option<&dyn Fn(&str) -> bool>,
        output: &mut Output,
    ) -> Match {
        let mut candidates = self.trie.find(message.topic);
        if candidates.len() > 1 {
            candidates.sort_unstable();
            candidates.dedup();
        }
        (output.is_understood, output.rejections) = (false, 0);
        let (mut is_matched, mut filters_changed) = (false, false);
        for roles in candidates.chunk_by(|a, b| a.0 == b.0) {
            let index = roles[0].0 as usize;
            let (mapping, state) = (&self.mappings.all[index], &mut self.states[index]);
            let known = &self.mappings.known;
            let mut out = Sink::new(
                mapping,
                &mut state.population,
                known,
                output,
                message.arrival,
            );
            out.permit = permit.map(|permit| permit as &dyn Fn(&str) -> bool);
            out.retained = message.retained;
            is_matched |= apply(
                mapping,
                roles,
                state.protocol.as_deref_mut(),
                message,
                &mut self.targets,
                &mut out,
            );
            filters_changed |= out.filters_changed;
        }
        if filters_changed {
            self.index();
        }
        match (is_matched, output.is_understood) {
            (_, true) => Match::Full,
            (true, false) => Match::TopicOnly,
            (false, false) => Match::None,
        }
    }

    /// Tells the protocols that a broker has acknowledged the subscriptions.
    pub fn connected(&mut self, now: Timestamp, output: &mut Output) {
        self.each_protocol(now, output, |protocol, out| protocol.connected(out));
    }

    /// Lets the protocols act on the passing of time. Call it about twice a second.
    pub fn tick(&mut self, now: Timestamp, output: &mut Output) {
        self.each_protocol(now, output, |protocol, out| protocol.tick(now, out));
    }

    fn each_protocol(
        &mut self,
        now: Timestamp,
        output: &mut Output,
        call: impl Fn(&mut dyn Protocol, &mut Sink),
    ) {
        output.rejections = 0;
        let mut filters_changed = false;
        let known = &self.mappings.known;
        for (mapping, state) in self.mappings.all.iter().zip(&mut self.states) {
            if let Some(protocol) = &mut state.protocol {
                let mut out = Sink::new(mapping, &mut state.population, known, output, now);
                call(protocol.as_mut(), &mut out);
                filters_changed |= out.filters_changed;
            }
        }
        if filters_changed {
            self.index();
        }
    }

    /// What the mappings now say about a known device, which is nothing if its mapping is gone.
    /// `None` if only the device's protocol can tell.
    pub fn describe(&mut self, mapping: &str, device: &str) -> Option<Arc<Description>> {
        let Some(index) = self.position(mapping) else {
            return Some(Arc::default());
        };
        let mapping = &self.mappings.all[index];
        let describe = || {
            self.states[index].population.describe(
                mapping,
                mapping.selection.native(device),
                &mapping.description,
            )
        };
        mapping.coded.is_none().then(describe)
    }

    /// Forgets the alarms and parameters that a removed device was seen to have.
    pub fn forget(&mut self, device: &str, output: &mut Output) {
        for (mapping, state) in self.mappings.all.iter().zip(&mut self.states) {
            let native = mapping.selection.native(device);
            // An id that this mapping has renamed belongs to some other mapping's device.
            if mapping.selection.public(native) == device
                && state.population.devices.remove(native).is_some()
            {
                output.events.push(Event::Remember {
                    key: format!("{TRAITS}/{}/{native}", mapping.name),
                    value: None,
                });
            }
        }
    }
}

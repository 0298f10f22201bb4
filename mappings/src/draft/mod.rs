//! Drafts mappings from messages, and marks what it guessed.

mod guess;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

use hibridge_interfaces::Catalogue;
use jiff::Timestamp;
use serde_json::Value;

use self::guess::{id_key, id_level, is_command};
use crate::compile::Compiler;
use crate::known::Known;
use crate::message::{Channel, Message};
use crate::payload;
use crate::scalar::Scalar;

const MAX_TOPICS: usize = 5000;
const MAX_LEAVES: usize = 64;
const MAX_DEPTH: usize = 8;
/// Of an array.
const MAX_ITEMS: usize = 8;
const MAX_KEY_BYTES: usize = 64;
const MAX_VALUES: usize = 4;
const MAX_VALUE_BYTES: usize = 256;
const MAX_EXAMPLE_BYTES: usize = 512;
const MAX_PAYLOAD_BYTES: usize = 64 << 10;

/// The steps to a value in a payload; none for a bare one.
type Keys = Vec<Step>;

#[derive(Clone, Debug, PartialEq, Eq)]
enum Step {
    Key(String),
    Index(usize),
}

/// What was seen on one topic, or on all topics of one template.
#[derive(Clone, Default)]
struct Seen {
    /// In the order of first sight, with a few distinct values each.
    leaves: Vec<(Keys, Vec<Value>)>,
    /// A topic and its payload.
    example: Option<(String, String)>,
}

impl Seen {
    fn note(&mut self, keys: &[Step], value: &Value) {
        if Scalar::from_json(value).is_absent()
            || value
                .as_str()
                .is_some_and(|text| text.len() > MAX_VALUE_BYTES)
        {
            return;
        }
        if self.leaves.len() < MAX_LEAVES && !self.leaves.iter().any(|(known, _)| known == keys) {
            self.leaves.push((keys.to_vec(), Vec::new()));
        }
        let values = self
            .leaves
            .iter_mut()
            .find(|(known, _)| known == keys)
            .map(|(_, values)| values);
        if let Some(values) =
            values.filter(|values| values.len() < MAX_VALUES && !values.contains(value))
        {
            values.push(value.clone());
        }
    }

    fn walk(&mut self, keys: &mut Keys, value: &Value) {
        let children: Vec<(Step, &Value)> = match value {
            // The language has no way to write these keys.
            Value::Object(members) => {
                let writable = members.iter().filter(|(key, _)| {
                    key.len() <= MAX_KEY_BYTES && !key.contains(['{', '}', '\'', '\\'])
                });
                writable
                    .map(|(key, value)| (Step::Key(key.clone()), value))
                    .collect()
            }
            Value::Array(items) => items
                .iter()
                .take(MAX_ITEMS)
                .enumerate()
                .map(|(index, item)| (Step::Index(index), item))
                .collect(),
            leaf => return self.note(keys, leaf),
        };
        if keys.len() == MAX_DEPTH {
            return;
        }
        for (step, child) in children {
            keys.push(step);
            self.walk(keys, child);
            keys.pop();
        }
    }

    fn is_bare(&self) -> bool {
        self.leaves.iter().all(|(keys, _)| keys.is_empty())
    }
}

/// Topics with a common start, which become one mapping.
struct Family {
    name: String,
    /// `topic`, `webhook` or `poll`, and what was polled.
    channel: (&'static str, String),
    device: String,
    is_device_guessed: bool,
    templates: BTreeMap<String, Seen>,
}

/// Gathers messages, and writes the mappings that would read them.
pub struct Draft {
    known: Known,
    id_level: Option<usize>,
    topics: BTreeMap<((&'static str, String), String), Seen>,
    /// Topics that are left out, with the reason.
    skipped: BTreeMap<String, &'static str>,
}

impl Draft {
    /// `id_level` is the level of the topics, counted from 0, that holds the device's id, if the user has said.
    pub fn new(catalogue: Arc<Catalogue>, id_level: Option<usize>) -> Self {
        Self {
            known: Known::new(catalogue),
            id_level,
            topics: BTreeMap::new(),
            skipped: BTreeMap::new(),
        }
    }

    pub fn observe(&mut self, message: &Message) {
        let channel = match message.channel {
            Channel::Mqtt => ("topic", String::new()),
            Channel::Webhook => ("webhook", String::new()),
            Channel::Poll { path } => ("poll", path.to_owned()),
        };
        let key = (channel, message.topic.to_owned());
        if self.topics.len() + self.skipped.len() >= MAX_TOPICS && !self.topics.contains_key(&key) {
            return;
        }
        let text = payload::text(&message.payload[..message.payload.len().min(MAX_PAYLOAD_BYTES)]);
        let tree = match &*text {
            _ if !crate::topic::is_topic(message.topic) || message.topic.contains(['{', '}']) => {
                Err("the topic cannot be written as a template")
            }
            _ if is_command(message.topic) => {
                Err("it looks like commands to a device; see `control`")
            }
            _ if message.payload.len() > MAX_PAYLOAD_BYTES => Err("the payload is large"),
            text if text.contains(|c: char| c.is_control() && !c.is_whitespace()) => {
                Err("the payload is binary; see `format`")
            }
            text if text.starts_with('<') => Err("the payload looks like XML; see `format`"),
            text if payload::is_container(text) => {
                payload::json(text.as_bytes()).map_err(|_| "the payload is not valid JSON")
            }
            text => Ok(Scalar::from_bare(text).word().into()),
        };
        match tree {
            Ok(tree) => {
                let seen = self.topics.entry(key).or_default();
                let leaves = seen.leaves.len();
                seen.walk(&mut Keys::new(), &tree);
                if seen.leaves.len() > leaves && text.len() <= MAX_EXAMPLE_BYTES {
                    seen.example = Some((message.topic.to_owned(), text.into_owned()));
                }
            }
            Err(reason) => drop(self.skipped.insert(key.1, reason)),
        }
    }

    /// The text of a mapping file, or `None` if no message held a value.
    pub fn yaml(&self) -> Option<String> {
        let families = self.families();
        let passes = |yaml: &String| {
            let mut compiler = Compiler::new(self.known.catalogue.clone());
            compiler.add_file("draft", yaml);
            compiler
                .finish()
                .is_ok_and(|mappings| mappings.run_examples(Timestamp::now()).is_ok())
        };
        let with_examples = write::file(&families, &self.skipped, &self.known, true)?;
        if passes(&with_examples) {
            Some(with_examples)
        } else {
            write::file(&families, &self.skipped, &self.known, false)
        }
    }

    fn families(&self) -> Vec<Family> {
        let mut groups: BTreeMap<_, Vec<(Vec<&str>, &Seen)>> = BTreeMap::new();
        for ((channel, topic), seen) in self
            .topics
            .iter()
            .filter(|(_, seen)| !seen.leaves.is_empty())
        {
            let levels: Vec<&str> = topic.split('/').collect();
            let start = levels
                .iter()
                .copied()
                .find(|level| !level.is_empty())
                .filter(|_| self.id_level != Some(0));
            groups
                .entry((channel, start.unwrap_or("devices")))
                .or_default()
                .push((levels, seen));
        }
        let mut families: Vec<Family> = Vec::new();
        for ((channel, start), topics) in groups {
            let in_payload = id_key(&topics).filter(|_| self.id_level.is_none());
            let level = self
                .id_level
                .or_else(|| id_level(&topics).filter(|_| in_payload.is_none()));
            let mut templates: BTreeMap<String, Seen> = BTreeMap::new();
            for (mut levels, seen) in topics {
                match level.map(|level| levels.get_mut(level).filter(|id| !id.is_empty())) {
                    Some(Some(id)) => *id = "{id}",
                    Some(None) => continue,
                    None => {}
                }
                let merged = templates.entry(levels.join("/")).or_default();
                seen.leaves.iter().for_each(|(keys, values)| {
                    values.iter().for_each(|value| merged.note(keys, value))
                });
                merged.example = merged.example.take().or_else(|| seen.example.clone());
            }
            let mut name = start.replace(|c: char| !c.is_alphanumeric() && c != '_', "-");
            while families.iter().any(|family| family.name == name)
                || crate::Profile::names().any(|profile| profile == name)
            {
                name.push_str("-own");
            }
            let device = level
                .map(|_| "{id}".to_owned())
                .or(in_payload.map(|key| format!("$.{key}")))
                .unwrap_or_else(|| name.clone());
            families.push(Family {
                name,
                channel: channel.clone(),
                device,
                is_device_guessed: self.id_level.is_none(),
                templates,
            });
        }
        families
    }
}

//! The last message of topics whose metadata may be still to come.

use std::collections::{BTreeMap, VecDeque};

use foldhash::HashMap;
use jiff::{SignedDuration, Timestamp};

use crate::message::Message;
use crate::protocol::Sink;

/// What the held messages of one profile may take, in bytes. Beyond it the oldest topics go.
const MAX_HELD_BYTES: usize = 4 << 20;
const MAX_PAYLOAD_BYTES: usize = 256 << 10;
/// What an entry costs beside its topic and payload.
const ENTRY_BYTES: usize = 128;
/// How long a value waits for metadata that may be later in the same burst of retained messages.
const PATIENCE: SignedDuration = SignedDuration::from_secs(1);

#[derive(Clone)]
pub(super) struct HeldMessage {
    pub payload: Vec<u8>,
    retained: bool,
    pub arrival: Timestamp,
    /// It has given its readings once, by what was known then.
    pub was_read: bool,
}

impl HeldMessage {
    /// Makes what is emitted next look as it would have when the message came.
    pub fn replay(&self, out: &mut Sink) {
        out.replayed(self.retained, self.arrival);
    }
}

#[derive(Default)]
pub(super) struct Held {
    messages: HashMap<Box<str>, HeldMessage>,
    /// Oldest first.
    topics: VecDeque<Box<str>>,
    /// When to stop waiting for each topic's metadata.
    due: BTreeMap<Box<str>, Timestamp>,
    bytes: usize,
}

impl Held {
    /// Keeps the message in place of its topic's last one.
    pub fn keep(&mut self, message: &Message, was_read: bool, out: &mut Sink) {
        let Message {
            topic,
            payload,
            retained,
            arrival,
            ..
        } = *message;
        if payload.len() > MAX_PAYLOAD_BYTES {
            return;
        }
        if let Some(held) = self.messages.get_mut(topic) {
            self.bytes -= held.payload.capacity();
            held.payload.clear();
            held.payload.extend_from_slice(payload);
            (held.retained, held.arrival, held.was_read) = (retained, arrival, was_read);
            self.bytes += held.payload.capacity();
        } else {
            let held = HeldMessage {
                payload: payload.to_vec(),
                retained,
                arrival,
                was_read,
            };
            self.bytes += ENTRY_BYTES + 2 * topic.len() + held.payload.capacity();
            self.messages.insert(topic.into(), held);
            self.topics.push_back(topic.into());
        }
        while self.bytes > MAX_HELD_BYTES
            && let Some(oldest) = self.topics.pop_front()
            && let Some(held) = self.messages.remove(&oldest)
        {
            self.bytes -= ENTRY_BYTES + 2 * oldest.len() + held.payload.capacity();
            self.due.remove(&oldest);
            if !held.was_read {
                out.reject(
                    None,
                    format!("the value on {oldest} was given up: its metadata never came"),
                );
            }
        }
    }

    /// Keeps the message unread until [`overdue`](Self::overdue) names its topic.
    pub fn delay(&mut self, message: &Message, out: &mut Sink) {
        if message.payload.len() > MAX_PAYLOAD_BYTES {
            let topic = message.topic;
            return out.reject(
                None,
                format!("the value on {topic} is too large to wait for its metadata"),
            );
        }
        self.keep(message, false, out);
        self.wait(message.topic, message.arrival);
    }

    /// Starts the wait of a held topic again.
    pub fn wait(&mut self, topic: &str, now: Timestamp) {
        if self.messages.contains_key(topic) {
            self.due
                .insert(topic.into(), now.checked_add(PATIENCE).unwrap_or(now));
        }
    }

    /// The topic's last message, which from now on counts as read.
    pub fn release(&mut self, topic: &str) -> Option<HeldMessage> {
        let held = self.messages.get_mut(topic)?;
        let copy = held.clone();
        held.was_read = true;
        Some(copy)
    }

    pub fn peek(&self, topic: &str) -> Option<&[u8]> {
        self.messages.get(topic).map(|held| held.payload.as_slice())
    }

    pub fn has_unread(&self, topic: &str) -> bool {
        self.messages.get(topic).is_some_and(|held| !held.was_read)
    }

    /// The held topics that `wanted` picks.
    pub fn topics(&self, wanted: impl Fn(&str) -> bool) -> Vec<Box<str>> {
        self.topics
            .iter()
            .filter(|topic| wanted(topic))
            .cloned()
            .collect()
    }

    /// The topics, still unread, that have waited long enough.
    pub fn overdue(&mut self, now: Timestamp) -> Vec<Box<str>> {
        let mut topics = Vec::new();
        self.due.retain(|topic, due| {
            if *due <= now {
                topics.push(topic.clone());
            }
            *due > now
        });
        topics.retain(|topic| self.has_unread(topic));
        topics
    }
}

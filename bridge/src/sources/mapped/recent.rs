//! The latest messages that were rejected, or that no mapping took.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hibridge_mappings::{Channel, Message};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::Mapped;
use crate::hub::DeviceId;

/// For each fate. A topic takes one place however often it fails, so a chatty device hides no other.
const MAX_TOPICS: usize = 100;
const MAX_KEPT_BYTES: usize = 16 * 1024;
const MAX_TOPIC_BYTES: usize = 1024;
const LOG_GAP: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Fate {
    /// The message, or a value in it, could not be used.
    Rejected,
    /// No mapping takes its topic, or finds anything in its payload.
    Unmatched,
}

/// How a message came.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Way {
    #[default]
    Mqtt,
    Webhook,
    Poll,
}

impl Way {
    pub fn channel(self, path: &str) -> Channel<'_> {
        match self {
            Self::Mqtt => Channel::Mqtt,
            Self::Webhook => Channel::Webhook,
            Self::Poll => Channel::Poll { path },
        }
    }
}

#[derive(Clone, Debug)]
pub struct Failure {
    pub fate: Fate,
    pub way: Way,
    pub topic: String,
    /// What was polled.
    pub path: String,
    pub payload: Vec<u8>,
    pub is_cut: bool,
    pub time: Timestamp,
    pub count: u64,
    /// The mapping, and the device if it is known.
    pub blamed: Option<(Arc<str>, Option<DeviceId>)>,
    /// Empty for an unmatched message: the search for the closest mapping waits until someone asks.
    pub reasons: Vec<String>,
}

#[derive(Default)]
pub(super) struct Recent {
    by_fate: [VecDeque<Failure>; 2],
    logged: Option<Instant>,
}

impl Recent {
    pub fn note(
        &mut self,
        fate: Fate,
        message: &Message,
        blamed: Option<(Arc<str>, Option<DeviceId>)>,
        reasons: Vec<String>,
    ) {
        let (way, path) = match message.channel {
            Channel::Poll { path } => (Way::Poll, path),
            Channel::Webhook => (Way::Webhook, ""),
            _ => (Way::Mqtt, ""),
        };
        let end = (0..=MAX_TOPIC_BYTES.min(message.topic.len()))
            .rfind(|end| message.topic.is_char_boundary(*end));
        let topic = &message.topic[..end.unwrap_or(0)];
        let list = &mut self.by_fate[fate as usize];
        let place = list
            .iter()
            .position(|known| known.topic == topic && known.way == way && known.path == path);
        let count = place
            .and_then(|place| list.remove(place))
            .map_or(0, |known| known.count)
            + 1;
        if count == 1
            && fate == Fate::Rejected
            && self.logged.is_none_or(|logged| logged.elapsed() >= LOG_GAP)
        {
            self.logged = Some(Instant::now());
            tracing::warn!(
                "rejected on {topic:?}: {}",
                reasons
                    .join("; ")
                    .escape_debug()
                    .to_string()
                    .replace("\\\"", "\"")
            );
        }
        let payload = message.payload[..message.payload.len().min(MAX_KEPT_BYTES)].to_vec();
        let is_cut = payload.len() < message.payload.len();
        list.truncate(MAX_TOPICS - 1);
        list.push_front(Failure {
            fate,
            way,
            topic: topic.into(),
            path: path.into(),
            payload,
            is_cut,
            time: message.arrival,
            count,
            blamed,
            reasons,
        });
    }
}

impl Mapped {
    /// Newest first.
    pub fn failures(&self) -> Vec<Failure> {
        let mut failures: Vec<Failure> = self
            .0
            .state
            .lock()
            .recent
            .by_fate
            .iter()
            .flatten()
            .cloned()
            .collect();
        failures.sort_by_key(|failure| std::cmp::Reverse(failure.time));
        failures
    }

    /// Why the files on disk are not the ones in use; empty if they are.
    pub fn mistakes(&self) -> Vec<String> {
        self.0.state.lock().mistakes.clone()
    }
}

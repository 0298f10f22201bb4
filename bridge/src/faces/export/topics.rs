//! The export's topics, and how a bridge knows its own output and that of other bridges.
//!
//! Each JSON message begins with the list of bridges that its content has passed through, and no
//! bridge reads one that lists it. So however bridges watch each other, every chain ends.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use serde::Deserialize;

use crate::hub::Device;
use crate::sources::relay::{self, ID_LENGTH, Screened, relays};
use crate::telemetry;

pub const STATE: &str = "state";
pub const AVAILABILITY: &str = "availability";
pub const DESCRIPTION: &str = "description";
pub const SET: &str = "set";
pub const RESULT: &str = "result";
const STATUS: &str = "status";

pub const ONLINE: &str = "online";
pub const OFFLINE: &str = "offline";

/// Stands in a list of bridges for the sender of an availability message, which names none.
pub const UNKNOWN_BRIDGE: &str = "?";

const MARK: &[u8] = br#"{"hibridge":["#;
const NODE: &str = "hibridge_";
const MAX_HOPS: usize = 16;

/// All but what RFC 3986 leaves unreserved.
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

pub fn of_device(prefix: &str, id: &str, leaf: &str) -> String {
    format!("{prefix}/{}/{leaf}", utf8_percent_encode(id, ESCAPED))
}

pub fn status(prefix: &str) -> String {
    format!("{prefix}/{STATUS}")
}

/// A topic of the tree.
pub enum Place<'a> {
    Set(Cow<'a, str>),
    Output,
}

pub fn locate<'a>(prefix: &str, topic: &'a str) -> Option<Place<'a>> {
    let below = topic.strip_prefix(prefix)?.strip_prefix('/')?;
    match below.split_once('/') {
        Some((id, SET)) => Some(Place::Set(percent_decode_str(id).decode_utf8_lossy())),
        Some((_, STATE | AVAILABILITY | DESCRIPTION | RESULT)) => Some(Place::Output),
        _ => (below == STATUS).then_some(Place::Output),
    }
}

/// What one bridge goes by in the lists.
#[derive(Debug, Clone)]
pub struct BridgeId(String);

impl BridgeId {
    pub fn new(instance: &str) -> Self {
        Self(relay::bridge_id(instance))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The bridge's level in Home Assistant's discovery topics.
    pub fn node(&self) -> String {
        format!("{NODE}{}", self.0)
    }

    /// The list to send with a device's messages.
    pub fn trail<'a>(&'a self, device: &'a Device) -> Vec<&'a str> {
        let mut trail: Vec<_> = relays(device).collect();
        trail.push(&self.0);
        trail
    }

    /// Stops a message that has come full circle, or far enough.
    pub fn screen(&self, topic: &str, payload: &[u8]) -> Screened {
        match trail_of(topic, payload) {
            None => Screened::Input,
            Some(trail) if trail.contains(&self.0) || trail.len() > MAX_HOPS => {
                telemetry::dropped("export", "own_output");
                Screened::Taken
            }
            Some(trail) => Screened::Relayed(trail.join(",")),
        }
    }
}

/// The bridges that a message has passed through, if it looks like the output of one.
pub fn trail_of(topic: &str, payload: &[u8]) -> Option<Vec<String>> {
    if payload.starts_with(MARK) {
        let mut list = serde_json::Deserializer::from_slice(&payload[MARK.len() - 1..]);
        let trail = Vec::<String>::deserialize(&mut list).ok()?;
        return trail
            .iter()
            .all(|id| id.len() <= ID_LENGTH)
            .then_some(trail);
    }
    if let Some(entity) = topic.strip_suffix("/config") {
        let id = entity.rsplit('/').nth(1)?.strip_prefix(NODE)?;
        return (id.len() == ID_LENGTH).then(|| vec![id.to_owned()]);
    }
    (topic.ends_with(AVAILABILITY) && [ONLINE, OFFLINE].map(str::as_bytes).contains(&payload))
        .then(|| vec![UNKNOWN_BRIDGE.to_owned()])
}

//! What goes into the engine and what comes out of it.

use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use hibridge_interfaces::{Description, Reading};
use jiff::Timestamp;
use smallvec::SmallVec;

/// The largest payload that is read. A Zigbee2MQTT list of 500 devices has about 4 MiB.
pub const MAX_PAYLOAD_BYTES: usize = 8 << 20;

/// How a message arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Channel<'a> {
    Mqtt,
    Webhook,
    /// The reply to a request for `path`.
    Poll {
        path: &'a str,
    },
}

/// A message from a device.
#[derive(Clone, Copy, Debug)]
pub struct Message<'a> {
    pub channel: Channel<'a>,
    /// The MQTT topic, the webhook's path, or the name of the polled endpoint.
    /// Within a segment of a path, `/` and `%` are percent-encoded.
    pub topic: &'a str,
    pub payload: &'a [u8],
    pub retained: bool,
    pub arrival: Timestamp,
}

impl<'a> Message<'a> {
    /// A live MQTT message.
    pub fn mqtt(topic: &'a str, payload: &'a [u8], arrival: Timestamp) -> Self {
        Self {
            channel: Channel::Mqtt,
            topic,
            payload,
            retained: false,
            arrival,
        }
    }
}

/// Named pieces of a device's address, which control needs to find its way back.
pub type Route = SmallVec<[(Arc<str>, CompactString); 2]>;

/// The device that an event is about.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Device {
    pub id: CompactString,
    pub parent: Option<CompactString>,
    /// The name of the mapping or profile that produced it.
    pub mapping: Arc<str>,
    /// The same `Arc` for as long as the description stays the same.
    pub description: Arc<Description>,
    pub route: Route,
}

/// One consequence of a message.
#[derive(Clone, Debug)]
#[non_exhaustive]
#[expect(
    clippy::large_enum_variant,
    reason = "nearly every event is the large one"
)]
pub enum Event {
    Readings {
        device: Device,
        /// The payload's own time, if it has one.
        time: Option<Timestamp>,
        arrival: Timestamp,
        retained: bool,
        readings: SmallVec<[Reading; 4]>,
    },
    Availability {
        device: CompactString,
        online: bool,
    },
    /// A known device has a new description. This creates no device.
    Describe(Device),
    Remove(CompactString),
    /// A document to store, or to delete, and to hand to [`Engine::restore`](crate::Engine::restore) at the next start.
    Remember {
        key: String,
        value: Option<Vec<u8>>,
    },
    /// A message that a protocol needs sent.
    Publish(Publish),
    /// A message, or one value in it, could not be used.
    Rejected {
        mapping: Arc<str>,
        device: Option<CompactString>,
        reason: String,
    },
    /// The sender may not report for this device.
    Forbidden(CompactString),
}

/// An MQTT message to send.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Publish {
    pub topic: String,
    pub payload: Vec<u8>,
    pub retain: bool,
    pub qos: u8,
}

impl Publish {
    /// A message at QoS 1 that is not retained.
    pub fn new(topic: impl Into<String>, payload: impl Into<Vec<u8>>) -> Self {
        Self {
            topic: topic.into(),
            payload: payload.into(),
            retain: false,
            qos: 1,
        }
    }
}

/// A request to a configured endpoint. Mappings never see or choose a host.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct HttpRequest {
    pub endpoint: String,
    pub method: String,
    /// Path and query, with all variable text percent-encoded.
    pub path: String,
    pub content_type: Option<String>,
    pub body: Vec<u8>,
}

/// Something to fetch from an endpoint again and again.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Poll {
    pub path: String,
    /// Overrides the endpoint's own interval.
    pub interval: Option<Duration>,
}

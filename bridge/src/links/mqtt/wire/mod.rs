//! One face for rumqttc's two packet codecs, MQTT 3.1.1 and 5.

mod outgoing;
#[cfg(test)]
mod tests;

use bytes::{Buf, Bytes, BytesMut};
use rumqttc::PacketType;
use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::{self as v5_base, v5};

pub use self::outgoing::{Hello, Outgoing};
use super::{Message, Reply};

/// The largest packet that is read: the largest payload, with room for a topic and properties.
pub const MAX_PACKET_BYTES: usize = hibridge_mappings::MAX_PAYLOAD_BYTES + 128 * 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Version {
    V3,
    V5,
}

/// What the broker sent cannot be read, or what we have cannot be written.
#[derive(Debug, thiserror::Error)]
pub enum WireError {
    #[error(transparent)]
    V3(#[from] rumqttc::Error),
    #[error(transparent)]
    V5(#[from] v5_base::Error),
    #[error("a packet that brokers do not send")]
    Unexpected,
}

/// What the broker grants a connection.
#[derive(Debug, Clone, Copy)]
pub struct Terms {
    pub session_present: bool,
    pub keep_alive: Option<u16>,
    pub receive_maximum: u16,
    pub max_packet_bytes: usize,
    pub acknowledges: bool,
    pub retains: bool,
    pub subscription_ids: bool,
}

impl Terms {
    fn of_v3(session_present: bool) -> Self {
        Self {
            session_present,
            keep_alive: None,
            receive_maximum: u16::MAX,
            max_packet_bytes: usize::MAX,
            acknowledges: true,
            retains: true,
            subscription_ids: false,
        }
    }

    fn of_v5(ack: &v5::ConnAck) -> Self {
        let defaults = Self {
            subscription_ids: true,
            ..Self::of_v3(ack.session_present)
        };
        ack.properties.as_ref().map_or(defaults, |granted| Self {
            keep_alive: granted.server_keep_alive.filter(|&seconds| seconds > 0),
            receive_maximum: granted.receive_max.unwrap_or(u16::MAX).max(1),
            max_packet_bytes: granted.max_packet_size.map_or(usize::MAX, |n| n as usize),
            acknowledges: granted.max_qos != Some(0),
            retains: granted.retain_available != Some(0),
            subscription_ids: granted.subscription_identifiers_available != Some(0),
            ..defaults
        })
    }
}

#[derive(Debug)]
pub enum Refusal {
    Version,
    Login,
    Other(String),
}

#[derive(Debug)]
pub struct Delivery {
    pub message: Message,
    /// Present if the broker waits for an acknowledgement.
    pub id: Option<u16>,
    /// The broker has tried to deliver it before.
    pub repeated: bool,
    /// The one subscription that this copy is for, if the broker says.
    pub subscription: Option<usize>,
}

#[derive(Debug)]
pub enum Incoming {
    Welcome(Result<Terms, Refusal>),
    Delivery(Delivery),
    /// A message that was skipped. It still needs its acknowledgement, or it would come for ever.
    Skipped {
        topic: String,
        id: Option<u16>,
        reason: &'static str,
    },
    /// The answer to a publication, subscription or unsubscription.
    Answer {
        id: u16,
        refusal: Option<String>,
    },
    Pong,
    Goodbye(String),
}

/// Cuts packets from a stream.
#[derive(Debug)]
pub struct Decoder {
    version: Version,
    /// What is still to come of an oversized packet.
    skipping: usize,
}

impl Decoder {
    pub fn new(version: Version) -> Self {
        Self {
            version,
            skipping: 0,
        }
    }

    /// Takes the next packet from `input`, if all of it is there.
    pub fn decode(&mut self, input: &mut BytesMut) -> Result<Option<Incoming>, WireError> {
        let skipped = self.skipping.min(input.len());
        input.advance(skipped);
        self.skipping -= skipped;
        let header = match rumqttc::check(input.iter(), MAX_PACKET_BYTES) {
            Ok(header) => header,
            Err(rumqttc::Error::InsufficientBytes(_)) => return Ok(None),
            Err(rumqttc::Error::PayloadSizeLimitExceeded(length))
                if input[0] >> 4 == PacketType::Publish as u8 =>
            {
                let skipped = skip(input, "too_large");
                if skipped.is_some() {
                    self.skipping = header_length(input) + length;
                }
                return Ok(skipped);
            }
            Err(error) => return Err(error.into()),
        };
        let mut frame = input.split_to(header.frame_length());
        let incoming = match (header.packet_type()?, self.version) {
            (PacketType::Publish, version) => {
                let frame = frame.freeze();
                let delivery = match version {
                    Version::V3 => delivery_v3(header, &frame),
                    Version::V5 => delivery_v5(&frame),
                };
                delivery
                    .map(Incoming::Delivery)
                    .or_else(|error| skip(&frame, "malformed").ok_or(error))?
            }
            (PacketType::Disconnect, _) => goodbye(&frame),
            // A broker without MQTT 5 turns it down in the older, shorter form.
            (PacketType::ConnAck, _) if frame.len() == 4 => other_v3(&mut frame)?,
            (_, Version::V3) => other_v3(&mut frame)?,
            (_, Version::V5) => other_v5(&mut frame)?,
        };
        Ok(Some(incoming))
    }
}

/// The length of a fixed header that `rumqttc::check` has accepted.
fn header_length(frame: &[u8]) -> usize {
    2 + frame[1..].iter().take_while(|&&byte| byte > 0x7f).count()
}

/// Reads only the topic and id of a message, once they are there.
fn skip(frame: &[u8], reason: &'static str) -> Option<Incoming> {
    let has_id = frame[0] & 0b0110 != 0;
    let mut rest = &frame[header_length(frame)..];
    let length = rest.try_get_u16().ok()?;
    let topic = rest.split_off(..usize::from(length))?;
    let id = if has_id {
        Some(rest.try_get_u16().ok()?)
    } else {
        None
    };
    Some(Incoming::Skipped {
        topic: String::from_utf8_lossy(topic).into_owned(),
        id,
        reason,
    })
}

fn goodbye(frame: &[u8]) -> Incoming {
    let code = frame.get(header_length(frame)).copied().unwrap_or(0);
    Incoming::Goodbye(match v5::DisconnectReasonCode::try_from(code) {
        Ok(v5::DisconnectReasonCode::SessionTakenOver) => {
            "another client connected with our client id".to_owned()
        }
        Ok(reason) => format!("{reason:?}"),
        Err(_) => format!("reason {code:#x}"),
    })
}

fn delivery_v3(header: rumqttc::FixedHeader, frame: &Bytes) -> Result<Delivery, WireError> {
    let publish = v4::Publish::read(header, frame.clone())?;
    Ok(Delivery {
        id: (publish.pkid != 0).then_some(publish.pkid),
        subscription: None,
        repeated: publish.dup,
        message: Message {
            topic: publish.topic,
            payload: publish.payload,
            retained: publish.retain,
            delayed: publish.dup,
            reply: None,
        },
    })
}

fn delivery_v5(frame: &Bytes) -> Result<Delivery, WireError> {
    let publish = v5::Publish::read(v5::check(frame.iter(), None)?, frame.clone())?;
    let id = (publish.pkid != 0).then_some(publish.pkid);
    let mut payload = publish.payload;
    let (mut subscription, mut reply) = (None, None);
    if let Some(properties) = publish.properties {
        match properties.subscription_identifiers[..] {
            [] => {}
            [only] => subscription = Some(only),
            // rumqttc 0.25 miscounts these, and can leave properties in the payload. With the
            // byte before them, they are framed like a packet, so its framing finds their end.
            _ => {
                let before = header_length(frame) + 1 + publish.topic.len() + id.map_or(0, |_| 2);
                let length = v5::check(frame[before..].iter(), None)?.frame_length();
                payload = frame.slice(before + length..);
            }
        }
        reply = properties.response_topic.map(|topic| {
            Box::new(Reply {
                topic,
                correlation: properties.correlation_data,
            })
        });
    }
    let topic = str::from_utf8(&publish.topic).map_err(|_| rumqttc::Error::TopicNotUtf8)?;
    Ok(Delivery {
        id,
        subscription,
        repeated: publish.dup,
        message: Message {
            topic: topic.to_owned(),
            payload,
            retained: publish.retain,
            delayed: publish.dup,
            reply,
        },
    })
}

fn other_v3(frame: &mut BytesMut) -> Result<Incoming, WireError> {
    use v4::ConnectReturnCode as Code;
    let answer = |id, refusal| Incoming::Answer { id, refusal };
    Ok(match v4::Packet::read(frame, MAX_PACKET_BYTES)? {
        v4::Packet::ConnAck(ack) => Incoming::Welcome(match ack.code {
            Code::Success => Ok(Terms::of_v3(ack.session_present)),
            Code::RefusedProtocolVersion => Err(Refusal::Version),
            Code::BadUserNamePassword | Code::NotAuthorized => Err(Refusal::Login),
            other => Err(Refusal::Other(format!("{other:?}"))),
        }),
        v4::Packet::PubAck(ack) => answer(ack.pkid, None),
        v4::Packet::SubAck(ack) => {
            let refused = ack.return_codes.contains(&v4::SubscribeReasonCode::Failure);
            answer(ack.pkid, refused.then(|| "no reason given".to_owned()))
        }
        v4::Packet::UnsubAck(ack) => answer(ack.pkid, None),
        v4::Packet::PingResp => Incoming::Pong,
        _ => return Err(WireError::Unexpected),
    })
}

fn other_v5(frame: &mut BytesMut) -> Result<Incoming, WireError> {
    use v5::ConnectReturnCode as Code;
    let answer = |id, refusal| Incoming::Answer { id, refusal };
    Ok(match v5::Packet::read(frame, None)? {
        v5::Packet::ConnAck(ack) => Incoming::Welcome(match ack.code {
            Code::Success => Ok(Terms::of_v5(&ack)),
            Code::UnsupportedProtocolVersion => Err(Refusal::Version),
            Code::BadUserNamePassword | Code::NotAuthorized => Err(Refusal::Login),
            other => Err(Refusal::Other(format!("{other:?}"))),
        }),
        v5::Packet::PubAck(ack) => match ack.reason {
            v5::PubAckReason::Success | v5::PubAckReason::NoMatchingSubscribers => {
                answer(ack.pkid, None)
            }
            other => answer(ack.pkid, Some(format!("{other:?}"))),
        },
        v5::Packet::SubAck(ack) => {
            let mut codes = ack.return_codes.iter();
            let refusal = codes.find(|code| !matches!(code, v5::SubscribeReasonCode::Success(_)));
            answer(ack.pkid, refusal.map(|code| format!("{code:?}")))
        }
        v5::Packet::UnsubAck(ack) => answer(ack.pkid, None),
        v5::Packet::PingResp(_) => Incoming::Pong,
        _ => return Err(WireError::Unexpected),
    })
}

//! The packets that we send, in either version.

use bytes::{Bytes, BytesMut};
use rumqttc::QoS;
use rumqttc::mqttbytes::v4;
use rumqttc::v5::mqttbytes::{self as v5_base, v5};

use super::{Version, WireError};
use crate::links::mqtt::Publication;
use crate::links::mqtt::filters::Subscription;

/// How many unacknowledged messages an MQTT 5 broker may send. They share a commit.
const RECEIVE_MAXIMUM: u16 = 4096;

/// How long an MQTT 5 broker keeps the session of an absent bridge.
const SESSION_EXPIRY_SECONDS: u32 = 30 * 24 * 3600;

pub struct Hello<'a> {
    pub client_id: &'a str,
    pub keep_alive: u16,
    pub clean: bool,
    pub login: Option<(&'a str, &'a str)>,
    pub will: Option<&'a Publication>,
}

/// A packet of ours.
pub enum Outgoing<'a> {
    Hello(&'a Hello<'a>),
    /// With an id it goes at QoS 1.
    Publish(&'a Publication, Option<u16>),
    Acknowledge(u16),
    Subscribe(&'a Subscription, u16),
    Unsubscribe(&'a str, u16),
    Ping,
    Goodbye,
}

impl Outgoing<'_> {
    pub fn encode(self, version: Version, output: &mut BytesMut) -> Result<usize, WireError> {
        Ok(match version {
            Version::V3 => self.into_v3().write(output, usize::MAX)?,
            Version::V5 => self.into_v5().write(output, None)?,
        })
    }

    fn into_v3(self) -> v4::Packet {
        let qos = |acknowledged| match acknowledged {
            true => QoS::AtLeastOnce,
            false => QoS::AtMostOnce,
        };
        match self {
            Self::Hello(hello) => v4::Packet::Connect(v4::Connect {
                protocol: rumqttc::Protocol::V4,
                keep_alive: hello.keep_alive,
                client_id: hello.client_id.to_owned(),
                clean_session: hello.clean,
                last_will: hello.will.map(|will| {
                    v4::LastWill::new(&will.topic, will.payload.clone(), qos(true), will.retain)
                }),
                login: hello
                    .login
                    .map(|(user, secret)| v4::Login::new(user, secret)),
            }),
            Self::Publish(message, id) => v4::Packet::Publish(v4::Publish {
                dup: false,
                qos: qos(id.is_some()),
                retain: message.retain,
                topic: message.topic.clone(),
                pkid: id.unwrap_or(0),
                payload: message.payload.clone(),
            }),
            Self::Acknowledge(id) => v4::Packet::PubAck(v4::PubAck::new(id)),
            Self::Subscribe(wanted, pkid) => v4::Packet::Subscribe(v4::Subscribe {
                pkid,
                ..v4::Subscribe::new(&wanted.filter, qos(wanted.queued))
            }),
            Self::Unsubscribe(filter, pkid) => v4::Packet::Unsubscribe(v4::Unsubscribe {
                pkid,
                ..v4::Unsubscribe::new(filter)
            }),
            Self::Ping => v4::Packet::PingReq,
            Self::Goodbye => v4::Packet::Disconnect,
        }
    }

    fn into_v5(self) -> v5::Packet {
        let qos = |acknowledged| match acknowledged {
            true => v5_base::QoS::AtLeastOnce,
            false => v5_base::QoS::AtMostOnce,
        };
        match self {
            Self::Hello(hello) => v5::Packet::Connect(
                v5::Connect {
                    keep_alive: hello.keep_alive,
                    client_id: hello.client_id.to_owned(),
                    clean_start: hello.clean,
                    // No maximum packet size: the broker would drop larger ones and tell no one.
                    properties: Some(v5::ConnectProperties {
                        session_expiry_interval: (!hello.clean).then_some(SESSION_EXPIRY_SECONDS),
                        receive_maximum: Some(RECEIVE_MAXIMUM),
                        ..v5::ConnectProperties::new()
                    }),
                },
                hello.will.map(|will| {
                    let payload = will.payload.clone();
                    v5::LastWill::new(&will.topic, payload, qos(true), will.retain, None)
                }),
                hello
                    .login
                    .map(|(user, secret)| v5::Login::new(user, secret)),
            ),
            Self::Publish(message, id) => v5::Packet::Publish(v5::Publish {
                dup: false,
                qos: qos(id.is_some()),
                retain: message.retain,
                topic: Bytes::copy_from_slice(message.topic.as_bytes()),
                pkid: id.unwrap_or(0),
                payload: message.payload.clone(),
                properties: message
                    .correlation
                    .as_ref()
                    .map(|data| v5::PublishProperties {
                        correlation_data: Some(data.clone()),
                        ..Default::default()
                    }),
            }),
            Self::Acknowledge(id) => v5::Packet::PubAck(v5::PubAck::new(id, None)),
            Self::Subscribe(wanted, pkid) => v5::Packet::Subscribe(v5::Subscribe {
                pkid,
                filters: vec![v5::Filter {
                    nolocal: true,
                    ..v5::Filter::new(&wanted.filter, qos(wanted.queued))
                }],
                properties: wanted.id.map(|id| v5::SubscribeProperties {
                    id: Some(id),
                    user_properties: Vec::new(),
                }),
            }),
            Self::Unsubscribe(filter, pkid) => v5::Packet::Unsubscribe(v5::Unsubscribe {
                pkid,
                ..v5::Unsubscribe::new(filter, None)
            }),
            Self::Ping => v5::Packet::PingReq(v5::PingReq),
            Self::Goodbye => v5::Packet::Disconnect(v5::Disconnect::new(
                v5::DisconnectReasonCode::NormalDisconnection,
            )),
        }
    }
}

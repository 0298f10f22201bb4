//! A connection to an MQTT broker that mends itself.
//!
//! Packets are rumqttc's, but its event loop is not used: it ends the connection at an oversized
//! message, which the broker then sends again for ever; it resends publications after a reconnect,
//! however late; and it makes a system call for each acknowledgement.

mod driver;
mod filters;
mod listen;
mod pause;
mod repeats;
mod sender;
mod session;
mod settings;
mod socket;
mod subscriber;
mod wire;

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
pub use hibridge_mappings::topic::is_topic;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::Instant;

pub use self::driver::{Driver, Options};
pub use self::listen::listen;
use self::pause::Bell;
use self::sender::Request;
pub use self::settings::{Settings, SettingsList};

/// A message from the broker.
#[derive(Debug, Clone)]
pub struct Message {
    pub topic: String,
    pub payload: Bytes,
    /// The broker kept it from before we subscribed.
    pub retained: bool,
    /// It may have waited at the broker for our return.
    pub delayed: bool,
    pub reply: Option<Box<Reply>>,
}

/// Where the MQTT 5 sender of a message wants its answer.
#[derive(Debug, Clone)]
pub struct Reply {
    pub topic: String,
    pub correlation: Option<Bytes>,
}

/// A message for the broker.
#[derive(Debug, Clone)]
pub struct Publication {
    pub topic: String,
    pub payload: Bytes,
    pub retain: bool,
    /// QoS 1 rather than 0.
    pub acknowledged: bool,
    pub correlation: Option<Bytes>,
}

impl Publication {
    pub fn new(topic: impl Into<String>, payload: impl Into<Bytes>) -> Self {
        Self {
            topic: topic.into(),
            payload: payload.into(),
            retain: false,
            acknowledged: true,
            correlation: None,
        }
    }

    pub fn retained(self) -> Self {
        Self {
            retain: true,
            ..self
        }
    }
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum PublishError {
    #[error("the MQTT broker is not connected; nothing was sent")]
    Disconnected,
    #[error("the MQTT broker did not answer in time; nothing was sent")]
    TooLate,
    #[error("the MQTT broker did not confirm the message, which may or may not have arrived")]
    Unconfirmed,
    #[error("the MQTT broker refused the message: {0}")]
    Refused(String),
    #[error("{0:?} is not a topic that can be published to")]
    Topic(String),
}

/// Resolves once what was handed over is durable, or to `false` if it never will be.
pub type Durable = BoxFuture<'static, bool>;

/// Takes what a link receives, and keeps its notes between runs.
pub trait Inbox: Send + 'static {
    fn receive(&mut self, message: Message);

    /// Passes on the messages and notes so far, as one. Nothing more is read until it resolves.
    /// It gives a [`Durable`] if asked for one, which covers all that was handed over before, too.
    fn hand_over(&mut self, durable: bool) -> BoxFuture<'static, Option<Durable>>;

    /// `Ok` once all subscriptions are granted, `Err` with the reason when that ends.
    fn report(&mut self, state: Result<(), String>);

    fn recall(&self, _key: &str) -> Option<Vec<u8>> {
        None
    }

    fn remember(&mut self, _key: &str, _value: Vec<u8>) {}

    fn forget(&mut self, _key: &str) {}
}

/// Publishes through one broker. No message is ever sent twice, or kept for a later connection.
#[derive(Debug, Clone)]
pub struct Link {
    name: Arc<str>,
    urgent: mpsc::Sender<Request>,
    bulk: mpsc::Sender<Request>,
    bell: Bell,
    connected: watch::Receiver<bool>,
}

impl Link {
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Whether the broker is connected. Each new connection marks it as changed.
    pub fn connected(&self) -> watch::Receiver<bool> {
        self.connected.clone()
    }

    /// Resolves once the broker has taken the message.
    pub async fn publish(&self, publication: Publication) -> Result<(), PublishError> {
        self.request(&self.bulk, publication, None).await
    }

    /// The same, ahead of other messages, and only over a connection that has just proved alive.
    pub async fn command(
        &self,
        publication: Publication,
        deadline: Instant,
    ) -> Result<(), PublishError> {
        let sent = self.request(&self.urgent, publication, Some(deadline));
        let outcome = tokio::time::timeout_at(deadline, sent).await;
        outcome.unwrap_or(Err(PublishError::Unconfirmed))
    }

    /// Waits for room, but not for the broker.
    pub async fn post(&self, publication: Publication) -> Result<(), PublishError> {
        let request = Request {
            publication,
            deadline: None,
            outcome: None,
        };
        self.enqueue(&self.bulk, request).await
    }

    async fn request(
        &self,
        lane: &mpsc::Sender<Request>,
        publication: Publication,
        deadline: Option<Instant>,
    ) -> Result<(), PublishError> {
        let (tell, outcome) = oneshot::channel();
        let request = Request {
            publication,
            deadline,
            outcome: Some(tell),
        };
        self.enqueue(lane, request).await?;
        self.bell.ring();
        outcome.await.unwrap_or(Err(PublishError::Disconnected))
    }

    async fn enqueue(
        &self,
        lane: &mpsc::Sender<Request>,
        request: Request,
    ) -> Result<(), PublishError> {
        if !is_topic(&request.publication.topic) {
            return Err(PublishError::Topic(request.publication.topic));
        }
        let mut connected = self.connected.clone();
        tokio::select! {
            biased;
            _ = connected.wait_for(|&up| !up) => Err(PublishError::Disconnected),
            sent = lane.send(request) => sent.map_err(|_| PublishError::Disconnected),
        }
    }
}

/// The links, in the config's order.
#[derive(Debug, Clone, Default)]
pub struct Brokers(Arc<[Link]>);

impl Brokers {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The broker of that name, or with no name the first.
    pub fn get(&self, name: Option<&str>) -> Option<&Link> {
        let mut links = self.0.iter();
        links.find(|link| name.is_none_or(|name| name == link.name()))
    }
}

impl FromIterator<Link> for Brokers {
    fn from_iter<I: IntoIterator<Item = Link>>(links: I) -> Self {
        Self(links.into_iter().collect())
    }
}

//! Readouts and event subscriptions.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicU32, Ordering};

use hibridge_interfaces::Categories;
use hibridge_interfaces::stanza::NodeRef;
use hibridge_interfaces::stanza::events::{self, Subscribe};
use hibridge_interfaces::stanza::sensor::{self, Data, Reply};
use minidom::Element;
use tokio::time::timeout;
use xmpp_parsers::message::{Message, MessageType};

use super::{ANSWER_TIMEOUT, Error, Peer};
use crate::links::xmpp::{Inbox, Kind, RequestError};

/// Every category but history.
pub const PRESENT: Categories = Categories::all().difference(Categories::HISTORICAL);

/// One request names at most this many nodes, in about this many bytes.
const NODES_PER_REQUEST: usize = 200;
const BYTES_PER_REQUEST: usize = 32 * 1024;

/// XEP-0323 wants an `xs:int`. Ours keep to a range, so that a late reply is not taken for a
/// report, which has an id of the device's own choosing.
const READOUT_IDS: std::ops::Range<u32> = 2_140_000_000..2_141_000_000;
const SUBSCRIPTION_PREFIX: &str = "hibridge-";

static READOUTS: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(fastrand::u32(..)));

/// Whether a payload is about a readout or a subscription of ours, whoever sent it.
pub fn is_answer(payload: &Element) -> bool {
    let is_readout_id = |id: &str| id.parse().is_ok_and(|number| READOUT_IDS.contains(&number));
    is_event(payload) || sensor::request_id(payload).is_ok_and(is_readout_id)
}

/// The same after a restart, so that subscribing again replaces what was left behind.
pub fn subscription_id(number: usize) -> String {
    format!("{SUBSCRIPTION_PREFIX}{number}")
}

pub fn is_event(payload: &Element) -> bool {
    sensor::request_id(payload).is_ok_and(|id| id.starts_with(SUBSCRIPTION_PREFIX))
}

/// Cuts a list of nodes into what fits a request.
pub fn portions(mut nodes: &[NodeRef]) -> impl Iterator<Item = &[NodeRef]> {
    std::iter::from_fn(move || {
        let mut bytes = 0;
        let fitting = nodes.iter().take(NODES_PER_REQUEST).take_while(|node| {
            bytes += node.id.len() + node.source.len() + node.partition.len();
            bytes <= BYTES_PER_REQUEST
        });
        nodes.split_off(..fitting.count().max(1))
    })
}

/// A readout under way.
pub struct Readout {
    id: String,
    inbox: Inbox<Message>,
    waiting: Vec<Element>,
    ended: bool,
}

impl Readout {
    /// The next part, or `None` after the last.
    pub async fn next(&mut self) -> Result<Option<Data>, Error> {
        while !self.ended {
            let Some(part) = self.waiting.pop() else {
                let received = timeout(ANSWER_TIMEOUT, self.inbox.recv())
                    .await
                    .ok()
                    .flatten();
                self.waiting = received.ok_or(RequestError::Timeout)?.stanza.payloads;
                self.waiting.reverse();
                continue;
            };
            if sensor::request_id(&part) == Ok(&self.id) {
                let reply = Reply::parse(&part)?;
                self.ended = reply.last;
                return Ok(Some(reply.data));
            }
        }
        Ok(None)
    }
}

impl Peer {
    /// The request's id is replaced by one of ours.
    pub async fn read(&self, mut request: sensor::Request) -> Result<Readout, Error> {
        let dialect = self.sensor_data.ok_or(Error::Unsupported("readouts"))?;
        let number =
            READOUTS.fetch_add(1, Ordering::Relaxed) % (READOUT_IDS.end - READOUT_IDS.start);
        request.id = (READOUT_IDS.start + number).to_string();
        let id = request.id.clone();
        let inbox = self.messages(move |payload| sensor::request_id(payload) == Ok(&id));
        let answer = self.ask(Kind::Get, request.to_element(dialect)).await?;
        Ok(Readout {
            id: request.id,
            inbox,
            waiting: answer.into_iter().collect(),
            ended: false,
        })
    }

    /// The events of all our subscriptions to this peer.
    pub fn events(&self) -> Inbox<Message> {
        self.messages(is_event)
    }

    /// The messages that hold such a payload, from this peer and nobody else.
    pub fn messages(&self, wants: impl Fn(&Element) -> bool + Send + 'static) -> Inbox<Message> {
        let jid = self.jid.clone();
        self.link.messages(move |message| {
            message.type_ != MessageType::Error
                && message.from.as_ref() == Some(&jid)
                && message.payloads.iter().any(&wants)
        })
    }

    pub async fn subscribe(&self, subscription: &Subscribe) -> Result<(), Error> {
        let family = self.events.ok_or(Error::Unsupported("events"))?;
        self.ask(Kind::Set, subscription.to_element(family))
            .await
            .map(drop)
    }

    pub async fn unsubscribe(&self, id: &str) -> Result<(), Error> {
        let family = self.events.ok_or(Error::Unsupported("events"))?;
        self.ask(Kind::Set, events::unsubscribe(id, family))
            .await
            .map(drop)
    }
}

//! What a handler of IQs gets, and what it gives back.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Instant;

use futures_util::future::BoxFuture;
use minidom::Element;
use xmpp_parsers::disco::{DiscoInfoResult, DiscoItemsResult};
use xmpp_parsers::jid::Jid;
use xmpp_parsers::stanza_error::{DefinedCondition, StanzaError};

use crate::hub::View;
use crate::links::xmpp::{Caller, Kind, Link, SendError, stanza_error};

pub type Answer = Result<Option<Element>, Box<StanzaError>>;
pub type Items = Result<DiscoItemsResult, Box<StanzaError>>;

pub fn refuse(condition: DefinedCondition, text: impl Into<String>) -> Box<StanzaError> {
    Box::new(stanza_error(condition, text))
}

/// Serves the IQs of some namespaces, to callers that `access` lists.
pub trait Handler: Send + Sync + 'static {
    fn namespaces(&self) -> Vec<&'static str>;

    /// What service discovery lists.
    fn features(&self) -> Vec<&'static str> {
        self.namespaces()
    }

    /// The future takes one of its caller's few places, so what outlasts a readout is spawned.
    fn handle<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Answer>;

    /// The items under a service discovery node, if it is this handler's. The root is `""`.
    fn items(&self, _node: &str, _request: &Request) -> Option<Items> {
        None
    }

    fn info(&self, _node: &str, _request: &Request) -> Option<DiscoInfoResult> {
        None
    }
}

pub struct Request {
    pub from: Jid,
    pub kind: Kind,
    pub payload: Element,
    /// The hub, narrowed to the caller's rights.
    pub view: View,
    pub link: Link,
    pub received: Instant,
    caller: Caller,
    answered: AtomicBool,
}

impl Request {
    pub(super) fn new(
        caller: Caller,
        kind: Kind,
        payload: Element,
        view: View,
        link: Link,
    ) -> Self {
        Self {
            from: caller.from.clone(),
            kind,
            payload,
            view,
            link,
            received: Instant::now(),
            caller,
            answered: AtomicBool::new(false),
        }
    }

    /// Answers now, so that messages can follow. What the handler returns is then ignored.
    pub async fn reply(&self, payload: Option<Element>) -> Result<(), SendError> {
        self.answer(Ok(payload)).await
    }

    /// Like [`reply`](Self::reply), with an error IQ of these children, `<error/>` among them.
    pub async fn reply_error(&self, children: Vec<Element>) -> Result<(), SendError> {
        self.send_once(self.caller.custom_error(children)).await
    }

    pub(super) async fn answer(&self, answer: Answer) -> Result<(), SendError> {
        self.send_once(self.caller.answer(answer)).await
    }

    async fn send_once(&self, iq: Element) -> Result<(), SendError> {
        if self.answered.swap(true, Ordering::Relaxed) {
            return Ok(());
        }
        let sent = self.link.send(iq).await;
        let refusal = match sent {
            Ok(()) | Err(SendError::Offline) => return sent,
            Err(SendError::TooLarge) => refuse(
                DefinedCondition::ResourceConstraint,
                "the answer does not fit a stanza: ask for less",
            ),
            Err(error) => refuse(DefinedCondition::InternalServerError, error.to_string()),
        };
        self.link
            .send(self.caller.answer(Err(refusal)))
            .await
            .and(sent)
    }

    /// Some clients send a request again, id and all, when its answer is slow.
    pub(super) fn repeats(&self, other: &Self) -> bool {
        !other.answered.load(Ordering::Relaxed)
            && self.caller == other.caller
            && self.kind == other.kind
            && self.payload == other.payload
    }
}

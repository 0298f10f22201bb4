//! A request, and the way back to its caller, whether it came over our link or from another replica.

use hibridge_interfaces::stanza::Size;
use minidom::Element;
use tokio::sync::mpsc;
use tokio_util::sync::CancellationToken;
use xmpp_parsers::jid::Jid;

use super::Outcome;
use super::refusal::Refusal;
use crate::access::Right;
use crate::hub::View;
use crate::links::xmpp::{Kind, Link, State};

/// Tigase drops a connection for a stanza of more than 1,024 elements.
const MAX_ELEMENTS: usize = 1016;
/// Room for the stanza around a payload: two addresses and an id.
const ENVELOPE_BYTES: usize = 4 * 1024;
/// Under the 64 KiB of older servers, which may lie between us and the caller.
const MAX_FRAGMENT_BYTES: usize = 48 * 1024;

/// It is dropped once it has been answered, and only then do the jobs that it started begin.
pub struct Inquiry {
    pub from: Jid,
    pub kind: Kind,
    pub payload: Element,
    pub view: View,
    pub line: Line,
    /// It takes up a subscription that another replica had, whose nodes need not all exist now.
    pub resumed: bool,
    pub answered: CancellationToken,
}

impl Inquiry {
    pub fn new(from: Jid, kind: Kind, payload: Element, view: View, line: Line) -> Self {
        Self {
            from,
            kind,
            payload,
            view,
            line,
            resumed: false,
            answered: CancellationToken::new(),
        }
    }

    /// Turns away a caller who has the right to no device at all. The view checks each device.
    pub fn require(&self, right: Right) -> Result<(), Refusal> {
        let allowed = self.view.rights().allows_some(right);
        allowed
            .then_some(())
            .ok_or_else(|| Refusal::forbidden(right))
    }

    /// Only a `set` is guarded against running twice or late, so nothing may be changed by a `get`.
    pub fn require_set(&self) -> Result<(), Refusal> {
        match self.kind {
            Kind::Set => Ok(()),
            Kind::Get => Err(Refusal::bad_request("this goes in an IQ of type set")),
        }
    }
}

impl Drop for Inquiry {
    fn drop(&mut self) {
        self.answered.cancel();
    }
}

/// What goes back to the replica that passed a request on.
pub enum Frame {
    Answer(Outcome),
    Message(Element),
    /// The job has ended by itself.
    End,
}

/// The caller has gone, or the way to it is or was down, so that some of a series may be lost.
pub struct Broken;

/// Where messages for a caller go.
#[derive(Clone)]
pub enum Line {
    Direct {
        link: Link,
        caller: Jid,
    },
    Relayed {
        frames: mpsc::Sender<Frame>,
        max_stanza_bytes: usize,
    },
}

impl Line {
    pub async fn send(&self, payload: Element) -> Result<(), Broken> {
        match self {
            Self::Direct { link, caller } => {
                link.message(caller, payload).await.map_err(|_| Broken)
            }
            Self::Relayed { frames, .. } => frames
                .send(Frame::Message(payload))
                .await
                .map_err(|_| Broken),
        }
    }

    /// Sends as soon as the link is up, for a last word to a caller whose series broke.
    pub async fn send_when_online(&self, payload: Element) {
        self.online().await;
        _ = self.send(payload).await;
    }

    pub fn is_offline(&self) -> bool {
        matches!(self, Self::Direct { link, .. } if matches!(*link.state().borrow(), State::Offline { .. }))
    }

    pub async fn online(&self) {
        if let Self::Direct { link, .. } = self {
            link.online().await;
        }
    }

    pub fn is_relayed(&self) -> bool {
        matches!(self, Self::Relayed { .. })
    }

    /// Resolves once the other replica has stopped listening.
    pub async fn closed(&self) {
        match self {
            Self::Direct { .. } => std::future::pending().await,
            Self::Relayed { frames, .. } => frames.closed().await,
        }
    }

    pub async fn end(&self) {
        if let Self::Relayed { frames, .. } = self {
            _ = frames.send(Frame::End).await;
        }
    }

    pub fn max_stanza_bytes(&self) -> usize {
        match self {
            Self::Direct { link, .. } => link.max_stanza_bytes(),
            Self::Relayed {
                max_stanza_bytes, ..
            } => *max_stanza_bytes,
        }
    }

    /// For a reply that the protocol cannot cut up.
    pub fn reply_limit(&self) -> Size {
        Size {
            bytes: self.max_stanza_bytes().saturating_sub(ENVELOPE_BYTES),
            elements: MAX_ELEMENTS,
        }
    }

    /// For one reply of a series.
    pub fn fragment_limit(&self) -> Size {
        let whole = self.reply_limit();
        Size {
            bytes: whole.bytes.min(MAX_FRAGMENT_BYTES),
            ..whole
        }
    }
}

//! The way back to a caller: over our link, or through the replica that passed its request on.

use hibridge_interfaces::stanza::Size;
use minidom::Element;
use tokio::sync::mpsc;
use xmpp_parsers::jid::Jid;

use super::Outcome;
use crate::links::xmpp::{Link, State};

/// Tigase drops a connection for a stanza of more than 1,024 elements.
const MAX_ELEMENTS: usize = 1016;
/// Room for the stanza around a payload: two addresses and an id.
const ENVELOPE_BYTES: usize = 4 * 1024;
/// Under the 64 KiB of older servers, which may lie between us and the caller.
const MAX_FRAGMENT_BYTES: usize = 48 * 1024;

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

//! The handle through which everything else uses the connection.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use minidom::Element;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::time::{Instant, timeout_at};
use tokio_util::sync::CancellationToken;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::message::Message;
use xmpp_parsers::presence::Presence;
use xmpp_parsers::stanza_error::StanzaError;

use super::inbox::{Inbox, Listeners};
use super::settings::Account;
use super::stanza::{self, Call, Kind, describe_error, with_attribute};
use super::{MAX_STANZA_BYTES, dropped, supervisor, xml};

/// Senders wait while this many stanzas are queued.
const MAX_QUEUED_STANZAS: usize = 64;

#[derive(Debug, Clone, PartialEq)]
pub enum State {
    /// There is no session. The reason is empty until the first attempt has ended.
    Offline { reason: String },
    /// The connection broke, but the session may yet be resumed with nothing lost.
    Suspended { reason: String },
    /// A new `session` number means that the server has forgotten what we told it.
    Online { session: u64 },
}

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum SendError {
    #[error("not connected to the XMPP server")]
    Offline,
    #[error("the stanza is larger than the XMPP server takes")]
    TooLarge,
    #[error("the stanza cannot be written as XML")]
    Unwritable,
}

#[derive(Debug, Clone, thiserror::Error)]
pub enum RequestError {
    /// Nothing was sent.
    #[error(transparent)]
    Send(#[from] SendError),
    /// The time or the session ended first. The request may have been carried out.
    #[error("no answer in time")]
    Timeout,
    #[error("{}", describe_error(.0))]
    Refused(Box<StanzaError>),
    #[error("the answer was too large or malformed")]
    Unreadable,
}

pub(super) struct Outgoing {
    pub bytes: Bytes,
    /// It is not sent after this.
    pub deadline: Option<Instant>,
}

pub(super) struct Pending {
    pub asked: Jid,
    pub answer: oneshot::Sender<Result<Option<Element>, RequestError>>,
}

pub(super) struct Shared {
    pub account: Account,
    pub state: watch::Sender<State>,
    pub jid: Mutex<Jid>,
    pub max_stanza_bytes: AtomicUsize,
    pub pending: Mutex<HashMap<String, Pending>>,
    pub calls: Listeners<Call>,
    pub messages: Listeners<Message>,
    pub presences: Listeners<Presence>,
    pub closing: CancellationToken,
    preferred: watch::Sender<bool>,
    queue: mpsc::Sender<Outgoing>,
}

#[derive(Clone)]
pub struct Link(pub(super) Arc<Shared>);

impl Link {
    /// The future connects, and stays connected until [`Link::close`]. Open the inboxes before
    /// polling it, and none of them misses a stanza.
    pub fn new(account: Account) -> (Self, impl Future<Output = ()> + Send + 'static) {
        let (link, queued) = Self::with_queue(account);
        (link.clone(), supervisor::run(link, queued))
    }

    /// The queue holds what is to be sent.
    pub(super) fn with_queue(account: Account) -> (Self, mpsc::Receiver<Outgoing>) {
        let (queue, queued) = mpsc::channel(MAX_QUEUED_STANZAS);
        let link = Self(Arc::new(Shared {
            jid: Mutex::new(account.jid.clone()),
            account,
            state: watch::Sender::new(State::Offline {
                reason: String::new(),
            }),
            max_stanza_bytes: AtomicUsize::new(MAX_STANZA_BYTES),
            pending: Mutex::default(),
            calls: Listeners::default(),
            messages: Listeners::default(),
            presences: Listeners::default(),
            closing: CancellationToken::new(),
            preferred: watch::Sender::new(true),
            queue,
        }));
        (link, queued)
    }

    /// Logs in for a short visit: the first failure is returned, and not retried.
    pub async fn connect(account: Account) -> anyhow::Result<Self> {
        let (link, connection) = Self::new(account);
        let mut state = link.state();
        tokio::spawn(connection);
        state.changed().await?;
        let outcome = state.borrow().clone();
        match outcome {
            State::Online { .. } => Ok(link),
            State::Offline { reason } | State::Suspended { reason } => {
                link.close().await;
                Err(anyhow::anyhow!(reason))
            }
        }
    }

    /// Our address: the one that the server last gave, or else the configured one.
    pub fn jid(&self) -> Jid {
        self.0.jid.lock().clone()
    }

    /// Whether `jid` is this bridge: this connection, or in a cluster any resource of its account.
    pub fn is_own(&self, jid: &Jid) -> bool {
        let own = self.jid();
        *jid == own || (self.0.account.spare_jid.is_some() && jid.to_bare() == own.to_bare())
    }

    /// Whether the messages to our bare JID should come to this connection.
    pub fn preferred(&self) -> &watch::Sender<bool> {
        &self.0.preferred
    }

    pub fn is_component(&self) -> bool {
        self.0.account.is_component()
    }

    /// The largest stanza that we may send: less than usual if the server says so (XEP-0478).
    pub fn max_stanza_bytes(&self) -> usize {
        self.0.max_stanza_bytes.load(Ordering::Relaxed)
    }

    pub fn state(&self) -> watch::Receiver<State> {
        self.0.state.subscribe()
    }

    /// Waits until we are logged in.
    pub async fn online(&self) -> Jid {
        self.session_after(0).await;
        self.jid()
    }

    /// Waits until we are online in a later session than `known`, and returns its number.
    pub async fn session_after(&self, known: u64) -> u64 {
        let mut state = self.state();
        loop {
            if let State::Online { session, .. } = *state.borrow_and_update()
                && session > known
            {
                return session;
            }
            // The sender lives as long as `self`.
            let _ = state.changed().await;
        }
    }

    /// Queues a stanza, waiting for room. Characters that XML forbids become U+FFFD.
    pub async fn send(&self, stanza: impl Into<Element>) -> Result<(), SendError> {
        let bytes = self.encode(stanza.into())?;
        self.enqueue(Outgoing {
            bytes,
            deadline: None,
        })
        .await
    }

    /// Sends a message of the normal type with one payload.
    pub async fn message(&self, to: &Jid, payload: Element) -> Result<(), SendError> {
        self.send(stanza::addressed("message", to, Some(payload)))
            .await
    }

    /// Sends an IQ at most once and never after `timeout`. Only `to` can answer it.
    pub async fn request(
        &self,
        to: &Jid,
        kind: Kind,
        payload: impl Into<Element>,
        timeout: Duration,
    ) -> Result<Option<Element>, RequestError> {
        let deadline = Instant::now() + timeout;
        let id = format!("{:x}", fastrand::u64(..));
        let kind = if kind == Kind::Get { "get" } else { "set" };
        let bytes = self.encode(stanza::iq(kind, &id, to, Some(payload.into())))?;
        if !matches!(*self.0.state.borrow(), State::Online { .. }) {
            return Err(SendError::Offline.into());
        }
        let (answer, answered) = oneshot::channel();
        self.0.pending.lock().insert(
            id.clone(),
            Pending {
                asked: to.clone(),
                answer,
            },
        );
        let _forget = Forget { link: self, id };
        let exchange = async {
            self.enqueue(Outgoing {
                bytes,
                deadline: Some(deadline),
            })
            .await?;
            answered.await.unwrap_or(Err(RequestError::Timeout))
        };
        timeout_at(deadline, exchange)
            .await
            .unwrap_or(Err(RequestError::Timeout))
    }

    /// The IQs that others send us. Whoever takes them must answer them.
    pub fn calls(&self) -> Inbox<Call> {
        self.0.calls.add(|_| true)
    }

    /// `wants` runs on the connection's task. Turn strangers away there, and they fill no queue.
    pub fn messages(&self, wants: impl Fn(&Message) -> bool + Send + 'static) -> Inbox<Message> {
        self.0.messages.add(wants)
    }

    pub fn presences(&self, wants: impl Fn(&Presence) -> bool + Send + 'static) -> Inbox<Presence> {
        self.0.presences.add(wants)
    }

    /// Sends what is queued and ends the stream.
    pub async fn close(&self) {
        self.0.closing.cancel();
        self.0.queue.closed().await;
    }

    pub(super) fn encode(&self, mut stanza: Element) -> Result<Bytes, SendError> {
        if self.is_component() && stanza.attr("from").is_none() {
            stanza = with_attribute(stanza, "from", self.0.account.jid.as_str());
        }
        let bytes = xml::encode(&stanza).map_err(|error| {
            tracing::warn!("cannot write a stanza: {error}");
            dropped("unwritable");
            SendError::Unwritable
        })?;
        if bytes.len() > self.max_stanza_bytes() {
            dropped("too_large_to_send");
            return Err(SendError::TooLarge);
        }
        Ok(bytes)
    }

    async fn enqueue(&self, stanza: Outgoing) -> Result<(), SendError> {
        let offline = || matches!(*self.0.state.borrow(), State::Offline { .. });
        if !offline()
            && let Ok(room) = self.0.queue.reserve().await
            && !offline()
        {
            room.send(stanza);
            return Ok(());
        }
        dropped("offline");
        Err(SendError::Offline)
    }

    pub(super) fn try_send(&self, stanza: Element) {
        if let Ok(bytes) = self.encode(stanza)
            && self
                .0
                .queue
                .try_send(Outgoing {
                    bytes,
                    deadline: None,
                })
                .is_err()
        {
            dropped("busy");
        }
    }
}

/// Takes a request off the table however its caller leaves.
struct Forget<'a> {
    link: &'a Link,
    id: String,
}

impl Drop for Forget<'_> {
    fn drop(&mut self) {
        self.link.0.pending.lock().remove(&self.id);
    }
}

//! Finding out, by pinging it, whether a caller is still there and has read what was sent.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hibridge_interfaces::stanza::Size;
use minidom::Element;
use tokio_util::task::AbortOnDropHandle;
use xmpp_parsers::jid::{BareJid, Jid};
use xmpp_parsers::ping::Ping;
use xmpp_parsers::stanza_error::{DefinedCondition, StanzaError};

use crate::links::xmpp::{Kind, Link, RequestError, State};

const PING_TIMEOUT: Duration = Duration::from_secs(10);
/// About twice this much of a stream is on its way at once.
const BYTES_PER_PING: usize = 64 * 1024;

pub fn is_unreachable(error: &StanzaError) -> bool {
    matches!(
        error.defined_condition,
        DefinedCondition::ServiceUnavailable
            | DefinedCondition::RecipientUnavailable
            | DefinedCondition::RemoteServerNotFound
            | DefinedCondition::RemoteServerTimeout
            | DefinedCondition::ItemNotFound
            | DefinedCondition::Gone { .. }
    )
}

#[derive(Clone)]
pub struct Probe {
    link: Link,
    caller: Jid,
    /// A client that lacks XEP-0199 may give the very error that a server gives for an absent one.
    has_answered: Arc<AtomicBool>,
}

enum Echo {
    Heard,
    Gone,
    Silence,
}

impl Probe {
    pub fn new(link: &Link, caller: &Jid) -> Self {
        Self {
            link: link.clone(),
            caller: caller.clone(),
            has_answered: Arc::default(),
        }
    }

    pub async fn is_gone(&self) -> bool {
        matches!(self.ping().await, Echo::Gone)
    }

    async fn ping(&self) -> Echo {
        match self
            .link
            .request(&self.caller, Kind::Get, Ping, PING_TIMEOUT)
            .await
        {
            Err(RequestError::Refused(error)) if is_unreachable(&error) => {
                if self.has_answered.load(Ordering::Relaxed) {
                    Echo::Gone
                } else {
                    Echo::Heard
                }
            }
            Err(RequestError::Timeout | RequestError::Send(_)) => Echo::Silence,
            _ => {
                self.has_answered.store(true, Ordering::Relaxed);
                Echo::Heard
            }
        }
    }
}

/// The caller has gone, or the link is or was down, so that some of a series may be lost.
pub struct Broken;

/// Sends a long series of messages no faster than they are read.
///
/// Otherwise megabytes would stand in the one connection ahead of every other caller's reply.
pub struct Paced {
    caller: Jid,
    probe: Probe,
    /// Bytes sent since the last ping.
    sent: usize,
    echo: Option<AbortOnDropHandle<Echo>>,
    session: Option<u64>,
}

impl Paced {
    /// Keeps to the caller's own pace, so that not even its server has much to hold.
    pub fn new(link: &Link, caller: &Jid) -> Self {
        Self {
            caller: caller.clone(),
            probe: Probe::new(link, caller),
            sent: 0,
            echo: None,
            session: None,
        }
    }

    /// For events, which must not wait for a caller that is slow to answer pings.
    pub fn by_server(link: &Link, caller: &Jid) -> Self {
        let mut paced = Self::new(link, caller);
        paced.follow_server();
        paced
    }

    pub fn link(&self) -> &Link {
        &self.probe.link
    }

    pub async fn send(&mut self, payload: Element) -> Result<(), Broken> {
        if self.sent >= BYTES_PER_PING {
            self.sent = 0;
            self.catch_up().await?;
        }
        self.sent += Size::of(&payload).bytes;
        if let State::Online { session, .. } = *self.probe.link.state().borrow()
            && self
                .session
                .replace(session)
                .is_some_and(|former| former != session)
        {
            return Err(Broken);
        }
        if self.link().message(&self.caller, payload).await.is_err() {
            self.session = None;
            return Err(Broken);
        }
        Ok(())
    }

    /// Tells a caller whose series broke that it is over, as soon as that can be done.
    pub async fn apologize(&self, payload: Element) {
        self.link().online().await;
        _ = self.link().message(&self.caller, payload).await;
    }

    fn follow_server(&mut self) {
        let server = BareJid::from_parts(None, self.caller.domain());
        self.probe = Probe::new(self.link(), &server.into());
    }

    async fn catch_up(&mut self) -> Result<(), Broken> {
        if let Some(echo) = self.echo.take() {
            match echo.await {
                Ok(Echo::Heard) => {}
                Ok(Echo::Silence) => self.follow_server(),
                Ok(Echo::Gone) | Err(_) => return Err(Broken),
            }
        }
        let probe = self.probe.clone();
        let echo = tokio::spawn(async move { probe.ping().await });
        self.echo = Some(AbortOnDropHandle::new(echo));
        Ok(())
    }
}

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

use super::line::{Broken, Line};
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

/// Sends a long series of messages no faster than they are read.
///
/// Otherwise megabytes would stand in the one connection ahead of every other caller's reply.
pub struct Paced {
    line: Line,
    /// A relayed line needs none: the other replica takes messages at its own pace.
    probe: Option<Probe>,
    /// Bytes sent since the last ping.
    sent: usize,
    echo: Option<AbortOnDropHandle<Echo>>,
    session: Option<u64>,
}

impl Paced {
    /// Keeps to the caller's own pace, so that not even its server has much to hold.
    pub fn new(line: &Line) -> Self {
        let probe = match line {
            Line::Direct { link, caller } => Some(Probe::new(link, caller)),
            Line::Relayed { .. } => None,
        };
        Self {
            line: line.clone(),
            probe,
            sent: 0,
            echo: None,
            session: None,
        }
    }

    /// For events, which must not wait for a caller that is slow to answer pings.
    pub fn by_server(line: &Line) -> Self {
        let mut paced = Self::new(line);
        paced.follow_server();
        paced
    }

    pub fn line(&self) -> &Line {
        &self.line
    }

    pub async fn send(&mut self, payload: Element) -> Result<(), Broken> {
        if self.sent >= BYTES_PER_PING {
            self.sent = 0;
            self.catch_up().await?;
        }
        self.sent += Size::of(&payload).bytes;
        if let Line::Direct { link, .. } = &self.line
            && let State::Online { session, .. } = *link.state().borrow()
            && self
                .session
                .replace(session)
                .is_some_and(|former| former != session)
        {
            return Err(Broken);
        }
        self.line
            .send(payload)
            .await
            .inspect_err(|Broken| self.session = None)
    }

    fn follow_server(&mut self) {
        if let Line::Direct { link, caller } = &self.line {
            let server = BareJid::from_parts(None, caller.domain());
            self.probe = Some(Probe::new(link, &server.into()));
        }
    }

    async fn catch_up(&mut self) -> Result<(), Broken> {
        if let Some(echo) = self.echo.take() {
            match echo.await {
                Ok(Echo::Heard) => {}
                Ok(Echo::Silence) => self.follow_server(),
                Ok(Echo::Gone) | Err(_) => return Err(Broken),
            }
        }
        let ping = |probe: Probe| tokio::spawn(async move { probe.ping().await });
        self.echo = self.probe.clone().map(ping).map(AbortOnDropHandle::new);
        Ok(())
    }
}

//! Finds the resource of an account that is the device, and follows its presence.

use std::time::{Duration, Instant};

use tokio::time::timeout;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::presence::{Presence, Type};
use xmpp_parsers::roster::Subscription;

use super::{Error, Peer};
use crate::links::xmpp::{Inbox, Link};

const MAX_RESOURCES: usize = 16;
/// How long an account's first presence may take.
const PRESENCE_WAIT: Duration = Duration::from_secs(5);
/// A device that has refused may since have been told to accept us.
const ASK_EVERY: Duration = Duration::from_secs(60);

pub struct Locator {
    link: Link,
    /// A full JID means that resource and no other: one account may serve many devices.
    wanted: Jid,
    inbox: Inbox<Presence>,
    /// The newest last.
    available: Vec<Jid>,
    asked: Option<Instant>,
}

#[derive(Debug, PartialEq)]
pub enum Sighting {
    Available(Jid),
    Gone(Jid),
}

impl Locator {
    /// Listens for the presence of `wanted` in one session.
    pub fn new(link: &Link, wanted: &Jid) -> Self {
        let (own, filter) = (link.clone(), wanted.clone());
        let inbox = link.presences(move |presence| {
            matches!(presence.type_, Type::None | Type::Unavailable)
                && presence
                    .from
                    .as_ref()
                    .is_some_and(|from| !own.is_own(from) && Self::covers(&filter, from))
        });
        Self {
            link: link.clone(),
            wanted: wanted.clone(),
            inbox,
            available: Vec::new(),
            asked: None,
        }
    }

    /// Asks for presence, unless it has come or was asked for lately.
    pub async fn ask(&mut self) {
        if !self.available.is_empty() || self.asked.is_some_and(|asked| asked.elapsed() < ASK_EVERY)
        {
            return;
        }
        let first = self.asked.replace(Instant::now()).is_none();
        // A client's server would take a refused probe for a refused request.
        let may_probe =
            self.link.is_component() || (self.needs_presence() && self.is_subscribed().await);
        let probe = may_probe.then_some(Type::Probe);
        for kind in probe.into_iter().chain([Type::Subscribe]) {
            // Without presence, requests still show whether the device is there.
            let _ = self
                .link
                .send(Presence::new(kind).with_to(self.wanted.to_bare()))
                .await;
        }
        if first && self.needs_presence() {
            let _ = timeout(PRESENCE_WAIT, self.appearance()).await;
        }
    }

    async fn is_subscribed(&mut self) -> bool {
        let roster = self.link.roster().await.unwrap_or_default();
        roster.iter().any(|item| {
            item.jid == self.wanted.to_bare()
                && matches!(item.subscription, Subscription::To | Subscription::Both)
        })
    }

    fn needs_presence(&self) -> bool {
        self.wanted.is_bare() && self.wanted.node().is_some()
    }

    /// Waits for a resource to say that it is available.
    pub async fn appearance(&mut self) {
        while !matches!(self.next().await, Sighting::Available(_)) {}
    }

    /// Whether what `from` says is the word of the device at `wanted`.
    pub fn covers(wanted: &Jid, from: &Jid) -> bool {
        from == wanted
            || (wanted.is_bare()
                && from.node() == wanted.node()
                && from.domain() == wanted.domain())
    }

    /// Safe to cancel.
    pub async fn next(&mut self) -> Sighting {
        loop {
            let Some(received) = self.inbox.recv().await else {
                return std::future::pending().await;
            };
            if let Some(sighting) = self.note(received.stanza) {
                return sighting;
            }
        }
    }

    fn note(&mut self, presence: Presence) -> Option<Sighting> {
        let from = presence.from?;
        self.available.retain(|known| *known != from);
        if presence.type_ == Type::Unavailable {
            return Some(Sighting::Gone(from));
        }
        if self.available.len() == MAX_RESOURCES {
            self.available.remove(0);
        }
        self.available.push(from.clone());
        Some(Sighting::Available(from))
    }

    /// The newest resource that speaks an IoT protocol, or else the address as it was given.
    pub async fn discover(&mut self) -> Result<Peer, Error> {
        let mut tried = Vec::new();
        while tried.len() < MAX_RESOURCES {
            while let Some(received) = self.inbox.try_recv() {
                self.note(received.stanza);
            }
            let untried = |jid: &&Jid| **jid != self.wanted && !tried.contains(*jid);
            let Some(jid) = self.available.iter().rev().find(untried).cloned() else {
                break;
            };
            match Peer::discover(&self.link, &jid).await {
                Ok(peer) => return Ok(peer),
                Err(error) => tracing::debug!("{jid} is not the device: {error}"),
            }
            tried.push(jid);
        }
        Peer::discover(&self.link, &self.wanted).await
    }

    /// Why [`discover`](Self::discover) failed, and what to do about it.
    pub fn explain(&self, error: &Error) -> String {
        let wanted = &self.wanted;
        if self.needs_presence() && self.available.is_empty() {
            format!(
                "{wanted} is offline, or does not share its presence with {}; a full JID needs no presence",
                self.link.jid().to_bare()
            )
        } else if error.is_unreachable() {
            format!("{wanted} is offline: {error}")
        } else {
            format!("{wanted}: {error}")
        }
    }
}

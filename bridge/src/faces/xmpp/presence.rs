//! Our presence, for exactly those whom `access` lets read.
//!
//! A client's server keeps the roster and does the telling. A component does both itself.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::time::Duration;

use tokio_util::sync::CancellationToken;
use xmpp_parsers::caps::Caps;
use xmpp_parsers::jid::{BareJid, Jid};
use xmpp_parsers::presence::{Presence, Type};
use xmpp_parsers::roster::Subscription;

use super::allowance::Allowance;
use super::dropped;
use crate::access::{Access, Right};
use crate::hub::{Batch, Hub};
use crate::links::xmpp::{Inbox, Link};

/// A component's subscribers: bare JIDs as keys, with empty values.
const TABLE: &str = "presence_subscribers";
const MAX_SUBSCRIBERS: usize = 10_000;
const FAREWELL_TIMEOUT: Duration = Duration::from_secs(2);

pub struct Subscriptions {
    link: Link,
    hub: Hub,
    access: Access,
    caps: Caps,
    inbox: Inbox<Presence>,
    strangers: Allowance,
    /// Empty for a client.
    subscribers: BTreeSet<BareJid>,
}

impl Subscriptions {
    pub fn load(link: &Link, hub: &Hub, access: &Access, caps: Caps) -> anyhow::Result<Self> {
        let mut subscribers = BTreeSet::new();
        if link.is_component() {
            hub.store().scan(TABLE, &[], |key, _| {
                subscribers.extend(BareJid::new(&String::from_utf8_lossy(key)));
                ControlFlow::Continue(())
            })?;
        }
        Ok(Self {
            inbox: link.presences(|presence| {
                matches!(
                    presence.type_,
                    Type::Subscribe | Type::Unsubscribe | Type::Probe
                )
            }),
            link: link.clone(),
            hub: hub.clone(),
            access: access.clone(),
            caps,
            strangers: Allowance::default(),
            subscribers,
        })
    }

    pub async fn run(mut self, stopping: CancellationToken) {
        stopping.run_until_cancelled(self.serve()).await;
        let farewell = async {
            for subscriber in &self.subscribers {
                self.tell(subscriber, Type::Unavailable).await;
            }
        };
        // Those whom it does not reach find out at their next request.
        let _ = tokio::time::timeout(FAREWELL_TIMEOUT, farewell).await;
    }

    async fn serve(&mut self) {
        let mut entries = self.access.watch();
        let mut preferred = self.link.preferred().subscribe();
        let mut session = self.link.session_after(0).await;
        self.appear().await;
        loop {
            tokio::select! {
                next = self.link.session_after(session) => {
                    session = next;
                    self.appear().await;
                }
                Ok(()) = preferred.changed(), if !self.link.is_component() => self.announce().await,
                Ok(()) = entries.changed() => {
                    self.link.online().await;
                    self.revoke().await;
                }
                Some(received) = self.inbox.recv() => self.answer(received.stanza).await,
            }
        }
    }

    fn may_see(&self, account: &BareJid) -> bool {
        self.access.for_jid(account).allows_some(Right::Read)
    }

    async fn appear(&mut self) {
        self.revoke().await;
        self.announce().await;
    }

    async fn announce(&self) {
        if self.link.is_component() {
            for subscriber in &self.subscribers {
                self.tell(subscriber, Type::None).await;
            }
        } else {
            let priority = if *self.link.preferred().borrow() {
                0
            } else {
                -1
            };
            let presence = Presence::available().with_priority(priority);
            // If this fails the session is over, and the next one tells again.
            let _ = self
                .link
                .send(presence.with_payload(self.caps.clone()))
                .await;
        }
    }

    async fn revoke(&mut self) {
        let subscribers = if self.link.is_component() {
            self.subscribers.iter().cloned().collect()
        } else {
            self.roster().await.unwrap_or_else(|error| {
                tracing::warn!(
                    "cannot read the roster to see who may no longer have our presence: {error}"
                );
                Vec::new()
            })
        };
        for account in subscribers {
            if !self.may_see(&account) {
                tracing::info!("{account} may no longer read, and loses our presence");
                self.forget(&account).await;
                self.tell(&account, Type::Unsubscribed).await;
            }
        }
    }

    async fn roster(&self) -> anyhow::Result<Vec<BareJid>> {
        let items = self.link.roster().await?.into_iter();
        Ok(items
            .filter(|item| matches!(item.subscription, Subscription::From | Subscription::Both))
            .map(|item| item.jid)
            .collect())
    }

    async fn answer(&mut self, presence: Presence) {
        let own = self.link.jid().into_bare();
        let Some(from) = presence
            .from
            .filter(|_| presence.to.is_none_or(|to| to.into_bare() == own))
        else {
            return dropped("unwanted");
        };
        let account = from.to_bare();
        match presence.type_ {
            Type::Unsubscribe => self.forget(&account).await,
            // A probe from someone whom we do not remember means that our data was lost.
            kind if self.may_see(&account) && self.remember(&account).await => {
                if kind == Type::Subscribe {
                    self.tell(&account, Type::Subscribed).await;
                }
                if self.link.is_component() {
                    self.tell(&from, Type::None).await;
                }
            }
            _ if self
                .strangers
                .reserve(128 + account.as_str().len())
                .is_some() =>
            {
                self.tell(&account, Type::Unsubscribed).await
            }
            _ => {}
        }
    }

    /// Whether there was room.
    async fn remember(&mut self, account: &BareJid) -> bool {
        if !self.link.is_component() || self.subscribers.contains(account) {
            return true;
        }
        if self.subscribers.len() >= MAX_SUBSCRIBERS {
            dropped("too_many_subscribers");
            return false;
        }
        let mut batch = Batch::default();
        batch.put(TABLE, account.as_str(), []);
        self.hub.submit(batch).await;
        self.subscribers.insert(account.clone())
    }

    async fn forget(&mut self, account: &BareJid) {
        if self.subscribers.remove(account) {
            self.tell(account, Type::Unavailable).await;
            let mut batch = Batch::default();
            batch.delete(TABLE, account.as_str());
            self.hub.submit(batch).await;
        }
    }

    async fn tell(&self, to: &Jid, kind: Type) {
        let mut presence = Presence::new(kind).with_to(to.clone());
        if presence.type_ == Type::None {
            presence.add_payload(self.caps.clone());
        }
        // The link counts what it cannot send.
        let _ = self.link.send(presence).await;
    }
}

//! Whom the access list lets read a node.

use std::collections::BTreeSet;
use std::sync::Arc;

use tokio::sync::watch;
use xmpp_parsers::jid::{BareJid, Jid};

use crate::access::{Access, Entry, Right, Subject};
use crate::links::xmpp::Link;
use crate::tasks::Tasks;

const MAX_ACQUAINTANCES: usize = 1000;

#[derive(Clone)]
pub struct Audience {
    access: Access,
    /// Those whom only a `*@domain` entry admits. A service knows no such pattern, so each becomes
    /// a member once they have made themselves known.
    acquaintances: watch::Sender<BTreeSet<BareJid>>,
}

pub struct Changes {
    entries: watch::Receiver<Arc<[Entry]>>,
    acquaintances: watch::Receiver<BTreeSet<BareJid>>,
}

impl Audience {
    pub fn start(link: &Link, access: &Access, tasks: &Tasks) -> Self {
        let audience = Self {
            access: access.clone(),
            acquaintances: watch::Sender::default(),
        };
        let (first, second, own) = (audience.clone(), audience.clone(), audience.clone());
        let mut presences =
            link.presences(move |presence| first.is_newcomer(presence.from.as_ref()));
        let mut messages = link.messages(move |message| second.is_newcomer(message.from.as_ref()));
        tasks.spawn_until_stopped(async move {
            loop {
                let from = tokio::select! {
                    Some(presence) = presences.recv() => presence.stanza.from,
                    Some(message) = messages.recv() => message.stanza.from,
                    else => return,
                };
                own.acquaintances.send_if_modified(|known| {
                    if known.len() >= MAX_ACQUAINTANCES {
                        crate::telemetry::dropped("pubsub", "too_many_members");
                        return false;
                    }
                    from.is_some_and(|from| known.insert(from.into_bare()))
                });
            }
        });
        audience
    }

    fn is_newcomer(&self, from: Option<&Jid>) -> bool {
        from.map(Jid::to_bare).is_some_and(|jid| {
            let is_listed =
                |entry: &Entry| matches!(&entry.subject, Subject::Jid(listed) if *listed == jid);
            self.access.for_jid(&jid).allows_some(Right::Read)
                && !self.acquaintances.borrow().contains(&jid)
                && !self.access.watch().borrow().iter().any(is_listed)
        })
    }

    /// Everyone whom we can name and who may be a reader.
    pub fn candidates(&self) -> BTreeSet<BareJid> {
        let mut candidates = self.acquaintances.borrow().clone();
        candidates.extend(self.access.watch().borrow().iter().filter_map(|entry| {
            match &entry.subject {
                Subject::Jid(jid) => Some(jid.clone()),
                _ => None,
            }
        }));
        candidates
    }

    /// Whether `jid` may read about one device, or with `None` about all.
    pub fn admits(&self, jid: &BareJid, device: Option<&str>) -> bool {
        let rights = self.access.for_jid(jid);
        device.map_or_else(
            || rights.allows_all(Right::Read),
            |id| rights.allows(Right::Read, id),
        )
    }

    pub fn changes(&self) -> Changes {
        Changes {
            entries: self.access.watch(),
            acquaintances: self.acquaintances.subscribe(),
        }
    }
}

impl Changes {
    /// Cancel-safe.
    pub async fn next(&mut self) {
        tokio::select! {
            Ok(()) = self.entries.changed() => {}
            Ok(()) = self.acquaintances.changed() => {}
            else => std::future::pending().await,
        }
    }

    /// Whether there is a change that [`next`](Self::next) has not yet told of.
    pub fn are_waiting(&self) -> bool {
        self.entries.has_changed().unwrap_or(false)
            || self.acquaintances.has_changed().unwrap_or(false)
    }
}

//! Keeps one remote connected: through our own outages, its restarts and its new resources.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::mirror::Mirror;
use super::nodes::Nodes;
use super::pubsub;
use super::settings::Settings;
use crate::health;
use crate::hub::{Batch, Hub};
use crate::links::backoff::Backoff;
use crate::links::xmpp::iot::{Locator, Peer, Sighting};
use crate::links::xmpp::{Link, State};

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(30);

pub struct Remote {
    pub settings: Settings,
    pub link: Link,
    pub hub: Hub,
    pub health: health::Link,
    pub nodes: Mutex<Nodes>,
    /// Where control goes, while the remote is there.
    pub peer: Mutex<Option<Peer>>,
    /// Asks for a poll now, to show what control has done.
    pub controlled: Notify,
    /// Keeps batches in the order in which they were made, and one whose maker was cancelled.
    submitting: tokio::sync::Mutex<Option<BoxFuture<'static, ()>>>,
}

/// Safe to cancel.
async fn finish(work: &mut Option<BoxFuture<'static, ()>>) {
    if let Some(unfinished) = work {
        unfinished.await;
    }
    *work = None;
}

impl Remote {
    pub fn new(settings: Settings, link: Link, hub: Hub, health: health::Link) -> Self {
        Self {
            nodes: Mutex::new(Nodes::new(&settings)),
            settings,
            link,
            hub,
            health,
            peer: Mutex::default(),
            controlled: Notify::new(),
            submitting: tokio::sync::Mutex::default(),
        }
    }

    /// Changes the table of nodes, and tells the hub what follows from that.
    pub async fn update<T>(&self, change: impl FnOnce(&mut Nodes, &mut Batch) -> T) -> T {
        let mut submitting = self.submitting.lock().await;
        finish(&mut submitting).await;
        let mut batch = Batch::default();
        let outcome = change(&mut self.nodes.lock(), &mut batch);
        if !batch.is_empty() {
            let hub = self.hub.clone();
            *submitting = Some(Box::pin(async move { hub.submit(batch).await }));
            finish(&mut submitting).await;
        }
        outcome
    }

    pub async fn run(self: Arc<Self>) {
        let mut state = self.link.state();
        loop {
            let now = state.borrow_and_update().clone();
            if let State::Online { session, .. } = now {
                let ended = state.wait_for(|state| match state {
                    State::Online { session: next, .. } => *next != session,
                    State::Suspended { .. } => false,
                    State::Offline { .. } => true,
                });
                tokio::select! {
                    () = async { drop(ended.await) } => {}
                    () = self.follow() => {}
                }
            } else if state.changed().await.is_err() {
                return;
            } else if matches!(*state.borrow(), State::Online { .. }) {
                continue;
            }
            self.lose("we are not connected to the XMPP server".to_owned())
                .await;
        }
    }

    async fn lose(&self, reason: String) {
        *self.peer.lock() = None;
        self.health.down(reason);
        self.update(Nodes::disconnect).await;
    }

    /// Runs for as long as our session does.
    async fn follow(&self) {
        let mut locator = Locator::new(&self.link, &self.settings.jid);
        let longest = LONGEST_RETRY.min(self.settings.poll.max(FIRST_RETRY) * 4);
        let mut backoff = Backoff::new(FIRST_RETRY, longest);
        loop {
            locator.ask().await;
            let began = Instant::now();
            let reason = match &self.settings.pubsub {
                Some(node) => pubsub::follow(self, node).await,
                None => self.mirror(&mut locator).await,
            };
            self.lose(reason).await;
            if began.elapsed() > LONGEST_RETRY {
                backoff.reset();
            }
            tokio::select! {
                () = locator.appearance() => backoff.reset(),
                // Without presence, asking is the only way to learn that it is back.
                () = sleep(backoff.next_delay()) => {}
            }
        }
    }

    /// Returns why the device is no longer mirrored.
    async fn mirror(&self, locator: &mut Locator) -> String {
        let peer = match locator.discover().await {
            Ok(peer) => peer,
            Err(error) => return locator.explain(&error),
        };
        *self.peer.lock() = Some(peer.clone());
        let mirror = Mirror::new(self, &peer);
        let departure = async {
            loop {
                match locator.next().await {
                    Sighting::Gone(jid) if jid == peer.jid => return,
                    // It may have restarted so quickly that its server never saw it go.
                    Sighting::Available(jid) if jid == peer.jid => mirror.doubt(),
                    Sighting::Available(_) => mirror.check_soon(),
                    Sighting::Gone(_) => {}
                }
            }
        };
        tokio::select! {
            error = mirror.run() => format!("{}: {error}", peer.jid),
            () = departure => format!("{} went offline", peer.jid),
        }
    }
}

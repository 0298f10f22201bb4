//! Keeps the list of nodes fresh, and each of them subscribed to or polled.

use std::convert::Infallible;
use std::sync::atomic::Ordering;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::StreamExt;
use hibridge_interfaces::stanza::NodeRef;
use hibridge_interfaces::stanza::concentrator::NodeInfo;
use hibridge_interfaces::stanza::events::Subscribe;
use tokio::time::{Instant, sleep_until, timeout};

use super::Mirror;
use super::groups::{Feed, Group, regroup};
use crate::links::xmpp::iot::{Error, PRESENT, subscription_id};
use crate::sources::relay;
use crate::sources::xmpp::nodes::Version;

/// How often a subscribed peer is asked whether it is there, as presence may not tell.
const CHECK_EVERY: Duration = Duration::from_secs(20);
/// How often the nodes are listed again, if the peer tells of changes and if it does not.
const RELIST_FOLLOWED: Duration = Duration::from_secs(300);
const RELIST_UNFOLLOWED: Duration = Duration::from_secs(60);
/// The least pause between two listings, which is longer where a listing is slow.
const RELIST_PAUSE: Duration = Duration::from_millis(500);
/// How often every value is sent, changed or not. A hibridge misses no change, and may be large.
const HEARTBEAT: Duration = Duration::from_secs(60);
const HIBRIDGE_HEARTBEAT: Duration = Duration::from_secs(300);
/// A peer that sends no first event within this time is read once instead.
const FIRST_EVENT: Duration = Duration::from_secs(5);
const OFFERS_AT_ONCE: usize = 8;
/// The node parameter in which a hibridge lists the bridges that a node has come through.
const VIA: &str = "Via";

pub struct Upkeep<'a> {
    mirror: &'a Mirror<'a>,
    groups: Vec<Group>,
    listing_took: Duration,
}

impl<'a> Upkeep<'a> {
    pub fn new(mirror: &'a Mirror<'a>) -> Self {
        Self {
            mirror,
            groups: Vec::new(),
            listing_took: Duration::ZERO,
        }
    }

    pub async fn run(mut self) -> Result<Infallible, Error> {
        let Mirror { remote, peer, .. } = self.mirror;
        let mut next_poll = Instant::now() + remote.settings.poll;
        let mut next_check = Instant::now() + CHECK_EVERY;
        loop {
            let followed = self.refresh().await?;
            remote.health.up();
            let earliest = Instant::now() + RELIST_PAUSE.max(self.listing_took.min(CHECK_EVERY));
            let mut next_list = Instant::now()
                + if followed {
                    RELIST_FOLLOWED
                } else {
                    RELIST_UNFOLLOWED
                };
            let polls = self.groups.iter().any(|group| group.feed == Feed::Polled);
            while Instant::now() < next_list {
                tokio::select! {
                    () = sleep_until(next_list) => {}
                    () = self.mirror.nodes_changed.notified() => next_list = next_list.min(earliest),
                    () = self.mirror.check_wanted.notified() => next_check = Instant::now(),
                    () = remote.controlled.notified(), if polls => next_poll = Instant::now(),
                    () = sleep_until(next_poll), if polls => {
                        next_poll = Instant::now() + remote.settings.poll;
                        self.poll_all().await?;
                        next_check = Instant::now() + CHECK_EVERY;
                    }
                    () = sleep_until(next_check) => {
                        peer.check().await?;
                        next_check = Instant::now() + CHECK_EVERY;
                        if self.notice_silence() {
                            break;
                        }
                    }
                }
            }
        }
    }

    fn heartbeat(&self) -> Duration {
        let usual = if self.mirror.peer.is_hibridge {
            HIBRIDGE_HEARTBEAT
        } else {
            HEARTBEAT
        };
        let expiry = self.mirror.remote.settings.description.expire_after;
        expiry.map_or(usual, |expiry| usual.min(expiry / 2))
    }

    /// Whether a subscription has missed its heartbeat, and must be made again.
    fn notice_silence(&mut self) -> bool {
        let patience = self.heartbeat() + CHECK_EVERY;
        let heard = self.mirror.heard.borrow();
        let mut found = false;
        for (number, group) in self.groups.iter_mut().enumerate() {
            let recent = heard
                .get(&subscription_id(number))
                .and_then(Option::as_ref)
                .is_some_and(|time| time.elapsed() < patience);
            if group.feed == Feed::Subscribed && !recent && !self.mirror.is_vacant(group) {
                (group.feed, found) = (Feed::Due, true);
            }
        }
        found
    }

    /// Returns whether the peer will tell of changes to its nodes.
    async fn refresh(&mut self) -> Result<bool, Error> {
        let Mirror { peer, .. } = self.mirror;
        let doubted = self.mirror.doubted.swap(false, Ordering::Relaxed);
        // Before the listing, so that no change falls between.
        let mut followed = true;
        let sources = match peer.sources().await {
            Err(error) if error.is_final() && !peer.is_hibridge => Vec::new(),
            other => other?,
        };
        for source in &sources {
            followed &= peer
                .follow_source(source, RELIST_FOLLOWED * 3)
                .await
                .is_ok();
        }
        let began = Instant::now();
        let infos = if sources.is_empty() {
            Vec::new()
        } else {
            peer.nodes().await?
        };
        self.listing_took = began.elapsed();
        // Some plain devices list the concentrator's namespace too.
        let has_list =
            peer.is_hibridge || infos.iter().any(|info| info.readable || info.controllable);
        if self.mirror.has_list.swap(has_list, Ordering::Relaxed) != has_list {
            self.groups.clear();
        }
        let mut listed = if has_list {
            self.take_list(infos).await
        } else {
            self.take_plain_device().await
        };
        let mut answers = true;
        for number in 0..self.groups.len() {
            let infos: Vec<_> = self.groups[number]
                .nodes
                .iter()
                .filter_map(|node| listed.remove(node))
                .collect();
            answers = answers && self.describe(infos).await;
            let feed = self.groups[number].feed;
            if doubted || feed == Feed::Due || (feed == Feed::Polled && peer.events.is_some()) {
                self.groups[number].feed = self.subscribe(number).await?;
            }
        }
        answers = answers && self.describe(listed.into_values().collect()).await;
        Ok(followed && answers && has_list)
    }

    async fn take_plain_device(&mut self) -> HashMap<NodeRef, NodeInfo> {
        if self.mirror.peer.sensor_data.is_none() {
            self.mirror.describe_unlisted(None, false).await;
        } else if self.groups.is_empty() {
            self.groups.push(Group {
                nodes: Vec::new(),
                feed: Feed::Due,
            });
        }
        HashMap::default()
    }

    async fn take_list(&mut self, mut infos: Vec<NodeInfo>) -> HashMap<NodeRef, NodeInfo> {
        let Mirror { remote, peer, .. } = self.mirror;
        let via = |info: &NodeInfo| {
            let found = info
                .parameters
                .iter()
                .find(|parameter| peer.is_hibridge && parameter.id == VIA);
            found
                .map(|parameter| parameter.value.to_string())
                .unwrap_or_default()
        };
        let own = relay::bridge_id(remote.hub.instance_id());
        infos.retain(|info| {
            (info.readable || info.controllable) && via(info).split(',').all(|id| id != own)
        });
        // A node that seems to begin at the peer may have lost its list in some other program.
        infos.retain(|info| via(info).contains(',') || !remote.nodes.lock().is_echo(&info.node));
        remote
            .update(|nodes, batch| {
                nodes.list(infos.iter().map(|info| (&info.node, via(info))), batch)
            })
            .await;
        infos.retain(|info| remote.nodes.lock().find(&info.node).is_some());
        let readable: Vec<_> = infos
            .iter()
            .filter(|info| info.readable && peer.sensor_data.is_some())
            .map(|info| &info.node)
            .collect();
        regroup(&mut self.groups, &readable);
        infos
            .into_iter()
            .map(|info| (info.node.clone(), info))
            .collect()
    }

    /// Returns false if the peer stopped answering. The rest then waits for the next listing.
    async fn describe(&self, infos: Vec<NodeInfo>) -> bool {
        let Mirror { remote, peer, .. } = self.mirror;
        let lacking = |info: NodeInfo| {
            let nodes = remote.nodes.lock();
            nodes
                .find(&info.node)
                .filter(|key| nodes.lacks_offer(key, Version::of(&info)))
                .map(|key| (key, info))
        };
        let infos: Vec<_> = infos.into_iter().filter_map(lacking).collect();
        let ask = |(key, info): (NodeRef, NodeInfo)| async move {
            (peer.offer(Some(&info.node), Some(&info)).await, key, info)
        };
        let mut offers = futures_util::stream::iter(infos)
            .map(ask)
            .buffered(OFFERS_AT_ONCE);
        while let Some((offer, key, info)) = offers.next().await {
            let Ok(offer) = offer else { return false };
            let readable = info.readable && peer.sensor_data.is_some();
            remote
                .update(|nodes, batch| {
                    nodes.describe(&key, Version::of(&info), offer, readable, batch)
                })
                .await;
        }
        true
    }

    async fn subscribe(&self, number: usize) -> Result<Feed, Error> {
        let Mirror { peer, heard, .. } = self.mirror;
        let (group, id) = (&self.groups[number], subscription_id(number));
        if self.mirror.is_vacant(group) {
            // If it fails, events for nodes that are not listed do no harm.
            let _ = peer.unsubscribe(&id).await;
            return Ok(Feed::Subscribed);
        }
        let mut subscription = Subscribe::new(&id, PRESENT);
        subscription.nodes.clone_from(&group.nodes);
        subscription.max_interval = Some(self.heartbeat());
        subscription.immediately = true;
        heard.send_modify(|heard| _ = heard.insert(id.clone(), None));
        let feed = match peer.subscribe(&subscription).await {
            Ok(()) => Feed::Subscribed,
            Err(Error::Unsupported(_)) => Feed::Polled,
            Err(error) => {
                tracing::debug!("{} is polled, as subscribing failed: {error}", peer.jid);
                Feed::Polled
            }
        };
        let mut heard = heard.subscribe();
        // Waiting for each group's first event also keeps a large peer from flooding us.
        let first_event = async {
            heard
                .wait_for(|heard| heard.get(&id).is_some_and(Option::is_some))
                .await
                .is_ok()
        };
        if feed == Feed::Polled || timeout(FIRST_EVENT, first_event).await.is_err() {
            self.poll(group).await?;
        }
        Ok(feed)
    }

    async fn poll_all(&self) -> Result<(), Error> {
        for group in self
            .groups
            .iter()
            .filter(|group| group.feed == Feed::Polled)
        {
            self.poll(group).await?;
        }
        Ok(())
    }

    async fn poll(&self, group: &Group) -> Result<(), Error> {
        match self.mirror.poll(&group.nodes).await {
            // One node that has gone fails its whole group, and must not take the others offline.
            Err(error) if error.is_not_found() && !group.nodes.is_empty() => {
                self.mirror.nodes_changed.notify_one();
                Ok(())
            }
            other => other,
        }
    }
}

impl Mirror<'_> {
    /// A plain device's one group names no node. A concentrator's is then of no use.
    fn is_vacant(&self, group: &Group) -> bool {
        group.nodes.is_empty() && self.has_list.load(Ordering::Relaxed)
    }
}

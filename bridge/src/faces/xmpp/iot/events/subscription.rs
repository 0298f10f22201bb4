//! One subscription: what it last reported of each node, and when it next reports.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use hibridge_interfaces::stanza::events::{Subscribe, Trigger};
use hibridge_interfaces::stanza::{Family, NodeRef, legal_text};
use hibridge_interfaces::{Categories, Field};
use jiff::Timestamp;
use tokio::time::Instant;

use super::trigger::fires;
use crate::access::Right;
use crate::faces::xmpp::iot::feed::{Feed, Following, News};
use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::faces::xmpp::iot::line::{Broken, Line};
use crate::faces::xmpp::iot::pace::Paced;
use crate::faces::xmpp::iot::readout::{Readout, Topic};
use crate::faces::xmpp::iot::refusal::Refusal;
use crate::faces::xmpp::iot::selection::Selection;
use crate::faces::xmpp::iot::{blocking, nodes};
use crate::hub::{Device, DeviceId, Event, View};

/// A shorter `maxInt` counts as this.
const SHORTEST_PERIOD: Duration = Duration::from_millis(100);
/// A longer interval counts as this, which keeps the arithmetic on instants in range.
const LONGEST_INTERVAL: Duration = Duration::from_secs(3650 * 24 * 3600);
/// How long an event that could not be sent waits for its next try.
const RETRY_DELAY: Duration = Duration::from_millis(500);
/// Arrival times are cut to this.
const CLOCK_GRAIN: Duration = Duration::from_millis(1);
/// How long after a look at the devices a notice from before it can still arrive.
const NOTICE_DELAY: Duration = Duration::from_secs(5);

pub struct Subscription {
    id: String,
    family: Family,
    caller: Paced,
    line: Line,
    view: View,
    selection: Selection,
    triggers: HashMap<String, Trigger>,
    max_age: Option<Duration>,
    min_interval: Duration,
    max_interval: Option<Duration>,
    following: Following,
    nodes: HashMap<DeviceId, Node>,
    /// The nodes that the next event reports.
    due: BTreeSet<DeviceId>,
    /// Whether the next event goes out even with no node to report.
    heartbeat: bool,
    quiet_until: Instant,
    /// When every node was last reported.
    last_full: Instant,
    last_event: Instant,
    looked: Instant,
}

struct Node {
    reference: NodeRef,
    /// `None` while there is no such device.
    current: Option<Snapshot>,
    /// What changes are measured from: the node at subscription, then at its last event.
    baseline: Option<Snapshot>,
    reported: bool,
}

#[derive(Clone)]
struct Snapshot {
    device: Arc<Device>,
    /// Only if the subscription names some, since then they can trigger it.
    statistics: Vec<Field>,
}

impl Snapshot {
    fn fields(&self) -> impl Iterator<Item = &Field> {
        self.device.fields().chain(&self.statistics)
    }
}

impl Subscription {
    pub async fn new(
        asked: Subscribe,
        request: &Inquiry,
        family: Family,
        feed: &Feed,
    ) -> Result<Self, Refusal> {
        if asked
            .max_interval
            .is_some_and(|max| Some(max) < asked.min_interval)
        {
            return Err(Refusal::bad_request("minInt is longer than maxInt"));
        }
        let names = asked.fields.iter().map(|trigger| trigger.name.clone());
        let mut selection = Selection::new(names, asked.categories, asked.max_age.is_some())?;
        // Otherwise each event of `all` would carry every sample ever stored.
        if asked.max_age.is_none() && asked.categories != Categories::HISTORICAL {
            selection.leave_out_history();
        }
        let mut nodes = HashMap::default();
        for reference in asked.nodes {
            if !request.resumed {
                nodes::readable(&request.view, &reference)?;
            }
            let id = nodes::id(&request.view, &reference)?;
            nodes.insert(
                id,
                Node {
                    reference,
                    current: None,
                    baseline: None,
                    reported: false,
                },
            );
        }
        let now = Instant::now();
        let mut subscription = Self {
            id: asked.id,
            family,
            caller: Paced::by_server(&request.line),
            line: request.line.clone(),
            view: request.view.clone(),
            selection,
            triggers: asked
                .fields
                .into_iter()
                .map(|trigger| (trigger.name.clone(), trigger))
                .collect(),
            max_age: asked.max_age,
            min_interval: asked.min_interval.unwrap_or_default().min(LONGEST_INTERVAL),
            max_interval: asked
                .max_interval
                .map(|max| max.clamp(SHORTEST_PERIOD, LONGEST_INTERVAL)),
            following: feed.follow(nodes.keys().cloned().collect()),
            nodes,
            due: BTreeSet::new(),
            heartbeat: asked.immediately,
            quiet_until: now,
            last_full: now,
            last_event: now,
            looked: now,
        };
        // Only now that it follows the devices, so that no change falls between.
        for id in subscription.ids() {
            let snapshot = subscription.snapshot(subscription.view.get(&id)).await;
            if let Some(node) = subscription.nodes.get_mut(&id) {
                node.baseline.clone_from(&snapshot);
            }
            subscription.update(&id, snapshot);
        }
        Ok(subscription)
    }

    /// How many nodes it follows.
    pub fn weight(&self) -> usize {
        self.nodes.len()
    }

    pub async fn run(mut self) {
        loop {
            let now = Instant::now();
            let next_full = self.max_interval.map(|max| self.last_full + max);
            self.heartbeat |= next_full.is_some_and(|time| time <= now);
            let pending = self.heartbeat || !self.due.is_empty();
            let offline = pending && self.line.is_offline();
            if pending && !offline && self.quiet_until <= now {
                if !self.keep_readable_nodes() {
                    return;
                }
                let pause = self
                    .report()
                    .await
                    .map_or(RETRY_DELAY, |()| self.min_interval);
                self.quiet_until = now + pause;
                // Events that outlast `maxInt` follow each other with no time for news between.
                if self.max_interval.is_some_and(|max| now.elapsed() >= max) {
                    let gap = self.following.skip();
                    self.take_in(gap).await;
                }
                continue;
            }
            let wake = if pending {
                Some(self.quiet_until)
            } else {
                next_full
            };
            tokio::select! {
                () = tokio::time::sleep_until(wake.unwrap_or(now)), if wake.is_some() && !offline => {}
                _ = self.line.online(), if offline => {}
                news = self.following.next() => self.take_in(news).await,
            }
        }
    }

    fn ids(&self) -> Vec<DeviceId> {
        self.nodes.keys().cloned().collect()
    }

    async fn take_in(&mut self, news: News) {
        let News::Notice(notice) = news else {
            self.looked = Instant::now();
            for id in self.ids() {
                let snapshot = self.snapshot(self.view.get(&id)).await;
                self.update(&id, snapshot);
            }
            return;
        };
        let device = &notice.device;
        let known = self
            .nodes
            .get(&device.id)
            .and_then(|node| node.current.as_ref());
        let overtaken = known.is_some_and(|known| device.last_seen < known.device.last_seen);
        if !overtaken || self.looked.elapsed() > NOTICE_DELAY {
            let present = !matches!(notice.event, Event::Removed);
            let snapshot = self.snapshot(present.then(|| device.clone())).await;
            self.update(&device.id, snapshot);
        }
    }

    async fn snapshot(&self, device: Option<Arc<Device>>) -> Option<Snapshot> {
        let device = device?;
        let mut statistics = Vec::new();
        if self.selection.wants_statistics(&device) && self.selection.names_statistics(&device) {
            let (view, device) = (self.view.clone(), device.clone());
            statistics = blocking(move || view.statistics(&device)).await;
        }
        Some(Snapshot { device, statistics })
    }

    fn update(&mut self, id: &DeviceId, snapshot: Option<Snapshot>) {
        let Some(node) = self.nodes.get_mut(id) else {
            return;
        };
        node.current = snapshot;
        let changed = match (&node.baseline, &node.current) {
            (Some(before), Some(now)) => {
                let mut watched = now
                    .fields()
                    .filter(|field| self.selection.watches(&field.spec));
                before.device.online != now.device.online
                    || watched.any(|field| {
                        let name = &field.spec.name;
                        let trigger = self.triggers.get(&*legal_text(name));
                        let given = trigger
                            .and_then(|trigger| trigger.baseline)
                            .filter(|_| !node.reported);
                        fires(
                            trigger,
                            given,
                            before.fields().find(|old| old.spec.name == *name),
                            field,
                        )
                    })
            }
            (before, now) => before.is_some() != now.is_some(),
        };
        if changed {
            self.due.insert(id.clone());
        }
    }

    /// Drops those of the nodes to report that the caller may no longer read. Returns false if that leaves none.
    fn keep_readable_nodes(&mut self) -> bool {
        if self.heartbeat {
            self.due = self.nodes.keys().cloned().collect();
        }
        let (rights, had_nodes) = (self.view.rights(), !self.nodes.is_empty());
        self.due
            .retain(|id| rights.allows(Right::Read, id) || self.nodes.remove(id).is_none());
        !had_nodes || !self.nodes.is_empty()
    }

    async fn report(&mut self) -> Result<(), Broken> {
        let started = Instant::now();
        if self.heartbeat || !self.due.is_empty() {
            self.send().await?;
        }
        if self.due.len() == self.nodes.len() {
            self.last_full = started;
        }
        (self.heartbeat, self.last_event) = (false, started);
        for id in std::mem::take(&mut self.due) {
            if let Some(node) = self.nodes.get_mut(&id) {
                node.baseline.clone_from(&node.current);
                node.reported = true;
            }
        }
        Ok(())
    }

    async fn send(&mut self) -> Result<(), Broken> {
        let subject = |node: &Node| {
            (
                node.reference.clone(),
                node.current.as_ref().map(|now| now.device.clone()),
            )
        };
        let subjects: Vec<_> = self
            .due
            .iter()
            .filter_map(|id| self.nodes.get(id))
            .map(subject)
            .collect();
        let quick =
            matches!(&subjects[..], [(_, Some(device))] if !self.selection.reads_disk(device));
        // One who asks for history alone, and gives no age, gets what is new since the last event.
        let age = self
            .max_age
            .unwrap_or(self.last_event.elapsed() + CLOCK_GRAIN);
        self.selection
            .history_from(Timestamp::now().checked_sub(age).ok());
        let readout = Readout::new(
            &Topic::new(&self.id, self.family.into(), &self.line),
            &self.view,
            &self.selection,
            subjects.into_iter(),
        );
        if !quick {
            return readout.stream(&mut self.caller).await;
        }
        // The usual event is spared the trip to a blocking thread.
        for reply in readout {
            self.caller.send(reply).await?;
        }
        Ok(())
    }
}

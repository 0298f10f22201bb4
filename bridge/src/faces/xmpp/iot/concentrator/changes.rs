//! Subscriptions to the source: nodes that come, change, move and go.

use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};
use hibridge_interfaces::stanza::concentrator::{Severity, SourceEvents};
use hibridge_interfaces::stanza::{Family, NodeRef, Tag};
use jiff::{SignedDuration, Timestamp};
use minidom::Element;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;
use xmpp_parsers::jid::Jid;

use super::describe::{self, Detail};
use super::{Call, tag};
use crate::access::Right;
use crate::faces::xmpp::iot::feed::{Following, News};
use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::faces::xmpp::iot::jobs::JobKind;
use crate::faces::xmpp::iot::line::Broken;
use crate::faces::xmpp::iot::pace::Paced;
use crate::faces::xmpp::iot::refusal::Refusal;
use crate::faces::xmpp::iot::{Iot, Outcome, blocking, nodes};
use crate::hub::{Device, Event, Notice, Shift, View};

/// A longer `ttl` counts as this.
const MAX_TTL: Duration = Duration::from_secs(366 * 24 * 3600);
/// A replay after a gap starts this much before the last change seen, as changes come in batches.
const REPLAY_OVERLAP: SignedDuration = SignedDuration::from_secs(5);
const RETRY_DELAY: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Subscribers {
    /// A channel whose receiver is gone belongs to a subscription that has ended.
    terms: Mutex<HashMap<Jid, watch::Sender<Terms>>>,
}

#[derive(Clone, Copy)]
struct Terms {
    events: SourceEvents,
    detail: Detail,
    family: Family,
    ends: Instant,
    /// Set by each request that asks for a replay.
    since: Option<Timestamp>,
}

impl Subscribers {
    pub fn has(&self, caller: &Jid) -> bool {
        self.terms
            .lock()
            .get(caller)
            .is_some_and(|terms| !terms.is_closed())
    }

    /// Resolves once the caller's present subscription is over.
    pub fn ended(&self, caller: &Jid) -> impl Future<Output = ()> + use<> {
        let terms = self.terms.lock().get(caller).cloned();
        async move {
            if let Some(terms) = terms {
                terms.closed().await;
            }
        }
    }

    /// What the caller's terms leave of a change that another shard has told in full.
    pub fn pick(&self, caller: &Jid, mut event: Element) -> Option<Element> {
        let terms = *self.terms.lock().get(caller)?.borrow();
        let parts: Vec<_> = event.take_contents_as_children().collect();
        for part in parts {
            let wanted = match part.name() {
                "message" => terms.detail.messages,
                _ => terms.detail.parameters,
            };
            if wanted {
                event.append_child(part);
            }
        }
        terms
            .events
            .contains(SourceEvents::of_element(event.name())?)
            .then_some(event)
    }
}

pub fn subscribe(call: Call, iot: &Iot, request: &Inquiry) -> Outcome {
    nodes::check_source(&call.asked.source)?;
    let ttl = call
        .asked
        .ttl
        .ok_or_else(|| Refusal::bad_request("<subscribe>: the attribute ttl is missing"))?;
    let terms = Terms {
        events: call.asked.events,
        detail: call.detail(),
        family: call.family,
        ends: Instant::now() + Duration::from_secs(ttl).min(MAX_TTL),
        since: call.asked.events_since,
    };
    let mut subscribers = iot.sources.terms.lock();
    subscribers.retain(|_, terms| !terms.is_closed());
    // Another replica's request stands alone: that replica keeps the caller's terms.
    let is_own = !request.line.is_relayed();
    if let Some(known) = subscribers.get(&request.from).filter(|_| is_own) {
        let events = known.borrow().events | terms.events;
        known.send_replace(Terms { events, ..terms });
        return Ok(None);
    }
    let job = iot
        .jobs
        .admit(request, JobKind::SourceSubscription, nodes::SOURCE, 0)?;
    let (sender, receiver) = watch::channel(terms);
    if is_own {
        subscribers.insert(request.from.clone(), sender);
    }
    let subscription = Subscription {
        terms: receiver,
        following: iot.feed.follow_structure(),
        caller: Paced::by_server(&request.line),
        view: call.view,
        complete_until: Timestamp::now(),
    };
    job.spawn(subscription.run());
    Ok(None)
}

pub fn unsubscribe(call: &Call, iot: &Iot, request: &Inquiry) -> Outcome {
    nodes::check_source(&call.asked.source)?;
    let mut subscribers = iot.sources.terms.lock();
    if let Some(terms) = subscribers.get(&request.from) {
        terms.send_modify(|terms| {
            (terms.events, terms.since) = (terms.events - call.asked.events, None)
        });
        if terms.borrow().events.is_empty() {
            subscribers.remove(&request.from);
            iot.jobs
                .end(&request.from, JobKind::SourceSubscription, nodes::SOURCE);
        }
    }
    Ok(None)
}

struct Subscription {
    terms: watch::Receiver<Terms>,
    following: Following,
    caller: Paced,
    view: View,
    /// The subscriber has been sent every change up to about this time.
    complete_until: Timestamp,
}

impl Subscription {
    async fn run(mut self) {
        let mut owed_since = self.terms.borrow().since;
        loop {
            let ends = self.terms.borrow().ends;
            let sent = match owed_since.take() {
                Some(since) if Instant::now() < ends => {
                    self.complete_until = self.complete_until.min(since);
                    self.replay(since).await
                }
                _ => tokio::select! {
                    biased;
                    Ok(()) = self.terms.changed() => {
                        owed_since = self.terms.borrow().since;
                        Ok(())
                    }
                    () = tokio::time::sleep_until(ends) => return,
                    news = self.following.next() => match news {
                        News::Notice(notice) => self.tell(&notice).await,
                        News::Gap => Err(Broken),
                    },
                },
            };
            if sent.is_err() {
                tokio::time::sleep(RETRY_DELAY).await;
                self.caller.line().online().await;
                owed_since = self.complete_until.checked_sub(REPLAY_OVERLAP).ok();
            }
        }
    }

    async fn tell(&mut self, notice: &Notice) -> Result<(), Broken> {
        let device = &notice.device;
        match notice.event {
            Event::Added => self.send_node(SourceEvents::ADDED, device).await?,
            Event::Described => self.send_node(SourceEvents::UPDATED, device).await?,
            Event::Availability => return self.send_status(device).await,
            Event::Removed => return self.send_removal(&device.id, Timestamp::now()).await,
            Event::Moved(shift) => return self.send_move(&device.id, shift).await,
            Event::Readings { .. } => return Ok(()),
        }
        self.complete_until = self.complete_until.max(device.changed());
        Ok(())
    }

    /// What has changed since then, each node as it is now.
    async fn replay(&mut self, since: Timestamp) -> Result<(), Broken> {
        let (started, view) = (Timestamp::now(), self.view.clone());
        let is_news = move |device: &Arc<Device>| device.changed() >= since || !device.online;
        let devices: Vec<_> = blocking(move || view.all().filter(is_news).collect()).await;
        let mut added = HashSet::default();
        for change in self
            .view
            .turnover()
            .into_iter()
            .filter(|change| change.time >= since)
        {
            if change.removed {
                self.send_removal(&change.device, change.time).await?;
            } else {
                added.insert(change.device);
            }
        }
        for device in devices {
            if added.contains(&device.id) {
                self.send_node(SourceEvents::ADDED, &device).await?;
            } else if device.changed() >= since {
                self.send_node(SourceEvents::UPDATED, &device).await?;
            } else {
                self.send_status(&device).await?;
            }
        }
        self.complete_until = started;
        Ok(())
    }

    async fn send_node(&mut self, kind: SourceEvents, device: &Device) -> Result<(), Broken> {
        let name = if kind == SourceEvents::ADDED {
            "nodeAdded"
        } else {
            "nodeUpdated"
        };
        let view = self.view.clone();
        let event =
            |terms: Terms| describe::info(&view, device, terms.detail).tag(name, terms.family);
        self.send(kind, &device.id, device.changed(), event).await
    }

    async fn send_status(&mut self, device: &Device) -> Result<(), Broken> {
        let node = nodes::reference(&self.view, &device.id);
        let event = |terms: Terms| {
            let message = describe::messages(device).filter(|_| terms.detail.messages);
            reference("nodeStatusChanged", &node, terms.family)
                .attr("state", Severity::state_name(describe::state(device)))
                .children(message.map(|message| message.to_element(terms.family)))
        };
        self.send(
            SourceEvents::STATUS_CHANGED,
            &device.id,
            Timestamp::now(),
            event,
        )
        .await
    }

    async fn send_move(&mut self, id: &str, shift: Shift) -> Result<(), Broken> {
        let node = nodes::reference(&self.view, id);
        let (kind, name) = match shift {
            Shift::Up => (SourceEvents::MOVED_UP, "nodeMovedUp"),
            Shift::Down => (SourceEvents::MOVED_DOWN, "nodeMovedDown"),
        };
        self.send(kind, id, Timestamp::now(), |terms| {
            reference(name, &node, terms.family)
        })
        .await
    }

    async fn send_removal(&mut self, id: &str, time: Timestamp) -> Result<(), Broken> {
        let node = nodes::reference(&self.view, id);
        self.send(SourceEvents::REMOVED, id, time, |terms| {
            reference("nodeRemoved", &node, terms.family)
        })
        .await
    }

    async fn send(
        &mut self,
        kind: SourceEvents,
        id: &str,
        time: Timestamp,
        event: impl FnOnce(Terms) -> Tag,
    ) -> Result<(), Broken> {
        let terms = *self.terms.borrow();
        if !terms.events.contains(kind) || !self.view.rights().allows(Right::Read, id) {
            return Ok(());
        }
        self.caller
            .send(event(terms).attr("ts", time.to_string()).build())
            .await
    }
}

fn reference(name: &'static str, node: &NodeRef, family: Family) -> Tag {
    node.onto(tag(name, family), family)
}

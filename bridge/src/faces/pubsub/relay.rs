//! Subscribes to another node, and logs its items as events.

use std::time::Duration;

use hibridge_interfaces::stanza::Tag;
use minidom::Element;
use serde::Deserialize;
use tokio::time::Instant;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::message::{Message, MessageType};
use xmpp_parsers::ns::{PUBSUB, PUBSUB_EVENT};

use super::log_item;
use super::node::{TIMEOUT, about, entries, or_refused};
use super::seen::Seen;
use crate::config::{Interval, Parsed};
use crate::events::{Event, Level};
use crate::health;
use crate::hub::Hub;
use crate::links::backoff::Backoff;
use crate::links::xmpp::{Inbox, Kind, Link, RequestError};
use crate::monitors::Monitors;
use crate::store::StoreError;
use crate::telemetry::dropped;

const TABLE: &str = "relayed";
/// Tigase forgets its subscribers when it restarts.
const DEFAULT_RENEWAL: Duration = Duration::from_secs(60);
/// How many of the newest items are fetched after an absence.
const CATCH_UP: usize = 64;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub service: Parsed<Jid>,
    pub node: String,
    /// For payloads that state none.
    #[serde(default)]
    level: Level,
    renew: Option<Interval>,
}

impl Settings {
    fn is_sender(&self, from: &Jid) -> bool {
        // Tigase takes subscriptions at eventbus@domain, and may notify from eventbus.domain.
        let is_bus = self
            .service
            .node()
            .is_some_and(|node| node.as_str() == "eventbus");
        from.to_bare() == self.service.to_bare()
            || (is_bus && from.as_str() == format!("eventbus.{}", self.service.domain()))
    }

    /// Tigase notifies a subscriber of `*|namespace` from the node `EventName|namespace`.
    fn covers(&self, node: &str) -> bool {
        match (self.node.strip_prefix("*|"), node.split_once('|')) {
            (Some(wanted), Some((_, namespace))) => wanted == namespace,
            _ => self.node == node,
        }
    }

    fn items<'a>(&self, message: &'a Message) -> Option<&'a Element> {
        message
            .from
            .as_ref()
            .filter(|from| message.type_ != MessageType::Error && self.is_sender(from))?;
        let event = message
            .payloads
            .iter()
            .find(|payload| payload.is("event", PUBSUB_EVENT))?;
        event
            .get_child("items", PUBSUB_EVENT)
            .filter(|items| items.attr("node").is_some_and(|node| self.covers(node)))
    }
}

pub struct Relay {
    settings: Settings,
    link: Link,
    inbox: Inbox<Message>,
    monitors: Monitors,
    state: health::Link,
    instance: String,
    key: String,
    /// `None` until the first subscription, whose node's past is no news.
    seen: Option<Seen>,
}

impl Relay {
    pub fn new(
        settings: &Settings,
        link: &Link,
        hub: &Hub,
        monitors: &Monitors,
        state: health::Link,
    ) -> Result<Self, StoreError> {
        let key = format!("{} {}", *settings.service, settings.node);
        let seen = hub
            .store()
            .get(TABLE, key.as_bytes())?
            .map(|bytes| Seen::from_bytes(&bytes));
        let filter = settings.clone();
        Ok(Self {
            settings: settings.clone(),
            link: link.clone(),
            inbox: link.messages(move |message| filter.items(message).is_some()),
            monitors: monitors.clone(),
            state,
            instance: hub.instance_id().to_owned(),
            key,
            seen,
        })
    }

    pub async fn run(mut self) {
        let renewal = self
            .settings
            .renew
            .map_or(DEFAULT_RENEWAL, |interval| interval.0);
        let mut backoff = Backoff::new(Duration::from_millis(500).min(renewal), renewal);
        loop {
            let session = self.link.session_after(0).await;
            let pause = match self.subscribe().await {
                Ok(()) => {
                    self.state.up();
                    backoff.reset();
                    renewal
                }
                Err(error) => {
                    self.state.down(format!("{}: {error}", self.key));
                    backoff.next_delay()
                }
            };
            let due = Instant::now() + pause;
            loop {
                let received = tokio::select! {
                    Some(received) = self.inbox.recv() => received,
                    () = tokio::time::sleep_until(due) => break,
                    _ = self.link.session_after(session) => break,
                };
                if let Some(items) = self.settings.items(&received.stanza) {
                    let events =
                        self.fresh(items.children(), items.attr("node").unwrap_or_default());
                    self.record(events).await;
                }
            }
        }
    }

    async fn subscribe(&mut self) -> Result<(), RequestError> {
        let Settings { service, node, .. } = self.settings.clone();
        let ask = |kind, request: Tag| {
            self.link.request(
                &service,
                kind,
                Tag::new("pubsub", PUBSUB).child(request).build(),
                TIMEOUT,
            )
        };
        ask(
            Kind::Set,
            about("subscribe", PUBSUB, &node).attr("jid", self.link.jid().to_bare().as_str()),
        )
        .await?;
        // An event bus keeps no items, and a full node may not fit one stanza.
        let past = match ask(
            Kind::Get,
            about("items", PUBSUB, &node).attr("max_items", CATCH_UP.to_string()),
        )
        .await
        {
            Err(RequestError::Unreadable | RequestError::Timeout) => None,
            outcome => or_refused(outcome)?.flatten(),
        };
        let is_first = self.seen.is_none();
        let mut events = self.fresh(
            entries(past.as_ref()).filter(|item| item.attr("id").is_some()),
            &node,
        );
        events.sort_by_key(|event| event.time);
        if is_first {
            self.monitors
                .relay(Vec::new(), TABLE, self.key.clone(), self.memory())
                .await;
        } else {
            self.record(events).await;
        }
        Ok(())
    }

    fn fresh<'a>(&mut self, items: impl Iterator<Item = &'a Element>, node: &str) -> Vec<Event> {
        let seen = self.seen.get_or_insert_default();
        let mut events = Vec::new();
        for item in items.filter(|item| item.name() == "item") {
            let Some(payload) = item.children().next() else {
                dropped("relay", "no_payload");
                continue;
            };
            if item.attr("id").is_some_and(|id| !seen.is_news(id, payload)) {
                continue;
            }
            let event = log_item::read(payload, node, self.settings.level);
            if log_item::has_passed(&event, &self.instance) {
                dropped("relay", "loop");
            } else {
                events.push(Event {
                    source: Some(self.settings.service.to_string()),
                    ..event
                });
            }
        }
        events
    }

    async fn record(&self, events: Vec<Event>) {
        if !events.is_empty() {
            self.monitors
                .relay(events, TABLE, self.key.clone(), self.memory())
                .await;
        }
    }

    fn memory(&self) -> Vec<u8> {
        self.seen.as_ref().map(Seen::to_bytes).unwrap_or_default()
    }
}

//! Brings the subscriptions that the broker holds in line with the wanted ones.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use foldhash::HashMap;
use hibridge_mappings::topic::filter_matches;

use super::Inbox;
use super::filters::Subscription;
use super::sender::LAST_PUBLICATION_ID;
use super::socket::Socket;
use super::wire::{Outgoing, WireError};

/// Requests that await the broker's answer. Each names one filter, as some brokers take few.
const MAX_IN_FLIGHT: usize = 64;

/// The filters that the broker's session may hold. MQTT has no way to ask, so they are stored.
#[derive(Debug, Default)]
pub struct Held {
    filters: BTreeSet<String>,
    changed: bool,
}

impl Held {
    const KEY: &str = "subscriptions";

    pub fn load(inbox: &impl Inbox) -> Self {
        let stored = inbox.recall(Self::KEY).unwrap_or_default();
        Self {
            filters: serde_json::from_slice(&stored).unwrap_or_default(),
            changed: false,
        }
    }

    pub fn clear(&mut self) {
        *self = Self {
            filters: BTreeSet::new(),
            changed: true,
        };
    }

    /// Returns whether there was anything to store.
    pub fn save(&mut self, inbox: &mut impl Inbox) -> bool {
        if self.changed {
            inbox.remember(
                Self::KEY,
                serde_json::json!(self.filters).to_string().into(),
            );
        }
        std::mem::take(&mut self.changed)
    }
}

enum Step {
    Subscribe(Subscription),
    Unsubscribe(String),
}

#[derive(Default)]
pub struct Subscriber {
    plan: Vec<Subscription>,
    steps: VecDeque<Step>,
    in_flight: HashMap<u16, Step>,
    last_id: u16,
    /// Filters that the broker turned down, and why.
    refused: BTreeMap<String, String>,
    /// Filters that are gone from the broker, and can go from [`Held`].
    dropped: Vec<String>,
}

impl Subscriber {
    /// Takes a sorted plan. What is new comes before what goes, so no message falls between.
    pub fn want(&mut self, plan: Vec<Subscription>, held: &mut Held) {
        let old = std::mem::replace(&mut self.plan, plan);
        for new in self.plan.iter().filter(|it| old.binary_search(it).is_err()) {
            held.changed |= held.filters.insert(new.filter.clone());
            self.steps.push_back(Step::Subscribe(new.clone()));
        }
        let stale = held.filters.iter().filter(|it| !plans(&self.plan, it));
        self.steps.extend(stale.cloned().map(Step::Unsubscribe));
    }

    pub fn send(&mut self, socket: &mut Socket) -> Result<(), WireError> {
        while self.in_flight.len() < MAX_IN_FLIGHT
            && let Some(step) = self.steps.pop_front()
        {
            self.last_id = self.last_id.wrapping_add(1).max(LAST_PUBLICATION_ID + 1);
            socket.send(match &step {
                Step::Subscribe(subscription) => Outgoing::Subscribe(subscription, self.last_id),
                Step::Unsubscribe(filter) => Outgoing::Unsubscribe(filter, self.last_id),
            })?;
            self.in_flight.insert(self.last_id, step);
        }
        Ok(())
    }

    pub fn answered(&mut self, id: u16, refusal: Option<String>, held: &mut Held) {
        match (self.in_flight.remove(&id), refusal) {
            (Some(Step::Subscribe(wanted)), Some(why)) => {
                _ = self.refused.insert(wanted.filter, why)
            }
            (Some(Step::Subscribe(wanted)), None) => _ = self.refused.remove(&wanted.filter),
            (Some(Step::Unsubscribe(filter)), _) => {
                self.refused.remove(&filter);
                self.dropped.push(filter);
            }
            (None, _) => {}
        }
        if self.is_settled() {
            for filter in self.dropped.drain(..).filter(|it| !plans(&self.plan, it)) {
                held.changed |= held.filters.remove(&filter);
            }
        }
    }

    fn is_settled(&self) -> bool {
        self.steps.is_empty() && self.in_flight.is_empty()
    }

    /// How it went, once every request has its answer.
    pub fn outcome(&self) -> Option<Result<(), String>> {
        self.is_settled().then(|| {
            self.refused.first_key_value().map_or(Ok(()), |(filter, why)| {
                Err(format!(
                    "the broker refused the subscription to {filter:?} ({why}): allow it there, \
                     or list the allowed filters under `subscribe`"
                ))
            })
        })
    }

    pub fn receives(&self, topic: &str) -> bool {
        self.plan.iter().any(|it| filter_matches(&it.filter, topic))
    }
}

fn plans(plan: &[Subscription], filter: &str) -> bool {
    let found = plan.binary_search_by(|it| it.filter.as_str().cmp(filter));
    found.is_ok()
}

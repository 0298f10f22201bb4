//! Subscriptions, queries and sniffers whose work is done by other replicas.

use std::time::Duration;

use futures_util::future::join_all;
use hibridge_interfaces::stanza::concentrator::{Request, SourceEvents};
use hibridge_interfaces::stanza::events::Subscribe;
use hibridge_interfaces::stanza::{Family, NodeRef, sensor};
use jiff::{SignedDuration, Timestamp};
use minidom::Element;
use xmpp_parsers::stanza_error::DefinedCondition;

use super::Partitions;
use super::peers::{Messages, Peer};
use super::wire::Envelope;
use crate::access::Right;
use crate::cluster::Name;
use crate::faces::xmpp::iot::concentrator::{query_aborted, sniffer_expired};
use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::faces::xmpp::iot::jobs::{JobKind, check_id};
use crate::faces::xmpp::iot::line::{Broken, Line};
use crate::faces::xmpp::iot::pace::Paced;
use crate::faces::xmpp::iot::readout::Topic;
use crate::faces::xmpp::iot::{Outcome, nodes};

const RESUME_DELAY: Duration = Duration::from_secs(1);
/// Longer than it takes to notice that a replica has stopped answering.
const REPLAY_OVERLAP: SignedDuration = SignedDuration::from_secs(10);
/// The id of the job that brings a source subscription the other shards' changes.
const OTHER_SHARDS: &str = "partitions";

impl Partitions {
    pub(super) async fn subscribe(&self, inquiry: &Inquiry, family: Family) -> Outcome {
        inquiry.require(Right::Read)?;
        let asked = Subscribe::parse(&inquiry.payload)?;
        check_id(&asked.id)?;
        nodes::check_count(&asked.nodes)?;
        let shares = self.split(&asked.nodes);
        if shares
            .iter()
            .all(|(shard, _)| *shard == self.shards().own())
        {
            return self.here(inquiry).await;
        }
        let envelope = |nodes: &[NodeRef], resumed| {
            let mut part = asked.clone();
            part.nodes = nodes.into();
            part.immediately |= resumed;
            Envelope {
                resumed,
                ..Envelope::new(inquiry, part.to_element(family))
            }
        };
        let first: Vec<_> = shares
            .iter()
            .map(|(shard, nodes)| (*shard, envelope(nodes, false)))
            .collect();
        let opened = self.0.open_all(Peer::Lasting, first).await;
        let topic = Topic::new(&asked.id, family.into(), &inquiry.line);
        let mut relays = Vec::new();
        for ((shard, nodes), opened) in shares.into_iter().zip(opened) {
            let (again, topic) = (envelope(&nodes, true), topic.clone());
            let text = format!("Partition {shard} has stopped answering.");
            relays.push(
                self.keep_up(shard, &inquiry.line, opened?.1, Some, move || {
                    (topic.errors(&nodes, &text), again.clone())
                }),
            );
        }
        let job =
            self.0
                .iot
                .jobs
                .admit(inquiry, JobKind::Subscription, &asked.id, asked.nodes.len())?;
        job.spawn(async move { _ = join_all(relays).await });
        Ok(Some(sensor::accepted(&asked.id, false, family)))
    }

    /// The others send every change in full, and the terms that this replica keeps pick from them.
    pub(super) async fn subscribe_to_source(
        &self,
        inquiry: &Inquiry,
        mut asked: Request,
        family: Family,
    ) -> Outcome {
        let iot = self.0.iot.clone();
        let is_renewal = iot.sources.has(&inquiry.from)
            && iot
                .jobs
                .has(&inquiry.from, JobKind::SourceSubscription, OTHER_SHARDS);
        if is_renewal && asked.events_since.is_none() {
            return self.here(inquiry).await;
        }
        (asked.events, asked.ttl) = (SourceEvents::all(), Some(u64::MAX));
        (asked.parameters, asked.messages) = (true, true);
        let envelope = Envelope::new(inquiry, asked.to_element(family));
        let first: Vec<_> = self
            .shards()
            .others()
            .map(|shard| (shard, envelope.clone()))
            .collect();
        let opened = self.0.open_all(Peer::Lasting, first).await;
        let mut relays = Vec::new();
        for (shard, opened) in self.shards().others().zip(opened) {
            let (iot, caller) = (iot.clone(), inquiry.from.clone());
            let (mut asked, envelope) = (asked.clone(), envelope.clone());
            let pick = move |event| iot.sources.pick(&caller, event);
            relays.push(
                self.keep_up(shard, &inquiry.line, opened?.1, pick, move || {
                    asked.events_since = Timestamp::now().checked_sub(REPLAY_OVERLAP).ok();
                    (
                        Vec::new(),
                        Envelope {
                            payload: asked.to_element(family),
                            ..envelope.clone()
                        },
                    )
                }),
            );
        }
        let job = iot
            .jobs
            .admit(inquiry, JobKind::SourceSubscription, OTHER_SHARDS, 0)?;
        let answer = self.here(inquiry).await?;
        let ended = iot.sources.ended(&inquiry.from);
        job.spawn(async move {
            tokio::select! {
                () = ended => {}
                _ = join_all(relays) => {}
            }
        });
        Ok(answer)
    }

    /// Relays what `pick` lets through. When the stream breaks, `on_break` gives the messages that
    /// say so and the request that takes it up again, on whichever of the shard's replicas answers.
    fn keep_up<P, B>(
        &self,
        shard: &Name,
        line: &Line,
        mut messages: Messages,
        pick: P,
        mut on_break: B,
    ) -> impl Future<Output = ()> + Send + use<P, B>
    where
        P: Fn(Element) -> Option<Element> + Send + Sync,
        B: FnMut() -> (Vec<Element>, Envelope) + Send,
    {
        let (peers, shard, line) = (self.0.clone(), shard.clone(), line.clone());
        async move {
            loop {
                let Err(fault) = pump(messages, Paced::by_server(&line), &pick).await else {
                    return;
                };
                let (notices, again) = on_break();
                for notice in notices.into_iter().filter(|_| fault == Fault::Shard) {
                    _ = line.send(notice).await;
                }
                messages = loop {
                    tokio::time::sleep(RESUME_DELAY).await;
                    line.online().await;
                    match peers.open(&shard, Peer::Lasting, again.clone()).await {
                        Ok((_, messages)) => break messages,
                        Err(refusal) if refusal.condition == DefinedCondition::Forbidden => return,
                        Err(_) => {}
                    }
                };
            }
        }
    }

    pub(super) async fn query(&self, inquiry: &Inquiry, asked: Request, family: Family) -> Outcome {
        let shard = self.sole_shard(&asked.nodes)?;
        if self.0.is_here(shard, Peer::Any) {
            return self.here(inquiry).await;
        }
        let (answer, messages) = self.pass_on(inquiry, shard, Peer::Any).await?;
        let job =
            self.0
                .iot
                .jobs
                .admit(inquiry, JobKind::Query, &asked.query_id, asked.nodes.len())?;
        let aborted = asked
            .nodes
            .first()
            .map(|node| query_aborted(node, &asked.query_id, family));
        job.spawn(pump_or_else(messages, Paced::new(&inquiry.line), aborted));
        Ok(answer)
    }

    /// Only the holder of a shard's lease sees its traffic.
    pub(super) async fn sniff(
        &self,
        inquiry: &Inquiry,
        asked: &Request,
        family: Family,
    ) -> Outcome {
        let shard = self.sole_shard(&asked.nodes)?;
        if self.0.is_here(shard, Peer::Holder) {
            return self.here(inquiry).await;
        }
        inquiry.require(Right::Admin)?;
        let (answer, messages) = self.pass_on(inquiry, shard, Peer::Holder).await?;
        let id = answer
            .as_ref()
            .and_then(|sniffer| sniffer.attr("snifferId"))
            .unwrap_or_default();
        let job = self.0.iot.jobs.admit(inquiry, JobKind::Sniffer, id, 1)?;
        job.spawn(pump_or_else(
            messages,
            Paced::by_server(&inquiry.line),
            Some(sniffer_expired(id, family)),
        ));
        Ok(answer)
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Shard,
    Link,
}

async fn pump(
    mut messages: Messages,
    mut caller: Paced,
    pick: &(impl Fn(Element) -> Option<Element> + Sync),
) -> Result<(), Fault> {
    while let Some(message) = messages.next().await.map_err(|Broken| Fault::Shard)? {
        if let Some(message) = pick(message) {
            caller.send(message).await.map_err(|Broken| Fault::Link)?;
        }
    }
    Ok(())
}

async fn pump_or_else(messages: Messages, caller: Paced, last_word: Option<Element>) {
    let line = caller.line().clone();
    if let (Err(_), Some(last_word)) = (pump(messages, caller, &Some).await, last_word) {
        line.send_when_online(last_word).await;
    }
}

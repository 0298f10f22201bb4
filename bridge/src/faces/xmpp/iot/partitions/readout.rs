//! A readout of nodes in several shards: their fragments as they come, and one end.

use futures_util::StreamExt;
use futures_util::stream::{self, BoxStream};
use hibridge_interfaces::stanza::sensor::{self, Fragments, Request};
use hibridge_interfaces::stanza::{Dialect, NodeRef, Size};
use minidom::Element;
use minidom::rxml::Namespace;

use super::Partitions;
use super::peers::{Messages, Opened, Peer};
use super::wire::Envelope;
use crate::access::Right;
use crate::cluster::Name;
use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::faces::xmpp::iot::jobs::{JobKind, check_id};
use crate::faces::xmpp::iot::line::Broken;
use crate::faces::xmpp::iot::pace::Paced;
use crate::faces::xmpp::iot::readout::{Topic, scheduled_time, sleep_until};
use crate::faces::xmpp::iot::{Outcome, nodes};

/// XEP-0323's failures wait for the end of the values, up to this many messages.
const MAX_HELD_FAILURES: usize = 16;

/// One shard's share of the readout.
#[derive(Clone)]
struct Part {
    shard: Name,
    nodes: Vec<NodeRef>,
    envelope: Envelope,
}

impl Partitions {
    pub(super) async fn readout(&self, inquiry: &Inquiry, dialect: Dialect) -> Outcome {
        inquiry.require(Right::Read)?;
        let mut asked = Request::parse(&inquiry.payload)?;
        check_id(&asked.id)?;
        nodes::check_count(&asked.nodes)?;
        let shares = match (&asked.nodes[..], dialect) {
            ([], Dialect::Xsf) => self
                .shards()
                .names()
                .map(|shard| (shard, Vec::new()))
                .collect(),
            (named, _) => self.split(named),
        };
        if shares
            .iter()
            .all(|(shard, _)| *shard == self.shards().own())
        {
            return self.here(inquiry).await;
        }
        let (topic, named) = (
            Topic::new(&asked.id, dialect, &inquiry.line),
            asked.nodes.len(),
        );
        let when = scheduled_time(asked.when.take())?;
        let part = |(shard, nodes): (&Name, Vec<NodeRef>)| {
            asked.nodes.clone_from(&nodes);
            let envelope = Envelope::new(inquiry, asked.to_element(dialect));
            Part {
                shard: shard.clone(),
                nodes,
                envelope,
            }
        };
        let parts: Vec<_> = shares.into_iter().map(part).collect();
        let (partitions, mut caller) = (self.clone(), Paced::new(&inquiry.line));

        if let Some(when) = when {
            let job = self
                .0
                .iot
                .jobs
                .admit(inquiry, JobKind::Readout, &topic.id, named)?;
            let accepted = sensor::accepted(&topic.id, true, dialect);
            job.spawn(async move {
                sleep_until(when).await;
                caller
                    .line()
                    .send_when_online(sensor::started(&topic.id, dialect))
                    .await;
                let opened = partitions.open_parts(&parts).await;
                relay(&topic, parts, opened, &mut caller).await;
            });
            return Ok(Some(accepted));
        }

        let mut opened = self.open_parts(&parts).await;
        if opened.iter().all(Result::is_err) {
            return opened.swap_remove(0).map(|_| None);
        }
        if let Some(whole) = in_one_reply(&topic, &opened) {
            return Ok(Some(whole));
        }
        let job = self
            .0
            .iot
            .jobs
            .admit(inquiry, JobKind::Readout, &topic.id, named)?;
        let acknowledgement = topic.acknowledgement();
        job.spawn(async move { relay(&topic, parts, opened, &mut caller).await });
        Ok(Some(acknowledgement))
    }

    async fn open_parts(&self, parts: &[Part]) -> Vec<Opened> {
        let parts: Vec<_> = parts
            .iter()
            .map(|part| (&part.shard, part.envelope.clone()))
            .collect();
        self.0.open_all(Peer::Any, parts).await
    }
}

fn is_data(payload: &Element) -> bool {
    matches!(payload.name(), "resp" | "fields" | "failure")
}

/// If each shard has answered in full, and all of it fits.
fn in_one_reply(topic: &Topic, opened: &[Opened]) -> Option<Element> {
    let mut whole = nothing_more(topic)?;
    for opened in opened {
        let reply = opened
            .as_ref()
            .ok()?
            .0
            .as_ref()
            .filter(|reply| is_data(reply))?;
        for node in reply.children() {
            whole.append_child(node.clone());
        }
    }
    Size::of(&whole).fits(topic.limit).then_some(whole)
}

/// An empty last reply.
fn nothing_more(topic: &Topic) -> Option<Element> {
    Fragments::new(&topic.id, topic.dialect, topic.limit)
        .finish()
        .pop()
}

async fn relay(topic: &Topic, parts: Vec<Part>, opened: Vec<Opened>, caller: &mut Paced) {
    let first = parts
        .iter()
        .find_map(|part| part.nodes.first())
        .cloned()
        .unwrap_or_default();
    let streams: Vec<_> = parts
        .into_iter()
        .zip(opened)
        .map(|(part, opened)| replies(topic, part, opened))
        .collect();
    let mut replies = stream::select_all(streams);
    let whole = async {
        let mut failures = Vec::new();
        while let Some(reply) = replies.next().await {
            if reply.name() == "failure" && failures.len() < MAX_HELD_FAILURES {
                failures.push(reply);
            } else {
                caller.send(marked(reply, false)).await?;
            }
        }
        let last = match topic.dialect {
            Dialect::Neuro(_) => Some(sensor::done(&topic.id, topic.dialect)),
            // slixmpp ignores `<done/>`.
            Dialect::Xsf => failures
                .pop()
                .map(|failure| marked(failure, true))
                .or_else(|| nothing_more(topic)),
        };
        for reply in failures
            .into_iter()
            .map(|failure| marked(failure, false))
            .chain(last)
        {
            caller.send(reply).await?;
        }
        Ok::<(), Broken>(())
    };
    if whole.await.is_err() {
        topic.give_up(&first, caller.line()).await;
    }
}

/// A shard's replies. If it fails, an error for each of its nodes stands in for the rest.
fn replies(topic: &Topic, part: Part, opened: Opened) -> BoxStream<'static, Element> {
    let (first, messages) = match opened {
        Ok(opened) => opened,
        Err(refusal) => return stream::iter(topic.errors(&part.nodes, &refusal.text)).boxed(),
    };
    if let Some(whole) = first.filter(is_data) {
        return stream::iter([whole]).boxed();
    }
    let topic = topic.clone();
    let next = |state: Option<(Messages, Topic, Part)>| async move {
        let (mut messages, topic, part) = state?;
        match messages.next().await {
            Ok(reply) => Some((vec![reply?], Some((messages, topic, part)))),
            Err(Broken) => {
                let text = format!(
                    "Partition {} stopped answering, so this readout is incomplete.",
                    part.shard
                );
                Some((topic.errors(&part.nodes, &text), None))
            }
        }
    };
    stream::unfold(Some((messages, topic, part)), next)
        .flat_map(stream::iter)
        .boxed()
}

fn marked(mut reply: Element, last: bool) -> Element {
    let (name, value) = if reply.name() == "resp" {
        ("more", !last)
    } else {
        ("done", last)
    };
    if let Ok(name) = name.try_into() {
        reply.set_attr(Namespace::NONE, name, value.to_string());
    }
    reply
}

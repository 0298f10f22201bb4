//! In a cluster, takes each request to the replicas that can answer it. Shards are the
//! concentrator's partitions.
//!
//! The replica that a caller asked keeps its jobs, with their limits and their ends. The replicas
//! that do the work send it messages for as long as it takes them.

mod lists;
mod peers;
mod readout;
mod relay;
mod wire;

use std::sync::Arc;

use hibridge_interfaces::stanza::concentrator::{self, Operation};
use hibridge_interfaces::stanza::{
    Dialect, Family, NodeRef, Protocol, control, interfaces, original_text,
};
use xmpp_parsers::stanza_error::DefinedCondition;

use self::peers::{Opened, Peer, Peers};
use self::wire::Envelope;
use super::concentrator::NEW_NODE_ID;
use super::inquiry::Inquiry;
use super::refusal::Refusal;
use super::{Iot, Outcome};
use crate::cluster::{Cluster, Name, Shards};
use crate::tasks::Tasks;

#[derive(Clone)]
pub struct Partitions(Peers);

impl Partitions {
    pub fn start(cluster: &Cluster, iot: &Arc<Iot>, tasks: &Tasks) -> Self {
        let peers = Peers {
            cluster: cluster.clone(),
            iot: iot.clone(),
        };
        peers.serve(tasks);
        Self(peers)
    }

    pub async fn serve(&self, inquiry: &Inquiry) -> Outcome {
        let payload = &inquiry.payload;
        let Some((dialect, protocol)) = Dialect::of(&payload.ns()) else {
            return self.here(inquiry).await;
        };
        if !self.shards().is_split() && payload.name() != Operation::RegisterSniffer.name() {
            return self.here(inquiry).await;
        }
        // What cannot be read names no node, and is refused here like anywhere else.
        let named = match (protocol, payload.name(), dialect) {
            (Protocol::SensorData, "req", _) => return self.readout(inquiry, dialect).await,
            (Protocol::Events, "subscribe", Dialect::Neuro(family)) => {
                return self.subscribe(inquiry, family).await;
            }
            (Protocol::Concentrator, _, Dialect::Neuro(family)) => {
                match concentrator::Request::parse(payload) {
                    Ok(asked) => return self.concentrator(inquiry, asked, family).await,
                    Err(_) => None,
                }
            }
            (Protocol::Control, "set", _) => control::Set::parse(payload).ok().map(|set| set.nodes),
            (Protocol::Control, "getForm", _) => control::parse_get_form(payload).ok(),
            (Protocol::Interfaces, ..) => {
                interfaces::parse_request(payload).ok().map(Vec::from_iter)
            }
            _ => None,
        };
        self.forward(inquiry, &named.unwrap_or_default()).await
    }

    async fn concentrator(
        &self,
        inquiry: &Inquiry,
        asked: concentrator::Request,
        family: Family,
    ) -> Outcome {
        use Operation::*;

        match asked.operation {
            GetAllDataSources | GetRootDataSources => self.sources(inquiry).await,
            ContainsNodes | GetNodes => self.each_node(inquiry, asked, family).await,
            GetAllNodes => self.all_nodes(inquiry, &asked, family).await,
            GetRootNodes => self.roots(inquiry, asked, family).await,
            Subscribe => self.subscribe_to_source(inquiry, asked, family).await,
            ExecuteNodeQuery | ExecuteCommonNodeQuery => self.query(inquiry, asked, family).await,
            RegisterSniffer => self.sniff(inquiry, &asked, family).await,
            AbortNodeQuery | AbortCommonNodeQuery | UnregisterSniffer => self.here(inquiry).await,
            CreateNewNode => {
                let id = asked
                    .form
                    .iter()
                    .flatten()
                    .find(|(name, _)| name == NEW_NODE_ID);
                let parent = asked
                    .nodes
                    .iter()
                    .filter(|parent| !parent.id.is_empty())
                    .cloned();
                let named: Vec<_> = parent
                    .chain(id.map(|(_, id)| NodeRef::new(id, "")))
                    .collect();
                self.forward(inquiry, &named).await
            }
            _ => self.forward(inquiry, &asked.nodes).await,
        }
    }

    fn shards(&self) -> &Shards {
        &self.0.cluster.settings().shards
    }

    /// A partition that does not exist is left to this replica to refuse.
    fn shard_of(&self, node: &NodeRef) -> &Name {
        let shards = self.shards();
        match node.partition.split('/').next() {
            None | Some("") => shards.of(&original_text(&node.id)),
            Some(named) => shards
                .names()
                .find(|name| name.as_str() == named)
                .unwrap_or(shards.own()),
        }
    }

    /// The nodes by shard, each shard's in their order.
    fn split(&self, nodes: &[NodeRef]) -> Vec<(&Name, Vec<NodeRef>)> {
        let mut parts: Vec<(&Name, Vec<NodeRef>)> = Vec::new();
        for node in nodes {
            let shard = self.shard_of(node);
            match parts.iter_mut().find(|(known, _)| *known == shard) {
                Some((_, part)) => part.push(node.clone()),
                None => parts.push((shard, vec![node.clone()])),
            }
        }
        parts
    }

    /// For what is checked as a whole before any of it is done, which only one shard can promise.
    fn sole_shard(&self, nodes: &[NodeRef]) -> Result<&Name, Refusal> {
        match &self.split(nodes)[..] {
            [] => Ok(self.shards().own()),
            [(shard, _)] => Ok(shard),
            [(one, these), (other, those), ..] => Err(Refusal::new(
                DefinedCondition::NotAllowed,
                format!(
                    "the nodes of this request must be in one partition, but {:?} belongs to {one} and {:?} to {other}",
                    these[0].id, those[0].id
                ),
            )),
        }
    }

    async fn here(&self, inquiry: &Inquiry) -> Outcome {
        self.0.iot.serve(inquiry).await
    }

    async fn pass_on(&self, inquiry: &Inquiry, shard: &Name, peer: Peer) -> Opened {
        self.0
            .open(shard, peer, Envelope::new(inquiry, inquiry.payload.clone()))
            .await
    }

    /// For a request that one answer ends.
    async fn forward(&self, inquiry: &Inquiry, nodes: &[NodeRef]) -> Outcome {
        match self.sole_shard(nodes)? {
            own if own == self.shards().own() => self.here(inquiry).await,
            other => Ok(self.pass_on(inquiry, other, Peer::Any).await?.0),
        }
    }
}

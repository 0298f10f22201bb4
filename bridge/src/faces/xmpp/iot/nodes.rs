//! Devices as the nodes of one source.

use std::sync::Arc;

use hibridge_interfaces::stanza::{NodeRef, legal_name};

use super::refusal::Refusal;
use crate::faces::xmpp::device_id;
use crate::hub::{Device, DeviceId, View};

pub const SOURCE: &str = "MeteringTopology";
const MAX_NODES_PER_REQUEST: usize = 10_000;

pub fn reference(view: &View, id: &str) -> NodeRef {
    NodeRef {
        partition: view.partition().into(),
        ..NodeRef::new(legal_name(id), SOURCE)
    }
}

/// A source that was left out is ours.
pub fn check_source(source: &str) -> Result<(), Refusal> {
    match source {
        "" | SOURCE => Ok(()),
        other => Err(Refusal::not_found("source", other)),
    }
}

pub fn check_count(nodes: &[NodeRef]) -> Result<(), Refusal> {
    if nodes.len() > MAX_NODES_PER_REQUEST {
        let text = format!("one request can name {MAX_NODES_PER_REQUEST} nodes at most");
        return Err(Refusal::bad_request(text));
    }
    Ok(())
}

/// The id that a reference stands for, whether or not such a device exists.
pub fn id(view: &View, node: &NodeRef) -> Result<DeviceId, Refusal> {
    check_source(&node.source)?;
    if !node.partition.is_empty() && node.partition != view.partition() {
        let place = format!("node {:?} in the partition", node.id);
        return Err(Refusal::not_found(&place, &node.partition));
    }
    Ok(device_id(view, &node.id))
}

pub fn readable(view: &View, node: &NodeRef) -> Result<Arc<Device>, Refusal> {
    view.get(&id(view, node)?)
        .ok_or_else(|| Refusal::not_found("node", &node.id))
}

pub fn controllable(view: &View, node: &NodeRef) -> Result<Arc<Device>, Refusal> {
    Ok(view.controllable(&id(view, node)?)?)
}

pub fn administered(view: &View, node: &NodeRef) -> Result<Arc<Device>, Refusal> {
    Ok(view.administer(&id(view, node)?)?)
}

/// Looks up every node of a request that needs at least one.
pub fn each<T>(
    view: &View,
    nodes: &[NodeRef],
    find: impl Fn(&View, &NodeRef) -> Result<T, Refusal>,
) -> Result<Vec<T>, Refusal> {
    check_count(nodes)?;
    if nodes.is_empty() {
        return Err(Refusal::bad_request(
            "this is a concentrator: name at least one node",
        ));
    }
    nodes.iter().map(|node| find(view, node)).collect()
}

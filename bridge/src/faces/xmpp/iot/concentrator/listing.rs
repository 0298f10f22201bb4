//! Lists of nodes, which the protocol puts in one stanza however long they are.
//!
//! A list that does not fit is never cut short in silence. The caller can ask for it by the page,
//! and siblings are folded into ranges that any client can open like other nodes.

use std::sync::Arc;

use hibridge_interfaces::stanza::concentrator::NodeInfo;
use hibridge_interfaces::stanza::{Family, NodeRef, Size, Tag};
use minidom::Element;
use xmpp_parsers::stanza_error::DefinedCondition;

use super::{Call, describe, tag};
use crate::faces::xmpp::device_id;
use crate::faces::xmpp::iot::refusal::Refusal;
use crate::faces::xmpp::iot::{Outcome, nodes};
use crate::hub::{Device, DeviceId};

/// A range holds a power of this many nodes.
const RANGE_FANOUT: usize = 30;

/// Some of a node's children, or of the roots, by their positions.
pub struct Range {
    /// Empty for the roots.
    parent: String,
    start: usize,
    end: usize,
}

impl Range {
    pub fn named(node: &NodeRef, partition: &str) -> Option<Self> {
        let (bounds, parent) = node
            .id
            .split_once('/')
            .filter(|_| node.partition == ranges_of(partition))?;
        let (start, end) = bounds.split_once('-')?;
        Some(Self {
            parent: parent.into(),
            start: start.parse().ok()?,
            end: end.parse().ok()?,
        })
    }

    pub fn describe(&self, partition: &str, label: &str, family: Family) -> Tag {
        let mut info = NodeInfo::default();
        info.node = NodeRef::new(
            format!("{}-{}/{}", self.start, self.end, self.parent),
            nodes::SOURCE,
        );
        info.node.partition = ranges_of(partition);
        info.node_type = "hibridge.Range".into();
        info.display_name = label.into();
        info.has_children = true;
        info.tag("nodeInfo", family)
    }
}

/// Ranges are in a partition apart from their devices, so that no id can be mistaken for one.
fn ranges_of(partition: &str) -> String {
    format!("{partition}/ranges")
}

/// One node that stands for all the roots of a partition.
pub fn all_roots(partition: &str, family: Family) -> Element {
    whole("").describe(partition, partition, family).build()
}

pub fn all(call: &Call) -> Outcome {
    nodes::check_source(&call.asked.source)?;
    let types = &call.asked.derived_from;
    let derives = |device: &Arc<Device>| {
        let interfaces = device.interfaces().iter().map(|id| &**id);
        let mut own = interfaces.chain([describe::node_type(device), describe::NODE]);
        types.is_empty() || own.any(|own| types.iter().any(|wanted| wanted.trim() == own))
    };
    let after = cursor(call);
    let devices = call.view.after(after.as_deref()).filter(derives);
    list(call, devices).map(Some).ok_or_else(too_many_nodes)
}

pub fn too_many_nodes() -> Refusal {
    Refusal::new(
        DefinedCondition::ResourceConstraint,
        "the nodes do not fit one stanza: walk down from getRootNodes, or ask for pages by adding \
             <set xmlns='http://jabber.org/protocol/rsm'><after>the last id</after></set> until one is empty",
    )
}

pub fn roots(call: &Call) -> Outcome {
    nodes::check_source(&call.asked.source)?;
    siblings(call, whole(""))
}

pub fn children(call: &Call) -> Outcome {
    let node = call.node()?;
    match Range::named(node, call.view.partition()) {
        Some(range) => siblings(call, range),
        None => siblings(call, whole(&nodes::readable(&call.view, node)?.id)),
    }
}

fn whole(parent: &str) -> Range {
    Range {
        parent: parent.into(),
        start: 0,
        end: usize::MAX,
    }
}

/// The device after which the page begins.
fn cursor(call: &Call) -> Option<DeviceId> {
    let after = call.asked.page.as_ref()?.after.as_ref()?;
    Some(device_id(&call.view, after))
}

fn siblings(call: &Call, range: Range) -> Outcome {
    let parent = (!range.parent.is_empty()).then(|| device_id(&call.view, &range.parent));
    let all = call.view.children(parent.as_deref());
    let mut members = all
        .get(range.start..range.end.min(all.len()))
        .unwrap_or_default();
    if let Some(after) = cursor(call) {
        let last = members.iter().position(|device| device.id == after);
        members = &members[last.ok_or_else(|| Refusal::not_found("node", &after))? + 1..];
    }
    if let Some(list) = list(call, members.iter().cloned()) {
        return Ok(Some(list));
    }
    let mut span = 1;
    while span * RANGE_FANOUT < members.len() {
        span *= RANGE_FANOUT;
    }
    let ranges = members.chunks(span).enumerate().map(|(index, chunk)| {
        let start = range.start + index * span;
        let part = Range {
            parent: range.parent.clone(),
            start,
            end: start + chunk.len(),
        };
        part.describe(
            call.view.partition(),
            &format!("{} … {}", chunk[0].id, chunk[chunk.len() - 1].id),
            call.family,
        )
    });
    Ok(Some(call.tag("nodeInfos").children(ranges).build()))
}

/// All the devices, or `None` if they do not fit. If a page was asked for, as many as fit.
fn list(call: &Call, devices: impl Iterator<Item = Arc<Device>>) -> Option<Element> {
    let page = call.asked.page.as_ref();
    let infos = devices
        .take(page.and_then(|page| page.max).unwrap_or(usize::MAX))
        .map(|device| call.describe(&device).build());
    let (list, whole) = node_list(infos, call.family, call.limit);
    // An empty page would say that the list is over.
    (whole || (page.is_some() && list.children().next().is_some())).then_some(list)
}

/// A list of as many descriptions as fit, and whether that is all.
pub fn node_list(
    infos: impl IntoIterator<Item = Element>,
    family: Family,
    limit: Size,
) -> (Element, bool) {
    let mut list = tag("nodeInfos", family).build();
    let mut size = Size::of(&list);
    size.bytes += "</nodeInfos>".len();
    for info in infos {
        size += Size::of_child(&info);
        if !size.fits(limit) {
            return (list, false);
        }
        list.append_child(info);
    }
    (list, true)
}

//! Questions about the source, and about nodes that the caller names.

use std::sync::Arc;

use hibridge_interfaces::stanza::concentrator::{DataSource, strings};
use hibridge_interfaces::stanza::{NodeRef, Tag};

use super::Call;
use super::describe::{self, Detail};
use super::listing::Range;
use crate::faces::xmpp::iot::refusal::Refusal;
use crate::faces::xmpp::iot::{Outcome, nodes};
use crate::hub::Device;

impl Call {
    pub(super) fn detail(&self) -> Detail {
        Detail {
            parameters: self.asked.parameters,
            messages: self.asked.messages,
        }
    }

    pub(super) fn describe(&self, device: &Device) -> Tag {
        describe::info(&self.view, device, self.detail()).tag("nodeInfo", self.family)
    }

    fn describe_named(&self, node: &NodeRef) -> Result<Tag, Refusal> {
        match Range::named(node, self.view.partition()) {
            Some(range) => Ok(range.describe(self.view.partition(), "", self.family)),
            None => Ok(self.describe(&*nodes::readable(&self.view, node)?)),
        }
    }

    fn contains(&self, node: &NodeRef) -> Tag {
        let found = Range::named(node, self.view.partition()).is_some()
            || nodes::readable(&self.view, node).is_ok();
        self.tag("bool").text(found.to_string())
    }
}

pub fn sources(call: &Call) -> Outcome {
    let removals = call.view.turnover().into_iter().map(|change| change.time);
    let mut source = DataSource::default();
    source.id = nodes::SOURCE.into();
    source.name = "Devices".into();
    source.last_changed = call
        .view
        .all()
        .map(|device| device.changed())
        .chain(removals)
        .max();
    Ok(Some(DataSource::list(&[source], call.family)))
}

pub fn child_sources(call: &Call) -> Outcome {
    nodes::check_source(&call.asked.source)?;
    Ok(Some(DataSource::list(&[], call.family)))
}

pub fn contains_node(call: &Call) -> Outcome {
    Ok(Some(call.contains(call.node()?).build()))
}

pub fn contains_nodes(call: &Call) -> Outcome {
    let answers = call.asked.nodes.iter().map(|node| call.contains(node));
    Ok(Some(call.tag("bools").children(answers).build()))
}

pub fn node(call: &Call) -> Outcome {
    Ok(Some(call.describe_named(call.node()?)?.build()))
}

pub fn nodes(call: &Call) -> Outcome {
    let infos = call
        .asked
        .nodes
        .iter()
        .map(|node| call.describe_named(node));
    let infos: Vec<_> = infos.collect::<Result<_, _>>()?;
    Ok(Some(call.tag("nodeInfos").children(infos).build()))
}

/// The node itself comes first, and its root last.
pub fn ancestors(call: &Call) -> Outcome {
    let mut line = vec![nodes::readable(&call.view, call.node()?)?];
    // Devices that name each other as parent would make the line endless.
    let is_new =
        |line: &[Arc<Device>], parent: &Device| line.iter().all(|known| known.id != parent.id);
    while let Some(parent) = line
        .last()
        .and_then(|last| call.view.parent(last))
        .filter(|parent| is_new(&line, parent))
    {
        line.push(parent);
    }
    let infos = line.iter().map(|device| call.describe(device));
    Ok(Some(call.tag("nodeInfos").children(infos).build()))
}

pub fn inheritance(call: &Call) -> Outcome {
    let device = nodes::readable(&call.view, call.node()?)?;
    let classes = [describe::node_type(&device), describe::NODE];
    let inheritance = (call.tag("inheritance"))
        .child(strings("baseClasses", classes, call.family))
        .child(strings("interfaces", device.interfaces(), call.family));
    Ok(Some(inheritance.build()))
}

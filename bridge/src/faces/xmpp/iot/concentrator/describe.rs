//! What the concentrator says of a device.

use hibridge_interfaces::stanza::concentrator::{NodeInfo, NodeMessage, NodeParameter, Severity};
use hibridge_interfaces::{Categories, Field, Value};

use crate::access::Right;
use crate::faces::xmpp::iot::nodes;
use crate::faces::xmpp::iot::selection::offline_text;
use crate::hub::{Device, View};
use crate::sources::relay;

/// The type that the other two derive from.
pub const NODE: &str = "hibridge.Node";
pub const DEVICE: &str = "hibridge.Device";
/// A node that an administrator made, to put others under.
pub const FOLDER: &str = "hibridge.Folder";

/// A node's description must fit one stanza, however much identity its device reports.
const MAX_PARAMETERS: usize = 32;
const MAX_SHOWN_CHARS: usize = 200;

/// Which of a description's optional parts the caller wants.
#[derive(Clone, Copy)]
pub struct Detail {
    pub parameters: bool,
    pub messages: bool,
}

pub fn node_type(device: &Device) -> &'static str {
    if device.has_source() { DEVICE } else { FOLDER }
}

pub fn state(device: &Device) -> Option<Severity> {
    (!device.online).then_some(Severity::Error)
}

pub fn messages(device: &Device) -> Option<NodeMessage> {
    Some(NodeMessage {
        severity: state(device)?,
        time: device.last_seen.unwrap_or(device.changed()),
        text: offline_text(device),
    })
}

pub fn info(view: &View, device: &Device, detail: Detail) -> NodeInfo {
    let may_control = view.may_control(&device.id);
    let mut info = NodeInfo::default();
    info.node = nodes::reference(view, &device.id);
    info.node_type = node_type(device).into();
    info.display_name = device
        .field("Name")
        .map(|name| shown(&name.value).to_string())
        .unwrap_or_default();
    info.state = state(device);
    info.has_children = view.has_children(device);
    info.children_ordered = info.has_children;
    info.readable = true;
    info.controllable = may_control && device.parameters().next().is_some();
    // Whatever has a source has the history query.
    info.has_commands = device.has_source();
    info.sniffable = device.has_source() && view.rights().allows(Right::Admin, &device.id);
    info.parent_id = view
        .parent(device)
        .map(|parent| nodes::reference(view, &parent.id).id)
        .unwrap_or_default();
    info.last_changed = jiff::Timestamp::from_millisecond(device.changed().as_millisecond()).ok();
    if detail.parameters {
        let identity = device
            .fields()
            .filter(|field| field.spec.categories.contains(Categories::IDENTITY));
        info.parameters = identity.take(MAX_PARAMETERS).map(parameter).collect();
        info.parameters.push(via(view, device));
    }
    info.messages
        .extend(messages(device).filter(|_| detail.messages));
    info
}

/// The bridges that a node has come through, this one last. By it each knows its own and makes no loop.
fn via(view: &View, device: &Device) -> NodeParameter {
    let own = relay::bridge_id(view.instance_id());
    let bridges: Vec<_> = relay::relays(device).chain([own.as_str()]).collect();
    NodeParameter {
        id: "Via".into(),
        name: "Via".into(),
        value: Value::String(bridges.join(",").into()),
    }
}

fn parameter(field: &Field) -> NodeParameter {
    NodeParameter {
        id: field.spec.name.to_string(),
        name: field.spec.name.to_string(),
        value: shown(&field.value),
    }
}

fn shown(value: &Value) -> Value {
    match value {
        Value::String(text) | Value::Enum(text) => Value::String(
            text.chars()
                .take(MAX_SHOWN_CHARS)
                .collect::<String>()
                .into(),
        ),
        other => other.clone(),
    }
}

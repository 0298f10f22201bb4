//! What an administrator does to nodes: editing, creating, destroying and moving them.

use std::sync::Arc;

use hibridge_interfaces::stanza::concentrator::Operation;
use hibridge_interfaces::stanza::form::{Form, FormField};
use hibridge_interfaces::{Input, ParameterSpec, ParameterType, Value};

use super::Call;
use super::describe::{self, Detail};
use super::forms::{self, Filled};
use crate::faces::xmpp::device_id;
use crate::faces::xmpp::iot::control::{present_value, title};
use crate::faces::xmpp::iot::refusal::Refusal;
use crate::faces::xmpp::iot::{Iot, Outcome, nodes};
use crate::hub::{ControlError, Device, DeviceId, Edit, IdentityField, Shift, View};

pub const NEW_NODE_ID: &str = "NodeId";
const PARENT: &str = "Parent";
const MAX_EDITED_AT_ONCE: usize = 1000;

/// Each interface gets a page of the form.
fn identity_specs(view: &View) -> impl Iterator<Item = ParameterSpec> {
    IdentityField::all(view.catalogue()).map(|mut field| {
        let interface = view.catalogue().get(&field.interface);
        field.parameter.group = interface.map(|interface| page_label(&interface.name).into());
        field.parameter
    })
}

/// `identity:deviceId` becomes `Device Id`.
fn page_label(interface: &str) -> String {
    let mut label = String::new();
    for letter in interface.trim_start_matches("identity:").chars() {
        match letter {
            _ if label.is_empty() => label.push(letter.to_ascii_uppercase()),
            'A'..='Z' => label.extend([' ', letter]),
            _ => label.push(letter),
        }
    }
    label
}

fn text_field(name: &str, label: &str) -> ParameterSpec {
    let mut spec = ParameterSpec::new(name, ParameterType::String);
    spec.label = Some(label.into());
    spec
}

fn value_of(view: &View, device: &Device, spec: &ParameterSpec) -> Option<String> {
    match &*spec.name {
        PARENT => view.parent(device).map(|parent| parent.id.to_string()),
        _ => present_value(device, spec),
    }
}

fn edit_form(view: &View, devices: &[Arc<Device>]) -> Form {
    let field = |spec: ParameterSpec| {
        let mut values = devices.iter().map(|device| value_of(view, device, &spec));
        let first = values.next().flatten();
        let not_same = values.any(|value| value != first);
        let mut field = FormField::new(spec, first);
        field.not_same = not_same;
        field
    };
    let specs = identity_specs(view).chain([text_field(PARENT, "Parent node")]);
    Form::new(title(devices), specs.map(field).collect())
}

fn edited(call: &Call) -> Result<Vec<Arc<Device>>, Refusal> {
    if call.asked.nodes.len() > MAX_EDITED_AT_ONCE {
        return Err(Refusal::bad_request(format!(
            "one request can edit {MAX_EDITED_AT_ONCE} nodes at most"
        )));
    }
    nodes::each(&call.view, &call.asked.nodes, nodes::administered)
}

pub fn form(call: &Call) -> Outcome {
    Ok(Some(edit_form(&call.view, &edited(call)?).to_element(None)))
}

pub async fn apply(call: &Call) -> Outcome {
    let devices = edited(call)?;
    let form = edit_form(&call.view, &devices);
    let filled = forms::check(call, form.clone())?;
    let mut edits = Vec::new();
    for device in &devices {
        // A value that comes back as it was sent must not hide what the device reports later.
        let is_changed = |(name, value): &&(Arc<str>, Option<Value>)| {
            let field = form.fields.iter().find(|field| field.spec.name == *name);
            field.and_then(|field| value_of(&call.view, device, &field.spec))
                != value.as_ref().map(Value::to_string)
        };
        let changed: Filled = filled.iter().filter(is_changed).cloned().collect();
        if !changed.is_empty() {
            edits.push((
                device.id.clone(),
                to_edit(&call.view, &device.id, &changed)?,
            ));
        }
    }
    call.view.edit_all(edits).await?;
    match (call.asked.operation, &devices[..]) {
        (Operation::SetNodeParametersAfterEdit, [device]) => described(call, &device.id),
        _ => Ok(None),
    }
}

fn to_edit(view: &View, id: &str, filled: &Filled) -> Result<Edit, Refusal> {
    let identity = filled
        .iter()
        .filter(|(name, _)| ![NEW_NODE_ID, PARENT].contains(&&**name));
    let inputs = identity.map(|(name, value)| (name.to_string(), value.clone().map(Input::Typed)));
    let mut edit =
        Edit::of_identity(view.catalogue(), id, inputs.collect()).map_err(ControlError::Invalid)?;
    if let Some((_, parent)) = filled.iter().find(|(name, _)| &**name == PARENT) {
        edit.parent = Some(parent.as_ref().map(|id| device_id(view, &id.to_string())));
    }
    Ok(edit)
}

fn described(call: &Call, id: &str) -> Outcome {
    let detail = Detail {
        parameters: true,
        messages: true,
    };
    let info = describe::info(&call.view, &*call.view.administer(id)?, detail);
    Ok(Some(info.tag("nodeInfo", call.family).build()))
}

/// The node that is to get a child. An empty id stands for the top of the source.
fn new_parent(call: &Call) -> Result<Option<DeviceId>, Refusal> {
    let node = call.node()?;
    nodes::check_source(&node.source)?;
    let parent = (!node.id.is_empty()).then(|| nodes::administered(&call.view, node));
    Ok(parent.transpose()?.map(|parent| parent.id.clone()))
}

/// Devices come by themselves, with their first reading.
pub fn addable_types(call: &Call) -> Outcome {
    new_parent(call)?;
    let folder = call
        .tag("nodeType")
        .attr("type", describe::FOLDER)
        .attr("name", "Folder");
    Ok(Some(call.tag("nodeTypes").child(folder).build()))
}

fn blank_form(call: &Call) -> Result<Form, Refusal> {
    if call.asked.node_type != describe::FOLDER {
        return Err(Refusal::not_found(
            "addable node type",
            &call.asked.node_type,
        ));
    }
    let mut id = FormField::new(text_field(NEW_NODE_ID, "Id"), None);
    id.required = true;
    let fields = identity_specs(&call.view).map(|spec| FormField::new(spec, None));
    Ok(Form::new(
        "New folder",
        [id].into_iter().chain(fields).collect(),
    ))
}

pub fn creation_form(call: &Call) -> Outcome {
    new_parent(call)?;
    Ok(Some(blank_form(call)?.to_element(None)))
}

pub async fn create(call: &Call) -> Outcome {
    let parent = new_parent(call)?;
    let filled = forms::check(call, blank_form(call)?)?;
    let id = filled
        .iter()
        .find_map(|(name, value)| value.as_ref().filter(|_| &**name == NEW_NODE_ID));
    let id = id.map(Value::to_string).unwrap_or_default();
    let edit = Edit {
        parent: parent.map(Some),
        ..to_edit(&call.view, &id, &filled)?
    };
    call.view.create(&id, edit).await?;
    described(call, &id)
}

pub async fn destroy(call: &Call) -> Outcome {
    call.view
        .remove(&nodes::id(&call.view, call.node()?)?)
        .await?;
    Ok(None)
}

pub async fn shift(call: &Call, direction: Shift, iot: &Iot) -> Outcome {
    let _turn = iot.moving.lock().await;
    let ids: Vec<_> = edited(call)?
        .iter()
        .map(|device| device.id.clone())
        .collect();
    call.view.shift(&ids, direction).await?;
    Ok(None)
}

//! Devices as JSON.

use hibridge_interfaces::{CommandSpec, Field, ParameterSpec};
use jiff::Timestamp;
use serde::Serialize;
use utoipa::ToSchema;

use crate::hub::{Device, DeviceId, View};

#[derive(Serialize, ToSchema)]
#[schema(as = Device)]
pub struct DeviceJson<'a> {
    id: &'a str,
    online: bool,
    /// Present, and true, on a replica that may be behind the others.
    #[serde(skip_serializing_if = "Option::is_none")]
    stale: Option<bool>,
    /// When the last live message came.
    #[schema(value_type = Option<String>, format = DateTime)]
    last_seen: Option<Timestamp>,
    #[schema(value_type = Option<String>)]
    parent: Option<DeviceId>,
    interfaces: Vec<&'a str>,
    fields: Vec<FieldJson<'a>>,
    parameters: Vec<ParameterJson<'a>>,
    commands: Vec<CommandJson<'a>>,
}

impl<'a> DeviceJson<'a> {
    pub fn new(view: &View, device: &'a Device, computed: &'a [Field]) -> Self {
        Self {
            id: &device.id,
            online: device.online,
            stale: view.is_stale().then_some(true),
            last_seen: device.last_seen,
            parent: view.parent(device).map(|parent| parent.id.clone()),
            interfaces: device.interfaces().iter().map(AsRef::as_ref).collect(),
            fields: device
                .fields()
                .chain(computed)
                .map(FieldJson::from)
                .collect(),
            parameters: device.parameters().map(ParameterJson::from).collect(),
            commands: device.commands().map(CommandJson::from).collect(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Field)]
pub struct FieldJson<'a> {
    name: &'a str,
    #[serde(rename = "type")]
    field_type: &'static str,
    value: serde_json::Value,
    unit: Option<&'a str>,
    #[schema(value_type = String, format = DateTime)]
    time: Timestamp,
    categories: Vec<&'static str>,
    quality: Vec<&'static str>,
}

impl<'a> From<&'a Field> for FieldJson<'a> {
    fn from(field: &'a Field) -> Self {
        Self {
            name: &field.spec.name,
            field_type: field.spec.field_type.name(),
            value: field.value.to_json(),
            unit: field.spec.unit.as_ref().map(|unit| unit.symbol()),
            time: field.time,
            categories: field.spec.categories.names().collect(),
            quality: field.quality.names().collect(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Parameter)]
pub struct ParameterJson<'a> {
    name: &'a str,
    #[serde(rename = "type")]
    parameter_type: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    label: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    min: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    max: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    options: Option<Vec<&'a str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    group: Option<&'a str>,
}

impl<'a> From<&'a ParameterSpec> for ParameterJson<'a> {
    fn from(spec: &'a ParameterSpec) -> Self {
        Self {
            name: &spec.name,
            parameter_type: spec.parameter_type.name(),
            label: spec.label.as_deref(),
            unit: spec.unit.as_ref().map(|unit| unit.symbol()),
            min: spec.min,
            max: spec.max,
            options: (!spec.options.is_empty())
                .then(|| spec.options.iter().map(AsRef::as_ref).collect()),
            group: spec.group.as_deref(),
        }
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Command)]
pub struct CommandJson<'a> {
    name: &'a str,
    parameters: Vec<ParameterJson<'a>>,
}

impl<'a> From<&'a CommandSpec> for CommandJson<'a> {
    fn from(spec: &'a CommandSpec) -> Self {
        Self {
            name: &spec.name,
            parameters: spec.parameters.iter().map(ParameterJson::from).collect(),
        }
    }
}

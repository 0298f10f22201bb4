//! The export's payloads.

use hibridge_interfaces::{Field, Quality};
use jiff::Timestamp;
use serde::{Serialize, Serializer};
use serde_json::json;

use super::units::Units;
use crate::faces::rest::json::{CommandJson, ParameterJson};
use crate::hub::Device;

/// One value.
#[derive(Serialize)]
pub struct Sample<'a> {
    value: serde_json::Value,
    unit: Option<&'a str>,
    time: Timestamp,
    /// Only where it is other than an ordinary readout.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    quality: Vec<&'static str>,
}

impl<'a> Sample<'a> {
    pub fn new(field: &'a Field, units: &'a Units) -> Self {
        let (value, unit) = units.express(field);
        let remarks = field.quality - Quality::AUTOMATIC_READOUT;
        Self {
            value,
            unit: unit.map(|unit| unit.symbol()),
            time: field.time,
            quality: remarks.names().collect(),
        }
    }
}

#[derive(Serialize)]
struct State<'a> {
    hibridge: &'a [&'a str],
    fields: Fields<'a>,
}

struct Fields<'a>(&'a Device, &'a Units);

impl Serialize for Fields<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let fields = self.0.fields();
        serializer.collect_map(fields.map(|it| (&it.spec.name, Sample::new(it, self.1))))
    }
}

pub fn state(device: &Device, trail: &[&str], units: &Units) -> Vec<u8> {
    let state = State {
        hibridge: trail,
        fields: Fields(device, units),
    };
    serde_json::to_vec(&state).expect("every key is text")
}

pub fn description(device: &Device, trail: &[&str], units: &Units, control: bool) -> String {
    let fields = device.fields().map(|field| {
        json!({
            "name": field.spec.name,
            "type": field.spec.field_type.name(),
            "unit": units.express(field).1,
            "categories": field.spec.categories.names().collect::<Vec<_>>(),
        })
    });
    let description = json!({
        "hibridge": trail,
        "id": device.id,
        "interfaces": device.interfaces(),
        "fields": fields.collect::<Vec<_>>(),
        "parameters": device.parameters().map(ParameterJson::from).collect::<Vec<_>>(),
        "commands": device.commands().map(CommandJson::from).collect::<Vec<_>>(),
        "control": control,
    });
    description.to_string()
}

//! The identity fields that an administrator can give to any device.

use std::sync::Arc;

use hibridge_interfaces::{Catalogue, FieldSpec, Input, ParameterSpec, Unit};
use jiff::Timestamp;

use super::change::Edit;
use super::control::Fault;

const INTERFACES: [&str; 9] = [
    "identity:name",
    "identity:location",
    "identity:address",
    "identity:manufacturer",
    "identity:deviceId",
    "identity:nodeId",
    "identity:userId",
    "identity:version",
    "identity:application",
];
const MAX_VALUE_BYTES: usize = 1024;

/// One editable field.
pub struct IdentityField {
    pub interface: Arc<str>,
    /// What it takes, for forms and checks.
    pub parameter: ParameterSpec,
    field: FieldSpec,
}

impl IdentityField {
    pub fn all(catalogue: &Catalogue) -> impl Iterator<Item = Self> {
        INTERFACES
            .iter()
            .filter_map(|id| catalogue.get(id))
            .flat_map(|interface| {
                interface.fields.iter().map(|member| {
                    let (mut parameter, mut field) = (
                        member.parameter_spec(member.name.clone()),
                        member.field_spec(member.name.clone()),
                    );
                    // The catalogue takes an altitude in any length; a form needs one.
                    if field.unit.is_none() && member.dimensions.contains(&"length") {
                        field.unit = Some(Unit::lenient("m"));
                        parameter.unit.clone_from(&field.unit);
                    }
                    Self {
                        interface: interface.id.clone(),
                        parameter,
                        field,
                    }
                })
            })
    }
}

impl Edit {
    /// Checks new values for a device's identity fields. `None` takes an earlier edit back.
    pub fn of_identity(
        catalogue: &Catalogue,
        device: &str,
        values: Vec<(String, Option<Input>)>,
    ) -> Result<Self, Vec<Fault>> {
        let editable: Vec<_> = IdentityField::all(catalogue).collect();
        let mut edit = Self {
            time: Timestamp::now(),
            ..Self::default()
        };
        let mut faults = Vec::new();
        for (name, input) in values {
            let checked = editable
                .iter()
                .find(|known| *known.field.name == name)
                .ok_or("it is no identity field".to_owned())
                .and_then(|known| {
                    let value = input
                        .map(|input| known.parameter.accept(&input))
                        .transpose()
                        .map_err(|error| error.to_string())?;
                    match &value {
                        Some(value) if value.to_string().len() > MAX_VALUE_BYTES => {
                            Err(format!("it is longer than {MAX_VALUE_BYTES} bytes"))
                        }
                        _ => Ok((known, value)),
                    }
                });
            match checked {
                Ok((known, value)) => {
                    edit.interfaces.push(known.interface.clone());
                    edit.fields.push((Arc::new(known.field.clone()), value));
                }
                Err(message) => faults.push(Fault {
                    device: device.into(),
                    parameter: name,
                    message,
                }),
            }
        }
        if faults.is_empty() {
            Ok(edit)
        } else {
            Err(faults)
        }
    }
}

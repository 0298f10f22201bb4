//! What a birth certificate says of a node's or a device's metrics.

use std::collections::BTreeMap;

use hibridge_interfaces::{FieldType, ParameterType};
use serde::{Deserialize, Serialize};

use super::wire::{self, Metric, Slot};
use crate::protocols::model::Learnt;
use crate::protocols::point::{Limits, Offer};
use crate::protocols::vocabulary::{self, Kind, Meaning};

/// The metric that pairs a node's death with its birth.
const BIRTH_SEQUENCE: &str = "bdSeq";

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Birth {
    pub sequence: Option<u64>,
    metrics: Vec<Declared>,
    /// The names of the metrics, templates included, by their aliases.
    pub aliases: BTreeMap<u64, String>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Declared {
    name: String,
    alias: Option<u64>,
    datatype: u32,
    unit: Option<String>,
    read_only: bool,
}

pub(super) struct Address {
    pub alias: Option<u64>,
    pub datatype: u32,
    pub is_command: bool,
}

/// The `bdSeq` of a birth or a death.
pub(super) fn sequence(metrics: &[Metric]) -> Option<u64> {
    match metrics
        .iter()
        .find(|metric| metric.name.as_deref() == Some(BIRTH_SEQUENCE))?
        .value
    {
        Some(Slot::Long(number)) => Some(number),
        Some(Slot::Int(number)) => Some(number.into()),
        _ => None,
    }
}

impl Birth {
    pub fn new(metrics: &[Metric]) -> Self {
        let mut birth = Self {
            sequence: sequence(metrics),
            ..Self::default()
        };
        birth.declare(metrics, None);
        birth
    }

    /// The members of a template instance are named below it, and are not set one by one.
    fn declare(&mut self, metrics: &[Metric], template: Option<&str>) {
        for metric in metrics {
            let Some(own) = metric
                .name
                .as_deref()
                .filter(|name| *name != BIRTH_SEQUENCE)
            else {
                continue;
            };
            let name =
                template.map_or_else(|| own.to_owned(), |template| format!("{template}/{own}"));
            self.aliases
                .extend(metric.alias.map(|alias| (alias, name.clone())));
            match &metric.value {
                Some(Slot::Template(definition)) if definition.is_definition => {}
                Some(Slot::Template(instance)) => self.declare(&instance.metrics, Some(&name)),
                _ => {
                    let flag = |names| metric.property(names).and_then(|property| property.boolean);
                    let unit = metric.property(&["engUnit", "engUnits", "unit", "units"]);
                    self.metrics.push(Declared {
                        read_only: template.is_some()
                            || name.starts_with("Properties/")
                            || flag(&["readOnly"]) == Some(true)
                            || flag(&["writable", "writeable"]) == Some(false),
                        name,
                        alias: metric.alias,
                        datatype: metric.datatype.unwrap_or_default(),
                        unit: unit.and_then(|unit| unit.text.clone()),
                    });
                }
            }
        }
    }

    /// The metrics of the birth, even those of a datatype that no field can hold.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let declared = self.metrics.iter().map(|metric| metric.name.as_str());
        declared.chain([BIRTH_SEQUENCE])
    }
}

impl Declared {
    /// A metric that the vocabulary does not know keeps the name that the plant gave it.
    fn meaning(&self, kind: Kind) -> Meaning {
        let (folders, leaf) = self.name.rsplit_once('/').unwrap_or(("", &self.name));
        let unit = self.unit.as_deref();
        let known = vocabulary::interpret(leaf, kind, unit);
        // Plant data has too many kinds of state and count to take a number for a flag.
        let is_flag_number =
            known.field_type == FieldType::Bool && matches!(kind, Kind::Integer | Kind::Number);
        let meaning =
            if known.interfaces.is_empty() || is_flag_number || vocabulary::is_qualified(folders) {
                vocabulary::plain(&self.name, kind, unit)
            } else {
                known
            };
        let meaning = Meaning {
            own_name: self.name.as_str().into(),
            ..meaning
        };
        if meaning.interfaces.is_empty() {
            meaning.demoted()
        } else {
            meaning
        }
    }

    fn offer(&self) -> Option<Offer<Address>> {
        let field_type = wire::field_type(self.datatype)?;
        let control = self
            .name
            .strip_prefix("Node Control/")
            .or_else(|| self.name.strip_prefix("Device Control/"))
            .filter(|_| field_type == FieldType::Bool);
        let address = Address {
            alias: self.alias,
            datatype: self.datatype,
            is_command: control.is_some(),
        };
        if let Some(command) = control {
            return Some(
                Offer::new(
                    &self.name,
                    vocabulary::plain(command, Kind::Switch, None),
                    address,
                )
                .command(),
            );
        }
        let meaning = match field_type {
            FieldType::Int64 => self.meaning(Kind::Integer),
            FieldType::Quantity => self.meaning(Kind::Number),
            FieldType::Bool => Some(self.meaning(Kind::Bool))
                .filter(|flag| self.read_only || !flag.interfaces.is_empty())
                .unwrap_or_else(|| self.meaning(Kind::Switch)),
            FieldType::String => self.meaning(Kind::Text),
            field_type => Meaning {
                field_type,
                interfaces: &[],
                ..self.meaning(Kind::Text)
            },
        };
        // Sparkplug lets a host write any metric, but a measurement is not offered as a parameter.
        let is_output = |id: &String| id.starts_with("actuator:") || id.starts_with("controller:");
        let settable = !self.read_only && meaning.interfaces.iter().all(is_output);
        let limits =
            wire::integer_range(self.datatype).map_or_else(Limits::default, |(min, max)| Limits {
                parameter_type: Some(ParameterType::Int64),
                ..Limits::range(
                    (min > i64::MIN).then_some(min as f64),
                    (max < i64::MAX).then_some(max as f64),
                )
            });
        Some(Offer::new(&self.name, meaning, address).settable_if(settable, limits))
    }
}

impl Learnt for Birth {
    type Address = Address;

    fn offers(&self) -> Vec<Offer<Address>> {
        self.metrics.iter().filter_map(Declared::offer).collect()
    }
}

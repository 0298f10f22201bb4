//! A Homie device's nodes and properties, and what they most likely mean.

use std::collections::BTreeMap;

use hibridge_interfaces::{FieldType, ParameterType};
use serde::{Deserialize, Serialize};

use crate::protocols::model::Learnt;
use crate::protocols::point::{Coding, Limits, Offer};
use crate::protocols::vocabulary::{self, Kind, Meaning};

/// Has the shape of version 5's `$description`. Version 4 fills it in one attribute at a time.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Device {
    /// Its topics are below `<domain>/5/`.
    pub version_5: bool,
    pub root: Option<String>,
    pub nodes: BTreeMap<String, Node>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Node {
    pub properties: BTreeMap<String, Property>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Property {
    pub name: Option<String>,
    pub datatype: Option<String>,
    pub unit: Option<String>,
    pub format: Option<String>,
    pub settable: bool,
}

impl Device {
    /// The property at `<node>/<property>`.
    pub fn property(&self, key: &str) -> Option<&Property> {
        let (node, property) = key.split_once('/')?;
        self.nodes.get(node)?.properties.get(property)
    }

    pub fn property_count(&self) -> usize {
        self.nodes.values().map(|node| node.properties.len()).sum()
    }

    /// Whether no attribute that is still to come can change how the property is read.
    pub fn is_settled(&self, key: &str) -> bool {
        self.version_5
            || self
                .property(key)
                .is_some_and(|property| property.datatype.is_some() && property.unit.is_some())
    }
}

impl Property {
    /// The id says most; then the name; then the node, where the id is only `value` or `state`.
    fn meaning(&self, node: &str, id: &str, kind: Kind) -> Meaning {
        let unit = self.unit.as_deref();
        let is_generic = [
            "value",
            "state",
            "status",
            "on",
            "power",
            "level",
            "measurement",
        ]
        .contains(&id);
        let own = if is_generic && id != "power" {
            format!("{node} {id}")
        } else {
            id.to_owned()
        };
        let names = [
            Some(node).filter(|_| is_generic),
            Some(id),
            self.name.as_deref(),
        ];
        let mut meanings: Vec<_> = names
            .into_iter()
            .flatten()
            .map(|name| vocabulary::interpret(name, kind, unit))
            .collect();
        if kind == Kind::Bool && id != "state" {
            // A relay that only reports is a relay all the same.
            meanings.push(vocabulary::interpret_strictly(id, Kind::Switch, None));
        }
        meanings.retain(|meaning| !meaning.interfaces.is_empty());
        meanings.sort_by_key(|meaning| !meaning.exact);
        let known = meanings
            .into_iter()
            .next()
            .filter(|_| !vocabulary::is_qualified(id) || kind != Kind::Switch);
        known.map_or_else(
            || vocabulary::interpret_strictly(&own, kind, unit),
            |known| known.called(&format!("{node} {id}")),
        )
    }

    /// `min:max[:step]`, where either end may be left out.
    fn range(&self) -> Limits {
        let mut ends = self
            .format
            .as_deref()
            .unwrap_or_default()
            .split(':')
            .map(|end| end.trim().parse().ok().filter(|end: &f64| end.is_finite()));
        Limits::range(ends.next().flatten(), ends.next().flatten())
    }

    fn offer(&self, node: &str, id: &str) -> Option<Offer<()>> {
        let typed = |field_type| vocabulary::typed(id, field_type);
        let mut coding = Coding::Plain;
        let (meaning, limits) = match self.datatype.as_deref()? {
            "float" | "integer" if matches!(self.unit.as_deref(), Some("MK⁻¹" | "mired")) => {
                let range = self.range();
                coding = Coding::Mired;
                (
                    vocabulary::field("Color Temperature", id),
                    Limits::mireds(range.min, range.max),
                )
            }
            "float" => (self.meaning(node, id, Kind::Number), self.range()),
            "integer" => (
                self.meaning(node, id, Kind::Integer),
                Limits {
                    parameter_type: Some(ParameterType::Int64),
                    ..self.range()
                },
            ),
            "boolean" => (
                self.meaning(
                    node,
                    id,
                    if self.settable {
                        Kind::Switch
                    } else {
                        Kind::Bool
                    },
                ),
                Limits::default(),
            ),
            "enum" => (
                typed(FieldType::Enum),
                Limits::options(self.format.iter().flat_map(|format| format.split(','))),
            ),
            "datetime" => (typed(FieldType::DateTime), Limits::default()),
            "duration" => (typed(FieldType::Duration), Limits::default()),
            _ => (
                vocabulary::interpret_strictly(id, Kind::Text, None),
                Limits::default(),
            ),
        };
        Some(
            Offer::new(format!("{node}/{id}"), meaning, ())
                .coded(coding)
                .settable_if(self.settable, limits),
        )
    }
}

impl Learnt for Device {
    type Address = ();

    fn offers(&self) -> Vec<Offer<()>> {
        let nodes = self.nodes.iter();
        nodes
            .flat_map(|(name, node)| {
                node.properties
                    .iter()
                    .filter_map(move |(id, property)| property.offer(name, id))
            })
            .collect()
    }
}

//! The series of a SenML device, and what their names and units mean.

use std::collections::BTreeMap;

use hibridge_interfaces::Unit;
use serde::{Deserialize, Serialize};

use crate::protocols::model::Learnt;
use crate::protocols::point::Offer;
use crate::protocols::vocabulary::{self, Kind, Meaning};

/// One series of a device: what its records have in common.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Series {
    /// The name without the part that identifies the device.
    pub name: String,
    pub kind: Kind,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    #[serde(default)]
    pub is_sum: bool,
}

/// Our symbol for a unit of the SenML registry, the word that it implies, and the factor between them.
pub(super) fn unit_of(symbol: &str) -> (&str, Option<&'static str>, f64) {
    match symbol {
        "%RH" => ("%", Some("humidity"), 1.0),
        "%EL" => ("%", Some("battery"), 1.0),
        "EL" => ("s", Some("battery life time"), 1.0),
        "lat" => ("°", Some("latitude"), 1.0),
        "lon" => ("°", Some("longitude"), 1.0),
        "%" | "/" => ("%", None, 100.0),
        "/100" => ("%", None, 1.0),
        "/1000" => ("‰", None, 1.0),
        "beat/min" => ("bpm", None, 1.0),
        other => (other, None, 1.0),
    }
}

impl Series {
    /// Several quantities may share one name, told apart only by their units.
    pub fn key(&self, full_name: &str) -> String {
        let (symbol, implied, _) = unit_of(self.unit.as_deref().unwrap_or_default());
        let quantity = implied
            .or_else(|| Unit::parse(symbol).ok()?.dimension())
            .unwrap_or(symbol);
        format!(
            "{full_name} {quantity}{}",
            if self.is_sum { " sum" } else { "" }
        )
    }

    fn meaning(&self) -> Meaning {
        let (symbol, implied, _) = unit_of(self.unit.as_deref().unwrap_or_default());
        let unit = Some(symbol);
        let named = vocabulary::interpret(&self.name, self.kind, unit);
        match (implied, symbol) {
            // A sum is the value integrated over seconds.
            (_, "W") if self.is_sum => vocabulary::interpret("energy", Kind::Number, Some("J")),
            _ if self.is_sum => {
                let integrated = (!symbol.is_empty()).then(|| {
                    symbol
                        .strip_suffix("/s")
                        .map_or_else(|| format!("{symbol}·s"), str::to_owned)
                });
                vocabulary::plain(
                    &format!("{} sum", self.name),
                    self.kind,
                    integrated.as_deref(),
                )
            }
            (Some(word), _) => vocabulary::interpret(word, self.kind, unit).called(&self.name),
            (None, "J" | "K")
                if named.interfaces.is_empty() && !vocabulary::is_qualified(&self.name) =>
            {
                let word = if symbol == "J" {
                    "energy"
                } else {
                    "temperature"
                };
                Meaning {
                    exact: false,
                    ..vocabulary::interpret(word, self.kind, unit).called(&self.name)
                }
            }
            _ => named,
        }
    }
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Device {
    pub series: BTreeMap<String, Series>,
}

impl Learnt for Device {
    type Address = ();

    fn offers(&self) -> Vec<Offer<()>> {
        self.series
            .iter()
            .map(|(key, series)| Offer::new(key, series.meaning(), ()))
            .collect()
    }
}

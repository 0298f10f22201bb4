//! Units of measurement: prefixes, compound units and conversion.

mod measure;
mod parse;
mod table;
#[cfg(test)]
mod tests;

use std::{
    fmt,
    hash::{Hash, Hasher},
    str::FromStr,
    sync::Arc,
};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::text::excerpt;
use measure::Measure;
pub(crate) use table::dimension_names;

/// A unit such as `°C`, `kWh` or `m³/h`. Two are equal if their symbols are.
#[derive(Clone)]
pub struct Unit(Arc<Definition>);

struct Definition {
    symbol: Box<str>,
    measure: Option<Measure>,
}

/// A symbol that names no known unit.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("unknown unit {symbol:?}")]
pub struct UnitError {
    symbol: String,
}

impl UnitError {
    /// A known symbol that looks alike.
    pub fn suggestion(&self) -> Option<&'static str> {
        table::suggestion(&self.symbol)
    }
}

impl Unit {
    /// Reads a known unit. Spellings such as `degC` or `℃` give way to the usual symbol.
    pub fn parse(symbol: &str) -> Result<Self, UnitError> {
        let unit = Self::lenient(symbol);
        if unit.is_known() {
            Ok(unit)
        } else {
            Err(UnitError {
                symbol: excerpt(symbol),
            })
        }
    }

    /// Like [`parse`](Self::parse), but keeps an unknown symbol as a unit that converts only to itself.
    pub fn lenient(symbol: &str) -> Self {
        let symbol = table::usual_spelling(symbol.trim());
        Self(Arc::new(Definition {
            symbol: symbol.into(),
            measure: parse::measure(symbol),
        }))
    }

    /// Splits text such as `21.5 °C` or `40%` into a finite number and its unit, if it has one.
    pub fn split_quantity(text: &str) -> Option<(f64, Option<Self>)> {
        let (number, symbol) = parse::leading_number(text.trim())?;
        Some((number, (!symbol.is_empty()).then(|| Self::lenient(symbol))))
    }

    pub fn symbol(&self) -> &str {
        &self.0.symbol
    }

    pub fn is_known(&self) -> bool {
        self.0.measure.is_some()
    }

    /// Whether both measure the same kind of thing.
    pub fn converts_to(&self, other: &Self) -> bool {
        match (&self.0.measure, &other.0.measure) {
            (Some(own), Some(other)) => own.dimension == other.dimension,
            _ => self == other,
        }
    }

    /// The word for what the unit measures, such as `temperature`, if there is one.
    pub fn dimension(&self) -> Option<&'static str> {
        table::dimension_name(self.0.measure.as_ref()?.dimension)
    }

    /// Converts a value. `None` if the dimensions differ or the result is not finite.
    pub fn convert(&self, value: f64, to: &Self) -> Option<f64> {
        if self == to {
            return Some(value);
        }
        self.0
            .measure
            .as_ref()?
            .convert(value, to.0.measure.as_ref()?)
    }

    /// Converts a difference between two values: a step of 9 °F is one of 5 °C.
    pub fn convert_difference(&self, difference: f64, to: &Self) -> Option<f64> {
        if self == to {
            return Some(difference);
        }
        let (from, to) = (self.0.measure?.linear()?, to.0.measure?.linear()?);
        from.convert(difference, &to)
    }
}

impl PartialEq for Unit {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.symbol() == other.symbol()
    }
}

impl Eq for Unit {}

impl Hash for Unit {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.symbol().hash(state);
    }
}

impl fmt::Display for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.symbol())
    }
}

impl fmt::Debug for Unit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Unit").field(&self.symbol()).finish()
    }
}

impl FromStr for Unit {
    type Err = UnitError;

    fn from_str(symbol: &str) -> Result<Self, UnitError> {
        Self::parse(symbol)
    }
}

impl Serialize for Unit {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.symbol())
    }
}

impl<'de> Deserialize<'de> for Unit {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Ok(Self::lenient(&String::deserialize(deserializer)?))
    }
}

//! Converts values to the units that an export asks for.

use hibridge_interfaces::{Aggregate, Field, Unit, Value};
use serde::Deserialize;

/// The unit to export each kind of quantity in.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Units(Vec<Unit>);

impl TryFrom<Vec<String>> for Units {
    type Error = String;

    fn try_from(symbols: Vec<String>) -> Result<Self, String> {
        let mut units: Vec<Unit> = Vec::new();
        for symbol in symbols {
            let unit = Unit::parse(&symbol).map_err(|error| error.to_string())?;
            if let Some(rival) = units.iter().find(|other| other.converts_to(&unit)) {
                let rival = rival.symbol();
                return Err(format!("{rival} and {symbol} measure the same: keep one"));
            }
            units.push(unit);
        }
        Ok(Self(units))
    }
}

impl Units {
    /// The unit that values in `unit` are exported in.
    fn target<'a>(&'a self, unit: &'a Unit) -> &'a Unit {
        let mut targets = self.0.iter();
        targets.find(|it| unit.converts_to(it)).unwrap_or(unit)
    }

    /// A field's value and unit as exported.
    pub fn express<'a>(&'a self, field: &'a Field) -> (serde_json::Value, Option<&'a Unit>) {
        let unit = field.spec.unit.as_ref();
        let converted = unit.and_then(|unit| {
            let target = Some(self.target(unit)).filter(|&target| target != unit)?;
            let number = field.value.as_f64()?;
            let number = if is_difference(&field.spec.name) {
                unit.convert_difference(number, target)
            } else {
                unit.convert(number, target)
            };
            Some((number?, target))
        });
        match converted {
            Some((number, target)) => (Value::Quantity(number).to_json(), Some(target)),
            None => (field.value.to_json(), unit),
        }
    }
}

/// A heat meter's `Temperature Difference` of 5 K is 5 °C, and not -268 °C. The same goes for a
/// remote's statistics of spread and change.
pub fn is_difference(field: &str) -> bool {
    let is_spread = |(base, _)| {
        let spreads = [Aggregate::StdDev, Aggregate::Consumption];
        spreads.iter().any(|it| it.field_name(base) == field)
    };
    field.contains("Difference") || field.rsplit_once(", ").is_some_and(is_spread)
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use hibridge_interfaces::{FieldSpec, FieldType, Quality};

    use super::*;

    #[test]
    fn a_difference_is_scaled_but_not_shifted() {
        let units = Units::try_from(vec!["°F".to_owned()]).unwrap();
        for (name, fahrenheit) in [
            ("Temperature".to_owned(), 41.0),
            (Aggregate::Max.field_name("Temperature"), 41.0),
            ("Temperature Difference".to_owned(), 9.0),
            (Aggregate::StdDev.field_name("Temperature"), 9.0),
            (Aggregate::Consumption.field_name("Temperature"), 9.0),
        ] {
            let mut spec = FieldSpec::new(name.as_str(), FieldType::Quantity);
            spec.unit = Some(Unit::parse("°C").unwrap());
            let field = Field {
                spec: Arc::new(spec),
                value: Value::Quantity(5.0),
                quality: Quality::empty(),
                time: jiff::Timestamp::UNIX_EPOCH,
            };
            assert_eq!(units.express(&field).0, fahrenheit, "{name}");
        }
    }
}

//! A number to compare readings with, in whichever unit they come.

use std::cmp::Ordering;
use std::fmt;

use hibridge_interfaces::{Unit, Value};

#[derive(Clone, Debug)]
pub struct Threshold {
    text: String,
    number: f64,
    /// The same without rounding, if it was written as an integer.
    integer: Option<i64>,
    /// `None` is the field's own unit.
    unit: Option<Unit>,
    /// For a rate, the seconds in which a value changes by `number`.
    per: Option<f64>,
}

impl Threshold {
    /// Reads `30` or `86 °F`.
    pub fn parse(text: &str) -> Result<Self, String> {
        let (number, unit) = Unit::split_quantity(text).ok_or_else(|| {
            format!("{text:?} is no number; write it like `30`, `2.5` or `86 °F`")
        })?;
        // Any other unit may be a device's own. These would load, and never raise.
        let is_slip = |unit: &&Unit| {
            matches!(unit.symbol(), "C" | "F" | "c" | "f")
                || (unit.symbol().starts_with('°') && !unit.is_known())
        };
        if let Some(unit) = unit.as_ref().filter(is_slip) {
            return Err(format!(
                "`{unit}` is no unit of temperature; write °C, °F, degC or degF"
            ));
        }
        let digits = text
            .trim()
            .split(|c: char| !c.is_ascii_digit() && c != '-')
            .next();
        let integer = digits
            .and_then(|digits| digits.parse().ok())
            .filter(|whole| *whole as f64 == number);
        Ok(Self {
            text: text.trim().to_owned(),
            number,
            integer,
            unit,
            per: None,
        })
    }

    /// Reads `2 °C/min`, or `-5/h` in the field's own unit.
    pub fn parse_rate(text: &str) -> Result<Self, String> {
        let seconds = |unit: &str| Unit::lenient(unit).convert(1.0, &Unit::lenient("s"));
        let (change, per) = text
            .rsplit_once('/')
            .and_then(|(change, unit)| Some((change, seconds(unit)?)))
            .ok_or_else(|| format!("{text:?} is no rate; write it like `2 °C/min` or `-5/h`"))?;
        Ok(Self {
            text: text.trim().to_owned(),
            per: Some(per),
            ..Self::parse(change)?
        })
    }

    /// A number without a unit takes that of `other`.
    pub fn or_unit_of(mut self, other: &Self) -> Self {
        self.unit = self.unit.or_else(|| other.unit.clone());
        self
    }

    /// How `value` in `unit` stands to the threshold. `None` if they cannot be compared.
    pub fn compare(&self, value: &Value, unit: Option<&Unit>) -> Option<Ordering> {
        match (value, self.integer) {
            (Value::Int64(value), Some(own))
                if self.unit.is_none() || self.unit.as_ref() == unit =>
            {
                Some(value.cmp(&own))
            }
            _ => value.as_f64()?.partial_cmp(&self.number_in(unit)?),
        }
    }

    /// How `other` stands to this threshold.
    pub fn compare_threshold(&self, other: &Self) -> Option<Ordering> {
        let unit = other.unit.as_ref();
        other.number_in(unit)?.partial_cmp(&self.number_in(unit)?)
    }

    /// The threshold in `unit`; a rate is per second.
    pub fn number_in(&self, unit: Option<&Unit>) -> Option<f64> {
        let number = match (&self.unit, self.per) {
            (None, _) => self.number,
            (Some(own), None) => own.convert(self.number, unit?)?,
            (Some(own), Some(_)) => own.convert_difference(self.number, unit?)?,
        };
        Some(number / self.per.unwrap_or(1.0))
    }
}

impl fmt::Display for Threshold {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

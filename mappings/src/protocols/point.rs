//! One value of a self-describing device: what it is called here, and how it looks on the wire.

use std::sync::Arc;

use hibridge_interfaces::{FieldSpec, FieldType, ParameterSpec, ParameterType, Value};
use jiff::tz::TimeZone;
use serde_json::Value as Json;

use super::vocabulary::Meaning;
use crate::scalar::{Scalar, quote};

/// How a field's value differs from what the device sends.
#[derive(Clone, Debug, Default, PartialEq)]
pub(super) enum Coding {
    #[default]
    Plain,
    /// A boolean, with what stands for true and for false.
    Words { on: Json, off: Json },
    /// A percentage, with the device's whole numbers for 0 % and for 100 %.
    Percent { zero: f64, full: f64 },
    /// A colour temperature, sent as a million divided by kelvin.
    Mired,
}

impl Coding {
    pub fn words(on: impl Into<Json>, off: impl Into<Json>) -> Self {
        Self::Words {
            on: on.into(),
            off: off.into(),
        }
    }
}

/// What a settable value takes, in the field's own unit.
#[derive(Clone, Debug, Default)]
pub(super) struct Limits {
    pub min: Option<f64>,
    pub max: Option<f64>,
    pub options: Vec<Arc<str>>,
    /// Where the field's type does not say enough: a colour, or a whole number with a unit.
    pub parameter_type: Option<ParameterType>,
}

impl Limits {
    pub fn range(min: Option<f64>, max: Option<f64>) -> Self {
        Self {
            min,
            max,
            ..Self::default()
        }
    }

    pub fn percent() -> Self {
        Self::range(Some(0.0), Some(100.0))
    }

    /// The range in kelvin of a lamp that states it in mired.
    pub fn mireds(min: Option<f64>, max: Option<f64>) -> Self {
        let kelvin = |mired: Option<f64>, usual| {
            (1e6 / mired.filter(|mired| *mired > 0.0).unwrap_or(usual)).round()
        };
        Self::range(Some(kelvin(max, 500.0)), Some(kelvin(min, 150.0)))
    }

    pub fn options<'a>(options: impl IntoIterator<Item = &'a str>) -> Self {
        Self {
            options: options.into_iter().map(Arc::from).collect(),
            ..Self::default()
        }
    }

    pub fn parameter(self, spec: &FieldSpec) -> ParameterSpec {
        let parameter_type = self.parameter_type.unwrap_or(spec.field_type.into());
        ParameterSpec {
            unit: spec.unit.clone(),
            min: self.min,
            max: self.max,
            options: self.options,
            ..ParameterSpec::new(spec.name.clone(), parameter_type)
        }
    }
}

/// What may be done to a value besides reading it.
#[derive(Clone, Debug, Default)]
pub(super) enum Access {
    #[default]
    Read,
    Set(Limits),
    /// It has no value: it is a command without arguments.
    Run,
}

/// A value that a device's metadata announces, before it has a name here.
pub(super) struct Offer<A> {
    /// What the protocol knows the value by, unique within the device.
    pub key: String,
    pub meaning: Meaning,
    pub coding: Coding,
    pub access: Access,
    /// Whatever else the protocol needs to read or set it.
    pub address: A,
}

impl<A> Offer<A> {
    pub fn new(key: impl Into<String>, meaning: Meaning, address: A) -> Self {
        Self {
            key: key.into(),
            meaning,
            coding: Coding::Plain,
            access: Access::Read,
            address,
        }
    }

    pub fn coded(self, coding: Coding) -> Self {
        Self { coding, ..self }
    }

    pub fn settable_if(self, settable: bool, limits: Limits) -> Self {
        Self {
            access: if settable {
                Access::Set(limits)
            } else {
                Access::Read
            },
            ..self
        }
    }

    pub fn command(self) -> Self {
        Self {
            access: Access::Run,
            ..self
        }
    }
}

/// An offer that has got its name.
pub(super) struct Point<A> {
    pub key: String,
    pub spec: Arc<FieldSpec>,
    /// The alarm's name and interface, if the value is an alarm's `State`.
    pub alarm: Option<(Arc<str>, &'static str)>,
    pub coding: Coding,
    pub invert: bool,
    pub address: A,
}

impl<A> Point<A> {
    /// The field's value for what the device sent; `None` for no reading.
    pub fn decode(&self, sent: &Scalar, zone: &TimeZone) -> Result<Option<Value>, String> {
        let number = || {
            Ok::<_, String>(
                sent.read(FieldType::Quantity, None, zone)?
                    .and_then(|value| value.as_f64()),
            )
        };
        let is = |word: &Json| match word {
            Json::String(word) => sent.is(word),
            other => sent.is(Scalar::from_json(other).word()),
        };
        Ok(match &self.coding {
            Coding::Plain => sent
                .read(self.spec.field_type, self.spec.unit.as_ref(), zone)?
                .map(|value| self.oriented(value)),
            Coding::Words { on, .. } if is(on) => Some(Value::Bool(!self.invert)),
            Coding::Words { off, .. } if is(off) => Some(Value::Bool(self.invert)),
            Coding::Words { .. } if sent.is_absent() => None,
            Coding::Words { on, off } => {
                return Err(format!("{} is neither {on} nor {off}", quote(sent.word())));
            }
            Coding::Percent { zero, full } => {
                match number()?.map(|number| ((number - zero) / (full - zero) * 100.0).round()) {
                    // Adding zero turns -0 into 0.
                    Some(percent) if (0.0..=100.0).contains(&percent) => {
                        Some(Value::Quantity(percent + 0.0))
                    }
                    Some(_) => {
                        return Err(format!(
                            "{} is not between {zero} and {full}",
                            quote(sent.word())
                        ));
                    }
                    None => None,
                }
            }
            Coding::Mired => number()?
                .filter(|mired| *mired > 0.0)
                .map(|mired| Value::Quantity((1e6 / mired).round())),
        })
    }

    /// A flag the way round that its field has it: `battery_ok` is the opposite of `Battery Low`.
    pub fn oriented(&self, value: Value) -> Value {
        match value {
            Value::Bool(flag) => Value::Bool(flag != self.invert),
            other => other,
        }
    }

    /// What to send for a value that the parameter has accepted.
    pub fn encode(&self, value: &Value) -> Json {
        match (&self.coding, value, value.as_f64()) {
            (Coding::Words { on, off }, Value::Bool(flag), _) => {
                if *flag != self.invert { on } else { off }.clone()
            }
            (Coding::Percent { zero, full }, _, Some(percent)) => {
                number((zero + (full - zero) * percent / 100.0).round())
            }
            (Coding::Mired, _, Some(kelvin)) => number((1e6 / kelvin).round()),
            (_, Value::Quantity(real), _) => number(*real),
            _ => value.to_json(),
        }
    }
}

/// A JSON number that has no fraction unless it needs one: firmware often parses integers only.
fn number(real: f64) -> Json {
    if real.fract() == 0.0 && real.abs() < 1e15 {
        (real as i64).into()
    } else {
        real.into()
    }
}

/// A JSON value as a bare payload.
pub(super) fn bare(value: &Json) -> String {
    value
        .as_str()
        .map_or_else(|| value.to_string(), str::to_owned)
}

//! Control parameters, and the one check of what may be written to them.

use std::{cmp::Ordering, fmt, sync::Arc};

use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use crate::{FieldType, Unit, Value, text::excerpt, value::whole};

/// The longest text that a parameter takes, in bytes.
const MAX_TEXT_BYTES: usize = 16 * 1024;

/// The type of a control parameter.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ParameterType {
    #[serde(rename = "boolean")]
    Bool,
    /// `RRGGBB` or `RRGGBBAA` in a [`Value::String`].
    Color,
    Date,
    DateTime,
    /// A [`Value::Quantity`].
    Double,
    Duration,
    Enum,
    Int32,
    Int64,
    String,
    Time,
}

impl ParameterType {
    pub const ALL: [Self; 11] = [
        Self::Bool,
        Self::Color,
        Self::Date,
        Self::DateTime,
        Self::Double,
        Self::Duration,
        Self::Enum,
        Self::Int32,
        Self::Int64,
        Self::String,
        Self::Time,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Color => "color",
            Self::Double => "double",
            other => other.field_type().name(),
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    /// The type of the values that the parameter takes.
    pub fn field_type(self) -> FieldType {
        match self {
            Self::Bool => FieldType::Bool,
            Self::Color | Self::String => FieldType::String,
            Self::Date => FieldType::Date,
            Self::DateTime => FieldType::DateTime,
            Self::Double => FieldType::Quantity,
            Self::Duration => FieldType::Duration,
            Self::Enum => FieldType::Enum,
            Self::Int32 => FieldType::Int32,
            Self::Int64 => FieldType::Int64,
            Self::Time => FieldType::Time,
        }
    }
}

impl From<FieldType> for ParameterType {
    fn from(field_type: FieldType) -> Self {
        match field_type {
            FieldType::Bool => Self::Bool,
            FieldType::Date => Self::Date,
            FieldType::DateTime => Self::DateTime,
            FieldType::Duration => Self::Duration,
            FieldType::Enum => Self::Enum,
            FieldType::Int32 => Self::Int32,
            FieldType::Int64 => Self::Int64,
            FieldType::Quantity => Self::Double,
            FieldType::String => Self::String,
            FieldType::Time => Self::Time,
        }
    }
}

impl fmt::Display for ParameterType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// Something that can be set on a device.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ParameterSpec {
    pub name: Arc<str>,
    #[serde(rename = "type")]
    pub parameter_type: ParameterType,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub unit: Option<Unit>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub min: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub max: Option<f64>,
    /// The only values that it takes, as text; empty for any.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub options: Vec<Arc<str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub enum_type: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub group: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub label: Option<Arc<str>>,
}

/// A value for a parameter, as a caller gave it.
#[derive(Clone, Debug, PartialEq)]
pub enum Input {
    /// From a protocol that states types.
    Typed(Value),
    /// From a form or a command line. A number may have a unit: `70 °F`.
    Text(String),
    /// A plain JSON value, or `{"value": 70, "unit": "°F"}`.
    Json(Json),
}

/// Why a parameter does not take a value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum ParameterError {
    #[error("expected {expected}, got {found}")]
    Type {
        expected: &'static str,
        found: String,
    },
    #[error("{found} is out of range: it must be {allowed}")]
    Range { found: String, allowed: String },
    #[error("{found:?} is not one of {options}")]
    Option { found: String, options: String },
    #[error("cannot convert {found:?} to {expected}")]
    Unit { found: String, expected: String },
    #[error("the text is longer than {MAX_TEXT_BYTES} bytes")]
    TooLong,
}

impl ParameterSpec {
    pub fn new(name: impl Into<Arc<str>>, parameter_type: ParameterType) -> Self {
        Self {
            name: name.into(),
            parameter_type,
            unit: None,
            min: None,
            max: None,
            options: Vec::new(),
            enum_type: None,
            group: None,
            label: None,
        }
    }

    /// Checks type, unit, range and options, and gives the value in the parameter's type and unit.
    pub fn accept(&self, input: &Input) -> Result<Value, ParameterError> {
        let value = match input {
            Input::Typed(value) => self.read_typed(value),
            Input::Text(text) => self.read_text(text),
            Input::Json(json) => self.read_json(json),
        }?;
        self.check_range(&value)?;
        self.check_listed(&value)?;
        Ok(value)
    }

    fn read_typed(&self, value: &Value) -> Result<Value, ParameterError> {
        let wanted = self.parameter_type.field_type();
        match (value, wanted) {
            (Value::Enum(text) | Value::String(text), FieldType::Enum | FieldType::String) => {
                self.read_words(text)
            }
            _ if wanted.is_numeric() && value.field_type().is_numeric() => {
                self.read_text(&value.to_string())
            }
            _ if value.field_type() == wanted => Ok(value.clone()),
            _ => Err(self.wrong_type(format!("a value of type {}", value.field_type()))),
        }
    }

    fn read_text(&self, text: &str) -> Result<Value, ParameterError> {
        let wanted = self.parameter_type.field_type();
        if matches!(wanted, FieldType::Enum | FieldType::String) {
            return self.read_words(text);
        }
        Value::parse(wanted, text).or_else(|_| match Unit::split_quantity(text) {
            Some((number, Some(unit))) if wanted.is_numeric() => self.read_quantity(number, &unit),
            _ => Err(self.wrong_type(format!("{:?}", excerpt(text)))),
        })
    }

    fn read_json(&self, json: &Json) -> Result<Value, ParameterError> {
        let numeric = self.parameter_type.field_type().is_numeric();
        let wrong = || self.wrong_type(excerpt(&json.to_string()));
        match json {
            Json::String(text) => self.read_text(text),
            Json::Bool(flag) if self.parameter_type == ParameterType::Bool => {
                Ok(Value::Bool(*flag))
            }
            Json::Number(number) if numeric || !self.options.is_empty() => {
                self.read_text(&number.to_string())
            }
            Json::Object(members) => {
                match (members.get("value"), members.get("unit"), members.len()) {
                    (Some(value), None, 1) | (Some(value), Some(Json::Null), 2)
                        if !value.is_object() =>
                    {
                        self.read_json(value)
                    }
                    (Some(Json::Number(number)), Some(Json::String(unit)), 2) if numeric => {
                        self.read_text(&format!("{number} {unit}"))
                    }
                    (Some(Json::String(number)), Some(Json::String(unit)), 2) if numeric => {
                        self.read_text(&format!("{number} {unit}"))
                    }
                    _ => Err(wrong()),
                }
            }
            _ => Err(wrong()),
        }
    }

    fn read_quantity(&self, number: f64, unit: &Unit) -> Result<Value, ParameterError> {
        let converted = self.unit.as_ref().and_then(|own| unit.convert(number, own));
        let number = converted.ok_or_else(|| ParameterError::Unit {
            found: excerpt(unit.symbol()),
            expected: self
                .unit
                .as_ref()
                .map_or("a plain number", Unit::symbol)
                .to_owned(),
        })?;
        match self.parameter_type {
            ParameterType::Int32 => whole(number)
                .and_then(|n| n.try_into().ok())
                .map(Value::Int32),
            ParameterType::Int64 => whole(number).map(Value::Int64),
            _ => Some(Value::Quantity(number)),
        }
        .ok_or_else(|| self.wrong_type(self.with_unit(number)))
    }

    fn read_words(&self, text: &str) -> Result<Value, ParameterError> {
        if text.len() > MAX_TEXT_BYTES {
            return Err(ParameterError::TooLong);
        }
        if self.parameter_type == ParameterType::Color {
            let digits = text.trim().trim_start_matches('#');
            return (matches!(digits.len(), 6 | 8)
                && digits.bytes().all(|b| b.is_ascii_hexdigit()))
            .then(|| Value::String(digits.to_ascii_uppercase().into()))
            .ok_or_else(|| self.wrong_type(format!("{:?}", excerpt(text))));
        }
        let text = if self.options.is_empty() {
            text.into()
        } else {
            self.option(text)?
        };
        Ok(match self.parameter_type {
            ParameterType::Enum => Value::Enum(text),
            _ => Value::String(text),
        })
    }

    fn option(&self, text: &str) -> Result<Arc<str>, ParameterError> {
        let exact = self.options.iter().find(|option| ***option == *text);
        exact
            .or_else(|| {
                self.options
                    .iter()
                    .find(|option| option.eq_ignore_ascii_case(text.trim()))
            })
            .cloned()
            .ok_or_else(|| self.no_option(text))
    }

    /// Texts were matched as they were read. Other types compare by value, so `1.0` is the option `1`.
    fn check_listed(&self, value: &Value) -> Result<(), ParameterError> {
        if matches!(
            self.parameter_type,
            ParameterType::Enum | ParameterType::String
        ) {
            return Ok(());
        }
        let mut listed = (self.options.iter())
            .filter_map(|option| self.read_text(option).ok())
            .peekable();
        if listed.peek().is_none() || listed.any(|option| option == *value) {
            return Ok(());
        }
        Err(self.no_option(&value.to_string()))
    }

    fn no_option(&self, text: &str) -> ParameterError {
        ParameterError::Option {
            found: excerpt(text),
            options: self.options.join(", "),
        }
    }

    fn check_range(&self, value: &Value) -> Result<(), ParameterError> {
        let beyond =
            |limit: Option<f64>, side| limit.and_then(|limit| compare(value, limit)) == Some(side);
        if !beyond(self.min, Ordering::Less) && !beyond(self.max, Ordering::Greater) {
            return Ok(());
        }
        let allowed = match (self.min, self.max) {
            (Some(min), Some(max)) => format!("from {min} to {}", self.with_unit(max)),
            (Some(min), None) => format!("at least {}", self.with_unit(min)),
            (None, max) => format!("at most {}", self.with_unit(max.unwrap_or(f64::MAX))),
        };
        Err(ParameterError::Range {
            found: self.with_unit(value),
            allowed,
        })
    }

    fn with_unit(&self, number: impl fmt::Display) -> String {
        match &self.unit {
            Some(unit) => format!("{number} {unit}"),
            None => number.to_string(),
        }
    }

    fn wrong_type(&self, found: String) -> ParameterError {
        let expected = match self.parameter_type {
            ParameterType::Color => "a color such as FF8800",
            other => other.field_type().expectation(),
        };
        ParameterError::Type { expected, found }
    }
}

/// Compares without rounding a 64-bit integer. A duration's limits are in seconds.
fn compare(value: &Value, limit: f64) -> Option<Ordering> {
    match value {
        Value::Int64(number) if limit.fract() == 0.0 => {
            Some(i128::from(*number).cmp(&(limit as i128)))
        }
        Value::Duration(duration) => duration.as_secs_f64().partial_cmp(&limit),
        other => other.as_f64()?.partial_cmp(&limit),
    }
}

//! The ten types that a field can have, and their values.

use std::{fmt, sync::Arc};

use jiff::{SignedDuration, Span, SpanRelativeTo, Timestamp, civil, tz::Offset};
use serde::{Deserialize, Serialize};

use crate::text::excerpt;

/// Beyond this a double no longer tells neighbouring integers apart.
const EXACT_INTEGERS: f64 = 9_007_199_254_740_992.0;

/// The type of a field.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum FieldType {
    #[serde(rename = "boolean")]
    Bool,
    Date,
    DateTime,
    Duration,
    Enum,
    Int32,
    Int64,
    Quantity,
    String,
    Time,
}

impl FieldType {
    pub const ALL: [Self; 10] = [
        Self::Bool,
        Self::Date,
        Self::DateTime,
        Self::Duration,
        Self::Enum,
        Self::Int32,
        Self::Int64,
        Self::Quantity,
        Self::String,
        Self::Time,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bool => "boolean",
            Self::Date => "date",
            Self::DateTime => "datetime",
            Self::Duration => "duration",
            Self::Enum => "enum",
            Self::Int32 => "int32",
            Self::Int64 => "int64",
            Self::Quantity => "quantity",
            Self::String => "string",
            Self::Time => "time",
        }
    }

    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|kind| kind.name() == name)
    }

    pub fn is_numeric(self) -> bool {
        matches!(self, Self::Int32 | Self::Int64 | Self::Quantity)
    }

    pub(crate) fn expectation(self) -> &'static str {
        match self {
            Self::Bool => "true or false",
            Self::Date => "a date such as 2030-01-31",
            Self::DateTime => "a date and time such as 2030-01-31T12:00:00Z",
            Self::Duration => "a duration in days or less, such as PT1H30M",
            Self::Enum | Self::String => "text",
            Self::Int32 => "a whole number of 32 bits",
            Self::Int64 => "a whole number of 64 bits",
            Self::Quantity => "a finite number",
            Self::Time => "a time of day such as 07:30:00",
        }
    }
}

impl fmt::Display for FieldType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name())
    }
}

/// A value of one of the field types. It displays in its XML Schema lexical form.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Value {
    #[serde(rename = "boolean")]
    Bool(bool),
    Date(civil::Date),
    DateTime(Timestamp),
    Duration(SignedDuration),
    Enum(Arc<str>),
    Int32(i32),
    Int64(i64),
    Quantity(f64),
    String(Arc<str>),
    Time(civil::Time),
}

/// Text that is no value of the wanted type.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{found:?} is not {}", .expected.expectation())]
pub struct ValueError {
    expected: FieldType,
    found: String,
}

impl Value {
    /// Reads the XML Schema lexical form, and near relatives such as `ON` or `7.0` for an integer.
    ///
    /// A date and time without an offset is in UTC. `NaN` and the infinities are no values.
    pub fn parse(field_type: FieldType, text: &str) -> Result<Self, ValueError> {
        let trimmed = text.trim();
        match field_type {
            FieldType::Bool => boolean(trimmed).map(Self::Bool),
            FieldType::Date => without_zone(trimmed, 10).parse().ok().map(Self::Date),
            FieldType::DateTime => timestamp(trimmed).map(Self::DateTime),
            FieldType::Duration => duration(trimmed).map(Self::Duration),
            FieldType::Enum => Some(Self::Enum(text.into())),
            FieldType::Int32 => integer(trimmed)
                .and_then(|number| number.try_into().ok())
                .map(Self::Int32),
            FieldType::Int64 => integer(trimmed).map(Self::Int64),
            FieldType::Quantity => finite(trimmed).map(Self::Quantity),
            FieldType::String => Some(Self::String(text.into())),
            FieldType::Time => without_zone(trimmed, 5).parse().ok().map(Self::Time),
        }
        .ok_or_else(|| ValueError {
            expected: field_type,
            found: excerpt(text),
        })
    }

    pub fn field_type(&self) -> FieldType {
        match self {
            Self::Bool(_) => FieldType::Bool,
            Self::Date(_) => FieldType::Date,
            Self::DateTime(_) => FieldType::DateTime,
            Self::Duration(_) => FieldType::Duration,
            Self::Enum(_) => FieldType::Enum,
            Self::Int32(_) => FieldType::Int32,
            Self::Int64(_) => FieldType::Int64,
            Self::Quantity(_) => FieldType::Quantity,
            Self::String(_) => FieldType::String,
            Self::Time(_) => FieldType::Time,
        }
    }

    /// The three numeric types as a double, which rounds integers beyond 2⁵³.
    pub fn as_f64(&self) -> Option<f64> {
        match *self {
            Self::Int32(number) => Some(number.into()),
            Self::Int64(number) => Some(number as f64),
            Self::Quantity(number) => Some(number),
            _ => None,
        }
    }

    /// The value as plain JSON: a boolean, a number or a string.
    pub fn to_json(&self) -> serde_json::Value {
        match self {
            Self::Bool(flag) => (*flag).into(),
            Self::Int32(number) => (*number).into(),
            Self::Int64(number) => (*number).into(),
            Self::Quantity(number) => (*number).into(),
            other => other.to_string().into(),
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(flag) => write!(f, "{flag}"),
            Self::Date(date) => write!(f, "{date}"),
            Self::DateTime(time) => write!(f, "{time}"),
            Self::Duration(duration) => write!(f, "{duration}"),
            Self::Enum(text) | Self::String(text) => f.write_str(text),
            Self::Int32(number) => write!(f, "{number}"),
            Self::Int64(number) => write!(f, "{number}"),
            Self::Quantity(number) if number.is_infinite() => {
                f.write_str(if *number > 0.0 { "INF" } else { "-INF" })
            }
            Self::Quantity(number) if *number != 0.0 && !(1e-9..1e21).contains(&number.abs()) => {
                write!(f, "{number:E}")
            }
            Self::Quantity(number) => write!(f, "{number}"),
            Self::Time(time) => write!(f, "{time}"),
        }
    }
}

fn boolean(text: &str) -> Option<bool> {
    let is = |words: [&str; 3]| words.iter().any(|word| text.eq_ignore_ascii_case(word));
    if is(["true", "1", "on"]) {
        Some(true)
    } else {
        is(["false", "0", "off"]).then_some(false)
    }
}

fn finite(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

fn integer(text: &str) -> Option<i64> {
    text.parse().ok().or_else(|| whole(finite(text)?))
}

/// The integer that a double stands for beyond doubt.
pub(crate) fn whole(number: f64) -> Option<i64> {
    (number.fract() == 0.0 && number.abs() < EXACT_INTEGERS).then_some(number as i64)
}

fn timestamp(text: &str) -> Option<Timestamp> {
    text.parse()
        .ok()
        .or_else(|| Offset::UTC.to_timestamp(text.parse().ok()?).ok())
}

fn duration(text: &str) -> Option<SignedDuration> {
    text.parse().ok().or_else(|| {
        let span: Span = text.parse().ok()?;
        span.to_duration(SpanRelativeTo::days_are_24_hours()).ok()
    })
}

/// XML Schema lets a date or a time of day end in an offset, at `earliest` or later.
fn without_zone(text: &str, earliest: usize) -> &str {
    if let Some(rest) = text.strip_suffix('Z') {
        return rest;
    }
    match text.rfind(['+', '-']) {
        Some(at) if at >= earliest && text.len() - at == "+01:00".len() => &text[..at],
        _ => text,
    }
}

//! The Sparkplug B payload, with the field numbers of the specification's chapter 6.
//!
//! Protobuf skips the fields that are left out here: data sets, files and extensions.

use hibridge_interfaces::{FieldType, Value};
use jiff::Timestamp;
use prost::{Message, Oneof};

use crate::protocols::model::check_shared;

/// The largest payload that is decoded. Its metrics take up to a hundred times its size in memory.
const MAX_PAYLOAD_BYTES: usize = 1 << 20;

pub(crate) mod datatype {
    pub const INT8: u32 = 1;
    pub const INT16: u32 = 2;
    pub const INT32: u32 = 3;
    pub const INT64: u32 = 4;
    pub const UINT8: u32 = 5;
    pub const UINT16: u32 = 6;
    pub const UINT32: u32 = 7;
    pub const UINT64: u32 = 8;
    pub const FLOAT: u32 = 9;
    pub const DOUBLE: u32 = 10;
    pub const BOOLEAN: u32 = 11;
    pub const STRING: u32 = 12;
    pub const DATE_TIME: u32 = 13;
    pub const TEXT: u32 = 14;
    pub const UUID: u32 = 15;
}
use datatype::*;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Payload {
    #[prost(uint64, optional, tag = "1")]
    pub timestamp: Option<u64>,
    #[prost(message, repeated, tag = "2")]
    pub metrics: Vec<Metric>,
    #[prost(uint64, optional, tag = "3")]
    pub seq: Option<u64>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Metric {
    #[prost(string, optional, tag = "1")]
    pub name: Option<String>,
    #[prost(uint64, optional, tag = "2")]
    pub alias: Option<u64>,
    #[prost(uint64, optional, tag = "3")]
    pub timestamp: Option<u64>,
    #[prost(uint32, optional, tag = "4")]
    pub datatype: Option<u32>,
    #[prost(bool, tag = "5")]
    pub is_historical: bool,
    #[prost(bool, tag = "7")]
    pub is_null: bool,
    #[prost(message, optional, tag = "9")]
    pub properties: Option<Properties>,
    #[prost(oneof = "Slot", tags = "10, 11, 12, 13, 14, 15, 18")]
    pub value: Option<Slot>,
}

#[derive(Clone, PartialEq, Oneof)]
pub(crate) enum Slot {
    #[prost(uint32, tag = "10")]
    Int(u32),
    #[prost(uint64, tag = "11")]
    Long(u64),
    #[prost(float, tag = "12")]
    Float(f32),
    #[prost(double, tag = "13")]
    Double(f64),
    #[prost(bool, tag = "14")]
    Boolean(bool),
    #[prost(string, tag = "15")]
    Text(String),
    #[prost(message, tag = "18")]
    Template(Template),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Template {
    #[prost(message, repeated, tag = "2")]
    pub metrics: Vec<Metric>,
    #[prost(bool, tag = "5")]
    pub is_definition: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Properties {
    #[prost(string, repeated, tag = "1")]
    pub keys: Vec<String>,
    #[prost(message, repeated, tag = "2")]
    pub values: Vec<Property>,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Property {
    #[prost(uint32, optional, tag = "3")]
    pub int: Option<u32>,
    #[prost(bool, optional, tag = "7")]
    pub boolean: Option<bool>,
    #[prost(string, optional, tag = "8")]
    pub text: Option<String>,
}

impl Payload {
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        if bytes.len() > MAX_PAYLOAD_BYTES {
            return Err(format!(
                "the payload is larger than {} MiB",
                MAX_PAYLOAD_BYTES >> 20
            ));
        }
        let payload =
            Self::decode(bytes).map_err(|error| format!("not a Sparkplug B payload: {error}"))?;
        check_shared("a metric's name", longest_name(&payload.metrics))?;
        Ok(payload)
    }
}

/// In bytes, with the names of the templates that a metric is a member of.
fn longest_name(metrics: &[Metric]) -> usize {
    let length = |metric: &Metric| {
        let members = match &metric.value {
            Some(Slot::Template(template)) => 1 + longest_name(&template.metrics),
            _ => 0,
        };
        metric.name.as_ref().map_or(0, String::len) + members
    };
    metrics.iter().map(length).max().unwrap_or(0)
}

impl Metric {
    /// The first property that has one of these names, in any case.
    pub fn property(&self, names: &[&str]) -> Option<&Property> {
        let properties = self.properties.as_ref()?;
        let mut pairs = properties.keys.iter().zip(&properties.values);
        pairs.find_map(|(key, value)| {
            names
                .iter()
                .any(|name| key.eq_ignore_ascii_case(name))
                .then_some(value)
        })
    }
}

/// The field type of a datatype that has one.
pub(super) fn field_type(datatype: u32) -> Option<FieldType> {
    match datatype {
        INT8..=UINT64 => Some(FieldType::Int64),
        FLOAT | DOUBLE => Some(FieldType::Quantity),
        BOOLEAN => Some(FieldType::Bool),
        STRING | TEXT | UUID => Some(FieldType::String),
        DATE_TIME => Some(FieldType::DateTime),
        _ => None,
    }
}

/// The least and the greatest value of an integer datatype, as far as a field can hold them.
pub(super) fn integer_range(datatype: u32) -> Option<(i64, i64)> {
    Some(match datatype {
        INT8 => (i8::MIN.into(), i8::MAX.into()),
        INT16 => (i16::MIN.into(), i16::MAX.into()),
        INT32 => (i32::MIN.into(), i32::MAX.into()),
        INT64 => (i64::MIN, i64::MAX),
        UINT8 => (0, u8::MAX.into()),
        UINT16 => (0, u16::MAX.into()),
        UINT32 => (0, u32::MAX.into()),
        UINT64 => (0, i64::MAX),
        _ => return None,
    })
}

pub(super) fn time(milliseconds: u64) -> Option<Timestamp> {
    Timestamp::from_millisecond(milliseconds.try_into().ok()?).ok()
}

impl Slot {
    /// The value, read as the datatype that the birth gave. Signed integers travel as their bits.
    pub fn read(&self, datatype: u32) -> Result<Value, String> {
        let bits = match self {
            Self::Int(bits) => Some(u64::from(*bits)),
            Self::Long(bits) => Some(*bits),
            _ => None,
        };
        Ok(match (datatype, self, bits) {
            (INT8, _, Some(bits)) => Value::Int64((bits as i8).into()),
            (INT16, _, Some(bits)) => Value::Int64((bits as i16).into()),
            (INT32, _, Some(bits)) => Value::Int64((bits as i32).into()),
            (INT64, Self::Long(bits), _) => Value::Int64(*bits as i64),
            (UINT8..=UINT64, _, Some(bits)) => Value::Int64(
                bits.try_into()
                    .map_err(|_| format!("{bits} does not fit the type int64"))?,
            ),
            // By way of its shortest decimal, so that 21.3 does not become 21.299999237060547.
            (FLOAT | DOUBLE, Self::Float(real), _) => {
                Value::Quantity(real.to_string().parse().unwrap_or(f64::NAN))
            }
            (FLOAT | DOUBLE, Self::Double(real), _) => Value::Quantity(*real),
            (BOOLEAN, Self::Boolean(flag), _) => Value::Bool(*flag),
            (STRING | TEXT | UUID, Self::Text(text), _) => Value::String(text.as_str().into()),
            (DATE_TIME, Self::Long(bits), _) => {
                Value::DateTime(time(*bits).ok_or("the time is out of range")?)
            }
            _ => {
                return Err(format!(
                    "the value is not of the datatype {datatype} that the birth gave"
                ));
            }
        })
    }

    pub fn write(value: &Value, datatype: u32) -> Result<Self, String> {
        let within = |whole: i64| {
            integer_range(datatype).is_some_and(|(min, max)| (min..=max).contains(&whole))
        };
        Ok(match (datatype, value) {
            (INT64 | UINT64, &Value::Int64(whole)) if within(whole) => Self::Long(whole as u64),
            (_, &Value::Int64(whole)) if within(whole) => Self::Int(whole as u32),
            (FLOAT, &Value::Quantity(real)) if (real as f32).is_finite() => {
                Self::Float(real as f32)
            }
            (DOUBLE, &Value::Quantity(real)) => Self::Double(real),
            (BOOLEAN, &Value::Bool(flag)) => Self::Boolean(flag),
            (STRING | TEXT | UUID, Value::String(text)) => Self::Text(text.to_string()),
            (DATE_TIME, Value::DateTime(time)) if time.as_second() >= 0 => {
                Self::Long(time.as_millisecond() as u64)
            }
            _ => return Err(format!("{value} does not fit the metric's datatype")),
        })
    }
}

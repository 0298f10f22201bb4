//! A sample, and the flat form in which the store handles it.

use std::sync::Arc;

use hibridge_interfaces::{Quality, Value};
use jiff::{SignedDuration, Timestamp, civil};

use super::wire::{self, Reader};

/// One (device, field, type, unit). The hub gives them out and never reuses one.
pub type SeriesId = u64;

#[derive(Clone, Debug, PartialEq)]
pub struct Sample {
    /// Kept to the microsecond.
    pub time: Timestamp,
    pub value: Value,
    pub quality: Quality,
    /// The time is the payload's, so a second sample with it is a redelivery: the last one wins.
    pub stamped: bool,
}

// The low four bits of a point's flags. Stored, so never renumbered.
const QUANTITY: u32 = 0;
const BOOL: u32 = 1;
const INT32: u32 = 2;
const INT64: u32 = 3;
const DATE: u32 = 4;
const TIME: u32 = 5;
const STRING: u32 = 8;
const ENUM: u32 = 9;
const DATE_TIME: u32 = 10;
const DURATION: u32 = 11;
const KIND_MASK: u32 = 0xf;
const STAMPED: u32 = 0x10;
const QUALITY_SHIFT: u32 = 5;

#[derive(Clone, Debug, PartialEq)]
pub enum Datum {
    Number(i64),
    Text(Arc<str>),
}

/// How the data of a kind are encoded.
#[derive(Clone, Copy, PartialEq)]
pub enum Shape {
    Float,
    Integer,
    Text,
}

impl Shape {
    pub fn of(flags: u32) -> Self {
        match flags & KIND_MASK {
            QUANTITY => Self::Float,
            STRING.. => Self::Text,
            _ => Self::Integer,
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Point {
    /// Microseconds since 1970.
    pub time: i64,
    /// Kind, whether stamped, and quality.
    pub flags: u32,
    pub datum: Datum,
}

impl Point {
    pub const BLANK: Self = Self {
        time: 0,
        flags: 0,
        datum: Datum::Number(0),
    };

    pub fn new(sample: &Sample) -> Self {
        use Datum::{Number, Text};
        let (kind, datum) = match &sample.value {
            Value::Quantity(number) => (QUANTITY, Number(number.to_bits() as i64)),
            Value::Bool(flag) => (BOOL, Number(i64::from(*flag))),
            Value::Int32(number) => (INT32, Number(i64::from(*number))),
            Value::Int64(number) => (INT64, Number(*number)),
            Value::Date(date) => (
                DATE,
                Number(date.duration_since(civil::Date::ZERO).as_hours() / 24),
            ),
            Value::Time(time) => (
                TIME,
                Number(time.duration_since(civil::Time::MIN).as_nanos() as i64),
            ),
            Value::String(text) => (STRING, Text(text.clone())),
            Value::Enum(text) => (ENUM, Text(text.clone())),
            // Their nanoseconds do not fit 64 bits.
            Value::DateTime(time) => (DATE_TIME, Text(time.to_string().into())),
            Value::Duration(duration) => (DURATION, Text(duration.to_string().into())),
        };
        let stamped = if sample.stamped { STAMPED } else { 0 };
        let flags = kind | stamped | u32::from(sample.quality.bits()) << QUALITY_SHIFT;
        Self {
            time: sample.time.as_microsecond(),
            flags,
            datum,
        }
    }

    pub fn into_sample(self) -> Option<Sample> {
        use Datum::{Number, Text};
        let stamped = self.stamped();
        let value = match (self.flags & KIND_MASK, self.datum) {
            (QUANTITY, Number(bits)) => Value::Quantity(f64::from_bits(bits as u64)),
            (BOOL, Number(number)) => Value::Bool(number != 0),
            (INT32, Number(number)) => Value::Int32(number.try_into().ok()?),
            (INT64, Number(number)) => Value::Int64(number),
            (DATE, Number(days)) => {
                let since = SignedDuration::from_secs(days.checked_mul(86_400)?);
                Value::Date(civil::Date::ZERO.checked_add(since).ok()?)
            }
            (TIME, Number(nanos)) => Value::Time(
                civil::Time::MIN
                    .checked_add(SignedDuration::from_nanos(nanos))
                    .ok()?,
            ),
            (STRING, Text(text)) => Value::String(text),
            (ENUM, Text(text)) => Value::Enum(text),
            (DATE_TIME, Text(text)) => Value::DateTime(text.parse().ok()?),
            (DURATION, Text(text)) => Value::Duration(text.parse().ok()?),
            _ => return None,
        };
        Some(Sample {
            time: Timestamp::from_microsecond(self.time).ok()?,
            value,
            quality: Quality::from_bits_retain((self.flags >> QUALITY_SHIFT) as u16),
            stamped,
        })
    }

    pub fn stamped(&self) -> bool {
        self.flags & STAMPED != 0
    }

    pub fn shape(&self) -> Shape {
        Shape::of(self.flags)
    }

    pub fn number(&self) -> i64 {
        match self.datum {
            Datum::Number(number) => number,
            Datum::Text(_) => 0,
        }
    }

    pub fn text(&self) -> &str {
        match &self.datum {
            Datum::Number(_) => "",
            Datum::Text(text) => text,
        }
    }

    /// Writes this point alone, its time as the distance from `base`.
    pub fn put(&self, out: &mut Vec<u8>, base: i64) {
        wire::put_unsigned(out, self.flags.into());
        wire::put_signed(out, self.time.wrapping_sub(base));
        match self.shape() {
            Shape::Float => out.extend_from_slice(&self.number().to_le_bytes()),
            Shape::Integer => wire::put_signed(out, self.number()),
            Shape::Text => wire::put_bytes(out, self.text().as_bytes()),
        }
    }

    pub fn read(input: &mut Reader, base: i64) -> Option<Self> {
        let flags = input.unsigned()?.try_into().ok()?;
        let mut point = Self {
            flags,
            time: base.wrapping_add(input.signed()?),
            ..Self::BLANK
        };
        point.datum = match point.shape() {
            Shape::Float => Datum::Number(i64::from_le_bytes(input.take(8)?.try_into().ok()?)),
            Shape::Integer => Datum::Number(input.signed()?),
            Shape::Text => Datum::Text(input.text()?.into()),
        };
        Some(point)
    }
}

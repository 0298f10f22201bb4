//! One value out of a payload, and its reading as a field's type.

use std::borrow::Cow;

use hibridge_interfaces::{FieldType, Unit, Value};
use jiff::tz::TimeZone;
use jiff::{SignedDuration, Timestamp};

use crate::number::{self, Decimal, Number};

/// The longest text that a field holds.
const MAX_TEXT_BYTES: usize = 16 << 10;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Scalar<'a> {
    Null,
    Bool(bool),
    /// A JSON number, as written.
    Number(Cow<'a, str>),
    Text(Cow<'a, str>),
    /// The JSON text of an object or an array.
    Nested(Cow<'a, str>),
}

/// Words that stand where a reading would.
pub(crate) fn is_placeholder(text: &str) -> bool {
    const WORDS: [&str; 15] = [
        "",
        "nan",
        "inf",
        "infinity",
        "null",
        "none",
        "nil",
        "unavailable",
        "unknown",
        "undefined",
        "n/a",
        "#n/a",
        "ovf",
        "nan(ind)",
        "--",
    ];
    let word = text.strip_prefix(['-', '+']).unwrap_or(text);
    word == "-" || WORDS.iter().any(|known| known.eq_ignore_ascii_case(word))
}

/// The usual spellings of a boolean.
pub(crate) fn boolean(text: &str) -> Option<bool> {
    const PAIRS: [(&str, &str); 12] = [
        ("true", "false"),
        ("on", "off"),
        ("1", "0"),
        ("yes", "no"),
        ("y", "n"),
        ("t", "f"),
        ("high", "low"),
        ("open", "closed"),
        ("opened", "close"),
        ("enabled", "disabled"),
        ("active", "inactive"),
        ("1.0", "0.0"),
    ];
    PAIRS.iter().find_map(|(yes, no)| {
        let is_yes = yes.eq_ignore_ascii_case(text);
        (is_yes || no.eq_ignore_ascii_case(text)).then_some(is_yes)
    })
}

/// Device text for an error message: escaped, and cut short.
pub(crate) fn quote(text: &str) -> String {
    match text.char_indices().nth(60) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

impl<'a> Scalar<'a> {
    pub fn text(text: &'a str) -> Self {
        Self::Text(Cow::Borrowed(text))
    }

    /// From the text of a valid JSON value.
    pub fn from_raw(raw: &'a str) -> Self {
        match raw.as_bytes().first() {
            None | Some(b'n') => Self::Null,
            Some(b't') => Self::Bool(true),
            Some(b'f') => Self::Bool(false),
            Some(b'{' | b'[') => Self::Nested(raw.into()),
            Some(b'"') => {
                let inside = raw.get(1..raw.len() - 1).unwrap_or_default();
                if inside.contains('\\') {
                    // Only half a surrogate pair fails here.
                    Self::Text(
                        serde_json::from_str::<String>(raw).map_or(inside.into(), Cow::Owned),
                    )
                } else {
                    Self::text(inside)
                }
            }
            Some(_) => Self::Number(raw.into()),
        }
    }

    /// From a whole payload, which may be a JSON string.
    pub fn from_bare(text: &'a str) -> Self {
        if text.starts_with('"') && serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() {
            Self::from_raw(text)
        } else {
            Self::text(text)
        }
    }

    pub fn from_json(value: &'a serde_json::Value) -> Self {
        match value {
            serde_json::Value::Null => Self::Null,
            serde_json::Value::Bool(value) => Self::Bool(*value),
            serde_json::Value::Number(number) => Self::Number(number.to_string().into()),
            serde_json::Value::String(text) => Self::text(text),
            nested => Self::Nested(nested.to_string().into()),
        }
    }

    pub fn into_text(self) -> Option<Cow<'a, str>> {
        match self {
            Self::Null => None,
            Self::Bool(value) => Some(if value { "true" } else { "false" }.into()),
            Self::Number(text) | Self::Text(text) | Self::Nested(text) => Some(text),
        }
    }

    /// The value as trimmed text; empty for null.
    pub fn word(&self) -> &str {
        match self {
            Self::Null => "",
            Self::Bool(true) => "true",
            Self::Bool(false) => "false",
            Self::Number(text) | Self::Nested(text) => text,
            Self::Text(text) => text.trim_matches(|c: char| c.is_whitespace() || c == '\0'),
        }
    }

    /// Whether this is no reading: null, empty, `nan`, `unavailable` and the like.
    pub fn is_absent(&self) -> bool {
        match self {
            Self::Null => true,
            Self::Text(_) => {
                let word = self.word();
                !word.starts_with(|c: char| c.is_ascii_digit()) && is_placeholder(word)
            }
            _ => false,
        }
    }

    /// Whether this is `word`, as text in any case or as a number.
    pub fn is(&self, word: &str) -> bool {
        self.word().eq_ignore_ascii_case(word) || self.is_exactly(word)
    }

    /// Like [`is`](Self::is), but case counts: to Tasmota `POWER` is a relay and `Power` is watts.
    pub fn is_exactly(&self, word: &str) -> bool {
        let own = self.word();
        own == word
            || (word.ends_with(|c: char| c.is_ascii_digit())
                && Number::plain(own)
                    .zip(Number::plain(word))
                    .is_some_and(|(own, other)| own.equals(other)))
    }

    /// The number, and the text after it.
    pub fn number(&self, decimal: Decimal) -> Result<(Number, &str), String> {
        match self {
            Self::Number(text) => number::split(text, Decimal::Point),
            Self::Text(_) => number::split(self.word(), decimal),
            Self::Nested(text) => Err(format!(
                "{} is an object or an array, not a number",
                quote(text)
            )),
            _ => Err(format!("{} is not a number", self.word())),
        }
    }

    /// The value as `field_type`, or `None` for no reading. A number that names its unit is converted to `unit`.
    pub fn read(
        &self,
        field_type: FieldType,
        unit: Option<&Unit>,
        zone: &TimeZone,
    ) -> Result<Option<Value>, String> {
        if self.is_absent() {
            // These two are also honest words: a mode can be "none", a weather "unknown".
            let is_word = ["none", "unknown"]
                .iter()
                .any(|word| self.word().eq_ignore_ascii_case(word));
            if !(is_word && field_type == FieldType::Enum) {
                return Ok(None);
            }
        }
        let word = self.word();
        let invalid = || format!("{} is not a {}", quote(word), field_type.name());
        let value = match field_type {
            FieldType::Quantity | FieldType::Int32 | FieldType::Int64 => {
                let (number, suffix) = self.number(Decimal::Unstated)?;
                typed(convert(number, suffix, unit)?, field_type)?
            }
            FieldType::Bool => {
                Value::Bool(boolean(word).ok_or_else(|| invalid() + "; list it under `values`")?)
            }
            FieldType::String | FieldType::Enum if word.len() > MAX_TEXT_BYTES => {
                return Err(format!(
                    "the text is longer than {} KiB",
                    MAX_TEXT_BYTES >> 10
                ));
            }
            FieldType::String => Value::String(word.into()),
            FieldType::Enum => Value::Enum(word.into()),
            FieldType::DateTime => Value::DateTime(crate::time::parse(word, zone, None)?),
            FieldType::Duration => match Number::plain(word) {
                Some(seconds) => typed(seconds, field_type)?,
                None => Value::parse(field_type, word)
                    .or_else(|_| word.parse().map(Value::Duration))
                    .map_err(|_| invalid())?,
            },
            FieldType::Date => Value::parse(field_type, word)
                .or_else(|_| word.parse().map(Value::Date))
                .map_err(|_| invalid())?,
            FieldType::Time => Value::parse(field_type, word)
                .or_else(|_| word.parse().map(Value::Time))
                .map_err(|_| invalid())?,
        };
        Ok(Some(value))
    }

    pub fn time(&self, zone: &TimeZone) -> Result<Option<Timestamp>, String> {
        if self.is_absent() {
            Ok(None)
        } else {
            crate::time::parse(self.word(), zone, None).map(Some)
        }
    }
}

/// `number`, which was followed by `suffix`, in `unit`.
pub(crate) fn convert(number: Number, suffix: &str, unit: Option<&Unit>) -> Result<Number, String> {
    if suffix.is_empty() {
        return Ok(number);
    }
    let unit = unit.ok_or_else(|| {
        format!(
            "the number is followed by {}, but the field has no `unit`",
            quote(suffix)
        )
    })?;
    if suffix == unit.symbol() {
        return Ok(number);
    }
    let from = |symbol: &str| Unit::parse(symbol).ok()?.convert(number.as_f64(), unit);
    // After a temperature, C and F are not coulomb and farad.
    let letter = suffix.trim_start_matches(['°', 'º']).trim_start();
    from(suffix)
        .or_else(|| from(&format!("°{}", letter.to_uppercase())))
        .map(Number::Real)
        .ok_or_else(|| {
            format!(
                "the unit {} cannot be converted to {}",
                quote(suffix),
                unit.symbol()
            )
        })
}

/// A number as a value of a numeric type; a duration is in seconds.
pub(crate) fn typed(number: Number, field_type: FieldType) -> Result<Value, String> {
    let real = number.as_f64();
    let value = match field_type {
        FieldType::Int64 => number.as_i64().map(Value::Int64),
        FieldType::Int32 => number
            .as_i64()
            .and_then(|value| value.try_into().ok())
            .map(Value::Int32),
        FieldType::Duration => SignedDuration::try_from_secs_f64(real)
            .ok()
            .map(Value::Duration),
        _ => real.is_finite().then_some(Value::Quantity(real)),
    };
    value.ok_or_else(|| format!("{real} does not fit the type {}", field_type.name()))
}

//! One entry under `fields`: from a value in a payload to a reading.

mod combine;
mod target;

use std::sync::Arc;

use hibridge_interfaces::{Categories, FieldType, Unit, Value};
use jiff::tz::TimeZone;

pub(crate) use self::combine::Combine;
pub(crate) use self::target::{Choice, Target, Targets};
use crate::control::Control;
use crate::expression::{self, Expression};
use crate::known::Range;
use crate::number::{Decimal, Number};
use crate::scalar::{self, Scalar, quote};
use crate::template::{Frame, Guard, Place, Template};

#[derive(Debug)]
pub(crate) enum UnitSource {
    Fixed(Option<Unit>),
    Payload {
        from: Template,
        values: Vec<(String, Unit)>,
        default: Option<Unit>,
    },
}

/// What happens to a value that `values` does not list.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Unlisted {
    Error,
    Skip,
    Keep,
}

#[derive(Debug)]
pub(crate) struct Field {
    /// Unique among all mappings.
    pub id: usize,
    pub name: Template,
    pub channel: Option<Template>,
    pub otherwise: Option<Template>,
    pub interpret: Option<Template>,
    /// `None` for the whole payload.
    pub place: Option<Place>,
    pub is_rest: bool,
    pub guard: Guard,
    pub unit: UnitSource,
    pub missing: Vec<String>,
    pub values: Vec<(String, Scalar<'static>)>,
    pub unlisted: Unlisted,
    pub expression: Option<Expression>,
    /// Scale and offset.
    pub linear: Option<(f64, f64)>,
    pub decimal: Decimal,
    pub combine: Option<Combine>,
    pub field_type: Option<FieldType>,
    pub categories: Option<Categories>,
    pub range: Range,
    /// Claimed by a device once it reports this field.
    pub interfaces: Vec<Arc<str>>,
    pub alarm: Option<Arc<str>>,
    pub control: Option<Arc<Control>>,
    /// The target, if nothing about it depends on the payload.
    pub fixed: Option<Arc<Target>>,
    /// Another field of the rule may produce the same name.
    pub is_contested: bool,
}

impl Field {
    /// Whether its name is settled only when a message comes.
    pub fn needs_claim(&self) -> bool {
        self.is_contested || self.fixed.is_none()
    }

    fn is_missing(&self, scalar: &Scalar) -> bool {
        !self.missing.is_empty()
            && (self.missing.iter().any(|code| scalar.is(code)) || self.is_untidy_code(scalar))
    }

    /// Whether `scalar` is one of the `missing` numbers, written as `-127,0`, `0xFFFF` or `999 °C`.
    fn is_untidy_code(&self, scalar: &Scalar) -> bool {
        let is_tidy = |byte| matches!(byte, b'0'..=b'9' | b'.' | b'-');
        if !matches!(scalar, Scalar::Text(text) if !text.bytes().all(is_tidy)) {
            return false;
        }
        let is_own_unit = |suffix| match &self.unit {
            UnitSource::Fixed(Some(unit)) => Unit::parse(suffix).is_ok_and(|it| it == *unit),
            _ => false,
        };
        let mut codes = self.missing.iter().filter_map(|code| Number::plain(code));
        scalar.number(self.decimal).is_ok_and(|(number, suffix)| {
            codes.any(|code| code.equals(number)) && (suffix.is_empty() || is_own_unit(suffix))
        })
    }

    pub fn lookup(&self, scalar: &Scalar) -> Option<&Scalar<'static>> {
        let exact = self.values.iter().find(|(word, _)| word == scalar.word());
        exact
            .or_else(|| self.values.iter().find(|(word, _)| scalar.is(word)))
            .map(|(_, value)| value)
    }

    /// Applies `missing`, `values` and `expr`. `None` is no reading.
    pub fn translate<'s>(
        &'s self,
        scalar: Scalar<'s>,
        frame: &Frame,
    ) -> Result<Option<Scalar<'s>>, String> {
        if self.is_missing(&scalar) {
            return Ok(None);
        }
        let scalar = match self.lookup(&scalar) {
            Some(value) => value.clone(),
            None if self.values.is_empty()
                || self.unlisted == Unlisted::Keep
                || scalar.is_absent() =>
            {
                scalar
            }
            None if self.is_respelled(&scalar) => scalar,
            None => {
                let words: Vec<&str> = self.values.iter().map(|(word, _)| word.as_str()).collect();
                return Err(format!(
                    "{} is not among its `values` ({})",
                    quote(scalar.word()),
                    words.join(", ")
                ));
            }
        };
        let Some(expression) = &self.expression else {
            return Ok(Some(scalar));
        };
        if scalar.is_absent() {
            return Ok(None);
        }
        let is_textual = matches!(self.field_type, Some(FieldType::String | FieldType::Enum));
        let value = expression::from_scalar(&scalar, (!is_textual).then_some(self.decimal));
        Ok(Some(expression::to_scalar(
            &frame.evaluate(expression, Some(&value))?,
        )))
    }

    /// Whether `scalar` is a boolean that the table would only have spelled otherwise. A table that
    /// inverts, or that has words of its own, says that the usual spellings cannot be trusted.
    fn is_respelled(&self, scalar: &Scalar) -> bool {
        let agrees = |(word, value): &(String, Scalar)| {
            scalar::boolean(word).is_some_and(|usual| *value == Scalar::Bool(usual))
        };
        scalar::boolean(scalar.word()).is_some() && self.values.iter().all(agrees)
    }

    /// The value of a translated scalar, in the target's type and within its range.
    pub fn value(
        &self,
        scalar: &Scalar,
        target: &Target,
        zone: &TimeZone,
    ) -> Result<Option<Value>, String> {
        let spec = &*target.spec;
        let is_number = spec.field_type.is_numeric()
            || (spec.field_type == FieldType::Duration && self.linear.is_some());
        if !is_number || scalar.is_absent() {
            return Ok(match scalar.read(spec.field_type, None, zone)? {
                Some(Value::Bool(value)) => Some(Value::Bool(value != target.invert)),
                other => other,
            });
        }
        let unit = target.sent_in.as_ref().or(spec.unit.as_ref());
        let (mut number, suffix) = scalar.number(self.decimal)?;
        if !suffix.is_empty() {
            let converted = scalar::convert(number, suffix, unit)?;
            if self.linear.is_some() && converted != number {
                return Err(format!(
                    "{} names another unit, so `scale` and `offset` may not fit it",
                    quote(scalar.word())
                ));
            }
            number = converted;
        }
        if let Some((scale, offset)) = self.linear {
            number = number.scaled(scale, offset);
        }
        self.range.check(number.as_f64(), unit)?;
        if let (Some(from), Some(to)) = (&target.sent_in, &spec.unit) {
            let real = number.as_f64();
            let converted = from
                .convert(real, to)
                .ok_or_else(|| format!("{real} {from} cannot be converted to {to}"))?;
            number = Number::Real(converted);
        }
        target.range.check(number.as_f64(), spec.unit.as_ref())?;
        scalar::typed(number, spec.field_type).map(Some)
    }
}

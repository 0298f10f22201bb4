//! `combine`: one value from all the matches of a field.

use serde_json::value::RawValue;
use smallvec::{SmallVec, smallvec};

use super::{Field, UnitSource};
use crate::number::{Number, denoise};
use crate::scalar::{self, Scalar};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Combine {
    Sum,
    Mean,
    Min,
    Max,
    First,
}

/// The items of an array; anything else is its own one item.
fn items(raw: &str) -> SmallVec<[&str; 4]> {
    let array = raw
        .starts_with('[')
        .then(|| serde_json::from_str::<Vec<&RawValue>>(raw));
    match array {
        Some(Ok(items)) => items.into_iter().map(RawValue::get).collect(),
        _ => smallvec![raw],
    }
}

fn sum(numbers: &[Number]) -> Number {
    let exact = numbers
        .iter()
        .try_fold(0i64, |sum, number| sum.checked_add(number.as_i64()?));
    let reals = || numbers.iter().map(|number| number.as_f64());
    exact.map_or_else(
        || Number::Real(denoise(reals().sum(), reals().map(f64::abs).sum())),
        Number::Integer,
    )
}

impl Field {
    /// Folds all matches, and the items of those that are arrays, into one number.
    pub fn combined<'f>(
        &self,
        combine: Combine,
        matches: impl Iterator<Item = &'f str>,
    ) -> Result<Scalar<'f>, String> {
        let unit = match &self.unit {
            UnitSource::Fixed(unit) => unit.as_ref(),
            UnitSource::Payload { .. } => None,
        };
        let mut numbers = SmallVec::<[Number; 4]>::new();
        for scalar in matches.flat_map(items).map(Scalar::from_raw) {
            let is_missing = scalar.is_absent() || self.is_missing(&scalar);
            match combine {
                // A sum without one of its terms is a wrong value, and so is another channel's for the first's.
                Combine::Sum | Combine::First if is_missing => return Ok(Scalar::Null),
                Combine::First => return Ok(scalar),
                _ if is_missing => {}
                _ => {
                    let (number, suffix) = scalar.number(self.decimal)?;
                    numbers.push(scalar::convert(number, suffix, unit)?);
                }
            }
        }
        let order = |a: &Number, b: &Number| match a.as_i64().zip(b.as_i64()) {
            Some((a, b)) => a.cmp(&b),
            None => a.as_f64().total_cmp(&b.as_f64()),
        };
        let result = match combine {
            _ if numbers.is_empty() => None,
            Combine::Min => numbers.into_iter().min_by(order),
            Combine::Max => numbers.into_iter().max_by(order),
            Combine::Mean => Some(sum(&numbers).scaled(1.0 / numbers.len() as f64, 0.0)),
            Combine::Sum | Combine::First => Some(sum(&numbers)),
        };
        Ok(match result {
            Some(Number::Integer(value)) => Scalar::Number(value.to_string().into()),
            Some(Number::Real(value)) => Scalar::Number(value.to_string().into()),
            None => Scalar::Null,
        })
    }
}

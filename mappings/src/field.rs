//! One entry under `fields`: from a value in a payload to a reading.

use std::sync::Arc;

use compact_str::CompactString;
use foldhash::HashMap;
use hibridge_interfaces::{Categories, FieldSpec, FieldType, Unit, Value};
use jiff::tz::TimeZone;

use crate::control::Control;
use crate::expression::{self, Expression};
use crate::known::{Known, Range, misfit};
use crate::number::{Decimal, Number, denoise};
use crate::protocols::vocabulary::{self, Kind};
use crate::scalar::{self, Scalar, quote};
use crate::template::{Frame, Guard, Place, Template};

/// The targets of names from payloads that are remembered; beyond this they are worked out anew.
const MAX_TARGETS: usize = 20_000;
const MAX_NAME_BYTES: usize = 256;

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

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Combine {
    Sum,
    Mean,
    Min,
    Max,
    First,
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

/// The harmonized field that a value becomes.
#[derive(Debug)]
pub(crate) struct Target {
    pub spec: Arc<FieldSpec>,
    /// The unit of the values, if the interface wants them in another.
    pub sent_in: Option<Unit>,
    pub range: Range,
    pub interfaces: Vec<Arc<str>>,
    /// The interface of the alarm that `spec` is named for.
    pub alarm: Option<Arc<str>>,
    pub invert: bool,
    /// Only a part of the key was recognized, so a better match has the first right to the name.
    pub is_guess: bool,
}

/// Which of a field's names is meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Choice {
    First,
    Otherwise,
}

type TargetKey = (
    usize,
    Choice,
    CompactString,
    CompactString,
    Option<Unit>,
    Kind,
);

/// Interns targets, so that a field keeps one `FieldSpec` from message to message.
#[derive(Default)]
pub(crate) struct Targets(HashMap<TargetKey, Arc<Target>>);

impl Field {
    pub fn lookup(&self, scalar: &Scalar) -> Option<&Scalar<'static>> {
        let exact = self.values.iter().find(|(word, _)| word == scalar.word());
        exact
            .or_else(|| self.values.iter().find(|(word, _)| scalar.is(word)))
            .map(|(_, value)| value)
    }

    fn unit(&self, frame: &Frame) -> Result<Option<Unit>, String> {
        let (from, values, default) = match &self.unit {
            UnitSource::Fixed(unit) => return Ok(unit.clone()),
            UnitSource::Payload {
                from,
                values,
                default,
            } => (from, values, default),
        };
        let Some(symbol) = from.render(frame) else {
            return Ok(default.clone());
        };
        match values.iter().find(|(word, _)| *word == symbol) {
            Some((_, unit)) => Ok(Some(unit.clone())),
            None if symbol.len() > MAX_NAME_BYTES => {
                Err(format!("{} is not a unit", quote(&symbol)))
            }
            None => Ok(Some(Unit::lenient(&symbol))),
        }
    }

    /// The target for this match, or `None` if it has no name.
    pub fn target(
        &self,
        choice: Choice,
        frame: &Frame,
        scalar: &Scalar,
        claimed: &[Arc<str>],
        known: &Known,
        targets: &mut Targets,
    ) -> Result<Option<Arc<Target>>, String> {
        let render =
            |template: &Option<Template>| template.as_ref().map(|template| template.render(frame));
        let (name, key) = match (choice, render(&self.otherwise), render(&self.interpret)) {
            (Choice::First, _, Some(key)) | (Choice::Otherwise, None, Some(key)) => {
                (key.as_ref().map(|_| CompactString::default()), key)
            }
            (Choice::First, _, None) => (self.name.render(frame), None),
            (Choice::Otherwise, name, key) => (name.flatten(), key.flatten()),
        };
        let Some(mut name) = name else {
            return Ok(None);
        };
        let channel = render(&self.channel)
            .flatten()
            .filter(|channel| !matches!(channel.as_str(), "" | "0" | "1"));
        if let Some(channel) = channel.filter(|_| key.is_none()) {
            name.extend([" ", &channel]);
        }
        let key = key.unwrap_or_default();
        if name.len().max(key.len()) > MAX_NAME_BYTES {
            return Err(format!("a field's name has at most {MAX_NAME_BYTES} bytes"));
        }
        let kind = match scalar {
            Scalar::Bool(_) => Kind::Bool,
            _ if scalar.is_absent() || self.is_arithmetic() => Kind::Number,
            Scalar::Number(text) if text.len() > 15 && text.parse::<i64>().is_ok() => Kind::Integer,
            Scalar::Number(_) => Kind::Number,
            // A serial number with leading zeros is text.
            _ if scalar.word().len() < 16
                && scalar.word().parse::<serde_json::Number>().is_ok() =>
            {
                Kind::Number
            }
            _ if self.interpret.is_some()
                && ["on", "off", "true", "false"]
                    .iter()
                    .any(|word| scalar.is(word)) =>
            {
                Kind::Bool
            }
            _ => Kind::Text,
        };
        let cache_key = (self.id, choice, name, key, self.unit(frame)?, kind);
        if let Some(target) = targets.0.get(&cache_key) {
            return Ok(Some(target.clone()));
        }
        let (_, _, name, key, unit, _) = &cache_key;
        let target = match self.interpret {
            Some(_) => self.interpreted(choice, name.trim(), key, unit.as_ref(), kind, known),
            None if name.trim().is_empty() => return Ok(None),
            None => self.resolve(name.trim(), unit.clone(), Some(kind), claimed, known)?,
        };
        if targets.0.len() >= MAX_TARGETS {
            targets.0.clear();
        }
        Ok(Some(
            targets
                .0
                .entry(cache_key)
                .or_insert(Arc::new(target))
                .clone(),
        ))
    }

    fn is_arithmetic(&self) -> bool {
        self.linear.is_some() || self.combine.is_some()
    }

    /// The type that the mapping and the catalogue give, whatever the value.
    pub fn declared_type(
        &self,
        name: &str,
        has_unit: bool,
        claimed: &[Arc<str>],
        known: &Known,
    ) -> Option<FieldType> {
        let listed = || match self
            .values
            .iter()
            .map(|(_, value)| value)
            .find(|value| **value != Scalar::Null)?
        {
            Scalar::Bool(_) => Some(FieldType::Bool),
            Scalar::Number(_) => Some(FieldType::Quantity),
            _ => Some(FieldType::String),
        };
        (self.alarm.as_ref().map(|_| FieldType::Bool))
            .or(self.field_type)
            .or_else(|| {
                Some(
                    known
                        .field(name, self.interfaces.iter().chain(claimed))?
                        .member_type
                        .field_type(),
                )
            })
            .or((has_unit || self.is_arithmetic()).then_some(FieldType::Quantity))
            .or_else(|| listed().filter(|_| self.expression.is_none()))
    }

    pub fn resolve(
        &self,
        name: &str,
        unit: Option<Unit>,
        kind: Option<Kind>,
        claimed: &[Arc<str>],
        known: &Known,
    ) -> Result<Target, String> {
        let field_type = self
            .declared_type(name, unit.is_some(), claimed, known)
            .unwrap_or(match kind {
                Some(Kind::Bool | Kind::Switch) => FieldType::Bool,
                Some(Kind::Integer) => FieldType::Int64,
                Some(Kind::Text) => FieldType::String,
                Some(Kind::Number) | None => FieldType::Quantity,
            });
        let mut spec = FieldSpec::new(name, field_type);
        spec.unit = unit;
        let mut range = Range::default();
        let mut sent_in = None;
        if let Some(member) = known
            .field(name, self.interfaces.iter().chain(claimed))
            .filter(|_| self.alarm.is_none())
        {
            if let Some(reason) = misfit(member, field_type, spec.unit.as_ref()) {
                return Err(reason);
            }
            if spec.unit.is_none()
                && member.unit.is_none()
                && !member.dimensions.is_empty()
                && !self.is_rest
            {
                return Err(format!(
                    "its interface wants a unit of {}, and none is given",
                    member.dimensions.join(" or ")
                ));
            }
            let unit = member.unit.clone().or(spec.unit.clone());
            sent_in = spec.unit.take().filter(|sent| Some(sent) != unit.as_ref());
            range = Range::of(member, unit.as_ref());
            spec = FieldSpec {
                field_type,
                unit,
                ..member.field_spec(name)
            };
        }
        spec.categories = self.categories.unwrap_or(spec.categories);
        Ok(Target {
            spec: Arc::new(spec),
            sent_in,
            range,
            interfaces: self.interfaces.clone(),
            alarm: self.alarm.clone(),
            invert: false,
            is_guess: false,
        })
    }

    fn interpreted(
        &self,
        choice: Choice,
        name: &str,
        key: &str,
        unit: Option<&Unit>,
        kind: Kind,
        known: &Known,
    ) -> Target {
        let mut meaning = vocabulary::interpret(key, kind, unit.map(Unit::symbol));
        if choice == Choice::Otherwise {
            let wanted = meaning.name.clone();
            meaning = meaning.demoted();
            if meaning.name == wanted {
                meaning.name = format!("{wanted} ({key})").into();
            }
        }
        let mut interfaces: Vec<Arc<str>> = meaning
            .interfaces
            .iter()
            .filter_map(|id| known.id(id))
            .collect();
        let alarm = meaning.alarm.and_then(|_| interfaces.drain(..).next());
        let name = if name.is_empty() {
            meaning.alarm.unwrap_or(&meaning.name)
        } else {
            name
        };
        let mut spec = known.spec(name, meaning.unit.clone(), meaning.field_type);
        if let Some(categories) = self.categories {
            Arc::make_mut(&mut spec).categories = categories;
        }
        Target {
            range: known.range(&spec),
            sent_in: None,
            spec,
            interfaces,
            alarm,
            invert: meaning.invert,
            is_guess: !meaning.exact,
        }
    }

    /// Applies `missing`, `values` and `expr`. `None` is no reading.
    pub fn translate<'s>(
        &'s self,
        scalar: Scalar<'s>,
        frame: &Frame,
    ) -> Result<Option<Scalar<'s>>, String> {
        if self.missing.iter().any(|code| scalar.is(code)) {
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
        let value = match scalar.number(self.decimal) {
            Ok((number, "")) if !is_textual => expression::from_number(number),
            _ => expression::from_scalar(&scalar),
        };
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
        let (mut number, suffix) = scalar.number(self.decimal)?;
        if !suffix.is_empty() {
            let converted = scalar::convert(
                number,
                suffix,
                target.sent_in.as_ref().or(spec.unit.as_ref()),
            )?;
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
        self.range.check(number.as_f64(), spec)?;
        if let Some(unit) = &target.sent_in {
            number = scalar::convert(number, unit.symbol(), spec.unit.as_ref())?;
        }
        target.range.check(number.as_f64(), spec)?;
        scalar::typed(number, spec.field_type).map(Some)
    }

    /// Folds all matches, and the items of those that are arrays, into one number.
    pub fn combined<'f>(
        &self,
        combine: Combine,
        matches: impl Iterator<Item = &'f str>,
    ) -> Result<Scalar<'static>, String> {
        let mut numbers = Vec::new();
        for raw in matches {
            let items: Option<Vec<&serde_json::value::RawValue>> = raw
                .starts_with('[')
                .then(|| serde_json::from_str(raw).ok())
                .flatten();
            for item in items.map_or_else(
                || vec![raw],
                |items| items.into_iter().map(|item| item.get()).collect(),
            ) {
                let scalar = Scalar::from_raw(item);
                let is_missing =
                    scalar.is_absent() || self.missing.iter().any(|code| scalar.is(code));
                match combine {
                    // A sum without one of its terms is a wrong value, and so is another channel's for the first's.
                    Combine::Sum | Combine::First if is_missing => return Ok(Scalar::Null),
                    Combine::First => return Ok(Scalar::Text(scalar.word().to_owned().into())),
                    _ if is_missing => {}
                    _ => {
                        numbers.push(scalar.number(self.decimal).and_then(|(number, suffix)| {
                            match &self.unit {
                                UnitSource::Fixed(unit) => {
                                    scalar::convert(number, suffix, unit.as_ref())
                                }
                                UnitSource::Payload { .. } => scalar::convert(number, suffix, None),
                            }
                        })?)
                    }
                }
            }
        }
        let reals = numbers.iter().map(|number| number.as_f64());
        let sum = || denoise(reals.clone().sum(), reals.clone().map(f64::abs).sum());
        let exact_sum = || {
            numbers
                .iter()
                .try_fold(0i64, |sum, number| sum.checked_add(number.as_i64()?))
        };
        let order = |a: &&Number, b: &&Number| a.as_f64().total_cmp(&b.as_f64());
        let result = match combine {
            _ if numbers.is_empty() => None,
            Combine::Min => numbers.iter().min_by(order).copied(),
            Combine::Max => numbers.iter().max_by(order).copied(),
            Combine::Mean => Some(Number::Real(sum()).scaled(1.0 / numbers.len() as f64, 0.0)),
            Combine::Sum | Combine::First => {
                Some(exact_sum().map_or_else(|| Number::Real(sum()), Number::Integer))
            }
        };
        Ok(match result {
            Some(Number::Integer(value)) => Scalar::Number(value.to_string().into()),
            Some(Number::Real(value)) => Scalar::Number(value.to_string().into()),
            None => Scalar::Null,
        })
    }
}

//! Works out the name, type, unit and range of the field that a value becomes.

use std::sync::Arc;

use compact_str::CompactString;
use foldhash::HashMap;
use hibridge_interfaces::{FieldSpec, FieldType, Unit};

use super::{Field, UnitSource};
use crate::known::{Known, Range, misfit};
use crate::protocols::vocabulary::{self, Kind};
use crate::scalar::{Scalar, quote};
use crate::template::{Frame, Template};

/// The targets of names from payloads that are remembered; beyond this they are worked out anew.
const MAX_TARGETS: usize = 20_000;

const MAX_NAME_BYTES: usize = 256;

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

/// Interns targets, so that a field keeps one `FieldSpec` from message to message.
#[derive(Default)]
pub(crate) struct Targets(HashMap<TargetKey, Arc<Target>>);

type TargetKey = (
    usize,
    Choice,
    CompactString,
    CompactString,
    Option<Unit>,
    Kind,
);

impl Field {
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
        let render = |template: &Option<Template>| template.as_ref()?.render(frame);
        let key = render(&self.interpret);
        let own_name = match choice {
            Choice::First => self.interpret.is_none().then_some(&self.name),
            Choice::Otherwise => self.otherwise.as_ref(),
        };
        // The vocabulary fills in an empty name.
        let name = match own_name {
            Some(name) => name.render(frame),
            None => key.as_ref().map(|_| CompactString::default()),
        };
        let Some(mut name) = name else {
            return Ok(None);
        };
        let channel =
            render(&self.channel).filter(|channel| !matches!(channel.as_str(), "" | "0" | "1"));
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
}

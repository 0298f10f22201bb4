//! Text with `{name}` and `{$.path}` in it, and the values that fill them.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::fmt::Write;
use std::sync::Arc;

use compact_str::CompactString;
use wildmatch::WildMatch;

use crate::expression::{self, Expression};
use crate::number::Decimal;
use crate::path::{Captures, Found, Slot};
use crate::scalar::Scalar;

/// A path, as compiled into one of a rule's two selectors.
#[derive(Clone, Debug)]
pub(crate) struct Place {
    pub text: Box<str>,
    pub in_item: bool,
    pub slot: Slot,
}

#[derive(Clone, Debug)]
pub(crate) enum Part {
    Literal(Box<str>),
    /// `{name}`, or `{name+1}`.
    Variable {
        name: Arc<str>,
        plus: i64,
    },
    Path(Place),
}

#[derive(Clone, Debug)]
pub(crate) struct Template {
    pub text: Box<str>,
    pub parts: Vec<Part>,
}

/// All that a template, a condition or an expression can see.
#[derive(Clone, Copy, Default)]
pub(crate) struct Frame<'f> {
    pub payload: &'f str,
    /// The payload for expressions, parsed when the first one asks.
    pub tree: Option<&'f OnceCell<minijinja::Value>>,
    pub in_payload: Found<'f>,
    /// The JSON text of the match of `each`.
    pub item: Option<&'f str>,
    pub in_item: Found<'f>,
    pub topic: &'f [(&'f str, &'f str)],
    pub named: &'f [(Arc<str>, CompactString)],
    pub item_captures: Captures<'f>,
    pub field_captures: Captures<'f>,
}

impl<'f> Frame<'f> {
    /// The frame as one match of a field's path sees it.
    pub fn with_match(&self, field_captures: Captures<'f>) -> Self {
        Self {
            field_captures,
            ..*self
        }
    }

    pub fn variable(&self, name: &str) -> Option<&'f str> {
        let named = self
            .named
            .iter()
            .map(|(name, value)| (&**name, value.as_str()));
        let mut all = self
            .field_captures
            .chain(named)
            .chain(self.item_captures)
            .chain(self.topic.iter().copied());
        all.find(|(known, _)| *known == name)
            .map(|(_, value)| value)
    }

    /// The matches of a path whose captures agree with those already made.
    pub fn matches(&self, place: &Place) -> impl Iterator<Item = (&'f str, Captures<'f>)> {
        let found = if place.in_item {
            self.in_item
        } else {
            self.in_payload
        };
        found.of(place.slot).filter(|(_, captures)| {
            let mut captures = *captures;
            captures.all(|(name, value)| self.variable(name).is_none_or(|known| known == value))
        })
    }

    pub fn value(&self, place: &Place) -> Option<Scalar<'f>> {
        self.matches(place)
            .next()
            .map(|(raw, _)| Scalar::from_raw(raw))
    }

    pub fn evaluate(
        &self,
        expression: &Expression,
        value: Option<&minijinja::Value>,
    ) -> Result<minijinja::Value, String> {
        let parse = |json: &str| {
            crate::payload::json(json.as_bytes()).map_or(minijinja::Value::UNDEFINED, |tree| {
                expression::from_json(&tree)
            })
        };
        expression.evaluate(|name| match (name, self.variable(name)) {
            ("value", _) if value.is_some() => value.cloned(),
            (_, Some(text)) => Some(expression::from_json(&expression::typed_text(text))),
            ("json", _) => Some(self.tree?.get_or_init(|| parse(self.payload)).clone()),
            ("item", _) => self.item.map(parse),
            _ => None,
        })
    }
}

impl Template {
    /// The text with `filler` in the place of each value, for checks made before any message.
    pub fn sample(&self, filler: &str) -> String {
        let pieces = self.parts.iter().map(|part| match part {
            Part::Literal(text) => &**text,
            _ => filler,
        });
        pieces.collect()
    }

    pub fn literal(&self) -> Option<&str> {
        match &self.parts[..] {
            [] => Some(""),
            [Part::Literal(text)] => Some(text),
            _ => None,
        }
    }

    pub fn variables(&self) -> impl Iterator<Item = &Arc<str>> {
        self.parts.iter().filter_map(|part| match part {
            Part::Variable { name, .. } => Some(name),
            _ => None,
        })
    }

    /// `None` if a value is missing.
    pub fn render(&self, frame: &Frame) -> Option<CompactString> {
        self.render_with(frame, |_, value, out| out.push_str(value))
    }

    /// `write` gets each variable's name (empty for a path) and its value.
    pub fn render_with(
        &self,
        frame: &Frame,
        write: impl Fn(&str, &str, &mut CompactString),
    ) -> Option<CompactString> {
        let mut out = CompactString::default();
        for part in &self.parts {
            match part {
                Part::Literal(text) => out.push_str(text),
                Part::Variable { name, plus: 0 } => write(name, frame.variable(name)?, &mut out),
                Part::Variable { name, plus } => write!(
                    out,
                    "{}",
                    frame
                        .variable(name)?
                        .parse::<i64>()
                        .ok()?
                        .checked_add(*plus)?
                )
                .ok()?,
                Part::Path(place) => match frame.value(place)? {
                    Scalar::Nested(_) => return None,
                    scalar => write(
                        "",
                        Some(scalar.word()).filter(|word| !word.is_empty())?,
                        &mut out,
                    ),
                },
            }
        }
        Some(out)
    }

    /// The value, with its JSON type if the template is one path.
    pub fn scalar<'f>(&self, frame: &Frame<'f>) -> Option<Scalar<'f>> {
        match &self.parts[..] {
            [Part::Path(place)] => frame.value(place),
            [Part::Variable { name, plus: 0 }] => frame.variable(name).map(Scalar::text),
            _ => self
                .render(frame)
                .map(|text| Scalar::Text(Cow::Owned(text.into()))),
        }
    }
}

/// The first of `alternatives` that has all its values.
pub(crate) fn render_first(alternatives: &[Template], frame: &Frame) -> Option<CompactString> {
    alternatives
        .iter()
        .find_map(|template| template.render(frame))
}

#[derive(Debug)]
pub(crate) enum Wanted {
    Null,
    Word(Box<str>),
    Glob(WildMatch),
    Template(Template),
}

#[derive(Debug)]
pub(crate) enum Test {
    Is(Template, Vec<Wanted>),
    /// With the decimal mark, if a `value` that comes as text counts as a number.
    Expression(Expression, Option<Decimal>),
}

impl Test {
    fn holds(&self, frame: &Frame, value: Option<&Scalar>) -> bool {
        match self {
            Self::Is(subject, wanted) => {
                let subject = subject
                    .scalar(frame)
                    .filter(|scalar| *scalar != Scalar::Null);
                wanted.iter().any(|wanted| match (wanted, &subject) {
                    (Wanted::Null, subject) => subject.is_none(),
                    (_, None) => false,
                    (Wanted::Word(word), Some(subject)) => subject.is_exactly(word),
                    (Wanted::Glob(glob), Some(subject)) => glob.matches(subject.word()),
                    (Wanted::Template(template), Some(subject)) => template
                        .render(frame)
                        .is_some_and(|word| subject.is_exactly(&word)),
                })
            }
            // `json.a.b > 3` fails when `a` is missing, which is to say that it does not hold.
            Self::Expression(expression, numbers) => {
                let evaluate = |numbers| {
                    let value = value.map(|value| expression::from_scalar(value, numbers));
                    frame.evaluate(expression, value.as_ref())
                };
                // `value | length` fails on a number, and so is about the text.
                evaluate(*numbers)
                    .or_else(|error| numbers.map_or(Err(error), |_| evaluate(None)))
                    .is_ok_and(|result| result.is_true())
            }
        }
    }

    fn text(&self) -> String {
        match self {
            Self::Is(subject, _) => subject.text.to_string(),
            Self::Expression(expression, _) => format!("{expression:?}"),
        }
    }
}

/// `when` and `unless`.
#[derive(Debug, Default)]
pub(crate) struct Guard {
    pub when: Vec<Test>,
    pub unless: Vec<Test>,
}

impl Guard {
    pub fn admits(&self, frame: &Frame, value: Option<&Scalar>) -> bool {
        self.when.iter().all(|test| test.holds(frame, value))
            && !self.unless.iter().any(|test| test.holds(frame, value))
    }

    /// Why [`admits`](Self::admits) says no.
    pub fn objection(&self, frame: &Frame, value: Option<&Scalar>) -> String {
        let unmet = self
            .when
            .iter()
            .find(|test| !test.holds(frame, value))
            .map(|test| format!("`when` does not hold for `{}`", test.text()));
        let met = || {
            self.unless
                .iter()
                .find(|test| test.holds(frame, value))
                .map(|test| format!("`unless` holds for `{}`", test.text()))
        };
        unmet.or_else(met).unwrap_or_default()
    }
}

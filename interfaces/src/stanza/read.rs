//! Reading attributes, with errors that name the place.

use std::time::Duration;

use jiff::tz::Offset;
use jiff::{Span, SpanRelativeTo, Timestamp, civil};
use minidom::Element;

use super::{Dialect, Protocol};
use crate::text::excerpt;

/// Why a payload could not be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("<{element}>: {problem}")]
pub struct ParseError {
    element: String,
    problem: String,
}

impl ParseError {
    pub(super) fn new(element: &Element, problem: impl Into<String>) -> Self {
        Self {
            element: excerpt(element.name()),
            problem: problem.into(),
        }
    }

    pub(super) fn unexpected(element: &Element) -> Self {
        Self::new(element, "this element is not expected here")
    }

    pub(super) fn bad_value(element: &Element, name: &str, text: &str, expected: &str) -> Self {
        Self::new(
            element,
            format!("{name}='{}' is not {expected}", excerpt(text)),
        )
    }
}

/// The dialect of an element that must belong to `protocol`.
pub(super) fn dialect(element: &Element, protocol: Protocol) -> Result<Dialect, ParseError> {
    match Dialect::of(&element.ns()) {
        Some((dialect, found)) if found == protocol => Ok(dialect),
        _ => Err(ParseError::new(
            element,
            "the namespace is not this protocol's",
        )),
    }
}

/// Like [`dialect`], and the element must have this name.
pub(super) fn expect(
    element: &Element,
    name: &str,
    protocol: Protocol,
) -> Result<Dialect, ParseError> {
    if element.name() != name {
        return Err(ParseError::new(element, format!("expected <{name}>")));
    }
    dialect(element, protocol)
}

pub(super) fn named<'a>(parent: &'a Element, name: &'a str) -> impl Iterator<Item = &'a Element> {
    parent.children().filter(move |child| child.name() == name)
}

pub(super) fn required<'a>(element: &'a Element, name: &'a str) -> Result<&'a str, ParseError> {
    element
        .attr(name)
        .ok_or_else(|| ParseError::new(element, format!("the attribute {name} is missing")))
}

/// An attribute whose default is the empty text.
pub(super) fn text(element: &Element, name: &str) -> String {
    element.attr(name).unwrap_or_default().to_owned()
}

/// An attribute that may be missing or empty, but not wrong.
pub(super) fn optional<T>(
    element: &Element,
    name: &str,
    expected: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<Option<T>, ParseError> {
    match element.attr(name).map(str::trim) {
        None | Some("") => Ok(None),
        Some(text) => parse(text)
            .map(Some)
            .ok_or_else(|| ParseError::bad_value(element, name, text, expected)),
    }
}

pub(super) fn boolean(element: &Element, name: &str) -> Result<Option<bool>, ParseError> {
    optional(element, name, "true or false", |text| match text {
        "true" | "True" | "1" => Some(true),
        "false" | "False" | "0" => Some(false),
        _ => None,
    })
}

pub(super) fn flag(element: &Element, name: &str) -> Result<bool, ParseError> {
    Ok(boolean(element, name)?.unwrap_or(false))
}

pub(super) fn number(element: &Element, name: &str) -> Result<Option<f64>, ParseError> {
    optional(element, name, "a number", |text| {
        text.parse().ok().filter(|number: &f64| number.is_finite())
    })
}

pub(super) fn time(element: &Element, name: &str) -> Result<Option<Timestamp>, ParseError> {
    optional(
        element,
        name,
        "a time such as 2026-01-31T12:00:00Z",
        parse_time,
    )
}

/// The authors' library leaves the zone out of some times. They count as UTC.
fn parse_time(text: &str) -> Option<Timestamp> {
    if let Ok(time) = text.parse() {
        return Some(time);
    }
    let time: civil::DateTime = text.trim_end_matches('Z').parse().ok()?;
    // .NET's "no upper bound" is a day past the last time that can be held.
    let beyond = (time.year() > 0).then_some(Timestamp::MAX);
    Offset::UTC.to_timestamp(time).ok().or(beyond)
}

/// An `xs:duration` that is not negative. Months and years count from the start of 2001.
pub(super) fn interval(element: &Element, name: &str) -> Result<Option<Duration>, ParseError> {
    optional(element, name, "a duration such as PT10S", |text| {
        let span: Span = text.parse().ok()?;
        let start = SpanRelativeTo::from(civil::date(2001, 1, 1));
        span.to_duration(start).ok()?.try_into().ok()
    })
}

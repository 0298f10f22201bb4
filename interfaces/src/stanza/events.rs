//! Event subscriptions. The events themselves are [sensor replies](super::sensor::Reply).

use std::time::Duration;

use jiff::SignedDuration;
use minidom::Element;

use super::{Family, NodeRef, ParseError, Protocol, Tag, fields, read};
use crate::Categories;

/// `<subscribe/>`, sent in an IQ `set` and answered by `<accepted/>`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Subscribe {
    /// Repeated by every event. Subscribing again under the same id replaces the subscription.
    pub id: String,
    pub nodes: Vec<NodeRef>,
    /// None means every field.
    pub fields: Vec<Trigger>,
    pub categories: Categories,
    /// How far back the history in an event goes.
    pub max_age: Option<Duration>,
    pub min_interval: Option<Duration>,
    pub max_interval: Option<Duration>,
    /// Whether to send a first event at once.
    pub immediately: bool,
}

/// A field to report, and the change in it that makes an event. With no step, any change does.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Trigger {
    pub name: String,
    /// The value to measure the first change from, instead of the current one.
    pub baseline: Option<f64>,
    pub by: Option<f64>,
    pub up: Option<f64>,
    pub down: Option<f64>,
}

impl Trigger {
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            ..Self::default()
        }
    }

    fn parse(element: &Element) -> Result<Self, ParseError> {
        let step = |name| match read::number(element, name)? {
            Some(step) if step < 0.0 => Err(ParseError::bad_value(
                element,
                name,
                &step.to_string(),
                "a positive number",
            )),
            step => Ok(step),
        };
        Ok(Self {
            name: read::required(element, "n")?.to_owned(),
            baseline: read::number(element, "v")?,
            by: step("by")?,
            up: step("up")?,
            down: step("dn")?,
        })
    }
}

impl Subscribe {
    pub fn new(id: impl Into<String>, categories: Categories) -> Self {
        Self {
            id: id.into(),
            nodes: Vec::new(),
            fields: Vec::new(),
            categories,
            max_age: None,
            min_interval: None,
            max_interval: None,
            immediately: false,
        }
    }

    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        let dialect = read::expect(element, "subscribe", Protocol::Events)?;
        let triggers = read::named(element, "f").map(Trigger::parse);
        Ok(Self {
            id: read::required(element, "id")?.to_owned(),
            nodes: NodeRef::parse_all(element, dialect)?,
            fields: triggers.collect::<Result<_, _>>()?,
            categories: fields::parse_categories(element, dialect)?,
            max_age: read::interval(element, "maxAge")?,
            min_interval: read::interval(element, "minInt")?,
            max_interval: read::interval(element, "maxInt")?,
            immediately: read::flag(element, "req")?,
        })
    }

    pub fn to_element(&self, family: Family) -> Element {
        let namespace = family.namespace(Protocol::Events);
        let lexical = |interval: Option<Duration>| {
            interval.map(|interval| interval.try_into().unwrap_or(SignedDuration::MAX))
        };
        let trigger = |trigger: &Trigger| {
            Tag::new("f", namespace)
                .attr("n", &trigger.name)
                .optional("v", trigger.baseline)
                .optional("by", trigger.by)
                .optional("up", trigger.up)
                .optional("dn", trigger.down)
        };
        let tag = Tag::new("subscribe", namespace).attr("id", &self.id);
        fields::with_wanted(tag, self.categories, family.into())
            .optional("maxAge", lexical(self.max_age))
            .optional("minInt", lexical(self.min_interval))
            .optional("maxInt", lexical(self.max_interval))
            .flag("req", self.immediately)
            .children(
                self.nodes
                    .iter()
                    .map(|node| node.tag(namespace, family.into())),
            )
            .children(self.fields.iter().map(trigger))
            .build()
    }
}

/// `<unsubscribe/>`, sent in an IQ `set`.
pub fn unsubscribe(id: &str, family: Family) -> Element {
    let namespace = family.namespace(Protocol::Events);
    Tag::new("unsubscribe", namespace).attr("id", id).build()
}

/// The id of the subscription to end.
pub fn parse_unsubscribe(element: &Element) -> Result<&str, ParseError> {
    read::expect(element, "unsubscribe", Protocol::Events)?;
    read::required(element, "id")
}

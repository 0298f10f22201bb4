//! The envelopes of IQs and errors.

use minidom::{Element, NSChoice};
use rxml::{Namespace, NcName};
use xmpp_parsers::jid::Jid;
use xmpp_parsers::ns;
use xmpp_parsers::stanza_error::{DefinedCondition, ErrorType, StanzaError};

/// The most of another entity's error text that we repeat.
const MAX_ERROR_CHARS: usize = 500;
const MAX_DETAILS: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Get,
    Set,
}

/// An IQ that someone sent us, which must be answered once.
#[derive(Debug, Clone)]
pub struct Call {
    pub caller: Caller,
    pub kind: Kind,
    /// What was asked, or why it cannot be read.
    pub payload: Result<Element, Box<StanzaError>>,
}

/// Where the answer to a [`Call`] goes.
#[derive(Debug, Clone, PartialEq)]
pub struct Caller {
    pub from: Jid,
    /// A component gets the stanzas of every address in its domain.
    pub to: Jid,
    pub id: String,
}

impl Caller {
    pub fn answer(&self, answer: Result<Option<Element>, Box<StanzaError>>) -> Element {
        let (kind, payload) = match answer {
            Ok(payload) => ("result", payload),
            Err(error) => ("error", Some(Element::from(*error))),
        };
        with_attribute(
            iq(kind, &self.id, &self.from, payload),
            "from",
            self.to.as_str(),
        )
    }

    /// An error whose children the protocol dictates.
    pub fn custom_error(&self, children: Vec<Element>) -> Element {
        let mut iq = with_attribute(self.answer(Ok(None)), "type", "error");
        for child in children {
            iq.append_child(child);
        }
        iq
    }
}

pub fn with_attribute(mut element: Element, name: &'static str, value: &str) -> Element {
    let name = NcName::try_from(name).expect("our attribute names are valid");
    element.set_attr(Namespace::NONE, name, value);
    element
}

pub fn addressed(name: &'static str, to: &Jid, payload: Option<Element>) -> Element {
    let stanza = Element::builder(name, ns::JABBER_CLIENT)
        .append_all(payload)
        .build();
    with_attribute(stanza, "to", to.as_str())
}

pub fn iq(kind: &str, id: &str, to: &Jid, payload: Option<Element>) -> Element {
    with_attribute(
        with_attribute(addressed("iq", to, payload), "type", kind),
        "id",
        id,
    )
}

/// An error of the type that RFC 6120 gives its condition.
pub fn stanza_error(condition: DefinedCondition, text: impl Into<String>) -> StanzaError {
    use DefinedCondition::*;
    let kind = match condition {
        Forbidden | NotAuthorized | RegistrationRequired | SubscriptionRequired => ErrorType::Auth,
        BadRequest | JidMalformed | NotAcceptable | PolicyViolation | Redirect { .. } => {
            ErrorType::Modify
        }
        RecipientUnavailable | RemoteServerTimeout | ResourceConstraint | UnexpectedRequest => {
            ErrorType::Wait
        }
        _ => ErrorType::Cancel,
    };
    StanzaError::new(kind, condition, "en", text)
}

/// The error in a stanza. Devices bend the rules here, and what they meant should get through.
pub fn error_in(stanza: &Element) -> StanzaError {
    let absent = Element::bare("error", ns::JABBER_CLIENT);
    let error = stanza
        .get_child("error", ns::JABBER_CLIENT)
        .unwrap_or(&absent);
    let condition = error
        .children()
        .find_map(|child| DefinedCondition::try_from(child.clone()).ok());
    // XEP-0323 and XEP-0325 put their details beside the error and not in it.
    let beside = stanza
        .children()
        .filter(|child| matches!(child.name(), "setResponse" | "rejected"));
    let details: Vec<_> = error
        .children()
        .filter(|child| !child.has_ns(ns::XMPP_STANZAS))
        .chain(beside)
        .collect();

    let mut text = error
        .get_child("text", ns::XMPP_STANZAS)
        .unwrap_or(error)
        .text()
        .trim()
        .to_owned();
    for detail in details
        .iter()
        .map(|detail| detail.get_child("error", NSChoice::Any).unwrap_or(detail))
        .take(MAX_DETAILS)
    {
        let words = detail.text();
        if !text.contains(words.trim()) {
            text += if text.is_empty() { "" } else { "; " };
            text += words.trim();
        }
    }
    let mut found = stanza_error(
        condition.unwrap_or(DefinedCondition::UndefinedCondition),
        text,
    );
    found.type_ = error
        .attr("type")
        .and_then(|kind| kind.parse().ok())
        .unwrap_or(found.type_);
    found.other = details.first().copied().cloned();
    found
}

pub fn condition_name(error: &StanzaError) -> String {
    Element::from(error.defined_condition.clone())
        .name()
        .to_owned()
}

/// An error as one line for people: its condition, and its text if it has one.
pub fn describe_error(error: &StanzaError) -> String {
    let condition = condition_name(error);
    match error.texts.values().find(|text| !text.is_empty()) {
        Some(text) => {
            let line = text
                .chars()
                .take(MAX_ERROR_CHARS)
                .map(|c| if c.is_control() { ' ' } else { c });
            match error.defined_condition {
                DefinedCondition::UndefinedCondition => line.collect(),
                _ => format!("{} ({condition})", line.collect::<String>()),
            }
        }
        None => condition,
    }
}

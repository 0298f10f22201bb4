//! Why a request fails, as a stanza error.

use hibridge_interfaces::stanza::ParseError;
use minidom::Element;
use xmpp_parsers::stanza_error::DefinedCondition;

use crate::access::Right;
use crate::faces::xmpp::{Answer, Request};
use crate::hub::{AdminError, ControlError};
use crate::links::xmpp::stanza_error;

/// Errors repeat what callers and devices said, which can be long.
const MAX_TEXT_CHARS: usize = 1000;

#[derive(Debug)]
pub struct Refusal {
    pub condition: DefinedCondition,
    pub text: String,
    /// Children of the `<error/>`.
    pub details: Vec<Element>,
    /// Elements that go before it.
    pub beside: Vec<Element>,
}

impl Refusal {
    pub fn new(condition: DefinedCondition, text: impl AsRef<str>) -> Self {
        Self {
            condition,
            text: shortened(text.as_ref()),
            details: Vec::new(),
            beside: Vec::new(),
        }
    }

    pub fn bad_request(text: impl AsRef<str>) -> Self {
        Self::new(DefinedCondition::BadRequest, text)
    }

    pub fn not_found(kind: &str, name: &str) -> Self {
        Self::new(
            DefinedCondition::ItemNotFound,
            format!("there is no {kind} {name:?}"),
        )
    }

    pub fn forbidden(right: Right) -> Self {
        let right = format!("{right:?}").to_lowercase();
        Self::new(
            DefinedCondition::Forbidden,
            format!("this needs the {right} right"),
        )
    }

    pub fn unknown_operation(name: &str) -> Self {
        let text = format!("this protocol has no request <{name}>");
        Self::new(DefinedCondition::FeatureNotImplemented, text)
    }

    pub fn with_details<T: Into<Element>>(mut self, details: impl IntoIterator<Item = T>) -> Self {
        self.details.extend(details.into_iter().map(Into::into));
        self
    }

    /// Sends the error itself, since an [`Answer`] has no room for all of its parts.
    pub async fn answer(self, request: &Request) -> Answer {
        let plain = stanza_error(self.condition, self.text);
        let mut error = Element::from(plain.clone());
        for detail in self.details {
            error.append_child(detail);
        }
        let children = self.beside.into_iter().chain([error]);
        // The link counts what it cannot send.
        _ = request.reply_error(children.collect()).await;
        Err(Box::new(plain))
    }
}

pub fn shortened(text: &str) -> String {
    text.chars().take(MAX_TEXT_CHARS).collect()
}

impl From<ParseError> for Refusal {
    fn from(error: ParseError) -> Self {
        Self::bad_request(error.to_string())
    }
}

impl From<&ControlError> for Refusal {
    fn from(error: &ControlError) -> Self {
        let condition = match error {
            ControlError::NotFound(id) => return Self::not_found("node", id),
            ControlError::NoSuchCommand(_) => DefinedCondition::ItemNotFound,
            ControlError::Forbidden => DefinedCondition::Forbidden,
            ControlError::BadRequest(_) | ControlError::Invalid(_) => DefinedCondition::BadRequest,
            ControlError::Unavailable(_) => DefinedCondition::RecipientUnavailable,
            ControlError::Timeout => DefinedCondition::RemoteServerTimeout,
            ControlError::Refused(_) => DefinedCondition::NotAllowed,
        };
        Self::new(condition, error.to_string())
    }
}

impl From<ControlError> for Refusal {
    fn from(error: ControlError) -> Self {
        Self::from(&error)
    }
}

impl From<AdminError> for Refusal {
    fn from(error: AdminError) -> Self {
        let condition = match &error {
            AdminError::NotFound(id) => return Self::not_found("node", id),
            AdminError::Forbidden => DefinedCondition::Forbidden,
            AdminError::Exists(_) => DefinedCondition::Conflict,
            AdminError::Invalid(_) => DefinedCondition::NotAcceptable,
            AdminError::NotStored => DefinedCondition::ResourceConstraint,
        };
        Self::new(condition, error.to_string())
    }
}

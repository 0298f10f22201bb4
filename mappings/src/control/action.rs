//! What to send to a device, and what counts as its answer.

use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use hibridge_interfaces::{Reading, Unit, Value};
use serde_json::Value as Json;

use crate::message::{HttpRequest, Publish};
use crate::path::{Hits, Selector};
use crate::payload;
use crate::scalar::{Scalar, quote};
use crate::template::{Frame, Guard, Place};

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(10);

/// What to send to a device.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Request {
    Publish(Publish),
    Http(HttpRequest),
}

/// A request, and what shows that the device obeyed it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Action {
    pub request: Request,
    /// All must come.
    pub confirms: Vec<Confirm>,
}

impl Action {
    pub fn publish(topic: impl Into<String>, payload: impl Into<Vec<u8>>) -> Self {
        Publish::new(topic, payload).into()
    }

    /// Success then means that the device reports `value` for `field`.
    #[must_use]
    pub fn confirmed_by_state(mut self, field: impl Into<Arc<str>>, value: Value) -> Self {
        let sign = Sign::State {
            field: field.into(),
            value,
            unit: None,
            tolerance: 0.0,
        };
        self.confirms.push(Confirm {
            timeout: DEFAULT_TIMEOUT,
            sign,
        });
        self
    }

    /// Joins `other` into this action if both send JSON objects to the same place, and hands it back if not.
    pub(crate) fn absorb(&mut self, other: Self) -> Option<Self> {
        fn merge(into: &mut Json, from: Json) -> Option<()> {
            match (into, from) {
                (Json::Object(into), Json::Object(from)) => {
                    from.into_iter()
                        .try_for_each(|(key, value)| match into.get_mut(&key) {
                            Some(known) => merge(known, value),
                            None => into.insert(key, value).is_none().then_some(()),
                        })
                }
                (into, from) => (*into == from).then_some(()),
            }
        }
        let (body, addition) = match (&mut self.request, &other.request) {
            (Request::Publish(own), Request::Publish(other)) if own.topic == other.topic => {
                (&mut own.payload, &other.payload)
            }
            (Request::Http(own), Request::Http(other))
                if (&own.endpoint, &own.method, &own.path)
                    == (&other.endpoint, &other.method, &other.path) =>
            {
                (&mut own.body, &other.body)
            }
            _ => return Some(other),
        };
        let object = |bytes: &[u8]| serde_json::from_slice(bytes).ok().filter(Json::is_object);
        let Some(merged) =
            object(body).and_then(|mut own| merge(&mut own, object(addition)?).map(|()| own))
        else {
            return Some(other);
        };
        *body = merged.to_string().into();
        self.confirms.extend(other.confirms);
        None
    }
}

impl From<Publish> for Action {
    fn from(message: Publish) -> Self {
        Self {
            request: Request::Publish(message),
            confirms: Vec::new(),
        }
    }
}

/// An answer to wait for.
#[derive(Clone, Debug)]
pub struct Confirm {
    pub(super) timeout: Duration,
    pub(super) sign: Sign,
}

#[derive(Clone, Debug)]
pub(super) enum Sign {
    State {
        field: Arc<str>,
        value: Value,
        unit: Option<Unit>,
        tolerance: f64,
    },
    /// With no topic, the body of the HTTP response.
    Reply {
        topic: Option<String>,
        rule: Arc<ReplyRule>,
        variables: Vec<(Arc<str>, CompactString)>,
    },
}

impl Confirm {
    pub fn timeout(&self) -> Duration {
        self.timeout
    }

    /// Whether the answer is the body of the HTTP response.
    pub fn is_response(&self) -> bool {
        matches!(self.sign, Sign::Reply { topic: None, .. })
    }

    /// Whether this reading of the controlled device is the awaited state.
    pub fn is_met_by(&self, reading: &Reading) -> bool {
        let Sign::State {
            field,
            value,
            unit,
            tolerance,
        } = &self.sign
        else {
            return false;
        };
        *field == reading.spec.name
            && match (value.as_f64(), reading.value.as_f64()) {
                (Some(_), Some(_)) if *tolerance == 0.0 && matches!(value, Value::Int64(_)) => {
                    value.to_string() == reading.value.to_string()
                }
                (Some(wanted), Some(reported)) => {
                    let converted = reading
                        .spec
                        .unit
                        .as_ref()
                        .zip(unit.as_ref())
                        .and_then(|(from, to)| from.convert(reported, to));
                    (converted.unwrap_or(reported) - wanted).abs()
                        <= tolerance + 1e-9 * wanted.abs()
                }
                _ => value
                    .to_string()
                    .eq_ignore_ascii_case(&reading.value.to_string()),
            }
    }

    /// The device's verdict, if this message is the awaited reply. An HTTP response has no topic.
    pub fn verdict(&self, topic: Option<&str>, payload: &[u8]) -> Option<Result<(), String>> {
        let Sign::Reply {
            topic: awaited,
            rule,
            variables,
        } = &self.sign
        else {
            return None;
        };
        if awaited.as_deref() != topic {
            return None;
        }
        let text = payload::text(payload);
        let json = if payload::is_container(&text) {
            payload::mend(&text).unwrap_or_else(|| text.into())
        } else {
            Json::from(Scalar::from_bare(&text).word()).to_string()
        };
        let mut hits = Hits::default();
        rule.selector.select(&json, &mut hits).ok()?;
        let tree = std::cell::OnceCell::new();
        let frame = Frame {
            payload: &json,
            tree: Some(&tree),
            in_payload: hits.found(),
            named: variables,
            ..Frame::default()
        };
        if !rule.guard.admits(&frame, None) {
            return None;
        }
        let is_error = |scalar: &Scalar| !matches!(scalar.word(), "" | "false") && !scalar.is("0");
        let error = rule
            .error
            .as_ref()
            .and_then(|place| frame.value(place))
            .filter(is_error);
        Some(error.map_or(Ok(()), |error| Err(quote(error.word()))))
    }
}

#[derive(Debug)]
pub(crate) struct ReplyRule {
    pub selector: Selector,
    pub guard: Guard,
    pub error: Option<Place>,
}

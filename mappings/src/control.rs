//! From a parameter's value, or a command's arguments, to a message; and what counts as the device's answer.

use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use hibridge_interfaces::{CommandSpec, ParameterSpec, Reading, Unit, Value};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value as Json;

use crate::expression::{self, Expression};
use crate::message::{HttpRequest, Publish};
use crate::number::Number;
use crate::path::{Hits, Selector};
use crate::payload;
use crate::scalar::{Scalar, quote};
use crate::template::{Frame, Guard, Place, Template};
use crate::topic::{TopicTemplate, is_topic};

/// The entry of a route that names the endpoint which a device was polled from.
pub(crate) const ENDPOINT: &str = "@endpoint";
pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(10);
const URL_ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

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
    timeout: Duration,
    sign: Sign,
}

#[derive(Clone, Debug)]
enum Sign {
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
        let json = payload::mend(&text)
            .unwrap_or_else(|| Json::from(Scalar::from_bare(&text).word()).to_string());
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
        let is_error = |scalar: &Scalar| !matches!(scalar.word(), "" | "false" | "0");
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

#[derive(Debug)]
pub(crate) enum Awaited {
    /// With no field, the parameter's own name.
    State {
        field: Option<Template>,
        tolerance: Option<f64>,
    },
    Reply {
        topic: Option<(Template, TopicTemplate)>,
        rule: Arc<ReplyRule>,
    },
}

#[derive(Debug)]
pub(crate) enum Destination {
    /// The first topic whose variables are all known.
    Topic {
        topics: Vec<Template>,
        retain: bool,
        qos: u8,
    },
    Http {
        method: String,
        path: Template,
        endpoint: Option<String>,
        content_type: Option<String>,
    },
}

#[derive(Debug)]
pub(crate) enum JsonTemplate {
    Fixed(Json),
    /// `$name`
    Variable(Arc<str>),
    Text(Template),
    List(Vec<JsonTemplate>),
    Map(Vec<(Template, JsonTemplate)>),
}

#[derive(Debug)]
pub(crate) enum Body {
    Empty,
    Text(Template),
    Hex(Template),
    Json(JsonTemplate),
}

/// The part that parameters and commands share.
#[derive(Debug)]
pub(crate) struct Sending {
    pub destination: Destination,
    pub body: Body,
    pub expression: Option<Expression>,
    pub awaited: Option<(Awaited, Duration)>,
    /// The variables that must come from the device's messages.
    pub needs: Vec<Arc<str>>,
}

#[derive(Debug)]
pub(crate) struct Control {
    /// Finds a field's control again after a restart or a reload.
    pub key: Arc<str>,
    /// Equal for controls that are written alike.
    pub likeness: u64,
    pub spec: ParameterSpec,
    pub group: Option<Template>,
    /// What is sent for each value.
    pub values: Vec<(Value, Json)>,
    pub linear: Option<(f64, f64)>,
    pub round: Option<i32>,
    pub sending: Sending,
}

#[derive(Debug)]
pub(crate) struct Command {
    pub spec: CommandSpec,
    pub sending: Sending,
}

/// The values that the templates of one request see.
pub(crate) struct Variables<'v> {
    pub texts: Vec<(Arc<str>, CompactString)>,
    pub typed: Vec<(Arc<str>, Json)>,
    /// The names whose values came from a topic, and so may hold its slashes.
    pub levels: &'v [Arc<str>],
}

impl Variables<'_> {
    pub fn set(&mut self, name: Arc<str>, value: Json) {
        self.texts.insert(
            0,
            (
                name.clone(),
                Scalar::from_json(&value)
                    .into_text()
                    .unwrap_or_default()
                    .into(),
            ),
        );
        self.typed.insert(0, (name, value));
    }

    pub fn frame(&self) -> Frame<'_> {
        Frame {
            named: &self.texts,
            ..Frame::default()
        }
    }

    fn json(&self, name: &str) -> Option<Json> {
        let typed = self
            .typed
            .iter()
            .find(|(known, _)| **known == *name)
            .map(|(_, value)| value.clone());
        typed.or_else(|| self.frame().variable(name).map(expression::typed_text))
    }

    fn unknown(&self, template: &Template) -> String {
        let name = template
            .variables()
            .find(|name| self.frame().variable(name).is_none());
        format!(
            "`{}` of `{}` is not known for this device",
            name.map_or("a number", |name| name),
            template.text
        )
    }

    fn text(&self, template: &Template) -> Result<String, String> {
        template
            .render(&self.frame())
            .map(String::from)
            .ok_or_else(|| self.unknown(template))
    }

    fn topic(&self, template: &Template) -> Result<String, String> {
        let topic = template.render_with(&self.frame(), |name, value, out| {
            let is_argument = self.typed.iter().any(|(known, _)| **known == *name);
            let keeps_slashes = !is_argument && self.levels.iter().any(|level| **level == *name);
            for c in value.chars() {
                if matches!(c, '+' | '#') || c.is_control() || (c == '/' && !keeps_slashes) {
                    out.extend(utf8_percent_encode(
                        c.encode_utf8(&mut [0; 4]),
                        NON_ALPHANUMERIC,
                    ));
                } else {
                    out.push(c);
                }
            }
        });
        let topic = topic.ok_or_else(|| self.unknown(template))?;
        let is_reserved = topic.starts_with('$') && !template.text.starts_with('$');
        if is_topic(&topic) && !is_reserved {
            Ok(topic.into())
        } else {
            Err(format!("{} is not a valid topic", quote(&topic)))
        }
    }

    fn url_path(&self, template: &Template) -> Result<String, String> {
        let path = template.render_with(&self.frame(), |_, value, out| {
            out.extend(utf8_percent_encode(value, URL_ESCAPED))
        });
        let path = path.ok_or_else(|| self.unknown(template))?;
        // URLs resolve dot segments even when they are percent-encoded, and `//` would start a host.
        let climbs = path
            .split('?')
            .next()
            .unwrap_or_default()
            .split('/')
            .any(|segment| matches!(segment, "." | ".."));
        if climbs || path.starts_with("//") {
            Err(format!("{} is not a valid path", quote(&path)))
        } else {
            Ok(path.into())
        }
    }

    fn fill(&self, template: &JsonTemplate) -> Result<Json, String> {
        Ok(match template {
            JsonTemplate::Fixed(value) => value.clone(),
            JsonTemplate::Variable(name) => self
                .json(name)
                .ok_or_else(|| format!("`{name}` is not known for this device"))?,
            JsonTemplate::Text(template) => self.text(template)?.into(),
            JsonTemplate::List(items) => items
                .iter()
                .map(|item| self.fill(item))
                .collect::<Result<_, _>>()?,
            JsonTemplate::Map(members) => members
                .iter()
                .map(|(key, value)| Ok::<_, String>((self.text(key)?, self.fill(value)?)))
                .collect::<Result<_, _>>()?,
        })
    }
}

/// A value as it is sent. Firmware that expects an integer often refuses `50.0`.
pub(crate) fn wire(value: &Value) -> Json {
    match value {
        Value::Quantity(real) => Number::Real(*real)
            .as_i64()
            .map_or_else(|| value.to_json(), Json::from),
        _ => value.to_json(),
    }
}

impl Sending {
    /// The action, with its confirmation if that is a reply.
    pub fn render(&self, variables: &mut Variables) -> Result<Action, String> {
        if let Some(expression) = &self.expression {
            let result = expression.evaluate(|name| {
                variables
                    .json(name)
                    .map(|value| expression::from_json(&value))
            })?;
            let value = match expression::to_scalar(&result) {
                Scalar::Null => return Err(format!("`{expression:?}` gives nothing to send")),
                Scalar::Text(text) => text.into(),
                other => serde_json::from_str(other.word()).map_err(|error| error.to_string())?,
            };
            variables.set("value".into(), value);
        }
        let body = match &self.body {
            Body::Empty => Vec::new(),
            Body::Text(template) => variables.text(template)?.into(),
            Body::Hex(template) => crate::format::unhex(&variables.text(template)?)?,
            Body::Json(template) => variables.fill(template)?.to_string().into(),
        };
        let request = match &self.destination {
            Destination::Topic {
                topics,
                retain,
                qos,
            } => {
                let topic = topics
                    .iter()
                    .map(|topic| variables.topic(topic))
                    .reduce(Result::or)
                    .unwrap_or(Err("no topic".into()))?;
                Request::Publish(Publish {
                    topic,
                    payload: body,
                    retain: *retain,
                    qos: *qos,
                })
            }
            Destination::Http {
                method,
                path,
                endpoint,
                content_type,
            } => {
                let endpoint = endpoint
                    .as_deref()
                    .or(variables.frame().variable(ENDPOINT))
                    .ok_or("the device has not been polled, so its endpoint is not known")?;
                let content_type = content_type.as_deref().or(match self.body {
                    Body::Empty => None,
                    Body::Text(_) => Some("text/plain; charset=utf-8"),
                    Body::Hex(_) => Some("application/octet-stream"),
                    Body::Json(_) => Some("application/json"),
                });
                let (endpoint, method, path) =
                    (endpoint.into(), method.clone(), variables.url_path(path)?);
                Request::Http(HttpRequest {
                    endpoint,
                    method,
                    path,
                    content_type: content_type.map(Into::into),
                    body,
                })
            }
        };
        let mut confirms = Vec::new();
        if let Some((Awaited::Reply { topic, rule }, timeout)) = &self.awaited {
            let topic = topic
                .as_ref()
                .map(|(topic, _)| variables.topic(topic))
                .transpose()?;
            confirms.push(Confirm {
                timeout: *timeout,
                sign: Sign::Reply {
                    topic,
                    rule: rule.clone(),
                    variables: variables.texts.clone(),
                },
            });
        }
        Ok(Action { request, confirms })
    }
}

impl Control {
    pub fn render(
        &self,
        name: &Arc<str>,
        value: &Value,
        variables: &mut Variables,
    ) -> Result<Action, String> {
        variables.set("value".into(), self.sent(value)?);
        let mut action = self.sending.render(variables)?;
        if let Some((Awaited::State { field, tolerance }, timeout)) = &self.sending.awaited {
            let field = field.as_ref().map_or(Ok(name.clone()), |field| {
                variables.text(field).map(Into::into)
            })?;
            // What was rounded on the way out comes back up to half a step off.
            let step = self.round.map_or(0.0, |digits| {
                10f64.powi(-digits) / self.linear.map_or(1.0, |(scale, _)| scale.abs())
            });
            let sign = Sign::State {
                field,
                value: value.clone(),
                unit: self.spec.unit.clone(),
                tolerance: tolerance.unwrap_or(step * 0.501),
            };
            action.confirms.push(Confirm {
                timeout: *timeout,
                sign,
            });
        }
        Ok(action)
    }

    fn sent(&self, value: &Value) -> Result<Json, String> {
        if let Some((_, sent)) = self.values.iter().find(|(known, _)| known == value) {
            return Ok(sent.clone());
        }
        let mut number = match value {
            Value::Int32(value) => Number::Integer((*value).into()),
            Value::Int64(value) => Number::Integer(*value),
            Value::Quantity(value) => Number::Real(*value),
            Value::Duration(duration) if self.linear.is_some() || self.round.is_some() => {
                Number::Real(duration.as_secs_f64())
            }
            _ if self.values.is_empty() => return Ok(wire(value)),
            _ => return Err(format!("`values` has nothing to send for {value}")),
        };
        if let Some((scale, offset)) = self.linear {
            number = number.scaled(scale, offset);
        }
        match (number, self.round.map(|digits| 10f64.powi(digits))) {
            (Number::Integer(value), _) => Ok(value.into()),
            (Number::Real(real), _) if !real.is_finite() => {
                Err(format!("{value} is too large to send"))
            }
            (Number::Real(real), factor) => Ok(wire(&Value::Quantity(
                factor.map_or(real, |factor| (real * factor).round() / factor),
            ))),
        }
    }
}

impl Action {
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

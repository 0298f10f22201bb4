//! From a parameter's value, or a command's arguments, to a message.

mod action;
mod variables;

use std::sync::Arc;
use std::time::Duration;

use hibridge_interfaces::{CommandSpec, ParameterSpec, Value};
use serde_json::Value as Json;

use crate::expression::{self, Expression};
use crate::message::{HttpRequest, Publish};
use crate::number::Number;
use crate::scalar::Scalar;
use crate::template::Template;
use crate::topic::TopicTemplate;

use self::action::Sign;
pub use self::action::{Action, Confirm, Request};
pub(crate) use self::action::{DEFAULT_TIMEOUT, MAX_TIMEOUT, ReplyRule};
pub(crate) use self::variables::{JsonTemplate, Variables};

/// The entry of a route that names the endpoint which a device was polled from.
pub(crate) const ENDPOINT: &str = "@endpoint";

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
        if let (Number::Real(real), Some(digits)) = (number, self.round) {
            let factor = 10f64.powi(digits);
            number = Number::Real((real * factor).round() / factor);
        }
        match number {
            Number::Integer(value) => Ok(value.into()),
            Number::Real(real) if real.is_finite() => Ok(wire(&Value::Quantity(real))),
            Number::Real(_) => Err(format!("{value} is too large to send")),
        }
    }
}

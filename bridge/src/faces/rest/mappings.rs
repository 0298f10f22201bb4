//! For those who write mappings: what failed lately, and a place to try YAML.

use std::fmt::Write;

use axum::Extension;
use axum::Json;
use hibridge_interfaces::Diagnostic;
use hibridge_mappings::{Draft, Engine, Message, Output};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Admin, JsonBody, Problem, aside};
use crate::sources::mapped::Mapped;
use crate::sources::mapped::recent::{Failure, Fate, Way};
use crate::sources::mapped::trial::Trial;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(mappings))
        .routes(routes!(schema))
        .routes(routes!(failed_messages))
        .routes(routes!(try_mapping))
        .routes(routes!(draft_mapping))
}

#[derive(Serialize, ToSchema)]
struct MappingsInUse {
    mappings: Vec<String>,
    /// The MQTT filters that they need.
    subscriptions: Vec<String>,
    /// Why the files on disk are not the ones in use; empty if they are.
    errors: Vec<String>,
}

/// The mappings in use, and why an edit was not taken
#[utoipa::path(get, path = "/api/v1/mappings", responses((status = OK, body = MappingsInUse)))]
async fn mappings(_: Admin, Extension(mapped): Extension<Mapped>) -> Json<MappingsInUse> {
    let subscriptions = mapped.subscriptions().borrow().to_vec();
    Json(MappingsInUse {
        mappings: mapped.mappings().names().map(Into::into).collect(),
        subscriptions,
        errors: mapped.mistakes(),
    })
}

/// The JSON Schema of a mapping file
#[utoipa::path(get, path = "/api/v1/mappings/schema", responses((status = OK, body = Object)))]
async fn schema(_: Admin) -> Json<serde_json::Value> {
    Json(hibridge_mappings::json_schema())
}

#[derive(Serialize, ToSchema)]
struct FailedMessages {
    messages: Vec<FailedMessage>,
}

/// The latest failure on one topic.
#[derive(Serialize, ToSchema)]
struct FailedMessage {
    kind: Fate,
    #[schema(value_type = String, format = DateTime)]
    time: Timestamp,
    /// How often this topic has failed.
    count: u64,
    channel: Way,
    /// The MQTT topic, the webhook's path, or the endpoint's name.
    topic: String,
    /// What was polled.
    #[serde(skip_serializing_if = "String::is_empty")]
    path: String,
    /// As text, with U+FFFD for bytes that are none.
    payload: String,
    /// Only if the payload is not UTF-8.
    #[serde(skip_serializing_if = "Option::is_none")]
    payload_hex: Option<String>,
    /// Whether this is only the start of the payload.
    truncated: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    mapping: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    device: Option<String>,
    reason: String,
}

impl FailedMessage {
    fn new(failure: Failure, scratch: &mut Engine) -> Self {
        let Failure {
            fate,
            way,
            topic,
            path,
            payload,
            is_cut,
            time,
            count,
            blamed,
            mut reasons,
        } = failure;
        if fate == Fate::Unmatched {
            let message = Message {
                channel: way.channel(&path),
                topic: &topic,
                payload: &payload,
                retained: false,
                arrival: time,
            };
            reasons = scratch.explain(&message, &mut Output::default());
        }
        if reasons.is_empty() {
            reasons.push("no mapping took it when it came".into());
        }
        let hex = |_| {
            payload.iter().fold(String::new(), |mut hex, byte| {
                _ = write!(hex, "{byte:02x}");
                hex
            })
        };
        let (mapping, device) = blamed.unzip();
        Self {
            kind: fate,
            time,
            count,
            channel: way,
            topic,
            path,
            payload_hex: str::from_utf8(&payload).err().map(hex),
            payload: String::from_utf8_lossy(&payload).into(),
            truncated: is_cut,
            mapping: mapping.map(|name| name.to_string()),
            device: device.flatten().map(Into::into),
            reason: reasons.join("; "),
        }
    }
}

/// Recent rejected and unmatched messages, newest first
#[utoipa::path(get, path = "/api/v1/mappings/failures", responses((status = OK, body = FailedMessages)))]
async fn failed_messages(
    _: Admin,
    Extension(mapped): Extension<Mapped>,
) -> Result<Json<FailedMessages>, Problem> {
    let list = move || {
        let mut scratch = Engine::new(mapped.mappings());
        mapped
            .failures()
            .into_iter()
            .map(|failure| FailedMessage::new(failure, &mut scratch))
            .collect()
    };
    Ok(Json(FailedMessages {
        messages: aside(list).await?,
    }))
}

#[derive(Deserialize, ToSchema)]
struct Sample {
    #[serde(default)]
    #[schema(required = false)]
    channel: Way,
    /// The MQTT topic, the webhook's path, or the endpoint's name.
    topic: String,
    /// What was polled.
    #[serde(default)]
    path: String,
    #[serde(default)]
    payload: String,
    /// Takes the place of `payload`.
    #[schema(pattern = "^([0-9a-fA-F]{2})*$")]
    payload_hex: Option<String>,
}

impl Sample {
    fn bytes(&self) -> Result<Vec<u8>, Problem> {
        let hex = self
            .payload_hex
            .as_deref()
            .map(hibridge_mappings::unhex)
            .transpose();
        Ok(hex
            .map_err(|error| Problem::bad_request(format!("payload_hex: {error}")))?
            .unwrap_or_else(|| self.payload.clone().into()))
    }

    fn message<'a>(&'a self, payload: &'a [u8]) -> Message<'a> {
        Message {
            channel: self.channel.channel(&self.path),
            topic: &self.topic,
            payload,
            retained: false,
            arrival: Timestamp::now(),
        }
    }
}

#[derive(Deserialize, ToSchema)]
struct Attempt {
    /// The text of a mapping file. Without it, the mappings in use are tried.
    mapping: Option<String>,
    #[serde(flatten)]
    sample: Sample,
}

#[derive(Serialize, ToSchema)]
struct Mistake {
    line: usize,
    column: usize,
    message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    hint: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct Attempted {
    /// Mistakes in the YAML. If there are any, the message was not tried.
    diagnostics: Vec<Mistake>,
    #[serde(flatten)]
    trial: Trial,
}

/// What a message would yield; nothing is stored or sent
#[utoipa::path(post, path = "/api/v1/mappings/try", request_body = Attempt, responses((status = OK, body = Attempted)))]
async fn try_mapping(
    _: Admin,
    Extension(mapped): Extension<Mapped>,
    JsonBody(attempt): JsonBody<Attempt>,
) -> Result<Json<Attempted>, Problem> {
    let payload = attempt.sample.bytes()?;
    let run = move || {
        let compiled = attempt.mapping.map_or_else(
            || Ok(mapped.mappings()),
            |yaml| {
                let mut compiler = mapped.files().compiler();
                compiler.add_file("mapping", &yaml);
                compiler.finish()
            },
        );
        match compiled {
            Ok(mappings) => {
                let trial = Trial::run(
                    &mut Engine::new(mappings),
                    &attempt.sample.message(&payload),
                    &mapped.files().catalogue,
                );
                Attempted {
                    diagnostics: Vec::new(),
                    trial,
                }
            }
            Err(diagnostics) => {
                let mistake = |Diagnostic {
                                   line,
                                   column,
                                   message,
                                   hint,
                                   ..
                               }| Mistake {
                    line,
                    column,
                    message,
                    hint,
                };
                Attempted {
                    diagnostics: diagnostics.into_iter().map(mistake).collect(),
                    trial: Trial::default(),
                }
            }
        }
    };
    aside(run).await.map(Json)
}

#[derive(Serialize, ToSchema)]
struct Drafted {
    /// The text of a mapping file, with its guesses marked; null if the message holds no value to map.
    mapping: Option<String>,
}

/// Drafts a mapping that would read a message
#[utoipa::path(post, path = "/api/v1/mappings/draft", request_body = Sample, responses((status = OK, body = Drafted)))]
async fn draft_mapping(
    _: Admin,
    Extension(mapped): Extension<Mapped>,
    JsonBody(sample): JsonBody<Sample>,
) -> Result<Json<Drafted>, Problem> {
    let payload = sample.bytes()?;
    let run = move || {
        let mut draft = Draft::new(mapped.files().catalogue.clone(), None);
        draft.observe(&sample.message(&payload));
        Drafted {
            mapping: draft.yaml(),
        }
    };
    aside(run).await.map(Json)
}

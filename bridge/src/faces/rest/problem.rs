//! Errors as RFC 9457 has them.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;
use utoipa::ToSchema;

use crate::hub::{AdminError, ControlError};

pub const MEDIA_TYPE: &str = "application/problem+json";
const MAX_REJECTION_BYTES: usize = 64 * 1024;

#[derive(Debug, Serialize, ToSchema)]
pub struct Problem {
    #[serde(rename = "type")]
    kind: &'static str,
    title: &'static str,
    status: u16,
    detail: String,
    /// The parameters at fault.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[schema(required = false)]
    errors: Vec<ParameterProblem>,
}

#[derive(Debug, Serialize, ToSchema)]
struct ParameterProblem {
    parameter: String,
    detail: String,
}

impl Problem {
    pub fn new(status: StatusCode, detail: impl Into<String>) -> Self {
        let title = status.canonical_reason().unwrap_or("Error");
        Self {
            kind: "about:blank",
            title,
            status: status.as_u16(),
            detail: detail.into(),
            errors: Vec::new(),
        }
    }

    pub fn bad_request(detail: impl Into<String>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, detail)
    }

    pub fn bad_cursor() -> Self {
        Self::bad_request("`cursor` is not the `next` of an earlier page")
    }

    /// Also for a device that the caller may not read.
    pub fn no_device(id: &str) -> Self {
        Self::new(StatusCode::NOT_FOUND, format!("there is no device {id:?}"))
    }

    pub fn forbidden(right: &str) -> Self {
        Self::new(
            StatusCode::FORBIDDEN,
            format!("this needs the {right} right"),
        )
    }

    /// The cause goes to the log and not to the caller.
    pub fn internal(error: impl std::fmt::Display) -> Self {
        tracing::error!("a request failed: {error:#}");
        Self::new(
            StatusCode::INTERNAL_SERVER_ERROR,
            "the bridge's log has the cause",
        )
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response =
            (status, [(header::CONTENT_TYPE, MEDIA_TYPE)], Json(self)).into_response();
        if status == StatusCode::UNAUTHORIZED {
            response
                .headers_mut()
                .insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response
    }
}

impl From<ControlError> for Problem {
    fn from(error: ControlError) -> Self {
        let status = match error {
            ControlError::NotFound(_) | ControlError::NoSuchCommand(_) => StatusCode::NOT_FOUND,
            ControlError::Forbidden => StatusCode::FORBIDDEN,
            ControlError::BadRequest(_) => StatusCode::BAD_REQUEST,
            ControlError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            ControlError::Unavailable(_) => StatusCode::SERVICE_UNAVAILABLE,
            ControlError::Timeout => StatusCode::GATEWAY_TIMEOUT,
            ControlError::Refused(_) => StatusCode::BAD_GATEWAY,
        };
        let mut problem = Self::new(status, error.to_string());
        if let ControlError::Invalid(faults) = error {
            problem.errors = faults
                .into_iter()
                .map(|fault| ParameterProblem {
                    parameter: fault.parameter,
                    detail: fault.message,
                })
                .collect();
        }
        problem
    }
}

impl From<AdminError> for Problem {
    fn from(error: AdminError) -> Self {
        let status = match error {
            AdminError::NotFound(_) => StatusCode::NOT_FOUND,
            AdminError::Forbidden => StatusCode::FORBIDDEN,
            AdminError::Exists(_) => StatusCode::CONFLICT,
            AdminError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            AdminError::NotStored => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.to_string())
    }
}

/// Rewrites the plain-text refusals of axum's router and extractors.
pub async fn from_plain_error(response: Response) -> Response {
    let plain = response
        .headers()
        .get(header::CONTENT_TYPE)
        .is_none_or(|kind| kind.as_bytes().starts_with(b"text/plain"));
    if response.status().as_u16() < 400 || !plain {
        return response;
    }
    let (mut parts, body) = response.into_parts();
    let text = axum::body::to_bytes(body, MAX_REJECTION_BYTES)
        .await
        .unwrap_or_default();
    let detail = match parts.status {
        StatusCode::NOT_FOUND if text.is_empty() => {
            "there is no such route; a device id is one percent-encoded segment".into()
        }
        StatusCode::METHOD_NOT_ALLOWED => "this route does not take that method".into(),
        _ => String::from_utf8_lossy(&text),
    };
    parts.headers.remove(header::CONTENT_TYPE);
    parts.headers.remove(header::CONTENT_LENGTH);
    (parts.headers, Problem::new(parts.status, detail)).into_response()
}

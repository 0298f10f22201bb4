//! Replies that a caller need not fetch twice.

use std::hash::BuildHasher;

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use super::Problem;

/// A JSON reply with an ETag, or 304 if the caller has it already.
pub fn tagged(value: &impl Serialize, request: &HeaderMap) -> Result<Response, Problem> {
    let mut body = Vec::with_capacity(2048);
    serde_json::to_writer(&mut body, value).map_err(Problem::internal)?;
    let hash = foldhash::quality::FixedState::default().hash_one(&body);
    let tag = format!("\"{hash:016x}\"");
    let known = request
        .get_all(header::IF_NONE_MATCH)
        .iter()
        .filter_map(|tags| tags.to_str().ok())
        .flat_map(|tags| tags.split(','))
        .map(|known| known.trim().trim_start_matches("W/"))
        .any(|known| known == tag || known == "*");
    let tag = HeaderValue::try_from(tag).map_err(Problem::internal)?;
    let caching = HeaderValue::from_static("private, no-cache");
    let headers = [(header::ETAG, tag), (header::CACHE_CONTROL, caching)];
    if known {
        return Ok((StatusCode::NOT_MODIFIED, headers).into_response());
    }
    let json = HeaderValue::from_static("application/json");
    Ok((headers, [(header::CONTENT_TYPE, json)], body).into_response())
}

//! What handlers take from a request.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{StatusCode, header};
use serde::de::DeserializeOwned;

use super::{Api, Problem};
use crate::access::Right;
use crate::hub::View;

/// The hub as the bearer of the request's token may see it. Without a valid token, 401.
pub struct Caller(pub View);

impl<S: Sync> FromRequestParts<S> for Caller {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let api = parts
            .extensions
            .get::<Arc<Api>>()
            .ok_or_else(|| Problem::internal("a route is outside the API"))?;
        let credentials = parts
            .headers
            .get(header::AUTHORIZATION)
            .and_then(|value| str::from_utf8(value.as_bytes()).ok());
        let token = credentials
            .and_then(|text| text.split_once(' '))
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
        match token.and_then(|(_, token)| api.access.for_token(token.trim())) {
            Some(rights) => Ok(Self(api.hub.view(rights))),
            None => Err(Problem::new(
                StatusCode::UNAUTHORIZED,
                "send a valid token as `Authorization: Bearer <token>`",
            )),
        }
    }
}

/// A caller who may read some devices at least.
pub struct Reader(pub View);

impl<S: Sync> FromRequestParts<S> for Reader {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let Caller(view) = Caller::from_request_parts(parts, state).await?;
        if view.rights().allows_some(Right::Read) {
            Ok(Self(view))
        } else {
            Err(Problem::forbidden("read"))
        }
    }
}

/// A caller with `admin` for every device, as whatever concerns the whole bridge needs.
pub struct Admin(pub View);

impl<S: Sync> FromRequestParts<S> for Admin {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let Caller(view) = Caller::from_request_parts(parts, state).await?;
        if view.rights().allows_all(Right::Admin) {
            Ok(Self(view))
        } else {
            Err(Problem::forbidden("admin"))
        }
    }
}

/// A JSON body whatever its `Content-Type`, as `curl -d` and PowerShell send it. An empty one is `null`.
pub struct JsonBody<T>(pub T);

impl<S: Send + Sync, T: DeserializeOwned> FromRequest<S> for JsonBody<T> {
    type Rejection = Problem;

    async fn from_request(request: Request, state: &S) -> Result<Self, Problem> {
        let bytes = Bytes::from_request(request, state)
            .await
            .map_err(|refusal| Problem::new(refusal.status(), refusal.body_text()))?;
        let text = hibridge_interfaces::decode_text(&bytes)
            .map_err(|error| Problem::bad_request(format!("the body: {error}")))?;
        // serde would fill a struct from a list.
        if text.trim_start().starts_with('[') {
            return Err(Problem::bad_request(
                "the body is a list, and must be an object",
            ));
        }
        let json = if text.trim().is_empty() {
            "null"
        } else {
            &text
        };
        serde_json::from_str(json)
            .map(Self)
            .map_err(|error| Problem::bad_request(format!("the body: {error}")))
    }
}

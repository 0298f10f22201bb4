//! The config's `http` section.

use axum::http::{HeaderValue, Method, header};
use serde::Deserialize;
use tower_http::cors::{AllowOrigin, CorsLayer};

use super::server::Tls;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub listen: Listen,
    pub tls: Option<Tls>,
    /// The origins whose pages may call the API.
    #[serde(default)]
    cors: Vec<CorsOrigin>,
}

/// A host or address, and a port.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Listen(pub String);

impl TryFrom<String> for Listen {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.rsplit_once(':') {
            Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(Self(text)),
            _ => Err(format!(
                "{text:?} is no address and port, such as 127.0.0.1:8080"
            )),
        }
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
struct CorsOrigin(HeaderValue);

impl TryFrom<String> for CorsOrigin {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let origin = match url::Url::parse(&text) {
            Ok(url) if url.origin().is_tuple() && url.path() == "/" => {
                Some(url.origin().ascii_serialization())
            }
            _ => (text == "*").then(|| text.clone()),
        };
        let value = origin.and_then(|origin| origin.try_into().ok());
        value.map(Self).ok_or_else(|| {
            format!("{text:?} is neither * nor an origin, such as https://panel.example.org")
        })
    }
}

impl Settings {
    /// `None` if no other origin may call.
    pub(super) fn cors(&self) -> Option<CorsLayer> {
        let origins = &self.cors;
        let any = origins.iter().any(|origin| origin.0 == "*");
        let layer = CorsLayer::new()
            .allow_origin(if any {
                AllowOrigin::any()
            } else {
                AllowOrigin::list(origins.iter().map(|origin| origin.0.clone()))
            })
            .allow_methods([Method::GET, Method::POST, Method::PATCH, Method::DELETE])
            .allow_headers([
                header::AUTHORIZATION,
                header::CONTENT_TYPE,
                header::IF_NONE_MATCH,
            ])
            .expose_headers([header::ETAG, super::STALE]);
        (!origins.is_empty()).then_some(layer)
    }
}

//! Health, readiness and metrics.

use std::sync::Arc;

use axum::extract::Query;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::{Api, Caller, Problem};
use crate::access::Right;
use crate::health::LinkState;

pub const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(health))
        .routes(routes!(readiness))
        .routes(routes!(metrics))
        .routes(routes!(status))
}

/// Whether the process works
#[utoipa::path(get, path = "/healthz", security(), responses((status = OK, body = String, content_type = "text/plain")))]
async fn health() -> &'static str {
    "ok\n"
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Probe {
    /// With `ignore`, ready as long as reads can be served.
    #[param(inline)]
    links: Option<Links>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Links {
    Ignore,
}

/// Whether the store can be written, XMPP is logged in and MQTT is subscribed
#[utoipa::path(get, path = "/readyz", security(), params(Probe), responses((status = OK, body = String, content_type = "text/plain")))]
async fn readiness(
    Extension(api): Extension<Arc<Api>>,
    Query(probe): Query<Probe>,
) -> Result<&'static str, Problem> {
    if api.stopping.is_cancelled() {
        return Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "shutting down",
        ));
    }
    let awaited = api
        .health
        .links()
        .into_iter()
        .filter(|link| !link.up && (link.vital || (link.required && probe.links.is_none())));
    match awaited.map(|link| link.name).collect::<Vec<_>>().join(", ") {
        names if names.is_empty() => Ok("ready\n"),
        names => Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            format!("waiting for {names}"),
        )),
    }
}

/// The bridge's own metrics, for Prometheus
#[utoipa::path(get, path = "/metrics", security(), responses((status = OK, body = String, content_type = "text/plain")))]
async fn metrics(Extension(api): Extension<Arc<Api>>) -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, PROMETHEUS_TEXT)],
        api.metrics.render(),
    )
}

#[derive(Serialize, ToSchema)]
struct Status {
    version: &'static str,
    /// The rights that the caller has to some devices at least.
    rights: Vec<&'static str>,
    /// Why a link is down is told to `admin` alone.
    links: Vec<LinkState>,
    #[serde(skip_serializing_if = "Option::is_none")]
    cluster: Option<Membership>,
}

#[derive(Serialize, ToSchema)]
struct Membership {
    replica: String,
    shard: String,
    /// The replica that last held the shard's lease.
    holder: Option<String>,
}

/// The state of each link, and the caller's own rights
#[utoipa::path(get, path = "/api/v1/status", responses((status = OK, body = Status)))]
async fn status(Caller(view): Caller, Extension(api): Extension<Arc<Api>>) -> Json<Status> {
    let mut links = api.health.links();
    if !view.rights().allows_all(Right::Admin) {
        links.iter_mut().for_each(|link| link.reason = None);
    }
    let all = [
        (Right::Read, "read"),
        (Right::Control, "control"),
        (Right::Report, "report"),
        (Right::Admin, "admin"),
    ];
    let rights = all
        .into_iter()
        .filter(|&(right, _)| view.rights().allows_some(right))
        .map(|(_, name)| name)
        .collect();
    Json(Status {
        version: env!("CARGO_PKG_VERSION"),
        rights,
        links,
        cluster: api.cluster.as_ref().map(|cluster| Membership {
            replica: cluster.settings().replica.to_string(),
            shard: cluster.settings().shards.own().to_string(),
            holder: cluster.holder(),
        }),
    })
}

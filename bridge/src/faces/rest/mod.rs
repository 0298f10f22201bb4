//! The HTTP API.

mod admin;
mod alarms;
mod devices;
mod etag;
mod extract;
mod forward;
mod history;
pub mod json;
mod live;
mod mappings;
mod merge;
mod openapi;
mod peers;
mod problem;
mod readings;
mod server;
mod settings;
mod status;

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use axum::extract::{DefaultBodyLimit, MatchedPath, Request};
use axum::http::{Extensions, HeaderName, HeaderValue, StatusCode, Uri, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use metrics_exporter_prometheus::PrometheusHandle;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;

pub use self::extract::Caller;
use self::extract::{Admin, JsonBody, Reader};
use self::peers::Peer;
pub use self::problem::Problem;
pub use self::settings::Settings;
use crate::access::Access;
use crate::cluster::Cluster;
use crate::health::Health;
use crate::hub::Hub;
use crate::tasks::Tasks;

const DEFAULT_PAGE: usize = 100;
const MAX_PAGE: usize = 1000;
const MAX_BODY_BYTES: usize = 1 << 20;
/// For reading a request's body and beginning the reply.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(60);
/// On each reply of a replica that may be behind the others.
const STALE: HeaderName = HeaderName::from_static("hibridge-stale");

/// What every handler can have, as `Extension<Arc<Api>>`.
pub struct Api {
    /// Handlers reach devices through [`Caller`] alone.
    pub hub: Hub,
    pub access: Access,
    pub health: Health,
    pub cluster: Option<Cluster>,
    /// The parts of the once-only work, while it runs here.
    pub duties: watch::Receiver<Option<Extensions>>,
    pub metrics: PrometheusHandle,
    /// Cancelled when the bridge begins to shut down.
    pub stopping: CancellationToken,
}

/// Serves the API, with a source's `intake` routes. The router is for [`serve_as_holder`].
pub async fn start(
    settings: &Settings,
    api: Api,
    intake: OpenApiRouter,
    tasks: &Tasks,
) -> anyhow::Result<Router> {
    let mut of_store = devices::routes()
        .merge(history::routes())
        .merge(admin::routes())
        .merge(live::routes())
        .merge(readings::routes());
    if api.cluster.is_some() {
        of_store = of_store.route_layer(axum::middleware::from_fn(forward::to_shard));
    }
    let of_duties = intake
        .merge(alarms::routes())
        .merge(mappings::routes())
        .route_layer(axum::middleware::from_fn(forward::to_holder));
    let (router, description) = OpenApiRouter::with_openapi(openapi::Base::openapi())
        .merge(status::routes())
        .merge(super::console::routes())
        .merge(of_store)
        .merge(of_duties)
        .split_for_parts();
    let cluster = api.cluster.clone();
    let description = bytes::Bytes::from(openapi::render(&description));
    let api = Arc::new(api);
    let mut router = router
        .route(
            "/openapi.json",
            get(([(header::CONTENT_TYPE, "application/json")], description)),
        )
        .layer(DefaultBodyLimit::max(MAX_BODY_BYTES))
        .layer(axum::middleware::from_fn(move |request, next| {
            around(api.clone(), request, next)
        }));
    if let Some(cors) = settings.cors() {
        router = router.layer(cors);
    }
    let address = &settings.listen.0;
    let listener = TcpListener::bind(address)
        .await
        .with_context(|| format!("cannot listen on {address} (http.listen)"))?;
    tracing::info!("HTTP is served on {}", listener.local_addr()?);
    let router = router.with_state(());
    if let Some(cluster) = &cluster {
        peers::serve(cluster, Peer::Any, router.clone(), tasks);
    }
    server::spawn(listener, settings.tls.clone(), router.clone(), tasks)?;
    Ok(router)
}

/// Answers what other replicas pass to the lease's holder, until `tasks` stop.
pub fn serve_as_holder(cluster: &Cluster, router: Router, tasks: &Tasks) {
    peers::serve(cluster, Peer::Holder, router, tasks);
}

fn page_size(limit: Option<NonZeroUsize>) -> usize {
    limit.map_or(DEFAULT_PAGE, |limit| limit.get().min(MAX_PAGE))
}

/// Runs work that is too slow for a thread that serves others.
async fn aside<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Result<T, Problem> {
    tokio::task::spawn_blocking(work)
        .await
        .map_err(Problem::internal)
}

/// What holds for every route.
async fn around(api: Arc<Api>, mut request: Request, next: Next) -> Response {
    request.extensions_mut().insert(api.clone());
    if let Some(uri) = without_blank_parameters(request.uri()) {
        *request.uri_mut() = uri;
    }
    let span = trace(&request);
    let mut response =
        match tokio::time::timeout(REQUEST_TIMEOUT, next.run(request).instrument(span)).await {
            Ok(response) => problem::from_plain_error(response).await,
            Err(_) => Problem::new(StatusCode::REQUEST_TIMEOUT, "the request took too long")
                .into_response(),
        };
    response.headers_mut().insert(
        header::X_CONTENT_TYPE_OPTIONS,
        HeaderValue::from_static("nosniff"),
    );
    if api.hub.is_stale() {
        response
            .headers_mut()
            .insert(STALE, HeaderValue::from_static("true"));
    }
    response
}

/// Forms and URL templates send `online=` for a parameter that is not given. `None` if there is none such.
fn without_blank_parameters(uri: &Uri) -> Option<Uri> {
    let has_value = |pair: &&str| {
        pair.split_once('=')
            .is_some_and(|(_, value)| !value.is_empty())
    };
    let pairs = uri.query()?.split('&');
    if pairs.clone().all(|pair| has_value(&pair)) {
        return None;
    }
    let given: Vec<_> = pairs.filter(has_value).collect();
    format!("{}?{}", uri.path(), given.join("&")).parse().ok()
}

/// Requests that change something are traced. Reads and readings are too many.
fn trace(request: &Request) -> tracing::Span {
    let changes = !request.method().is_safe();
    let route = request
        .extensions()
        .get::<MatchedPath>()
        .map(MatchedPath::as_str);
    let Some(route) = route.filter(|route| changes && route.starts_with("/api/")) else {
        return tracing::Span::none();
    };
    let span = tracing::info_span!("http", otel.name = %format_args!("{} {route}", request.method()), otel.kind = "server");
    crate::telemetry::continue_trace(&span, request.headers());
    span
}

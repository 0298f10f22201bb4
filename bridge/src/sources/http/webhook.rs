//! `POST /ingest/...`

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Bytes;
use axum::extract::{FromRequest, Path, Request};
use axum::http::StatusCode;
use hibridge_mappings::{Channel, Message};
use jiff::Timestamp;
use percent_encoding::percent_decode_str;
use tokio::time::timeout;
use utoipa::OpenApi;
use utoipa_axum::router::OpenApiRouter;

use crate::access::{Right, Rights};
use crate::faces::rest::{Caller, Problem};
use crate::hub::{Batch, Change, Hub};
use crate::sources::mapped::{Mapped, Outcome};
use crate::sources::relay::Screened;

/// How long a caller waits for a store that cannot be written.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(20);

pub struct Intake {
    hub: Hub,
    mapped: Mapped,
    screen: Box<Screen>,
}

type Screen = dyn Fn(&[u8]) -> Screened + Send + Sync;

#[derive(OpenApi)]
#[openapi(paths(ingest))]
struct Description;

impl Intake {
    pub fn new(hub: &Hub, mapped: &Mapped, screen: Box<Screen>) -> Self {
        Self {
            hub: hub.clone(),
            mapped: mapped.clone(),
            screen,
        }
    }
}

/// Requests must carry an `Arc<Intake>` as an extension.
pub fn routes() -> OpenApiRouter {
    // OpenAPI has no way to write a parameter of several segments.
    OpenApiRouter::with_openapi(Description::openapi())
        .route("/ingest/{*webhook}", axum::routing::post(ingest))
}

/// The webhook as mappings take it, where an encoded slash is part of its segment: `lab/a%2Fb`
/// names the device `a/b`. But clients made from OpenAPI encode all of `lab/a` as one segment.
fn segmented(path: &str, decoded: &str) -> String {
    let sent = path.strip_prefix("/ingest/").unwrap_or(path);
    if !sent.contains('/') {
        return decoded.replace('%', "%25");
    }
    let segments = sent.split('/').map(|segment| {
        let text = percent_decode_str(segment).decode_utf8_lossy();
        text.replace('%', "%25").replace('/', "%2F")
    });
    segments.collect::<Vec<_>>().join("/")
}

/// Post readings to a mapping's webhook; the reply comes once they are durable
#[utoipa::path(
    post, path = "/ingest/{webhook}",
    params(("webhook" = String, Path, description = "As the mapping names it, slashes included")),
    request_body(content(("application/octet-stream")), description = "In the format that the mapping reads, whatever its media type"),
    responses((status = NO_CONTENT, description = "The readings are stored"))
)]
async fn ingest(
    Caller(view): Caller,
    Extension(intake): Extension<Arc<Intake>>,
    Path(webhook): Path<String>,
    request: Request,
) -> Result<StatusCode, Problem> {
    let rights = view.rights();
    if !rights.allows_some(Right::Report) {
        return Err(Problem::forbidden("report"));
    }
    let webhook = segmented(request.uri().path(), &webhook);
    let body = Bytes::from_request(request, &())
        .await
        .map_err(|refusal| Problem::new(refusal.status(), refusal.body_text()))?;
    let screened = (intake.screen)(&body);
    if matches!(screened, Screened::Taken) {
        return Ok(StatusCode::NO_CONTENT);
    }
    let message = Message {
        channel: Channel::Webhook,
        topic: &webhook,
        payload: &body,
        retained: false,
        arrival: Timestamp::now(),
    };
    let mut batch = Batch::default();
    let may_report = |device: &str| rights.allows(Right::Report, device);
    let outcome = intake
        .mapped
        .ingest_permitted(&message, &mut batch, &may_report);
    let reply = match outcome {
        Outcome::Accepted => Ok(StatusCode::NO_CONTENT),
        Outcome::Forbidden => Err(Problem::forbidden("report")),
        Outcome::Rejected(why) => Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, why)),
        Outcome::Unmatched => Err(Problem::new(
            StatusCode::NOT_FOUND,
            format!("no mapping has a webhook that matches {webhook:?}"),
        )),
    };
    if reply.is_err() && batch.is_empty() {
        return reply;
    }
    screened.mark(&mut batch.changes);
    let devices = batch.changes.iter().filter_map(|change| match change {
        Change::Readings(it) if !it.readings.is_empty() => Some(it.device.clone()),
        _ => None,
    });
    let devices: Vec<_> = devices.collect();
    let stored = async { intake.hub.submit_durable(batch).await.await };
    if !matches!(timeout(COMMIT_TIMEOUT, stored).await, Ok(Ok(()))) {
        let why = "the readings could not be stored yet";
        return Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, why));
    }
    let all = intake.hub.view(Rights::of_bridge("a webhook"));
    if devices
        .iter()
        .any(|id| intake.hub.keeps(id) && all.get(id).is_none())
    {
        let why = "a device was not taken: its id or a value is too long, or there are too many";
        return Err(Problem::new(StatusCode::UNPROCESSABLE_ENTITY, why));
    }
    reply
}

//! `POST /ingest/...`

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::{FromRequest, Path, Request, State};
use axum::http::StatusCode;
use hibridge_mappings::{Channel, Message};
use jiff::Timestamp;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use crate::access::Right;
use crate::faces::rest::{Caller, Problem};
use crate::hub::{Batch, Hub};
use crate::sources::mapped::{Mapped, Outcome};
use crate::sources::relay::Screened;

/// How long a caller waits for a store that cannot be written.
const COMMIT_TIMEOUT: Duration = Duration::from_secs(20);

struct Intake {
    hub: Hub,
    mapped: Mapped,
    screen: Box<Screen>,
}

type Screen = dyn Fn(&[u8]) -> Screened + Send + Sync;

pub fn routes(hub: &Hub, mapped: &Mapped, screen: Box<Screen>) -> OpenApiRouter {
    let (hub, mapped) = (hub.clone(), mapped.clone());
    let intake = Arc::new(Intake {
        hub,
        mapped,
        screen,
    });
    OpenApiRouter::new()
        .routes(routes!(ingest))
        .with_state(intake)
}

/// Post readings to a mapping's webhook; the reply comes once they are durable
#[utoipa::path(
    post, path = "/ingest/{*webhook}",
    params(("webhook" = String, Path, description = "As the mapping names it, slashes included")),
    request_body(content = String, description = "In the format that the mapping reads"),
    responses((status = NO_CONTENT, description = "The readings are stored"))
)]
async fn ingest(
    Caller(view): Caller,
    State(intake): State<Arc<Intake>>,
    Path(webhook): Path<String>,
    request: Request,
) -> Result<StatusCode, Problem> {
    let rights = view.rights();
    if !rights.allows_some(Right::Report) {
        return Err(Problem::forbidden("report"));
    }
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
    let stored = async { intake.hub.submit_durable(batch).await.await };
    match tokio::time::timeout(COMMIT_TIMEOUT, stored).await {
        Ok(Ok(())) => reply,
        _ => Err(Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "the readings could not be stored yet",
        )),
    }
}

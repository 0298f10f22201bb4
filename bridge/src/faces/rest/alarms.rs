//! The active alarms, the event log and the monitors.

use std::num::NonZeroUsize;

use axum::extract::{Path, Query};
use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use wildmatch::WildMatch;

use super::{Admin, Caller, JsonBody, Problem, Reader, aside};
use crate::events::{Event, Level};
use crate::monitors::{Change, ChangeError, Monitors, Summary};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list_alarms))
        .routes(routes!(read_log))
        .routes(routes!(list_monitors))
        .routes(routes!(change_monitor))
        .routes(routes!(reset_monitor))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Filter {
    /// A device's id, or a glob.
    device: Option<String>,
    monitor: Option<String>,
    /// The least grave level to include.
    #[param(inline)]
    level: Option<Level>,
    /// More than 1000 counts as 1000.
    #[param(value_type = Option<u32>, minimum = 1, default = 100)]
    limit: Option<NonZeroUsize>,
    /// The `next` of the page before.
    cursor: Option<String>,
}

impl Filter {
    fn limit(&self) -> usize {
        super::page_size(self.limit)
    }

    fn before(&self) -> Result<Option<u64>, Problem> {
        let before = self.cursor.as_deref().map(str::parse).transpose();
        before.map_err(|_| Problem::bad_cursor())
    }

    fn test(self) -> impl Fn(&Event) -> bool {
        let devices = self.device.as_deref().map(WildMatch::new);
        move |event| {
            devices
                .as_ref()
                .is_none_or(|glob| event.device.as_ref().is_some_and(|id| glob.matches(id)))
                && self
                    .monitor
                    .as_deref()
                    .is_none_or(|name| *name == *event.monitor)
                && self.level.is_none_or(|level| event.level >= level)
        }
    }
}

#[derive(Serialize, ToSchema)]
struct AlarmList {
    alarms: Vec<Event>,
    next: Option<String>,
}

/// List the alarms that stand, newest first, each as the event that raised it
#[utoipa::path(get, path = "/api/v1/alarms", params(Filter), responses((status = OK, body = AlarmList)))]
async fn list_alarms(
    Reader(view): Reader,
    Query(filter): Query<Filter>,
    Extension(monitors): Extension<Monitors>,
) -> Result<Json<AlarmList>, Problem> {
    let page = monitors.alarms(
        view.rights(),
        filter.before()?,
        filter.limit(),
        filter.test(),
    );
    Ok(Json(AlarmList {
        alarms: page.events,
        next: page.next.map(|next| next.to_string()),
    }))
}

#[derive(Serialize, ToSchema)]
struct EventList {
    events: Vec<Event>,
    next: Option<String>,
}

/// Read the log of events, newest first
#[utoipa::path(get, path = "/api/v1/log", params(Filter), responses((status = OK, body = EventList)))]
async fn read_log(
    Reader(view): Reader,
    Query(filter): Query<Filter>,
    Extension(monitors): Extension<Monitors>,
) -> Result<Json<EventList>, Problem> {
    let (before, limit, wanted) = (filter.before()?, filter.limit(), filter.test());
    let search = move || {
        monitors.log().page(before, limit, |event| {
            event.is_visible_to(view.rights()) && wanted(event)
        })
    };
    let page = aside(search).await?.map_err(Problem::internal)?;
    Ok(Json(EventList {
        events: page.events,
        next: page.next.map(|next| next.to_string()),
    }))
}

#[derive(Serialize, ToSchema)]
struct MonitorList {
    monitors: Vec<Summary>,
}

/// List the monitors, for a caller who may read or administer all devices
#[utoipa::path(get, path = "/api/v1/monitors", responses((status = OK, body = MonitorList)))]
async fn list_monitors(
    Caller(view): Caller,
    Extension(monitors): Extension<Monitors>,
) -> Result<Json<MonitorList>, Problem> {
    let monitors = monitors.list(view.rights());
    let monitors = monitors.ok_or_else(|| {
        Problem::new(
            StatusCode::FORBIDDEN,
            "this needs the read right for all devices",
        )
    })?;
    Ok(Json(MonitorList { monitors }))
}

/// What is left out stays as it is. An empty `clear` or `for` removes it.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct MonitorChange {
    enabled: Option<bool>,
    level: Option<Level>,
    threshold: Option<Scalar>,
    clear: Option<Scalar>,
    #[serde(rename = "for")]
    hold: Option<String>,
    period: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "a threshold is text, a number or a boolean")]
enum Scalar {
    Text(String),
    #[schema(value_type = f64)]
    Number(serde_json::Number),
    Flag(bool),
}

impl From<Scalar> for String {
    fn from(scalar: Scalar) -> Self {
        match scalar {
            Scalar::Text(text) => text,
            Scalar::Number(number) => number.to_string(),
            Scalar::Flag(flag) => flag.to_string(),
        }
    }
}

/// Change a monitor. The change outlasts restarts, until the monitor is edited in the config
#[utoipa::path(
    patch, path = "/api/v1/monitors/{name}", params(("name" = String, Path)),
    request_body = MonitorChange, responses((status = OK, body = Summary))
)]
async fn change_monitor(
    Admin(view): Admin,
    Path(name): Path<String>,
    Extension(monitors): Extension<Monitors>,
    JsonBody(asked): JsonBody<MonitorChange>,
) -> Result<Json<Summary>, Problem> {
    let change = Change {
        enabled: asked.enabled,
        level: asked.level,
        threshold: asked.threshold.map(String::from),
        clear: asked.clear.map(String::from),
        hold: asked.hold,
        period: asked.period,
    };
    Ok(Json(
        monitors.change(view.rights(), &name, Some(change)).await?,
    ))
}

/// Return a monitor to what the config says
#[utoipa::path(post, path = "/api/v1/monitors/{name}/reset", params(("name" = String, Path)), responses((status = OK, body = Summary)))]
async fn reset_monitor(
    Admin(view): Admin,
    Path(name): Path<String>,
    Extension(monitors): Extension<Monitors>,
) -> Result<Json<Summary>, Problem> {
    Ok(Json(monitors.change(view.rights(), &name, None).await?))
}

impl From<ChangeError> for Problem {
    fn from(error: ChangeError) -> Self {
        let status = match error {
            ChangeError::Forbidden => StatusCode::FORBIDDEN,
            ChangeError::NotFound(_) => StatusCode::NOT_FOUND,
            ChangeError::Invalid(_) => StatusCode::UNPROCESSABLE_ENTITY,
            ChangeError::NotStored => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error.to_string())
    }
}

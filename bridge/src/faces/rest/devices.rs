//! Listing, reading and controlling devices.

use axum::extract::{Path, Query};
use axum::http::HeaderMap;
use axum::response::Response;
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use hibridge_interfaces::Input;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::etag::tagged;
use super::json::DeviceJson;
use super::{Caller, JsonBody, Problem, Reader, aside};
use crate::hub::{Device, View};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new()
        .routes(routes!(list_devices))
        .routes(routes!(read_device))
        .routes(routes!(control_device))
        .routes(routes!(run_command))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct Filter {
    /// An interface's id, in full or as `sensor:temperature`.
    interface: Option<String>,
    online: Option<bool>,
    /// Text to find in the id or the name, in any case.
    q: Option<String>,
    /// More than 1000 counts as 1000.
    #[param(value_type = Option<u32>, minimum = 1, default = 100)]
    limit: Option<std::num::NonZeroUsize>,
    /// The `next` of the page before.
    cursor: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct DeviceList<'a> {
    devices: Vec<DeviceJson<'a>>,
    next: Option<String>,
}

/// List devices in order of id, without their statistics
#[utoipa::path(get, path = "/api/v1/devices", params(Filter), responses((status = OK, body = DeviceList)))]
async fn list_devices(
    Reader(view): Reader,
    Query(filter): Query<Filter>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let after = filter.cursor.as_deref().map(|cursor| {
        let id = BASE64_URL_SAFE_NO_PAD
            .decode(cursor)
            .ok()
            .and_then(|id| String::from_utf8(id).ok());
        id.ok_or_else(Problem::bad_cursor)
    });
    let after = after.transpose()?;
    let search = move || {
        let limit = super::page_size(filter.limit);
        let text = filter.q.as_deref().map(str::to_lowercase);
        let page = view.page(after.as_deref(), limit, |device| {
            filter.online.is_none_or(|online| device.online == online)
                && filter
                    .interface
                    .as_deref()
                    .is_none_or(|wanted| claims(&view, device, wanted))
                && text.as_deref().is_none_or(|text| device.is_found_by(text))
        });
        let devices = page
            .devices
            .iter()
            .map(|device| DeviceJson::new(&view, device, &[]))
            .collect();
        tagged(
            &DeviceList {
                devices,
                next: page.next.as_deref().map(cursor_after),
            },
            &headers,
        )
    };
    aside(search).await?
}

pub(super) fn cursor_after(id: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(id)
}

fn claims(view: &View, device: &Device, wanted: &str) -> bool {
    let full = view
        .catalogue()
        .get(wanted)
        .map_or(wanted, |interface| &interface.id);
    device.interfaces().iter().any(|id| &**id == full)
}

/// Read a device's latest values and statistics, and what it can be told
#[utoipa::path(get, path = "/api/v1/devices/{id}", params(("id" = String, Path)), responses((status = OK, body = DeviceJson)))]
async fn read_device(
    Reader(view): Reader,
    Path(id): Path<String>,
    headers: HeaderMap,
) -> Result<Response, Problem> {
    let device = view.get(&id).ok_or_else(|| Problem::no_device(&id))?;
    tagged(
        &DeviceJson::new(&view, &device, &view.statistics(&device)),
        &headers,
    )
}

/// Parameter names and their values. A number can come in another unit, as `"70 °F"` or `{"value": 70, "unit": "°F"}`.
#[derive(Deserialize, ToSchema)]
#[schema(value_type = std::collections::HashMap<String, serde_json::Value>, example = json!({"Lamp": true}))]
struct Values(serde_json::Map<String, serde_json::Value>);

impl Values {
    fn into_inputs(self) -> Vec<(String, Input)> {
        self.0
            .into_iter()
            .map(|(name, value)| (name, Input::Json(value)))
            .collect()
    }
}

#[derive(Serialize, ToSchema)]
struct Done {
    /// Always true: a failure is an error reply.
    ok: bool,
}

/// Set parameters; none is sent unless all are valid
#[utoipa::path(post, path = "/api/v1/devices/{id}/control", params(("id" = String, Path)), request_body = Values, responses((status = OK, body = Done)))]
async fn control_device(
    Caller(view): Caller,
    Path(id): Path<String>,
    JsonBody(values): JsonBody<Values>,
) -> Result<axum::Json<Done>, Problem> {
    view.control(vec![(id.into(), values.into_inputs())])
        .await?;
    Ok(axum::Json(Done { ok: true }))
}

/// Run a command, with its arguments if it takes any
#[utoipa::path(
    post, path = "/api/v1/devices/{id}/commands/{name}", params(("id" = String, Path), ("name" = String, Path)),
    request_body = Option<Values>, responses((status = OK, body = Done))
)]
async fn run_command(
    Caller(view): Caller,
    Path((id, name)): Path<(String, String)>,
    JsonBody(arguments): JsonBody<Option<Values>>,
) -> Result<axum::Json<Done>, Problem> {
    view.command(
        &id,
        &name,
        arguments.map(Values::into_inputs).unwrap_or_default(),
    )
    .await?;
    Ok(axum::Json(Done { ok: true }))
}

//! Renaming, placing and forgetting devices.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::Path;
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use hibridge_interfaces::Input;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use utoipa::ToSchema;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::json::DeviceJson;
use super::{Caller, JsonBody, Problem};
use crate::hub::{ControlError, Edit};

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(edit_device, forget_device))
}

/// What is left out stays as it is, and `null` takes an edit back.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct DeviceEdit {
    /// The `Name` field. The id stays, since the device's messages carry it.
    #[serde(default, deserialize_with = "present")]
    name: Option<Option<String>>,
    /// The id of the device to place this one under.
    #[serde(default, deserialize_with = "present")]
    parent: Option<Option<String>>,
    /// Identity fields, such as `Location, Latitude` and `Building`.
    #[serde(default)]
    fields: BTreeMap<String, Value>,
}

/// Tells a `null` from a missing key.
fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Option<String>>, D::Error> {
    Option::deserialize(deserializer).map(Some)
}

/// Rename a device, edit its identity fields or move it
#[utoipa::path(
    patch, path = "/api/v1/devices/{id}", params(("id" = String, Path)), request_body = DeviceEdit,
    responses((status = OK, body = DeviceJson), (status = NO_CONTENT, description = "Done, for a caller who may not read the device"))
)]
async fn edit_device(
    Caller(view): Caller,
    Path(id): Path<String>,
    JsonBody(body): JsonBody<DeviceEdit>,
) -> Result<Response, Problem> {
    view.administer(&id)?;
    let fields = body
        .fields
        .into_iter()
        .map(|(name, value)| (name, (!value.is_null()).then_some(Input::Json(value))));
    let name = body
        .name
        .map(|name| ("Name".to_owned(), name.map(Input::Text)));
    let mut edit = Edit::of_identity(view.catalogue(), &id, fields.chain(name).collect())
        .map_err(ControlError::Invalid)?;
    edit.parent = body.parent.map(|parent| parent.map(Into::into));
    view.edit(&id, edit).await?;
    Ok(match view.get(&id) {
        Some(device) => Json(DeviceJson::new(&view, &device, &[])).into_response(),
        None => StatusCode::NO_CONTENT.into_response(),
    })
}

/// Forget a device and its history; its next reading brings it back
#[utoipa::path(delete, path = "/api/v1/devices/{id}", params(("id" = String, Path)), responses((status = NO_CONTENT, description = "Forgotten")))]
async fn forget_device(
    Caller(view): Caller,
    Path(id): Path<String>,
) -> Result<StatusCode, Problem> {
    view.remove(&id).await?;
    Ok(StatusCode::NO_CONTENT)
}

//! The latest readings as Prometheus text. They name devices, so unlike `/metrics` this needs a token.

use std::convert::Infallible;
use std::fmt::Write;

use axum::body::Body;
use axum::http::header;
use axum::response::IntoResponse;
use hibridge_interfaces::{Quality, Value};
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;

use super::Reader;
use super::status::PROMETHEUS_TEXT;
use crate::hub::Device;

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(reading_metrics))
}

/// The numbers and switches of online devices, for Prometheus
#[utoipa::path(get, path = "/api/v1/metrics", responses((status = OK, body = String, content_type = "text/plain")))]
async fn reading_metrics(Reader(view): Reader) -> impl IntoResponse {
    let head = |name: &str, help: &str| {
        std::iter::once(format!("# HELP {name} {help}\n# TYPE {name} gauge\n"))
    };
    let online = view.all().map(|device| {
        format!(
            "hibridge_device_online{{device=\"{}\"}} {}\n",
            label(&device.id),
            u8::from(device.online)
        )
    });
    let readings = view
        .all()
        .filter(|device| device.online)
        .map(|device| reading_lines(&device));
    let lines = head("hibridge_device_online", "Whether the device is online.")
        .chain(online)
        .chain(head("hibridge_reading", "The latest value of a field."))
        .chain(readings);
    (
        [(header::CONTENT_TYPE, PROMETHEUS_TEXT)],
        Body::from_stream(futures_util::stream::iter(lines.map(Ok::<_, Infallible>))),
    )
}

fn reading_lines(device: &Device) -> String {
    let mut lines = String::new();
    // Prometheus has no place for a quality flag, so a bad value is left out.
    for field in device
        .fields()
        .filter(|field| !field.quality.contains(Quality::ERROR))
    {
        let number = match &field.value {
            Value::Bool(on) => u8::from(*on).to_string(),
            Value::Int32(_) | Value::Int64(_) | Value::Quantity(_) => field.value.to_string(),
            _ => continue,
        };
        let unit = field.spec.unit.as_ref().map_or("", |unit| unit.symbol());
        let (device, name, unit) = (label(&device.id), label(&field.spec.name), label(unit));
        _ = writeln!(
            lines,
            "hibridge_reading{{device=\"{device}\",field=\"{name}\",unit=\"{unit}\"}} {number}"
        );
    }
    lines
}

fn label(text: &str) -> String {
    text.replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n")
}

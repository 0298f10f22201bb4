//! Changes as they happen, as server-sent events.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Extension;
use axum::extract::Query;
use axum::http::StatusCode;
use axum::response::sse::{Event as Sse, KeepAlive};
use axum::response::{IntoResponse, Response};
use futures_util::{StreamExt, stream};
use serde_json::json;
use tokio::sync::Semaphore;
use utoipa_axum::router::OpenApiRouter;
use utoipa_axum::routes;
use wildmatch::WildMatch;

use super::json::{DeviceJson, FieldJson};
use super::peers::Peer;
use super::{Api, Problem, Reader};
use crate::access::{Right, Rights};
use crate::hub::{Event, Lagged, Notice, View};
use crate::monitors::Monitors;

const MAX_STREAMS: usize = 128;
const MAX_FILTERS: usize = 100;
static STREAMS: Semaphore = Semaphore::const_new(MAX_STREAMS);

pub fn routes() -> OpenApiRouter {
    OpenApiRouter::new().routes(routes!(watch_events))
}

/// An empty list lets everything through.
#[derive(Default)]
struct Filter {
    devices: Vec<WildMatch>,
    fields: Vec<String>,
}

/// Follow changes as server-sent events
#[utoipa::path(
    get, path = "/api/v1/events",
    params(
        ("device" = Option<Vec<String>>, Query, description = "Device ids or globs"),
        ("field" = Option<Vec<String>>, Query, description = "Field names"),
    ),
    responses((status = OK, description = "Events named `reading`, `availability`, `device`, `removed`, `alarm` and `lagged`", content_type = "text/event-stream", body = String))
)]
async fn watch_events(
    Reader(view): Reader,
    Query(query): Query<Vec<(String, String)>>,
    Extension(api): Extension<Arc<Api>>,
    peer: Option<Extension<Peer>>,
) -> Result<Response, Problem> {
    if query.len() > MAX_FILTERS {
        return Err(Problem::bad_request(format!(
            "a stream takes {MAX_FILTERS} filters at most"
        )));
    }
    let mut filter = Filter::default();
    for (key, value) in query {
        match key.as_str() {
            "device" => filter.devices.push(WildMatch::new(&value)),
            "field" => filter.fields.push(value),
            _ => {}
        }
    }
    let permit = STREAMS.try_acquire().map_err(|_| {
        Problem::new(
            StatusCode::TOO_MANY_REQUESTS,
            format!("{MAX_STREAMS} streams are open already"),
        )
    })?;
    // In a cluster, alarms come from each lease's holder and the rest from any replica.
    let as_holder = matches!(peer, Some(Extension(Peer::Holder)));
    let monitors = api
        .duties
        .borrow()
        .as_ref()
        .and_then(|duties| duties.get::<Monitors>().cloned());
    let alarms = monitors
        .filter(|_| as_holder || api.cluster.is_none())
        .map(|monitors| monitors.log().follow());
    let notices = stream::unfold(
        ((!as_holder).then(|| view.watch()), permit),
        |(mut watcher, permit)| async move {
            match &mut watcher {
                Some(notices) => Some((notices.recv().await, (watcher, permit))),
                None => std::future::pending().await,
            }
        },
    );
    let over = ending(api, view.rights().clone());
    let filter = Arc::new(filter);
    let (rights, same_filter) = (view.rights().clone(), filter.clone());
    let alarms = stream::iter(alarms).flatten().filter_map(move |alarm| {
        let wanted = alarm.is_visible_to(&rights) && same_filter.has_alarm(&alarm);
        std::future::ready(wanted.then(|| event("alarm", &json!(alarm))))
    });
    let events = notices.filter_map(move |notice| {
        std::future::ready(match notice {
            Ok(notice) => filter.render(&view, &notice),
            Err(Lagged(missed)) => Some(event("lagged", &json!({ "missed": missed }))),
        })
    });
    // The comment tells clients and proxies that the stream is open.
    let events = stream::iter([Sse::default().comment("open")])
        .chain(stream::select(events, alarms))
        .take_until(over);
    let body =
        axum::response::Sse::new(events.map(Ok::<_, Infallible>)).keep_alive(KeepAlive::default());
    Ok(([("x-accel-buffering", "no")], body).into_response())
}

/// Resolves at shutdown, or once the caller may read nothing: its stream must not keep a place.
async fn ending(api: Arc<Api>, rights: Rights) {
    let mut list = api.access.watch();
    let withdrawal =
        async { while rights.allows_some(Right::Read) && list.changed().await.is_ok() {} };
    api.stopping.run_until_cancelled(withdrawal).await;
}

impl Filter {
    fn has_device(&self, id: &str) -> bool {
        self.devices.is_empty() || self.devices.iter().any(|glob| glob.matches(id))
    }

    fn has_alarm(&self, alarm: &crate::events::Event) -> bool {
        let has_field = |name: &String| self.fields.contains(name);
        (self.devices.is_empty() || alarm.device.as_ref().is_some_and(|id| self.has_device(id)))
            && (self.fields.is_empty() || alarm.field.as_ref().is_some_and(has_field))
    }

    fn render(
        &self,
        view: &View,
        Notice {
            device,
            event: what,
        }: &Notice,
    ) -> Option<Sse> {
        if !self.has_device(&device.id) {
            return None;
        }
        match what {
            Event::Readings { fields, .. } => {
                let wanted = |name: &str| {
                    self.fields.is_empty() || self.fields.iter().any(|field| field == name)
                };
                let fields: Vec<_> = fields
                    .iter()
                    .filter(|field| wanted(&field.spec.name))
                    .map(FieldJson::from)
                    .collect();
                (!fields.is_empty())
                    .then(|| event("reading", &json!({ "device": device.id, "last_seen": device.last_seen, "fields": fields })))
            }
            Event::Availability => Some(event(
                "availability",
                &json!({ "device": device.id, "online": device.online }),
            )),
            // A description holds every field, which a caller who named some has not asked for.
            Event::Added | Event::Described => self
                .fields
                .is_empty()
                .then(|| event("device", &json!(DeviceJson::new(view, device, &[])))),
            Event::Moved(_) => None,
            Event::Removed => Some(event("removed", &json!({ "device": device.id }))),
        }
    }
}

fn event(name: &str, data: &serde_json::Value) -> Sse {
    Sse::default().event(name).data(data.to_string())
}

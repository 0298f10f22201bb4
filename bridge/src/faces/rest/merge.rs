//! One page of a list out of a page from each shard. A shard that does not answer fails the whole.

use axum::http::HeaderValue;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use futures_util::future::try_join_all;
use jiff::Timestamp;
use serde_json::{Value, json};
use url::form_urlencoded;

use super::devices::cursor_after;
use super::etag::tagged;
use super::peers::{Parcel, Peer};
use super::{Problem, STALE, page_size};
use crate::cluster::{Cluster, Name};

const MAX_PAGE_BYTES: usize = 64 << 20;
/// In a cursor, stands for a shard's first page.
const START: &str = "-";

struct Page {
    items: Vec<Value>,
    more: bool,
    stale: bool,
}

pub async fn devices(cluster: &Cluster, request: &Parts) -> Response {
    let cursor = parameter(request, "cursor");
    let fetches = cluster.settings().shards.names().map(|shard| {
        fetch(
            cluster,
            shard,
            Peer::Any,
            request,
            cursor.as_deref(),
            "devices",
        )
    });
    let pages = match try_join_all(fetches.collect::<Vec<_>>()).await {
        Ok(pages) => pages,
        Err(refusal) => return *refusal,
    };
    let mut devices: Vec<_> = pages.iter().flat_map(|page| &page.items).collect();
    devices.sort_by_key(|device| device["id"].as_str());
    let more = devices.len() > limit(request) || pages.iter().any(|page| page.more);
    devices.truncate(limit(request));
    let next = devices
        .last()
        .and_then(|device| device["id"].as_str())
        .filter(|_| more)
        .map(cursor_after);
    reply(
        &json!({ "devices": devices, "next": next }),
        &pages,
        request,
    )
}

/// Newest first. Each shard numbers its own events, so the cursor holds a place for each.
pub async fn events(cluster: &Cluster, request: &Parts, key: &str) -> Response {
    let shards: Vec<_> = cluster.settings().shards.names().collect();
    let mut places = match parameter(request, "cursor") {
        Some(cursor) => cursor.split('.').map(str::to_owned).collect(),
        None => vec![START.to_owned(); shards.len()],
    };
    if places.len() != shards.len() {
        return Problem::bad_cursor().into_response();
    }
    let fetches = shards.iter().zip(&places).map(|(shard, place)| {
        fetch(
            cluster,
            shard,
            Peer::Holder,
            request,
            Some(place.as_str()).filter(|place| *place != START),
            key,
        )
    });
    let pages = match try_join_all(fetches.collect::<Vec<_>>()).await {
        Ok(pages) => pages,
        Err(refusal) => return *refusal,
    };
    let mut rest: Vec<_> = pages
        .iter()
        .map(|page| page.items.iter().peekable())
        .collect();
    let time = |event: &Value| {
        event["time"]
            .as_str()
            .and_then(|time| time.parse::<Timestamp>().ok())
    };
    let mut events = Vec::new();
    while events.len() < limit(request) {
        let heads = rest
            .iter_mut()
            .enumerate()
            .filter_map(|(shard, items)| Some((time(items.peek()?), shard)));
        let Some((_, shard)) = heads.max() else { break };
        events.extend(
            rest[shard]
                .next()
                .inspect(|event| places[shard] = event["sequence"].to_string()),
        );
    }
    let more =
        rest.iter_mut().any(|items| items.peek().is_some()) || pages.iter().any(|page| page.more);
    reply(
        &json!({ key: events, "next": more.then(|| places.join(".")) }),
        &pages,
        request,
    )
}

async fn fetch(
    cluster: &Cluster,
    shard: &Name,
    peer: Peer,
    request: &Parts,
    cursor: Option<&str>,
    key: &str,
) -> Result<Page, Box<Response>> {
    let others = pairs(request).filter(|(name, _)| name != "cursor");
    let query = form_urlencoded::Serializer::new(String::new())
        .extend_pairs(others)
        .extend_pairs(cursor.map(|cursor| ("cursor", cursor)))
        .finish();
    let reply = Parcel::part(format!("{}?{query}", request.uri.path()), &request.headers)
        .send(cluster, shard, peer)
        .await;
    if !reply.status().is_success() {
        return Err(reply.into());
    }
    let stale = reply.headers().contains_key(STALE);
    let read = async {
        anyhow::Ok(serde_json::from_slice::<Value>(
            &axum::body::to_bytes(reply.into_body(), MAX_PAGE_BYTES).await?,
        )?)
    };
    let mut page = read
        .await
        .map_err(|error| Problem::internal(error).into_response())?;
    let items = page[key]
        .as_array_mut()
        .map(std::mem::take)
        .unwrap_or_default();
    Ok(Page {
        items,
        more: !page["next"].is_null(),
        stale,
    })
}

fn reply(body: &Value, pages: &[Page], request: &Parts) -> Response {
    let mut response = tagged(body, &request.headers).into_response();
    if pages.iter().any(|page| page.stale) {
        response
            .headers_mut()
            .insert(STALE, HeaderValue::from_static("true"));
    }
    response
}

fn pairs(request: &Parts) -> form_urlencoded::Parse<'_> {
    form_urlencoded::parse(request.uri.query().unwrap_or_default().as_bytes())
}

fn parameter(request: &Parts, name: &str) -> Option<String> {
    pairs(request).find_map(|(key, value)| (key == name).then(|| value.into_owned()))
}

/// The shards have refused a `limit` that is no number.
fn limit(request: &Parts) -> usize {
    page_size(parameter(request, "limit").and_then(|limit| limit.parse().ok()))
}

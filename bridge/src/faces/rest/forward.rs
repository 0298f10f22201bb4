//! In a cluster, takes each request to the replicas that can answer it.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::{Body, Bytes};
use axum::extract::{FromRequestParts, MatchedPath, RawPathParams, Request};
use axum::http::request::Parts;
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use bytes::BytesMut;
use futures_util::StreamExt;
use futures_util::future::join_all;
use futures_util::stream::{self, BoxStream};

use super::peers::{Parcel, Peer};
use super::{Api, Caller, Problem, merge};
use crate::cluster::{Cluster, Name};

const REFOLLOW: Duration = Duration::from_secs(1);

/// Wraps the routes that every replica serves from its own store.
pub async fn to_shard(
    Extension(api): Extension<Arc<Api>>,
    request: Request,
    next: Next,
) -> Response {
    let (mut parts, body) = request.into_parts();
    let Some(cluster) = forwarder(&api, &mut parts).await else {
        return next.run(Request::from_parts(parts, body)).await;
    };
    let shards = &cluster.settings().shards;
    let (route, device) = (route(&parts), device_of(&mut parts).await);
    if route == "/api/v1/devices" && is_merged(cluster, &parts) {
        return merge::devices(cluster, &parts).await;
    }
    let request = Request::from_parts(parts, body);
    match device {
        Some(id) if !shards.keeps(&id) => send(cluster, [shards.of(&id)], Peer::Any, request).await,
        _ if route == "/api/v1/events" => with_peers_events(cluster, request, next).await,
        _ => next.run(request).await,
    }
}

/// Wraps the routes that need the once-only work, whose parts it hands them as extensions.
pub async fn to_holder(
    Extension(api): Extension<Arc<Api>>,
    request: Request,
    next: Next,
) -> Response {
    let (mut parts, body) = request.into_parts();
    let duties = api.duties.borrow().clone();
    if let Some(cluster) = forwarder(&api, &mut parts).await {
        let shards = &cluster.settings().shards;
        let asked: Vec<_> = match route(&parts).as_str() {
            "/api/v1/alarms" if is_merged(cluster, &parts) => {
                return merge::events(cluster, &parts, "alarms").await;
            }
            "/api/v1/log" if is_merged(cluster, &parts) => {
                return merge::events(cluster, &parts, "events").await;
            }
            // Each shard keeps its own devices out of a webhook's readings, and has its own monitors.
            route if !parts.method.is_safe() && !route.starts_with("/api/v1/mappings") => {
                shards.names().collect()
            }
            _ => vec![shards.own()],
        };
        if asked.len() > 1 || duties.is_none() {
            return send(
                cluster,
                asked,
                Peer::Holder,
                Request::from_parts(parts, body),
            )
            .await;
        }
    }
    match (duties, Caller::from_request_parts(&mut parts, &()).await) {
        (_, Err(refusal)) => refusal.into_response(),
        (None, _) => Problem::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "another replica is taking over",
        )
        .into_response(),
        (Some(duties), _) => {
            parts.extensions.extend(duties);
            next.run(Request::from_parts(parts, body)).await
        }
    }
}

/// The cluster, unless the request has come from a peer or is bound to be refused.
async fn forwarder<'a>(api: &'a Api, parts: &mut Parts) -> Option<&'a Cluster> {
    let cluster = api
        .cluster
        .as_ref()
        .filter(|_| parts.extensions.get::<Peer>().is_none())?;
    Caller::from_request_parts(parts, &())
        .await
        .is_ok()
        .then_some(cluster)
}

/// Whether a request to a list needs every shard's page. Other methods are the route's to refuse.
fn is_merged(cluster: &Cluster, parts: &Parts) -> bool {
    cluster.settings().shards.is_split() && matches!(parts.method, Method::GET | Method::HEAD)
}

fn route(parts: &Parts) -> String {
    parts
        .extensions
        .get::<MatchedPath>()
        .map_or("", MatchedPath::as_str)
        .to_owned()
}

async fn device_of(parts: &mut Parts) -> Option<String> {
    let parameters = RawPathParams::from_request_parts(parts, &()).await.ok()?;
    parameters
        .iter()
        .find_map(|(name, value)| (name == "id").then(|| value.to_owned()))
}

/// The reply with the highest status, so that a failure of any shard shows.
async fn send(
    cluster: &Cluster,
    shards: impl IntoIterator<Item = &Name>,
    peer: Peer,
    request: Request,
) -> Response {
    let parcel = match Parcel::read(request).await {
        Ok(parcel) => parcel,
        Err(problem) => return problem.into_response(),
    };
    let sends: Vec<_> = shards
        .into_iter()
        .map(|shard| parcel.send(cluster, shard, peer))
        .collect();
    join_all(sends)
        .await
        .into_iter()
        .max_by_key(Response::status)
        .unwrap_or_default()
}

/// Adds to this replica's stream the alarms of each shard's holder, and the other shards' devices.
async fn with_peers_events(cluster: &Cluster, request: Request, next: Next) -> Response {
    let parcel = Parcel::part(request.uri().to_string(), request.headers());
    let own = next.run(request).await;
    if !own.status().is_success() {
        return own;
    }
    let shards = &cluster.settings().shards;
    let peers = shards
        .names()
        .map(|shard| (shard, Peer::Holder))
        .chain(shards.others().map(|shard| (shard, Peer::Any)));
    let followed: Vec<_> = peers
        .map(|(shard, peer)| follow(cluster.clone(), parcel.clone(), shard.clone(), peer))
        .collect();
    let others = stream::select_all(join_all(followed).await).map(Some);
    let (parts, body) = own.into_parts();
    // The peers are followed for as long as this replica's own stream lasts.
    let own = events(body).map(Some).chain(stream::iter([None]));
    let merged = stream::select(own, others).scan((), |(), chunk| std::future::ready(chunk));
    Response::from_parts(parts, Body::from_stream(merged.map(Ok::<_, Infallible>)))
}

/// A peer's events, each a chunk. When the stream breaks it says `lagged`, and asks again.
async fn follow(
    cluster: Cluster,
    parcel: Parcel,
    shard: Name,
    peer: Peer,
) -> BoxStream<'static, Bytes> {
    let open = move || {
        let (cluster, parcel, shard) = (cluster.clone(), parcel.clone(), shard.clone());
        async move {
            Some(parcel.send(&cluster, &shard, peer).await)
                .filter(|reply| reply.status().is_success())
        }
    };
    let first = open().await;
    let later = stream::repeat(()).then(move |()| {
        let reply = open();
        async move {
            tokio::time::sleep(REFOLLOW).await;
            reply.await
        }
    });
    let lagged = || {
        stream::iter([Bytes::from_static(
            b"event: lagged\ndata: {\"missed\":null}\n\n",
        )])
    };
    let later = later
        .filter_map(std::future::ready)
        .flat_map(move |reply| lagged().chain(events(reply.into_body())));
    stream::iter(first)
        .flat_map(|reply| events(reply.into_body()))
        .chain(later)
        .boxed()
}

/// Whole events, so that streams can be interleaved. A large one crosses NATS in several frames.
fn events(body: Body) -> BoxStream<'static, Bytes> {
    body.into_data_stream()
        .scan(BytesMut::new(), |begun, chunk| {
            std::future::ready(chunk.ok().map(|chunk| {
                begun.extend_from_slice(&chunk);
                stream::iter(begun.ends_with(b"\n\n").then(|| begun.split().freeze()))
            }))
        })
        .flatten()
        .boxed()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_event_is_passed_on_whole_or_not_at_all() {
        let frames = ["data: 1", "2\n", "\n", "data: 3\n\n", "data: cut"];
        let body = Body::from_stream(stream::iter(frames.map(Ok::<_, Infallible>)));
        let passed: Vec<_> = events(body).collect().await;
        assert_eq!(passed, ["data: 12\n\n", "data: 3\n\n"]);
    }
}

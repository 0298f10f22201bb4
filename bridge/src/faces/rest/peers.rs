//! HTTP requests between replicas, carried over NATS. The replica that answers checks the token itself.

use axum::Router;
use axum::body::{Body, Bytes};
use axum::extract::Request;
use axum::http::{self, HeaderMap, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::{FutureExt, StreamExt, stream};
use hyper::service::Service;
use hyper_util::service::TowerToHyperService;
use serde::{Deserialize, Serialize};

use super::{MAX_BODY_BYTES, Problem};
use crate::cluster::calls::{CallError, MAX_FRAME_BYTES};
use crate::cluster::{Cluster, Name};
use crate::tasks::Tasks;

/// Begins each frame of a body. A body that failed part way must not look whole.
const DATA: u8 = 0;
const BROKEN: u8 = 1;

/// Which of a shard's replicas is asked. As a request's extension, it marks one that came from a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peer {
    Any,
    Holder,
}

impl Peer {
    fn call_name(self) -> &'static str {
        match self {
            Self::Any => "any.http",
            Self::Holder => "holder.http",
        }
    }
}

type Headers = Vec<(String, Vec<u8>)>;

/// A request that has been read whole, so that it can go to several shards.
#[derive(Clone, Serialize, Deserialize)]
pub struct Parcel {
    method: String,
    uri: String,
    headers: Headers,
    body: Vec<u8>,
}

impl Parcel {
    pub async fn read(request: Request) -> Result<Self, Problem> {
        let (parts, body) = request.into_parts();
        let too_large = |_| {
            Problem::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                "the body is too large, or was cut short",
            )
        };
        let body = axum::body::to_bytes(body, MAX_BODY_BYTES)
            .await
            .map_err(too_large)?;
        Ok(Self {
            method: parts.method.to_string(),
            uri: parts.uri.to_string(),
            headers: pack(&parts.headers),
            body: body.into(),
        })
    }

    /// For a reply that is to be merged with others, and so is needed whole.
    pub fn part(uri: String, headers: &HeaderMap) -> Self {
        let mut headers = pack(headers);
        headers.retain(|(name, _)| name == header::AUTHORIZATION.as_str());
        Self {
            method: Method::GET.to_string(),
            uri,
            headers,
            body: Vec::new(),
        }
    }

    pub async fn send(&self, cluster: &Cluster, shard: &Name, peer: Peer) -> Response {
        let mut frames = cluster.call(
            shard,
            peer.call_name(),
            postcard::to_stdvec(self).unwrap_or_default().into(),
        );
        let head = match frames.next().await.unwrap_or(Err(CallError::Silence)) {
            Ok(head) => head,
            Err(error) => {
                let status = match error {
                    CallError::Nobody => StatusCode::SERVICE_UNAVAILABLE,
                    CallError::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
                    CallError::Silence => StatusCode::GATEWAY_TIMEOUT,
                };
                return Problem::new(status, format!("shard {shard}: {error}")).into_response();
            }
        };
        let body = frames.map(|frame| {
            frame.and_then(|frame| {
                if frame[0] == DATA {
                    Ok(frame.slice(1..))
                } else {
                    Err(CallError::Silence)
                }
            })
        });
        let response = || {
            let (status, headers): (u16, Headers) = postcard::from_bytes(&head)?;
            let builder = headers
                .into_iter()
                .fold(Response::builder(), |builder, (name, value)| {
                    builder.header(name, value)
                });
            anyhow::Ok(builder.status(status).body(Body::from_stream(body))?)
        };
        response().unwrap_or_else(|error| Problem::internal(error).into_response())
    }
}

fn pack(headers: &HeaderMap) -> Headers {
    let is_for_this_hop = |name| {
        [
            header::CONNECTION,
            header::TRANSFER_ENCODING,
            header::EXPECT,
            header::ORIGIN,
        ]
        .contains(name)
    };
    headers
        .iter()
        .filter(|(name, _)| !is_for_this_hop(*name))
        .map(|(name, value)| (name.to_string(), value.as_bytes().into()))
        .collect()
}

/// Answers peers from `router` until `tasks` stop.
pub fn serve(cluster: &Cluster, peer: Peer, router: Router, tasks: &Tasks) {
    cluster.serve(peer.call_name(), tasks, move |parcel| {
        let service = TowerToHyperService::new(router.clone());
        let response = async move {
            let request = || {
                let Parcel {
                    method,
                    uri,
                    headers,
                    body,
                } = postcard::from_bytes(&parcel)?;
                let builder = headers
                    .into_iter()
                    .fold(http::Request::builder(), |builder, (name, value)| {
                        builder.header(name, value)
                    });
                anyhow::Ok(
                    builder
                        .method(method.as_str())
                        .uri(uri)
                        .extension(peer)
                        .body(Body::from(body))?,
                )
            };
            match request() {
                Ok(request) => service.call(request).await.into_response(),
                Err(error) => Problem::internal(error).into_response(),
            }
        };
        response.map(frames).flatten_stream().boxed()
    });
}

fn frames(response: Response) -> impl futures_util::Stream<Item = Bytes> {
    let head = postcard::to_stdvec(&(response.status().as_u16(), pack(response.headers())))
        .unwrap_or_default();
    let body = response.into_body().into_data_stream().flat_map(|data| {
        stream::iter(match data {
            Ok(data) => data
                .chunks(MAX_FRAME_BYTES - 1)
                .map(|chunk| [&[DATA], chunk].concat())
                .collect(),
            Err(_) => vec![vec![BROKEN]],
        })
    });
    stream::iter([head]).chain(body).map(Bytes::from)
}

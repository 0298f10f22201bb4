//! Devices that speak HTTP: those that post to the bridge, and those that it polls and controls.

mod poll;
pub mod webhook;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use futures_util::future::BoxFuture;
use hibridge_mappings::HttpRequest;
use serde::Deserialize;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::mapped::{Mapped, Requester};
use crate::config::{ConfigPath, Interval};
use crate::hub::{ControlError, Hub};
use crate::links::http::{self, Client, Method};
use crate::tasks::Tasks;

const DEFAULT_INTERVAL: Duration = Duration::from_secs(30);

/// The config's `endpoints`: the only hosts that mappings can reach, and only by name.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(try_from = "Vec<Endpoint>")]
pub struct Settings(Vec<Endpoint>);

impl TryFrom<Vec<Endpoint>> for Settings {
    type Error = String;

    fn try_from(endpoints: Vec<Endpoint>) -> Result<Self, String> {
        let mut names = HashSet::default();
        match endpoints.iter().find(|it| !names.insert(&it.name)) {
            Some(twin) => Err(format!("two endpoints are called {:?}", twin.name)),
            None => Ok(Self(endpoints)),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Endpoint {
    name: String,
    url: http::Address,
    auth: Option<http::Auth>,
    #[serde(default)]
    headers: http::Headers,
    ca_file: Option<ConfigPath>,
    timeout: Option<Interval>,
    interval: Option<Interval>,
    jitter: Option<Interval>,
}

/// An endpoint that is ready to be called.
struct Reachable {
    name: String,
    client: Client,
    interval: Duration,
    jitter: Option<Duration>,
    /// Control has changed something, so its state is worth a poll.
    changed: Notify,
}

/// The endpoints by name.
pub struct Endpoints(HashMap<String, Arc<Reachable>>);

impl Endpoints {
    pub fn new(settings: &Settings) -> anyhow::Result<Self> {
        let open = |endpoint: &Endpoint| {
            let Endpoint {
                name,
                url,
                auth,
                headers,
                ca_file,
                timeout,
                interval,
                jitter,
            } = endpoint.clone();
            let server = http::Server {
                url,
                auth,
                headers,
                ca_file,
                timeout,
            };
            let reachable = Reachable {
                client: Client::new(&server).map_err(|why| anyhow::anyhow!("{name}: {why}"))?,
                name: name.clone(),
                interval: interval.map_or(DEFAULT_INTERVAL, |time| time.0),
                jitter: jitter.map(|time| time.0),
                changed: Notify::new(),
            };
            Ok((name, Arc::new(reachable)))
        };
        let endpoints: anyhow::Result<_> = settings.0.iter().map(open).collect();
        endpoints.map(Self)
    }

    pub fn clients(&self) -> impl Iterator<Item = (&str, &Client)> {
        self.0.values().map(|it| (it.name.as_str(), &it.client))
    }

    /// Starts polling, and carrying control.
    pub fn start(self, hub: &Hub, mapped: &Mapped, tasks: &Tasks) {
        for endpoint in self.0.values() {
            tasks.spawn_until_stopped(poll::run(endpoint.clone(), hub.clone(), mapped.clone()));
        }
        mapped.set_requester(Arc::new(self));
    }
}

impl Requester for Endpoints {
    fn request(
        &self,
        request: HttpRequest,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes, ControlError>> {
        let endpoint = self.0.get(&request.endpoint).cloned();
        Box::pin(async move {
            let endpoint = endpoint.ok_or_else(|| {
                ControlError::Unavailable(format!("there is no endpoint {:?}", request.endpoint))
            })?;
            let method = Method::from_bytes(request.method.as_bytes())
                .map_err(|error| ControlError::BadRequest(error.to_string()))?;
            let content_type = request.content_type.as_deref();
            let body = (method != Method::GET || !request.body.is_empty())
                .then(|| (content_type.unwrap_or("text/plain"), request.body.into()));
            let sending = endpoint.client.send(method, &request.path, body);
            let outcome = tokio::time::timeout_at(deadline, sending).await;
            outcome
                .unwrap_or(Err(http::Error::Timeout))
                .inspect(|_| endpoint.changed.notify_one())
                .map_err(|error| match error {
                    http::Error::Timeout | http::Error::Broken(_) => ControlError::Timeout,
                    http::Error::Connect(_) => ControlError::Unavailable(error.to_string()),
                    http::Error::Path => ControlError::BadRequest(error.to_string()),
                    other => ControlError::Refused(other.to_string()),
                })
        })
    }
}

//! The IoT protocols: readouts, events, control, interfaces and the concentrator.

mod concentrator;
mod control;
mod events;
mod feed;
mod jobs;
mod nodes;
mod pace;
mod readout;
mod refusal;
mod selection;

use futures_util::future::BoxFuture;
use hibridge_interfaces::stanza::{Dialect, Family, Protocol, Size, interfaces};
use minidom::Element;
use xmpp_parsers::stanza_error::DefinedCondition;

use self::feed::Feed;
use self::jobs::Jobs;
use self::refusal::Refusal;
use super::{Answer, Handler, Request};
use crate::access::{Access, Right, Rights};
use crate::hub::Hub;
use crate::links::xmpp::{Kind, Link};
use crate::tasks::Tasks;

/// Tigase drops a connection for a stanza of more than 1,024 elements.
const MAX_ELEMENTS: usize = 1016;
/// Room for the stanza around a payload: two addresses and an id.
const ENVELOPE_BYTES: usize = 4 * 1024;
/// Under the 64 KiB of older servers, which may lie between us and the caller.
const MAX_FRAGMENT_BYTES: usize = 48 * 1024;

/// The payload of a result, or an error. It is ignored once the request has been answered.
type Outcome = Result<Option<Element>, Refusal>;

pub struct Iot {
    jobs: Jobs,
    feed: Feed,
    sources: concentrator::Subscribers,
    /// Two moves at once would both start from the same order.
    moving: tokio::sync::Mutex<()>,
}

impl Iot {
    pub fn start(hub: &Hub, access: &Access, link: &Link, tasks: &Tasks) -> Self {
        tasks.spawn_until_stopped(control::obey_messages(hub, access, link));
        Self {
            jobs: Jobs::start(access, link, tasks),
            feed: Feed::new(hub.view(Rights::of_bridge("xmpp")), tasks),
            sources: concentrator::Subscribers::default(),
            moving: tokio::sync::Mutex::default(),
        }
    }

    async fn dispatch(&self, request: &Request) -> Outcome {
        let name = request.payload.name();
        let Some((dialect, protocol)) = Dialect::of(&request.payload.ns()) else {
            return Err(Refusal::unknown_operation(name));
        };
        match (protocol, name, dialect) {
            (Protocol::SensorData, "req", _) => readout::request(self, request, dialect).await,
            (Protocol::SensorData, "cancel", _) => readout::cancel(self, request, dialect),
            (Protocol::Control, "set", _) => control::set(request, dialect).await,
            (Protocol::Control, "getForm", _) => control::form(request, dialect),
            (Protocol::Events, "subscribe", Dialect::Neuro(family)) => {
                events::subscribe(self, request, family).await
            }
            (Protocol::Events, "unsubscribe", _) => events::unsubscribe(self, request),
            (Protocol::Interfaces, "getInterfaces", Dialect::Neuro(family)) => {
                list_interfaces(request, family)
            }
            (Protocol::Concentrator, _, Dialect::Neuro(family)) => {
                concentrator::handle(self, request, family).await
            }
            _ => Err(Refusal::unknown_operation(name)),
        }
    }
}

impl Handler for Iot {
    fn namespaces(&self) -> Vec<&'static str> {
        Dialect::namespaces()
            .map(|(namespace, ..)| namespace)
            .collect()
    }

    fn handle<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Answer> {
        Box::pin(async move {
            let refusal = match self.dispatch(request).await {
                Ok(Some(payload)) if !Size::of(&payload).fits(reply_limit(&request.link)) => {
                    Refusal::new(
                        DefinedCondition::ResourceConstraint,
                        "the reply would not fit in one stanza; ask about fewer nodes",
                    )
                }
                Ok(payload) => return Ok(payload),
                Err(refusal) => refusal,
            };
            refusal.answer(request).await
        })
    }
}

/// For a reply that the protocol cannot cut up.
fn reply_limit(link: &Link) -> Size {
    Size {
        bytes: link.max_stanza_bytes().saturating_sub(ENVELOPE_BYTES),
        elements: MAX_ELEMENTS,
    }
}

/// For one reply of a series.
fn fragment_limit(link: &Link) -> Size {
    let whole = reply_limit(link);
    Size {
        bytes: whole.bytes.min(MAX_FRAGMENT_BYTES),
        ..whole
    }
}

/// The bridge itself has no interfaces; its nodes have.
fn list_interfaces(request: &Request, family: Family) -> Outcome {
    require(request, Right::Read)?;
    let device = interfaces::parse_request(&request.payload)?
        .map(|node| nodes::readable(&request.view, &node))
        .transpose()?;
    let ids = device.iter().flat_map(|device| device.interfaces());
    Ok(Some(interfaces::reply(ids, family)))
}

/// Turns away a caller who has the right to no device at all. The view checks each device.
fn require(request: &Request, right: Right) -> Result<(), Refusal> {
    let allowed = request.view.rights().allows_some(right);
    allowed
        .then_some(())
        .ok_or_else(|| Refusal::forbidden(right))
}

/// Only a `set` is guarded against running twice or late, so nothing may be changed by a `get`.
fn require_set(request: &Request) -> Result<(), Refusal> {
    match request.kind {
        Kind::Set => Ok(()),
        Kind::Get => Err(Refusal::bad_request("this goes in an IQ of type set")),
    }
}

/// Runs what reads the disk, or walks every device, off the threads that serve callers.
async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work)
        .await
        .map_err(|error| error.try_into_panic())
    {
        Ok(result) => result,
        Err(Ok(panic)) => std::panic::resume_unwind(panic),
        // The runtime is shutting down, and about to drop this task too.
        Err(Err(_)) => std::future::pending().await,
    }
}

//! The IoT protocols: readouts, events, control, interfaces and the concentrator.

mod concentrator;
mod control;
mod events;
mod feed;
mod inquiry;
mod jobs;
mod line;
mod messages;
mod nodes;
mod pace;
mod partitions;
mod readout;
mod refusal;
mod selection;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use hibridge_interfaces::stanza::{Dialect, Family, Protocol, Size, interfaces};
use minidom::Element;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::stanza_error::DefinedCondition;

pub use self::control::readable_value;
use self::feed::Feed;
use self::inquiry::Inquiry;
use self::jobs::Jobs;
use self::line::Line;
use self::partitions::Partitions;
use self::refusal::Refusal;
use super::{Answer, Handler, Request};
use crate::access::{Access, Right, Rights};
use crate::cluster::Cluster;
use crate::hub::{Hub, View};
use crate::links::xmpp::{Kind, Link};
use crate::tasks::Tasks;

/// The payload of a result, or an error.
type Outcome = Result<Option<Element>, Refusal>;

/// Answers for every device, here or through the replicas that keep it.
#[derive(Clone)]
pub struct Service {
    iot: Arc<Iot>,
    partitions: Option<Partitions>,
}

/// Answers for the devices of this process.
struct Iot {
    hub: Hub,
    access: Access,
    partition: Option<Arc<str>>,
    jobs: Jobs,
    feed: Feed,
    sources: concentrator::Subscribers,
    /// Two moves at once would both start from the same order.
    moving: tokio::sync::Mutex<()>,
}

impl Service {
    pub fn start(
        hub: &Hub,
        access: &Access,
        link: &Link,
        cluster: Option<&Cluster>,
        tasks: &Tasks,
    ) -> Self {
        let shards = cluster.map(|cluster| &cluster.settings().shards);
        let iot = Arc::new(Iot {
            hub: hub.clone(),
            access: access.clone(),
            partition: shards
                .filter(|shards| shards.is_split())
                .map(|shards| shards.own().as_str().into()),
            jobs: Jobs::start(access, link, tasks),
            feed: Feed::new(hub.view(Rights::of_bridge("xmpp")), tasks),
            sources: concentrator::Subscribers::default(),
            moving: tokio::sync::Mutex::default(),
        });
        let partitions = cluster.map(|cluster| Partitions::start(cluster, &iot, tasks));
        let service = Self { iot, partitions };
        tasks.spawn_until_stopped(messages::obey(service.clone(), link.clone()));
        service
    }

    fn inquiry(&self, link: &Link, from: Jid, kind: Kind, payload: Element) -> Inquiry {
        let (view, line) = (
            self.iot.view(&from),
            Line::Direct {
                link: link.clone(),
                caller: from.clone(),
            },
        );
        Inquiry::new(from, kind, payload, view, line)
    }

    async fn serve(&self, inquiry: &Inquiry) -> Outcome {
        match &self.partitions {
            // Boxed, so that a bridge with no cluster does not carry its state in each request.
            Some(partitions) => within_limit(inquiry, Box::pin(partitions.serve(inquiry)).await),
            None => self.iot.serve(inquiry).await,
        }
    }
}

impl Handler for Service {
    fn namespaces(&self) -> Vec<&'static str> {
        Dialect::namespaces()
            .map(|(namespace, ..)| namespace)
            .collect()
    }

    fn handle<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Answer> {
        Box::pin(async move {
            let inquiry = self.inquiry(
                &request.link,
                request.from.clone(),
                request.kind,
                request.payload.clone(),
            );
            match self.serve(&inquiry).await {
                // Sent here, while the inquiry still holds back the messages that follow it.
                Ok(payload) => _ = request.reply(payload).await,
                Err(refusal) => return refusal.answer(request).await,
            }
            Ok(None)
        })
    }
}

impl Iot {
    fn view(&self, caller: &Jid) -> View {
        let view = self.hub.view(self.access.for_jid(&caller.to_bare()));
        view.in_partition(self.partition.clone())
    }

    async fn serve(&self, inquiry: &Inquiry) -> Outcome {
        within_limit(inquiry, self.dispatch(inquiry).await)
    }

    async fn dispatch(&self, request: &Inquiry) -> Outcome {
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

fn within_limit(inquiry: &Inquiry, outcome: Outcome) -> Outcome {
    match outcome {
        Ok(Some(payload)) if !Size::of(&payload).fits(inquiry.line.reply_limit()) => {
            Err(Refusal::new(
                DefinedCondition::ResourceConstraint,
                "the reply would not fit in one stanza; ask about fewer nodes",
            ))
        }
        outcome => outcome,
    }
}

/// The bridge itself has no interfaces; its nodes have.
fn list_interfaces(request: &Inquiry, family: Family) -> Outcome {
    request.require(Right::Read)?;
    let device = interfaces::parse_request(&request.payload)?
        .map(|node| nodes::readable(&request.view, &node))
        .transpose()?;
    let ids = device.iter().flat_map(|device| device.interfaces());
    Ok(Some(interfaces::reply(ids, family)))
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

//! Event subscriptions: a readout of a node whenever it has changed enough, or time is up.

mod subscription;
mod trigger;

use hibridge_interfaces::stanza::events::{self, Subscribe};
use hibridge_interfaces::stanza::{Family, sensor};

use self::subscription::Subscription;
use super::jobs::JobKind;
use super::{Iot, Outcome, nodes};
use crate::access::Right;
use crate::faces::xmpp::iot::inquiry::Inquiry;

pub async fn subscribe(iot: &Iot, request: &Inquiry, family: Family) -> Outcome {
    request.require(Right::Read)?;
    let asked = Subscribe::parse(&request.payload)?;
    nodes::check_count(&asked.nodes)?;
    let id = asked.id.clone();
    let subscription = Subscription::new(asked, request, family, &iot.feed).await?;
    let job = iot
        .jobs
        .admit(request, JobKind::Subscription, &id, subscription.weight())?;
    job.spawn(subscription.run());
    Ok(Some(sensor::accepted(&id, false, family)))
}

/// A subscription may have ended unseen by its subscriber, so an unknown id is no error.
pub fn unsubscribe(iot: &Iot, request: &Inquiry) -> Outcome {
    request.require(Right::Read)?;
    let id = events::parse_unsubscribe(&request.payload)?;
    iot.jobs.end(&request.from, JobKind::Subscription, id);
    Ok(None)
}

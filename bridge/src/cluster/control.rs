//! Control from any replica, sent by the lease's holder, which has the connections to the devices.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use hibridge_interfaces::{Input, Value};
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::Replica;
use super::calls::{self, CallError};
use crate::access::Rights;
use crate::hub::{Action, CONTROL_TIMEOUT, ControlError, DeviceId, Hub, Order, Target};
use crate::tasks::Tasks;

const SUBJECT: &str = "holder.control";
/// Allowed for the difference between two replicas' clocks.
const SKEW: Duration = Duration::from_secs(1);

/// Orders that their caller's replica has checked, rights included.
#[derive(Serialize, Deserialize)]
pub struct Relayed {
    orders: Vec<(DeviceId, Action)>,
    sent: Timestamp,
}

impl Relayed {
    pub fn new(orders: Vec<Order>) -> Self {
        Self {
            orders: orders
                .into_iter()
                .map(|order| (order.device.id.clone(), order.action))
                .collect(),
            sent: Timestamp::now(),
        }
    }

    pub async fn send(self, replica: Arc<Replica>) -> Result<(), ControlError> {
        let request = serde_json::to_vec(&self).unwrap_or_default();
        let mut frames = calls::call(
            &replica.client,
            replica.subject(replica.settings.shards.own(), SUBJECT),
            request.into(),
        );
        match tokio::time::timeout(CONTROL_TIMEOUT, frames.next()).await {
            Ok(Some(Ok(json))) => {
                serde_json::from_slice(&json).unwrap_or(Err(ControlError::Timeout))
            }
            Ok(Some(Err(CallError::Nobody))) => Err(ControlError::Unavailable(
                "no replica holds the connections to the devices just now".into(),
            )),
            Ok(Some(Err(error @ CallError::TooLarge))) => {
                Err(ControlError::BadRequest(error.to_string()))
            }
            _ => Err(ControlError::Timeout),
        }
    }

    async fn carry_out(self, hub: Hub) -> Result<(), ControlError> {
        let on_the_way =
            Duration::try_from(Timestamp::now().duration_since(self.sent)).unwrap_or_default();
        let left = CONTROL_TIMEOUT.saturating_sub(on_the_way + SKEW);
        if left.is_zero() {
            return Err(ControlError::Unavailable(
                "the request came too late to be sent; do the replicas' clocks agree?".into(),
            ));
        }
        let view = hub.view(Rights::of_bridge("another replica"));
        let inputs = |values: Vec<(Arc<str>, Value)>| {
            values
                .into_iter()
                .map(|(name, value)| (name.to_string(), Input::Typed(value)))
        };
        let send = async {
            let mut targets: Vec<Target> = Vec::new();
            for (device, action) in self.orders {
                match (action, targets.last_mut()) {
                    (Action::Command { name, arguments }, _) => {
                        return view
                            .command(&device, &name, inputs(arguments).collect())
                            .await;
                    }
                    (Action::Set(values), Some((last, known))) if *last == device => {
                        known.extend(inputs(values))
                    }
                    (Action::Set(values), _) => targets.push((device, inputs(values).collect())),
                }
            }
            view.control(targets).await
        };
        tokio::time::timeout(left, send)
            .await
            .unwrap_or(Err(ControlError::Timeout))
    }
}

pub fn serve(replica: &Replica, hub: Hub, tasks: &Tasks) {
    calls::serve(
        &replica.client,
        replica.subject(replica.settings.shards.own(), SUBJECT),
        tasks,
        move |request| {
            let hub = hub.clone();
            let outcome = async move {
                let relayed: Relayed = serde_json::from_slice(&request)
                    .map_err(|error| ControlError::BadRequest(error.to_string()))?;
                relayed.carry_out(hub).await
            };
            outcome
                .map(|outcome| Bytes::from(serde_json::to_vec(&outcome).unwrap_or_default()))
                .into_stream()
                .boxed()
        },
    );
}

//! Control: renders an order, sends it, and waits for the device's answer if its mapping names one.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, try_join_all};
use hibridge_interfaces::Reading;
use hibridge_mappings::{
    Action, Address, Channel, Confirm, HttpRequest, Message, Publish, Request,
};
use tokio::sync::{mpsc, oneshot};
use tokio::time::Instant;

use super::{BROKER, Mapped};
use crate::hub::{self, CONTROL_TIMEOUT, ControlError, DeviceId, Direction, Driver, Order};

pub trait Publisher: Send + Sync {
    /// `broker` is where the device was heard; with none, or one that is gone, it is the first.
    fn publish(
        &self,
        broker: Option<&str>,
        message: Publish,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<(), ControlError>>;
}

pub trait Requester: Send + Sync {
    /// Gives the body of a successful response.
    fn request(
        &self,
        request: HttpRequest,
        deadline: Instant,
    ) -> BoxFuture<'static, Result<Bytes, ControlError>>;
}

struct Waiter {
    device: DeviceId,
    confirm: Confirm,
    /// The device's own error, if it refused.
    verdict: oneshot::Sender<Result<(), String>>,
}

/// The orders that wait for an answer. Each is gone by its deadline.
#[derive(Default)]
pub(super) struct Waiters(Vec<Waiter>);

impl Waiters {
    pub fn see(&mut self, device: &str, readings: &[Reading]) {
        let is_met = |waiter: &mut Waiter| {
            waiter.device == device
                && readings
                    .iter()
                    .any(|reading| waiter.confirm.is_met_by(reading))
        };
        for waiter in self.0.extract_if(.., is_met) {
            _ = waiter.verdict.send(Ok(()));
        }
    }

    /// A reply answers one order, the oldest that it fits. A retained one answers none.
    pub fn hear(&mut self, message: &Message) {
        if self.0.is_empty() || message.retained || message.channel != Channel::Mqtt {
            return;
        }
        self.prune();
        let mut verdicts = self
            .0
            .iter()
            .map(|waiter| waiter.confirm.verdict(Some(message.topic), message.payload))
            .enumerate();
        if let Some((index, verdict)) =
            verdicts.find_map(|(index, verdict)| Some((index, verdict?)))
        {
            _ = self.0.remove(index).verdict.send(verdict);
        }
    }

    pub fn prune(&mut self) {
        self.0.retain(|waiter| !waiter.verdict.is_closed());
    }
}

fn refusal(reason: String) -> ControlError {
    ControlError::Refused(format!("the device answered {reason}"))
}

impl Driver for Mapped {
    fn prepare(
        &self,
        order: Order,
    ) -> Result<BoxFuture<'static, Result<(), ControlError>>, ControlError> {
        let route: Vec<_> = order
            .origin
            .route
            .iter()
            .map(|(name, value)| (Arc::from(name), value.into()))
            .collect();
        let address = Address {
            mapping: &order.origin.binding.name,
            device: &order.device.id,
            route: &route,
        };
        let actions = match &order.action {
            hub::Action::Set(settings) => self.0.state.lock().engine.control(&address, settings),
            hub::Action::Command { name, arguments } => self
                .0
                .state
                .lock()
                .engine
                .command(&address, name, arguments),
        };
        let actions = actions.map_err(ControlError::BadRequest)?;
        for action in &actions {
            match action.request {
                Request::Publish(_) => self.publisher().map(drop)?,
                Request::Http(_) => self.requester().map(drop)?,
            }
        }
        Ok(self.clone().carry_out(order, actions).boxed())
    }
}

impl Mapped {
    fn publisher(&self) -> Result<&Arc<dyn Publisher>, ControlError> {
        self.0
            .publisher
            .get()
            .ok_or_else(|| ControlError::Unavailable("no MQTT broker is configured".into()))
    }

    fn requester(&self) -> Result<&Arc<dyn Requester>, ControlError> {
        self.0
            .requester
            .get()
            .ok_or_else(|| ControlError::Unavailable("no HTTP endpoint is configured".into()))
    }

    async fn carry_out(self, order: Order, actions: Vec<Action>) -> Result<(), ControlError> {
        let (device, hub) = (&order.device.id, &self.0.hub);
        let mut answers = Vec::new();
        for action in actions {
            let (in_response, later): (Vec<_>, Vec<_>) =
                action.confirms.into_iter().partition(Confirm::is_response);
            // The answer can overtake the broker's acknowledgement, so the wait starts first.
            for confirm in later {
                let (verdict, answer) = oneshot::channel();
                answers.push(tokio::time::timeout(confirm.timeout(), answer));
                self.0.state.lock().waiters.0.push(Waiter {
                    device: device.clone(),
                    confirm,
                    verdict,
                });
            }
            match action.request {
                Request::Publish(message) => {
                    hub.show_traffic(device, Direction::Sent, &message.topic, &message.payload);
                    self.publisher()?
                        .publish(order.origin.route.get(BROKER), message, order.deadline)
                        .await?;
                }
                Request::Http(request) => {
                    let place = format!("{} {}{}", request.method, request.endpoint, request.path);
                    hub.show_traffic(device, Direction::Sent, &place, &request.body);
                    let response = self.requester()?.request(request, order.deadline).await?;
                    hub.show_traffic(device, Direction::Received, &place, &response);
                    for confirm in in_response {
                        let verdict = confirm.verdict(None, &response).unwrap_or_else(|| {
                            Err("with a response that is not the expected one".into())
                        });
                        verdict.map_err(refusal)?;
                    }
                }
            }
        }
        let answers = answers.into_iter().map(|answer| async {
            match answer.await {
                Ok(Ok(verdict)) => verdict.map_err(refusal),
                _ => Err(ControlError::Timeout),
            }
        });
        try_join_all(answers).await.map(drop)
    }

    pub(super) async fn publish_for_protocols(
        self,
        mut queue: mpsc::Receiver<(Option<String>, Publish)>,
    ) {
        while let Some((broker, message)) = queue.recv().await {
            let (topic, deadline) = (message.topic.clone(), Instant::now() + CONTROL_TIMEOUT);
            let send = async {
                self.publisher()?
                    .publish(broker.as_deref(), message, deadline)
                    .await
            };
            if let Err(error) = tokio::time::timeout_at(deadline, send)
                .await
                .unwrap_or(Err(ControlError::Timeout))
            {
                crate::telemetry::dropped("mapping", "publication_failed");
                tracing::warn!("could not publish to {topic:?}: {error}");
            }
        }
    }
}

//! Checks control requests, and hands them to the driver of the source that they came from.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use hibridge_interfaces::{Input, ParameterSpec, Value};
use serde::{Deserialize, Serialize};
use tokio::time::Instant;
use tracing::Instrument;

use super::change::{DeviceId, Origin};
use super::device::Device;
use super::view::{Unreachable, View};
use crate::access::Right;

/// How long a caller is kept waiting. Nothing is sent after it.
pub const CONTROL_TIMEOUT: Duration = Duration::from_secs(10);
pub const MAX_TARGETS: usize = 1000;

/// A device, and the parameters to set on it.
pub type Target = (DeviceId, Vec<(String, Input)>);

/// Carries orders to the devices of one kind of source.
pub trait Driver: Send + Sync {
    /// Does all that can fail without sending. The future sends when it is first polled, and must
    /// send nothing once it is dropped: all orders of a request are prepared before any is polled.
    fn prepare(
        &self,
        order: Order,
    ) -> Result<BoxFuture<'static, Result<(), ControlError>>, ControlError>;

    /// For a device that takes parameters which it cannot list: what to treat this one as.
    fn unlisted_parameter(
        &self,
        _device: &Device,
        _origin: &Origin,
        _name: &str,
        _input: &Input,
    ) -> Option<ParameterSpec> {
        None
    }
}

pub struct Order {
    pub device: Arc<Device>,
    pub origin: Origin,
    pub action: Action,
    pub deadline: Instant,
}

/// Values are checked, and in their parameters' units.
#[derive(Debug, Serialize, Deserialize)]
pub enum Action {
    Set(Vec<(Arc<str>, Value)>),
    Command {
        name: Arc<str>,
        arguments: Vec<(Arc<str>, Value)>,
    },
}

#[derive(Clone, Debug, thiserror::Error, Serialize, Deserialize)]
pub enum ControlError {
    #[error("there is no device {0:?}")]
    NotFound(DeviceId),
    #[error("this needs the control right")]
    Forbidden,
    #[error("the device has no command {0:?}")]
    NoSuchCommand(String),
    #[error("{0}")]
    BadRequest(String),
    /// Nothing was sent.
    #[error("{}", .0.iter().map(Fault::to_string).collect::<Vec<_>>().join("; "))]
    Invalid(Vec<Fault>),
    /// The device, or the way to it, is down.
    #[error("{0}")]
    Unavailable(String),
    #[error("no confirmation came in time; the device may or may not have acted")]
    Timeout,
    /// The device's or broker's own refusal.
    #[error("{0}")]
    Refused(String),
}

/// What is wrong with one parameter.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Fault {
    pub device: DeviceId,
    pub parameter: String,
    pub message: String,
}

impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{} of {:?}: {}",
            self.parameter, self.device, self.message
        )
    }
}

impl View {
    /// Sets parameters. Nothing is sent unless every device and value passes.
    pub async fn control(&self, targets: Vec<Target>) -> Result<(), ControlError> {
        let span = tracing::info_span!("control", caller = %self.rights(), devices = targets.len());
        let orders = span.in_scope(|| self.plan_settings(targets));
        self.dispatch(orders).instrument(span).await
    }

    /// Runs a command. Arguments that are left out are the driver's to refuse.
    pub async fn command(
        &self,
        id: &str,
        name: &str,
        arguments: Vec<(String, Input)>,
    ) -> Result<(), ControlError> {
        let span =
            tracing::info_span!("command", caller = %self.rights(), device = id, command = name);
        self.dispatch(self.plan_command(id, name, arguments))
            .instrument(span)
            .await
    }

    pub fn may_control(&self, id: &str) -> bool {
        self.rights().allows(Right::Control, id)
    }

    /// The device, if the caller may control it.
    pub fn controllable(&self, id: &str) -> Result<Arc<Device>, ControlError> {
        self.reach(Right::Control, id).map_err(|why| match why {
            Unreachable::Forbidden => ControlError::Forbidden,
            Unreachable::NotFound => ControlError::NotFound(id.into()),
        })
    }

    fn plan_settings(&self, targets: Vec<Target>) -> Result<Vec<Order>, ControlError> {
        if targets.len() > MAX_TARGETS {
            return Err(ControlError::BadRequest(format!(
                "one request can control {MAX_TARGETS} devices at most"
            )));
        }
        let deadline = Instant::now() + CONTROL_TIMEOUT;
        let (mut orders, mut faults) = (Vec::new(), Vec::new());
        let mut named = foldhash::HashSet::default();
        for (id, inputs) in targets {
            let device = self.controllable(&id)?;
            if inputs.is_empty() {
                return Err(ControlError::BadRequest(
                    "the request names no parameter".into(),
                ));
            }
            if !named.insert(id.clone()) {
                return Err(ControlError::BadRequest(format!(
                    "the request names {id:?} twice"
                )));
            }
            let unlisted = self.unlisted_parameters(&device, &inputs);
            let specs = device
                .parameters()
                .chain(unlisted.iter().map(|(_, spec)| spec));
            let mut values = accept(&id, &specs.collect::<Vec<_>>(), inputs, &mut faults);
            for origin in device.origins() {
                let guessed = unlisted
                    .iter()
                    .filter(|(taker, _)| *taker == origin)
                    .map(|(_, spec)| spec);
                let declared = origin.binding.description.parameters.iter().chain(guessed);
                let own: Vec<_> = values
                    .extract_if(.., |(name, _)| {
                        declared.clone().any(|spec| spec.name == *name)
                    })
                    .collect();
                if !own.is_empty() {
                    orders.push(Order {
                        device: device.clone(),
                        origin: origin.clone(),
                        action: Action::Set(own),
                        deadline,
                    });
                }
            }
        }
        if faults.is_empty() {
            Ok(orders)
        } else {
            Err(ControlError::Invalid(faults))
        }
    }

    fn unlisted_parameters<'a>(
        &self,
        device: &'a Device,
        inputs: &[(String, Input)],
    ) -> Vec<(&'a Origin, ParameterSpec)> {
        let drivers = self.hub.shared.drivers.read();
        let guess = |(name, input): &(String, Input)| {
            device.origins().iter().find_map(|origin| {
                let driver = drivers.get(&*origin.binding.driver)?;
                Some((
                    origin,
                    driver.unlisted_parameter(device, origin, name, input)?,
                ))
            })
        };
        inputs
            .iter()
            .filter(|(name, _)| device.parameter(name).is_none())
            .filter_map(guess)
            .collect()
    }

    fn plan_command(
        &self,
        id: &str,
        name: &str,
        inputs: Vec<(String, Input)>,
    ) -> Result<Vec<Order>, ControlError> {
        let device = self.controllable(id)?;
        let declared = device.origins().iter().find_map(|origin| {
            origin
                .binding
                .description
                .commands
                .iter()
                .find(|command| &*command.name == name)
                .map(|command| (origin, command))
        });
        let (origin, command) = declared.ok_or_else(|| ControlError::NoSuchCommand(name.into()))?;
        let mut faults = Vec::new();
        let arguments = accept(
            id,
            &command.parameters.iter().collect::<Vec<_>>(),
            inputs,
            &mut faults,
        );
        if !faults.is_empty() {
            return Err(ControlError::Invalid(faults));
        }
        let (origin, action) = (
            origin.clone(),
            Action::Command {
                name: command.name.clone(),
                arguments,
            },
        );
        Ok(vec![Order {
            device,
            origin,
            action,
            deadline: Instant::now() + CONTROL_TIMEOUT,
        }])
    }

    async fn dispatch(&self, orders: Result<Vec<Order>, ControlError>) -> Result<(), ControlError> {
        let started = Instant::now();
        let outcome = async {
            let orders = orders?;
            if let Some(outlet) = self
                .hub
                .outlet
                .as_ref()
                .filter(|outlet| !outlet.sends_control())
            {
                return outlet
                    .relay(orders)
                    .await
                    .inspect(|()| tracing::info!("control sent by another replica"));
            }
            let sends = orders
                .into_iter()
                .map(|order| self.prepare(order))
                .collect::<Result<Vec<_>, _>>()?;
            join_all(sends).await.into_iter().collect()
        }
        .await;
        let label = match &outcome {
            Ok(()) => "ok",
            Err(ControlError::NotFound(_) | ControlError::Forbidden) => "denied",
            Err(
                ControlError::NoSuchCommand(_)
                | ControlError::BadRequest(_)
                | ControlError::Invalid(_),
            ) => "invalid",
            Err(ControlError::Unavailable(_)) => "unavailable",
            Err(ControlError::Timeout) => "timeout",
            Err(ControlError::Refused(_)) => "refused",
        };
        metrics::histogram!("hibridge_control_seconds", "outcome" => label)
            .record(started.elapsed());
        outcome
    }

    fn prepare(
        &self,
        order: Order,
    ) -> Result<impl Future<Output = Result<(), ControlError>> + use<>, ControlError> {
        let (id, deadline) = (order.device.id.clone(), order.deadline);
        // A broker would keep the order for the device's return, long after its caller has gone.
        if order.device.about.reported_online == Some(false) {
            return Err(ControlError::Unavailable(format!("{id:?} is offline")));
        }
        let driver = self
            .hub
            .shared
            .drivers
            .read()
            .get(&*order.origin.binding.driver)
            .cloned();
        let driver = driver.ok_or_else(|| {
            ControlError::Unavailable(format!("the source of {id:?} is no longer configured"))
        })?;
        let span = tracing::info_span!("send", device = %id, source = %order.origin.binding.name);
        let send = span.in_scope(|| driver.prepare(order))?;
        Ok(async move {
            let outcome = tokio::time::timeout_at(deadline, send)
                .await
                .unwrap_or(Err(ControlError::Timeout));
            match &outcome {
                Ok(()) => tracing::info!("control sent"),
                Err(error) => tracing::warn!("control failed: {error}"),
            }
            outcome
        }
        .instrument(span))
    }
}

fn accept(
    id: &str,
    specs: &[&ParameterSpec],
    inputs: Vec<(String, Input)>,
    faults: &mut Vec<Fault>,
) -> Vec<(Arc<str>, Value)> {
    let mut values: Vec<(Arc<str>, Value)> = Vec::new();
    for (parameter, input) in inputs {
        let accepted = match specs.iter().find(|spec| *spec.name == parameter) {
            None => Err("there is no such parameter".to_owned()),
            Some(spec) if values.iter().any(|(name, _)| *name == spec.name) => {
                Err("it is given twice".to_owned())
            }
            Some(spec) => spec
                .accept(&input)
                .map(|value| (spec.name.clone(), value))
                .map_err(|error| error.to_string()),
        };
        match accepted {
            Ok(value) => values.push(value),
            Err(message) => faults.push(Fault {
                device: id.into(),
                parameter,
                message,
            }),
        }
    }
    values
}

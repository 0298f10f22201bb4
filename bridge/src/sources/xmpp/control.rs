//! Passes control on to the remote that a device came from.

use std::collections::HashMap;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use hibridge_interfaces::stanza::control::Setting;
use hibridge_interfaces::{FieldSpec, Input, ParameterSpec, Value};
use tokio::time::Instant;
use xmpp_parsers::stanza_error::DefinedCondition;

use super::nodes::{lacks_form, node_of};
use super::remote::Remote;
use crate::hub::{self, Action, ControlError, Device, Direction, Order, Origin};
use crate::links::xmpp::iot::{Error, Peer, guess_parameter, parameter_like};
use crate::links::xmpp::{RequestError, SendError};

pub struct Driver(pub HashMap<Arc<str>, Arc<Remote>>);

impl hub::Driver for Driver {
    fn prepare(
        &self,
        order: Order,
    ) -> Result<BoxFuture<'static, Result<(), ControlError>>, ControlError> {
        let name = &order.origin.binding.name;
        let unavailable = |why| ControlError::Unavailable(format!("the remote {name:?} {why}"));
        let remote = self
            .0
            .get(name)
            .cloned()
            .ok_or_else(|| unavailable("is no longer configured"))?;
        let peer = remote
            .peer
            .lock()
            .clone()
            .ok_or_else(|| unavailable("is not connected"))?;
        Ok(Box::pin(async move {
            if remote.hub.is_sniffed() {
                let shown = format!("{:?}", order.action);
                remote.hub.show_traffic(
                    &order.device.id,
                    Direction::Sent,
                    peer.jid.as_str(),
                    shown.as_bytes(),
                );
            }
            let outcome = send(&remote, &peer, &order).await;
            remote.controlled.notify_one();
            outcome.map_err(explain)
        }))
    }

    fn unlisted_parameter(
        &self,
        device: &Device,
        origin: &Origin,
        name: &str,
        input: &Input,
    ) -> Option<ParameterSpec> {
        // A list in the config is the whole list.
        let configured = &self
            .0
            .get(&origin.binding.name)?
            .settings
            .description
            .parameters;
        (lacks_form(&origin.route) && configured.is_empty())
            .then(|| guess_parameter(name, device.field(name).map(|field| &*field.spec), input))
    }
}

async fn send(remote: &Remote, peer: &Peer, order: &Order) -> Result<(), Error> {
    let Origin { binding, route, .. } = &order.origin;
    let node = node_of(route);
    let timeout = order.deadline.saturating_duration_since(Instant::now());
    match &order.action {
        Action::Set(values) => {
            let setting = |(name, value): &(Arc<str>, Value)| match binding
                .description
                .parameters
                .iter()
                .find(|spec| spec.name == *name)
            {
                Some(spec) => Setting::new(spec, value),
                None => Setting::new(
                    &parameter_like(&FieldSpec::new(name.clone(), value.field_type())),
                    value,
                ),
            };
            let guessed = lacks_form(route) && remote.settings.description.parameters.is_empty();
            peer.set(
                node.as_ref(),
                values.iter().map(setting).collect(),
                guessed,
                timeout,
            )
            .await
        }
        Action::Command { name, arguments } => {
            let has_form = binding
                .description
                .commands
                .iter()
                .any(|command| command.name == *name && !command.parameters.is_empty());
            let form = has_form.then(|| {
                arguments
                    .iter()
                    .map(|(name, value)| (name.to_string(), value.to_string()))
                    .collect()
            });
            peer.execute(&node.unwrap_or_default(), name, form, timeout)
                .await
        }
    }
}

fn explain(error: Error) -> ControlError {
    match &error {
        Error::Request(RequestError::Timeout | RequestError::Unreadable) => ControlError::Timeout,
        Error::Request(RequestError::Refused(refusal))
            if refusal.defined_condition == DefinedCondition::RemoteServerTimeout =>
        {
            ControlError::Timeout
        }
        Error::Request(RequestError::Send(SendError::Offline)) => {
            ControlError::Unavailable(error.to_string())
        }
        _ if error.is_unreachable() => ControlError::Unavailable(error.to_string()),
        _ => ControlError::Refused(error.to_string()),
    }
}

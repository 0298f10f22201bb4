//! Finds the control or command that an order means.

use std::sync::Arc;

use compact_str::CompactString;
use hibridge_interfaces::Value;

use super::{Engine, State};
use crate::control::{Action, Request, Variables, wire};
use crate::mapping::Mapping;
use crate::scalar::quote;
use crate::topic::is_topic;

/// The device that control is meant for, as its last [`Device`](crate::Device) events told.
#[derive(Clone, Copy, Debug)]
pub struct Address<'a> {
    pub mapping: &'a str,
    pub device: &'a str,
    pub route: &'a [(Arc<str>, CompactString)],
}

impl Engine {
    fn find<'a>(
        &'a self,
        address: &Address<'a>,
    ) -> Result<(&'a Mapping, &'a State, &'a str), String> {
        let index = self
            .position(address.mapping)
            .ok_or_else(|| format!("the device's mapping `{}` is gone", address.mapping))?;
        let mapping = &self.mappings.all[index];
        let native = mapping.selection.native(address.device);
        if !mapping.selection.includes(native) {
            return Err(format!(
                "the mapping `{}` leaves this device out",
                mapping.name
            ));
        }
        Ok((mapping, &self.states[index], native))
    }

    fn variables<'a>(
        &self,
        mapping: &'a Mapping,
        device: &str,
        own: &[(Arc<str>, CompactString)],
        address: &Address,
    ) -> Variables<'a> {
        self.requests
            .set(self.requests.get().wrapping_add(1) % i32::MAX as u32);
        let id = mapping
            .id_variable
            .clone()
            .map(|name| (name, device.into()));
        let given = [
            ("device".into(), device.into()),
            ("request".into(), self.requests.get().to_string().into()),
        ];
        Variables {
            texts: own
                .iter()
                .chain(&id)
                .chain(address.route)
                .cloned()
                .chain(given)
                .collect(),
            typed: Vec::new(),
            levels: &mapping.levels,
        }
    }

    /// What to send to set parameters, whose values have passed [`ParameterSpec::accept`](hibridge_interfaces::ParameterSpec::accept).
    pub fn control(
        &self,
        address: &Address,
        settings: &[(Arc<str>, Value)],
    ) -> Result<Vec<Action>, String> {
        let (mapping, state, device) = self.find(address)?;
        if let Some(actions) = state
            .protocol
            .as_ref()
            .and_then(|protocol| protocol.control(device, settings))
        {
            return actions.and_then(sendable);
        }
        let mut actions: Vec<(Option<CompactString>, Action)> = Vec::new();
        for (name, value) in settings {
            let learnt = state.population.devices.get(device).and_then(|traits| {
                traits
                    .parameters
                    .iter()
                    .find(|parameter| parameter.name == *name)
            });
            let (control, own) = learnt
                .and_then(|parameter| {
                    Some((
                        mapping.field_controls.get(&parameter.control)?,
                        &parameter.variables[..],
                    ))
                })
                .or_else(|| {
                    Some((
                        mapping
                            .controls
                            .iter()
                            .find(|control| control.spec.name == *name)?,
                        &[][..],
                    ))
                })
                .ok_or_else(|| format!("the mapping `{}` has no control `{name}`", mapping.name))?;
            let mut variables = self.variables(mapping, device, own, address);
            let action = control.render(name, value, &mut variables)?;
            let group = control
                .group
                .as_ref()
                .and_then(|group| group.render(&variables.frame()));
            let mut peers = actions
                .iter_mut()
                .filter(|(known, _)| group.is_some() && *known == group);
            if let Some(action) = peers.try_fold(action, |action, (_, peer)| peer.absorb(action)) {
                actions.push((group, action));
            }
        }
        Ok(actions.into_iter().map(|(_, action)| action).collect())
    }

    /// What to send to run a command.
    pub fn command(
        &self,
        address: &Address,
        name: &str,
        arguments: &[(Arc<str>, Value)],
    ) -> Result<Vec<Action>, String> {
        let (mapping, state, device) = self.find(address)?;
        if let Some(actions) = state
            .protocol
            .as_ref()
            .and_then(|protocol| protocol.command(device, name, arguments))
        {
            return actions.and_then(sendable);
        }
        let command = mapping
            .commands
            .iter()
            .find(|command| *command.spec.name == *name);
        let command = command
            .ok_or_else(|| format!("the mapping `{}` has no command `{name}`", mapping.name))?;
        if let Some(missing) = command
            .spec
            .parameters
            .iter()
            .find(|spec| !arguments.iter().any(|(name, _)| *name == spec.name))
        {
            return Err(format!("the argument `{}` is missing", missing.name));
        }
        let mut variables = self.variables(mapping, device, &[], address);
        for (name, value) in arguments {
            variables.set(crate::pattern::as_name(name).into(), wire(value));
        }
        Ok(vec![command.sending.render(&mut variables)?])
    }
}

/// A protocol makes its topics of names that devices announce, which may be anything.
fn sendable(actions: Vec<Action>) -> Result<Vec<Action>, String> {
    for action in &actions {
        if let Request::Publish(publish) = &action.request
            && !is_topic(&publish.topic)
        {
            return Err(format!("{} is not a valid topic", quote(&publish.topic)));
        }
    }
    Ok(actions)
}

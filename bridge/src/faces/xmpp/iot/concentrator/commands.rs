//! The commands that mappings and interfaces give a node.

use std::sync::Arc;

use futures_util::future::join_all;
use hibridge_interfaces::stanza::concentrator::{Command, CommandType, Operation};
use hibridge_interfaces::stanza::form::{Form, FormField};
use hibridge_interfaces::stanza::{NodeRef, Tag};
use hibridge_interfaces::{CommandSpec, Input};

use super::{Call, forms, query};
use crate::faces::xmpp::iot::refusal::Refusal;
use crate::faces::xmpp::iot::{Outcome, nodes};
use crate::hub::{Device, View};

/// So that the reply, with an error text for each, fits one stanza.
const MAX_NODES_PER_COMMAND: usize = 500;
const MAX_ERROR_CHARS: usize = 60;

fn find<'a>(device: &'a Device, name: &str) -> Option<&'a CommandSpec> {
    device.commands().find(|command| &*command.name == name)
}

/// Only what the caller may run on every one of the nodes.
pub fn list(call: &Call) -> Outcome {
    let view = &call.view;
    let known = |view: &View, node: &NodeRef| {
        nodes::readable(view, node).or_else(|_| nodes::controllable(view, node))
    };
    let devices = nodes::each(view, &call.asked.nodes, known)?;
    let is_shared = |command: &&CommandSpec| {
        devices.iter().all(|device| {
            view.may_control(&device.id) && find(device, &command.name) == Some(command)
        })
    };
    let own = devices[0]
        .commands()
        .filter(is_shared)
        .map(|command| Command {
            id: command.name.to_string(),
            name: command.name.to_string(),
            command_type: if command.parameters.is_empty() {
                CommandType::Simple
            } else {
                CommandType::Parameterized
            },
        });
    let has_history = devices
        .iter()
        .all(|device| device.has_source() && view.get(&device.id).is_some());
    let commands: Vec<_> = own.chain(has_history.then(query::command)).collect();
    Ok(Some(Command::list(&commands, call.family)))
}

pub fn form(call: &Call) -> Outcome {
    let form = match call.asked.command.as_str() {
        query::HISTORY => query::form(&nodes::each(
            &call.view,
            &call.asked.nodes,
            nodes::readable,
        )?),
        _ => command_form(
            call,
            &nodes::each(&call.view, &call.asked.nodes, nodes::controllable)?,
        )?,
    };
    Ok(Some(form.to_element(None)))
}

/// Fails unless every device has the command, with the same parameters.
fn command_form(call: &Call, devices: &[Arc<Device>]) -> Result<Form, Refusal> {
    let name = &call.asked.command;
    let command = find(&devices[0], name)
        .filter(|command| {
            devices
                .iter()
                .all(|device| find(device, name) == Some(command))
        })
        .ok_or_else(|| Refusal::not_found("command", name))?;
    let fields = command
        .parameters
        .iter()
        .map(|spec| FormField::new(spec.clone(), None));
    Ok(Form::new(name, fields.collect()))
}

pub async fn execute(call: &Call) -> Outcome {
    if call.asked.nodes.len() > MAX_NODES_PER_COMMAND {
        return Err(Refusal::bad_request(format!(
            "one command can go to {MAX_NODES_PER_COMMAND} nodes at most"
        )));
    }
    let devices = nodes::each(&call.view, &call.asked.nodes, nodes::controllable)?;
    let mut named = foldhash::HashSet::default();
    if let Some(again) = devices.iter().find(|device| !named.insert(&device.id)) {
        return Err(Refusal::bad_request(format!(
            "the request names {:?} twice",
            again.id
        )));
    }
    let filled = forms::check(call, command_form(call, &devices)?)?.into_iter();
    let arguments: Vec<_> = filled
        .filter_map(|(name, value)| Some((name.to_string(), Input::Typed(value?))))
        .collect();
    let runs = devices.iter().map(|device| {
        call.view
            .command(&device.id, &call.asked.command, arguments.clone())
    });
    let outcomes = join_all(runs).await;

    if let Some(Err(error)) = outcomes
        .first()
        .filter(|_| outcomes.iter().all(Result::is_err))
    {
        return Err(error.into());
    }
    let errors = outcomes
        .iter()
        .map(|outcome| outcome.as_ref().err().map(ToString::to_string));
    let common = call.asked.operation == Operation::ExecuteCommonNodeCommand;
    Ok(common.then(|| partial_execution(call, errors).build()))
}

/// For each node in turn, why it failed, if it did.
pub fn partial_execution(call: &Call, errors: impl Iterator<Item = Option<String>>) -> Tag {
    call.tag("partialExecution").children(errors.map(|error| {
        let result = call.tag("result").text(error.is_none().to_string());
        result.optional(
            "error",
            error.map(|error| error.chars().take(MAX_ERROR_CHARS).collect::<String>()),
        )
    }))
}

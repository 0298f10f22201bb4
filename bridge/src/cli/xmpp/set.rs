//! `hibridge xmpp set`.

use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use hibridge_interfaces::stanza::NodeRef;
use hibridge_interfaces::stanza::control::Setting;
use hibridge_interfaces::{Input, ParameterSpec};
use serde_json::json;

use super::Target;
use super::output::Output;
use crate::links::xmpp::RequestError;
use crate::links::xmpp::iot::{Error, Peer, guess_parameter};

/// Longer than a bridge waits for its device, so that its verdict gets here.
const TIMEOUT: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    pub(super) target: Target,
    /// Such as Lamp=true, or 'Setpoint=70 °F'
    #[arg(value_name = "NAME=VALUE", required = true, value_parser = assignment)]
    assignments: Vec<(String, String)>,
}

fn assignment(text: &str) -> Result<(String, String), &'static str> {
    let (name, value) = text
        .split_once('=')
        .filter(|(name, _)| !name.is_empty())
        .ok_or("write NAME=VALUE")?;
    Ok((name.to_owned(), value.to_owned()))
}

pub async fn set(peer: &Peer, args: &Args, output: Output) -> anyhow::Result<()> {
    ensure!(peer.control.is_some(), "{} offers no control", peer.jid);
    let named = args.target.named_nodes(peer).await;
    let nodes: Vec<Option<&NodeRef>> = if named.is_empty() {
        vec![None]
    } else {
        named.iter().map(Some).collect()
    };
    // Every node's values are checked before any is sent.
    let mut plans = Vec::new();
    for node in nodes {
        let form = peer.parameters(node).await?;
        let checked = args.assignments.iter().map(|(name, text)| {
            let input = Input::Text(text.clone());
            let spec = parameter(form.as_deref(), name, &input)?;
            let value = spec.accept(&input).with_context(|| name.clone())?;
            anyhow::Ok((spec, value))
        });
        plans.push((
            node,
            checked.collect::<Result<Vec<_>, _>>()?,
            form.is_none(),
        ));
    }
    let mut table = output.table(&["NODE", "PARAMETER", "SET TO"]);
    for (node, values, guessed) in plans {
        let settings = values
            .iter()
            .map(|(spec, value)| Setting::new(spec, value))
            .collect();
        peer.set(node, settings, guessed, TIMEOUT)
            .await
            .map_err(|error| match error {
                Error::Request(RequestError::Timeout) => {
                    anyhow!("no answer in time; the device may or may not have acted")
                }
                other => other.into(),
            })?;
        let id = node.map(|node| node.id.as_str());
        for (spec, value) in values {
            let unit = spec.unit.as_ref().map(|unit| unit.symbol());
            let cells = vec![
                id.unwrap_or("-").to_owned(),
                spec.name.to_string(),
                format!("{value} {}", unit.unwrap_or_default()),
            ];
            table.add(
                cells,
                &json!({ "node": id, "name": spec.name, "value": value.to_json(), "unit": unit }),
            )?;
        }
        table.flush()?;
    }
    Ok(())
}

fn parameter(
    form: Option<&[ParameterSpec]>,
    name: &str,
    input: &Input,
) -> anyhow::Result<ParameterSpec> {
    let Some(form) = form else {
        return Ok(guess_parameter(name, None, input));
    };
    form.iter()
        .find(|spec| &*spec.name == name)
        .cloned()
        .with_context(|| {
            let names: Vec<_> = form.iter().map(|spec| &spec.name).collect();
            format!("there is no parameter {name:?}, only {names:?}")
        })
}

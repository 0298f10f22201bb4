//! `hibridge xmpp browse`.

use hibridge_interfaces::ParameterSpec;
use hibridge_interfaces::stanza::concentrator::NodeInfo;
use hibridge_interfaces::stanza::{NodeRef, Protocol};
use serde_json::json;

use super::Target;
use super::output::Output;
use crate::links::xmpp::iot::Peer;

pub async fn browse(peer: &Peer, target: &Target, output: Output) -> anyhow::Result<()> {
    let named = target.named_nodes(peer).await;
    if !named.is_empty() {
        return offers(peer, named.iter().map(Some).collect(), output).await;
    }
    if peer.concentrator.is_none() {
        return offers(peer, vec![None], output).await;
    }
    let mut table = output.table(&["NODE", "NAME", "SOURCE", "PARENT", "OFFERS", "STATE"]);
    for info in peer.nodes().await? {
        let NodeInfo {
            node,
            display_name,
            parent_id,
            readable,
            controllable,
            ..
        } = &info;
        let state = info
            .state
            .map_or("ok".to_owned(), |state| format!("{state:?}").to_lowercase());
        let offers = [(*readable, "read"), (*controllable, "control")];
        let offers: Vec<_> = offers
            .into_iter()
            .filter_map(|(offered, word)| offered.then_some(word))
            .collect();
        let given = |text: &String| (!text.is_empty()).then(|| text.clone());
        let json = json!({
            "node": node.id,
            "source": given(&node.source),
            "partition": given(&node.partition),
            "name": given(display_name),
            "parent": given(parent_id),
            "readable": readable,
            "controllable": controllable,
            "state": state,
        });
        let cells = [
            &node.id,
            display_name,
            &node.source,
            parent_id,
            &offers.join(", "),
            &state,
        ];
        table.add(
            cells
                .map(|cell| given(cell).unwrap_or("-".to_owned()))
                .into(),
            &json,
        )?;
    }
    Ok(table.flush()?)
}

async fn offers(peer: &Peer, nodes: Vec<Option<&NodeRef>>, output: Output) -> anyhow::Result<()> {
    let mut table = output.table(&["NODE", "KIND", "NAME", "DETAILS"]);
    for node in nodes {
        let info = match node.filter(|_| peer.concentrator.is_some()) {
            Some(node) => Some(peer.node(node).await?),
            None => None,
        };
        let offer = peer.offer(node, info.as_ref()).await?;
        let id = node.map(|node| node.id.as_str());
        let mut add = |kind: &str, name: &str, details: String, mut json: serde_json::Value| {
            (json["node"], json["kind"], json["name"]) = (id.into(), kind.into(), name.into());
            table.add(
                vec![
                    id.unwrap_or("-").to_owned(),
                    kind.to_owned(),
                    name.to_owned(),
                    details,
                ],
                &json,
            )
        };
        for namespace in protocols(peer).filter(|_| node.is_none()) {
            add("protocol", namespace, String::new(), json!({}))?;
        }
        for interface in &offer.interfaces {
            add("interface", interface, String::new(), json!({}))?;
        }
        for spec in offer.parameters.iter().flatten() {
            add("parameter", &spec.name, details(spec), json!(spec))?;
        }
        for command in &offer.commands {
            let names: Vec<_> = command.parameters.iter().map(|spec| &*spec.name).collect();
            add("command", &command.name, names.join(", "), json!(command))?;
        }
    }
    Ok(table.flush()?)
}

fn protocols(peer: &Peer) -> impl Iterator<Item = &'static str> {
    [
        peer.sensor_data.map(|dialect| dialect.sensor_data()),
        peer.control.map(|dialect| dialect.control()),
        peer.events.map(|family| family.namespace(Protocol::Events)),
        peer.interfaces
            .map(|family| family.namespace(Protocol::Interfaces)),
    ]
    .into_iter()
    .flatten()
}

fn details(spec: &ParameterSpec) -> String {
    let parts = [
        Some(spec.parameter_type.name().to_owned()),
        spec.min.map(|min| format!("from {min}")),
        spec.max.map(|max| format!("to {max}")),
        spec.unit.as_ref().map(|unit| unit.symbol().to_owned()),
        (!spec.options.is_empty()).then(|| spec.options.join(" | ")),
    ];
    parts.into_iter().flatten().collect::<Vec<_>>().join(" ")
}

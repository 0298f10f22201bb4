//! Devices in service discovery, a page at a time (XEP-0059).

use std::collections::VecDeque;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use hibridge_interfaces::stanza::legal_name;
use xmpp_parsers::disco::{DiscoInfoResult, DiscoItemsResult, Identity, Item};
use xmpp_parsers::ns;
use xmpp_parsers::rsm::{First, SetQuery, SetResult};
use xmpp_parsers::stanza_error::DefinedCondition;

use super::desk;
use super::listing::shorten;
use crate::faces::xmpp::{Answer, Handler, Items, Request, device_id, refuse};
use crate::hub::Device;

const LIST_NODE: &str = "devices";
const DEVICE_PREFIX: &str = "devices/";
const MAX_PAGE: usize = 100;
const MAX_NAME_CHARS: usize = 100;

pub struct Devices;

impl Handler for Devices {
    fn namespaces(&self) -> Vec<&'static str> {
        Vec::new()
    }

    fn features(&self) -> Vec<&'static str> {
        vec![ns::RSM]
    }

    fn handle<'a>(&'a self, _: &'a Request) -> BoxFuture<'a, Answer> {
        Box::pin(async {
            Err(refuse(
                DefinedCondition::ServiceUnavailable,
                "this namespace is not served here",
            ))
        })
    }

    fn items(&self, node: &str, request: &Request) -> Option<Items> {
        let items = match node {
            LIST_NODE => return Some(page(request)),
            "" => vec![Item {
                jid: request.link.jid(),
                node: Some(LIST_NODE.into()),
                name: Some("Devices".into()),
            }],
            _ => device_at(node, request).map(|_| Vec::new())?,
        };
        Some(Ok(DiscoItemsResult {
            node: None,
            items,
            rsm: None,
        }))
    }

    fn info(&self, node: &str, request: &Request) -> Option<DiscoInfoResult> {
        let (kind, name, features) = match node {
            LIST_NODE => (
                "branch",
                "Devices".into(),
                vec![ns::DISCO_ITEMS.into(), ns::RSM.into()],
            ),
            _ => device_at(node, request).map(|device| {
                (
                    "leaf",
                    name(&device),
                    device
                        .interfaces()
                        .iter()
                        .map(ToString::to_string)
                        .collect(),
                )
            })?,
        };
        Some(DiscoInfoResult {
            node: None,
            identities: vec![Identity::new("hierarchy", kind, "en", name)],
            features: features
                .into_iter()
                .chain([ns::DISCO_INFO.into()])
                .collect(),
            extensions: Vec::new(),
        })
    }
}

fn device_at(node: &str, request: &Request) -> Option<Arc<Device>> {
    let id = device_id(&request.view, node.strip_prefix(DEVICE_PREFIX)?);
    request.view.get(&id)
}

fn name(device: &Device) -> String {
    shorten(
        &desk::name(device).unwrap_or_else(|| device.id.to_string()),
        MAX_NAME_CHARS,
    )
}

/// An item's UID is its device's id, which still marks a place after the device is gone.
fn page(request: &Request) -> Items {
    let set = request.payload.get_child("set", ns::RSM);
    let query = set.map(|set| SetQuery::try_from(set.clone())).transpose();
    let query =
        query.map_err(|error| refuse(DefinedCondition::BadRequest, format!("<set/>: {error}")))?;
    let SetQuery {
        max,
        after,
        before,
        index,
    } = query.unwrap_or(SetQuery {
        max: None,
        after: None,
        before: None,
        index: None,
    });
    let [after, before] = [after, before].map(|uid| uid.map(|uid| device_id(&request.view, &uid)));
    let max = max.map_or(MAX_PAGE, |max| max.min(MAX_PAGE));

    let (mut page, mut count) = (VecDeque::new(), 0);
    for (position, device) in request.view.all().enumerate() {
        count += 1;
        let within = position >= index.unwrap_or(0)
            && after.as_deref().is_none_or(|after| *device.id > *after)
            && before
                .as_deref()
                .is_none_or(|before| before.is_empty() || *device.id < *before);
        if within && (page.len() < max || before.is_some()) {
            page.push_back((position, device));
            if page.len() > max {
                page.pop_front();
            }
        }
    }
    let uid = |device: &Device| legal_name(&device.id).into_owned();
    let rsm = (count > 0 && (set.is_some() || count > max)).then(|| SetResult {
        first: page.front().map(|(position, device)| First {
            index: Some(*position),
            item: uid(device),
        }),
        last: page.back().map(|(_, device)| uid(device)),
        count: Some(count),
    });
    let item = |(_, device): &(_, Arc<Device>)| Item {
        jid: request.link.jid(),
        node: Some(format!("{DEVICE_PREFIX}{}", uid(device))),
        name: Some(name(device)),
    };
    Ok(DiscoItemsResult {
        node: None,
        items: page.iter().map(item).collect(),
        rsm,
    })
}

//! What we offer and who serves it: service discovery, capabilities, ping, version and time.

use std::collections::HashMap;
use std::sync::Arc;

use jiff::ZonedDateTime;
use minidom::Element;
use xmpp_parsers::caps::{self, Caps};
use xmpp_parsers::disco::{DiscoInfoResult, DiscoItemsResult, Identity};
use xmpp_parsers::hashes::Algo;
use xmpp_parsers::ns;
use xmpp_parsers::stanza_error::{DefinedCondition, StanzaError};
use xmpp_parsers::version::VersionResult;

use super::{Answer, Handler, Request, refuse};
use crate::links::xmpp::Kind;

const NAME: &str = "hibridge";
const CAPS_NODE: &str = "urn:hibridge";
/// The queries that this file answers, all of them `get`s.
const QUERIES: [(&str, &str); 5] = [
    (ns::DISCO_INFO, "query"),
    (ns::DISCO_ITEMS, "query"),
    (ns::PING, "ping"),
    (ns::VERSION, "query"),
    (ns::TIME, "time"),
];

pub struct Directory {
    handlers: Vec<Arc<dyn Handler>>,
    by_namespace: HashMap<&'static str, Arc<dyn Handler>>,
    info: DiscoInfoResult,
    caps: Caps,
    /// The node under which others ask what our capabilities' hash stands for.
    caps_query: Option<String>,
}

impl Directory {
    pub fn new(handlers: Vec<Arc<dyn Handler>>, component: bool) -> Self {
        let (category, kind) = if component {
            ("component", "generic")
        } else {
            ("client", "bot")
        };
        let own = QUERIES
            .iter()
            .map(|(namespace, _)| *namespace)
            .chain([ns::CAPS]);
        let info = DiscoInfoResult {
            node: None,
            identities: vec![Identity::new(category, kind, "en", NAME)],
            features: own
                .chain(handlers.iter().flat_map(|handler| handler.features()))
                .map(String::from)
                .collect(),
            extensions: Vec::new(),
        };
        let hash =
            caps::hash_caps(&caps::compute_disco(&info), Algo::Sha_1).expect("SHA-1 is built in");
        let caps = Caps::new(CAPS_NODE, hash);
        let by_namespace = (handlers.iter())
            .flat_map(|handler| {
                handler
                    .namespaces()
                    .into_iter()
                    .map(|namespace| (namespace, handler.clone()))
            })
            .collect();
        Self {
            caps_query: caps::query_caps(caps.clone()).node,
            handlers,
            by_namespace,
            info,
            caps,
        }
    }

    pub fn caps(&self) -> Caps {
        self.caps.clone()
    }

    /// Answers a caller that `access` lists.
    pub async fn answer(&self, request: &Request) -> Answer {
        let Request { kind, payload, .. } = request;
        if let Some(handler) = self.by_namespace.get(payload.ns().as_str()) {
            return handler.handle(request).await;
        }
        let no_node = || refuse(DefinedCondition::ItemNotFound, "there is no such node");
        let node = payload.attr("node").filter(|node| !node.is_empty());
        let namespace = own_query(*kind, payload)?;
        if let Some(answer) = self.public(namespace, node) {
            return answer;
        }
        Ok(Some(match (namespace, node) {
            (ns::DISCO_INFO, Some(node)) => {
                let info = self
                    .handlers
                    .iter()
                    .find_map(|handler| handler.info(node, request));
                DiscoInfoResult {
                    node: Some(node.to_owned()),
                    ..info.ok_or_else(no_node)?
                }
                .into()
            }
            (ns::DISCO_ITEMS, _) => {
                let items = self
                    .handlers
                    .iter()
                    .find_map(|handler| handler.items(node.unwrap_or_default(), request));
                DiscoItemsResult {
                    node: node.map(String::from),
                    ..items.ok_or_else(no_node)??
                }
                .into()
            }
            (ns::TIME, _) => time(&ZonedDateTime::now()),
            _ => VersionResult {
                name: NAME.into(),
                version: env!("CARGO_PKG_VERSION").into(),
                os: None,
            }
            .into(),
        }))
    }

    pub fn answer_stranger(&self, kind: Kind, payload: &Element) -> Answer {
        let forbidden = || {
            Err(refuse(
                DefinedCondition::Forbidden,
                "this bridge has no access entry for you",
            ))
        };
        if self.by_namespace.contains_key(payload.ns().as_str()) {
            return forbidden();
        }
        let node = payload.attr("node").filter(|node| !node.is_empty());
        self.public(own_query(kind, payload)?, node)
            .unwrap_or_else(forbidden)
    }

    /// Servers and devices ask for these without being listed, and they tell of no device.
    fn public(&self, namespace: &str, node: Option<&str>) -> Option<Answer> {
        match namespace {
            ns::PING => Some(Ok(None)),
            ns::DISCO_INFO if node.is_none() || node == self.caps_query.as_deref() => {
                Some(Ok(Some(
                    DiscoInfoResult {
                        node: node.map(String::from),
                        ..self.info.clone()
                    }
                    .into(),
                )))
            }
            _ => None,
        }
    }
}

/// The namespace of one of [`QUERIES`], or the error that any other IQ gets.
fn own_query(kind: Kind, payload: &Element) -> Result<&'static str, Box<StanzaError>> {
    match QUERIES
        .into_iter()
        .find(|(namespace, _)| payload.has_ns(*namespace))
    {
        None => Err(refuse(
            DefinedCondition::ServiceUnavailable,
            "this namespace is not served here",
        )),
        Some((namespace, name)) if kind == Kind::Get && payload.name() == name => Ok(namespace),
        Some((_, name)) => Err(refuse(
            DefinedCondition::BadRequest,
            format!("this namespace has only a `get` of <{name}/>"),
        )),
    }
}

fn time(now: &ZonedDateTime) -> Element {
    let child = |name, text: String| Element::builder(name, ns::TIME).append(text);
    Element::builder("time", ns::TIME)
        .append(child("tzo", now.strftime("%:z").to_string()))
        .append(child("utc", format!("{:.3}", now.timestamp())))
        .build()
}

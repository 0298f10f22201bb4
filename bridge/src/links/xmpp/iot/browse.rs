//! A concentrator's nodes, and what each offers.

use std::collections::{HashSet, VecDeque};
use std::time::Duration;

use hibridge_interfaces::stanza::concentrator::{
    Command, CommandType, DataSource, NodeInfo, Operation, Page, Request, SourceEvents,
};
use hibridge_interfaces::stanza::form::Form;
use hibridge_interfaces::stanza::{Family, NodeRef, control, interfaces};
use hibridge_interfaces::{CommandSpec, ParameterSpec};
use minidom::Element;

use super::{Error, Peer, optional};
use crate::links::xmpp::Kind;

pub const MAX_NODES: usize = 200_000;
const MAX_SOURCES: usize = 64;
const MAX_COMMANDS: usize = 32;
/// Where the protocol's authors keep devices. Their other sources hold settings and jobs.
const USUAL_SOURCE: &str = "MeteringTopology";

/// What a device, or one node, offers besides its readings.
#[derive(Debug, Default)]
pub struct Offer {
    pub interfaces: Vec<String>,
    /// `None` if it has no control form.
    pub parameters: Option<Vec<ParameterSpec>>,
    pub commands: Vec<CommandSpec>,
}

impl Peer {
    pub(super) fn family(&self) -> Result<Family, Error> {
        self.concentrator.ok_or(Error::Unsupported("nodes"))
    }

    async fn browse(&self, request: &Request) -> Result<Element, Error> {
        self.get(request.to_element(self.family()?)).await
    }

    /// Every node of every source, the usual source first. A plain device has none.
    pub async fn nodes(&self) -> Result<Vec<NodeInfo>, Error> {
        let mut nodes = Vec::new();
        for source in self.sources().await? {
            let mut found = self.nodes_of(&source).await?;
            for info in found.iter_mut().filter(|info| info.node.source.is_empty()) {
                info.node.source.clone_from(&source);
            }
            nodes.append(&mut found);
            if nodes.len() > MAX_NODES {
                return Err(Error::TooManyNodes);
            }
        }
        Ok(nodes)
    }

    pub async fn node(&self, node: &NodeRef) -> Result<NodeInfo, Error> {
        Ok(NodeInfo::parse(
            &self.browse(&about(Operation::GetNode, node)).await?,
        )?)
    }

    pub async fn sources(&self) -> Result<Vec<String>, Error> {
        if self.concentrator.is_none() {
            return Ok(Vec::new());
        }
        let list = match self
            .browse(&Request::new(Operation::GetAllDataSources))
            .await
        {
            Err(error) if error.is_final() => {
                self.browse(&Request::new(Operation::GetRootDataSources))
                    .await?
            }
            other => other?,
        };
        let mut ids: Vec<_> = DataSource::parse_list(&list)?
            .into_iter()
            .map(|source| source.id)
            .collect();
        ids.sort_by_key(|id| id != USUAL_SOURCE);
        ids.truncate(MAX_SOURCES);
        Ok(ids)
    }

    async fn nodes_of(&self, source: &str) -> Result<Vec<NodeInfo>, Error> {
        let mut request = Request::new(Operation::GetAllNodes);
        request.source = source.to_owned();
        if self.is_hibridge {
            return self.pages(request).await;
        }
        match self.browse(&request).await {
            Ok(list) => Ok(NodeInfo::parse_list(&list)?),
            // A list that is too long for a stanza fails in many ways, silence among them.
            Err(_) => self.walk(source).await,
        }
    }

    async fn pages(&self, mut request: Request) -> Result<Vec<NodeInfo>, Error> {
        // The parameters say which bridges a node has come through.
        request.parameters = true;
        let mut nodes = Vec::<NodeInfo>::new();
        while nodes.len() <= MAX_NODES {
            let after = nodes.last().map(|info| info.node.id.clone());
            request.page = Some(Page { after, max: None });
            let mut page = NodeInfo::parse_list(&self.browse(&request).await?)?;
            if page.is_empty() {
                return Ok(nodes);
            }
            nodes.append(&mut page);
        }
        Err(Error::TooManyNodes)
    }

    async fn walk(&self, source: &str) -> Result<Vec<NodeInfo>, Error> {
        let mut roots = Request::new(Operation::GetRootNodes);
        roots.source = source.to_owned();
        let (mut requests, mut seen, mut nodes) =
            (VecDeque::from([roots]), HashSet::new(), Vec::new());
        while let Some(request) = requests.pop_front() {
            // A branch that we may not see hides nothing beside it.
            let Some(list) = optional(self.browse(&request).await)? else {
                continue;
            };
            for mut info in NodeInfo::parse_list(&list)? {
                if info.node.source.is_empty() {
                    info.node.source = source.to_owned();
                }
                if !seen.insert(info.node.clone()) {
                    continue;
                }
                if info.has_children {
                    requests.push_back(about(Operation::GetChildNodes, &info.node));
                }
                nodes.push(info);
            }
            if nodes.len() > MAX_NODES {
                return Err(Error::TooManyNodes);
            }
        }
        Ok(nodes)
    }

    /// Asks to be told, in messages, of nodes that come, change and go.
    pub async fn follow_source(&self, source: &str, lasting: Duration) -> Result<(), Error> {
        let mut request = Request::new(Operation::Subscribe);
        request.source = source.to_owned();
        request.ttl = Some(lasting.as_secs());
        request.events = SourceEvents::ADDED | SourceEvents::UPDATED | SourceEvents::REMOVED;
        self.ask(Kind::Set, request.to_element(self.family()?))
            .await
            .map(drop)
    }

    /// `info`, where a concentrator has given it, saves asking for what is not there.
    pub async fn offer(
        &self,
        node: Option<&NodeRef>,
        info: Option<&NodeInfo>,
    ) -> Result<Offer, Error> {
        let mut offer = Offer::default();
        if let Some(family) = self.interfaces {
            let answer = optional(self.get(interfaces::request(node, family)).await)?;
            offer.interfaces = answer
                .and_then(|list| interfaces::parse_reply(&list).ok())
                .unwrap_or_default();
        }
        offer.parameters = match info {
            Some(info) if !info.controllable => Some(Vec::new()),
            _ => self.parameters(node).await?,
        };
        if let Some(info) = info.filter(|info| info.has_commands) {
            offer.commands = optional(self.commands(&info.node).await)?.unwrap_or_default();
        }
        Ok(offer)
    }

    /// `None` if it takes control but has no form, as under XEP-0325 it may.
    pub async fn parameters(
        &self,
        node: Option<&NodeRef>,
    ) -> Result<Option<Vec<ParameterSpec>>, Error> {
        let Some(dialect) = self.control else {
            return Ok(Some(Vec::new()));
        };
        let answer = optional(
            self.get(control::get_form(node.cloned().as_slice(), dialect))
                .await,
        )?;
        // Early versions of XEP-0325 wrap the form.
        let form = answer.and_then(|answer| {
            Form::parse(
                answer
                    .get_child("x", xmpp_parsers::ns::DATA_FORMS)
                    .unwrap_or(&answer),
            )
            .ok()
        });
        Ok(form.map(specs))
    }

    async fn commands(&self, node: &NodeRef) -> Result<Vec<CommandSpec>, Error> {
        let listed = Command::parse_list(
            &self
                .browse(&about(Operation::GetNodeCommands, node))
                .await?,
        )?;
        let mut commands = Vec::new();
        for command in listed.into_iter().take(MAX_COMMANDS) {
            let parameters = match command.command_type {
                CommandType::Query => continue,
                CommandType::Simple => Vec::new(),
                CommandType::Parameterized => {
                    let mut request = about(Operation::GetCommandParameters, node);
                    request.command.clone_from(&command.id);
                    match optional(self.browse(&request).await)?.map(|form| Form::parse(&form)) {
                        Some(Ok(form)) => specs(form),
                        _ => continue,
                    }
                }
            };
            commands.push(CommandSpec {
                name: command.id.into(),
                parameters,
            });
        }
        Ok(commands)
    }
}

pub(super) fn about(operation: Operation, node: &NodeRef) -> Request {
    let mut request = Request::new(operation);
    request.nodes.push(node.clone());
    request
}

fn specs(form: Form) -> Vec<ParameterSpec> {
    form.fields.into_iter().map(|field| field.spec).collect()
}

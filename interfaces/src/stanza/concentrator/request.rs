//! What can be asked of a concentrator.

use jiff::Timestamp;
use minidom::Element;

use crate::stanza::{Family, NodeRef, ParseError, Protocol, Tag, form, read};

const PAGING: &str = "http://jabber.org/protocol/rsm";

/// How an operation says what it is about.
#[derive(Clone, Copy, PartialEq)]
enum Target {
    Nothing,
    Source,
    Node,
    Nodes,
}

macro_rules! operations {
    ($($variant:ident $name:literal $target:ident $iq:ident,)*) => {
        /// Something to ask of a concentrator.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum Operation { $($variant,)* }

        impl Operation {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            /// The name of its element, and of the capability.
            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name,)* }
            }

            /// Whether it is sent in an IQ `set`, rather than a `get`.
            pub fn is_set(self) -> bool {
                match self { $(Self::$variant => stringify!($iq) == "set",)* }
            }

            fn target(self) -> Target {
                match self { $(Self::$variant => Target::$target,)* }
            }
        }
    };
}

operations! {
    GetCapabilities "getCapabilities" Nothing get,
    GetAllDataSources "getAllDataSources" Nothing get,
    GetRootDataSources "getRootDataSources" Nothing get,
    GetChildDataSources "getChildDataSources" Source get,
    ContainsNode "containsNode" Node get,
    ContainsNodes "containsNodes" Nodes get,
    GetNode "getNode" Node get,
    GetNodes "getNodes" Nodes get,
    GetAllNodes "getAllNodes" Source get,
    GetNodeInheritance "getNodeInheritance" Node get,
    GetRootNodes "getRootNodes" Source get,
    GetChildNodes "getChildNodes" Node get,
    GetAncestors "getAncestors" Node get,
    GetNodeParametersForEdit "getNodeParametersForEdit" Node get,
    SetNodeParametersAfterEdit "setNodeParametersAfterEdit" Node set,
    GetCommonNodeParametersForEdit "getCommonNodeParametersForEdit" Nodes get,
    SetCommonNodeParametersAfterEdit "setCommonNodeParametersAfterEdit" Nodes set,
    GetAddableNodeTypes "getAddableNodeTypes" Node get,
    GetParametersForNewNode "getParametersForNewNode" Node get,
    CreateNewNode "createNewNode" Node set,
    DestroyNode "destroyNode" Node set,
    MoveNodeUp "moveNodeUp" Node set,
    MoveNodeDown "moveNodeDown" Node set,
    MoveNodesUp "moveNodesUp" Nodes set,
    MoveNodesDown "moveNodesDown" Nodes set,
    Subscribe "subscribe" Source set,
    Unsubscribe "unsubscribe" Source set,
    GetNodeCommands "getNodeCommands" Node get,
    GetCommandParameters "getCommandParameters" Node get,
    ExecuteNodeCommand "executeNodeCommand" Node set,
    ExecuteNodeQuery "executeNodeQuery" Node set,
    GetCommonNodeCommands "getCommonNodeCommands" Nodes get,
    GetCommonCommandParameters "getCommonCommandParameters" Nodes get,
    ExecuteCommonNodeCommand "executeCommonNodeCommand" Nodes set,
    ExecuteCommonNodeQuery "executeCommonNodeQuery" Nodes set,
    AbortNodeQuery "abortNodeQuery" Node set,
    AbortCommonNodeQuery "abortCommonNodeQuery" Nodes set,
    RegisterSniffer "registerSniffer" Node set,
    UnregisterSniffer "unregisterSniffer" Node set,
}

impl Operation {
    pub fn from_name(name: &str) -> Option<Self> {
        Self::ALL.iter().copied().find(|known| known.name() == name)
    }
}

bitflags::bitflags! {
    /// The kinds of change that a subscription to a source covers.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct SourceEvents: u8 {
        const ADDED = 1;
        const UPDATED = 1 << 1;
        const STATUS_CHANGED = 1 << 2;
        const REMOVED = 1 << 3;
        const MOVED_UP = 1 << 4;
        const MOVED_DOWN = 1 << 5;
    }
}

const SOURCE_EVENTS: [(SourceEvents, &str); 6] = [
    (SourceEvents::ADDED, "nodeAdded"),
    (SourceEvents::UPDATED, "nodeUpdated"),
    (SourceEvents::STATUS_CHANGED, "nodeStatusChanged"),
    (SourceEvents::REMOVED, "nodeRemoved"),
    (SourceEvents::MOVED_UP, "nodeMovedUp"),
    (SourceEvents::MOVED_DOWN, "nodeMovedDown"),
];

impl SourceEvents {
    /// The kind of change that an element of this name tells of.
    pub fn of_element(name: &str) -> Option<Self> {
        SOURCE_EVENTS
            .iter()
            .find_map(|&(event, known)| (known == name).then_some(event))
    }
}

/// A request. Each operation uses a few of the fields; an empty one is not sent.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Request {
    pub operation: Operation,
    /// For operations on a whole source.
    pub source: String,
    /// Exactly one for operations on a single node.
    pub nodes: Vec<NodeRef>,
    /// Whether to describe nodes with their parameters.
    pub parameters: bool,
    /// Whether to describe nodes with their messages.
    pub messages: bool,
    pub derived_from: Vec<String>,
    /// Asks for one page of a list of nodes. This is an addition to the protocol.
    pub page: Option<Page>,
    pub node_type: String,
    pub command: String,
    pub query_id: String,
    pub sniffer_id: String,
    /// The names and values of a submitted form.
    pub form: Option<Vec<(String, String)>>,
    pub expires: Option<Timestamp>,
    /// How many seconds a subscription lasts.
    pub ttl: Option<u64>,
    pub events_since: Option<Timestamp>,
    pub events: SourceEvents,
}

/// A page of a list, in the words of XEP-0059. The list ends with the first empty page.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Page {
    /// The id of the last node of the page before.
    pub after: Option<String>,
    pub max: Option<usize>,
}

impl Page {
    fn parse(set: &Element) -> Result<Self, ParseError> {
        let mut page = Self::default();
        for child in set.children() {
            let text = child.text();
            match (child.name(), text.trim().parse()) {
                ("after", _) => page.after = Some(text),
                ("max", Ok(max)) => page.max = Some(max),
                _ => {
                    return Err(ParseError::new(
                        child,
                        "a page takes <after> and a <max> number",
                    ));
                }
            }
        }
        Ok(page)
    }

    fn tag(&self) -> Tag {
        Tag::new("set", PAGING)
            .children(
                self.max
                    .map(|max| Tag::new("max", PAGING).text(max.to_string())),
            )
            .children(
                self.after
                    .iter()
                    .map(|id| Tag::new("after", PAGING).text(id)),
            )
    }
}

impl Request {
    pub fn new(operation: Operation) -> Self {
        Self {
            operation,
            source: String::new(),
            nodes: Vec::new(),
            parameters: false,
            messages: false,
            derived_from: Vec::new(),
            page: None,
            node_type: String::new(),
            command: String::new(),
            query_id: String::new(),
            sniffer_id: String::new(),
            form: None,
            expires: None,
            ttl: None,
            events_since: None,
            events: SourceEvents::all(),
        }
    }

    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        let dialect = read::dialect(element, Protocol::Concentrator)?;
        let operation = Operation::from_name(element.name())
            .ok_or_else(|| ParseError::new(element, "this is no operation of a concentrator"))?;
        let (source, nodes) = match operation.target() {
            Target::Nothing => Default::default(),
            Target::Source => (read::text(element, "src"), Vec::new()),
            Target::Node => (String::new(), vec![NodeRef::parse(element, dialect)?]),
            Target::Nodes => (String::new(), NodeRef::parse_all(element, dialect)?),
        };
        let mut events = SourceEvents::empty();
        for (event, name) in SOURCE_EVENTS {
            events.set(event, read::boolean(element, name)?.unwrap_or(true));
        }
        let form = element.get_child("x", form::NAMESPACE);
        Ok(Self {
            operation,
            source,
            nodes,
            parameters: read::flag(element, "parameters")?,
            messages: read::flag(element, "messages")?,
            derived_from: read::named(element, "onlyIfDerivedFrom")
                .map(Element::text)
                .collect(),
            page: element
                .get_child("set", PAGING)
                .map(Page::parse)
                .transpose()?,
            node_type: read::text(element, "type"),
            command: read::text(element, "command"),
            query_id: read::text(element, "queryId"),
            sniffer_id: read::text(element, "snifferId"),
            form: form.map(form::parse_submission).transpose()?,
            expires: read::time(element, "expires")?,
            ttl: read::optional(element, "ttl", "a positive number of seconds", |text| {
                text.parse().ok().filter(|seconds| *seconds > 0)
            })?,
            events_since: read::time(element, "getEventsSince")?,
            events,
        })
    }

    pub fn to_element(&self, family: Family) -> Element {
        let namespace = family.namespace(Protocol::Concentrator);
        let tag = Tag::new(self.operation.name(), namespace);
        let nodes = self.nodes.iter();
        let tag = match self.operation.target() {
            Target::Nothing => tag,
            Target::Source => tag.attr("src", &self.source),
            Target::Node => nodes.take(1).fold(tag, |tag, node| node.onto(tag, family)),
            Target::Nodes => tag.children(nodes.map(|node| node.tag(namespace, family.into()))),
        };
        let tag = SOURCE_EVENTS.iter().fold(tag, |tag, &(event, name)| {
            tag.optional(name, (!self.events.contains(event)).then_some(false))
        });
        let base = |name| Tag::new("onlyIfDerivedFrom", namespace).text(name);
        tag.flag("parameters", self.parameters)
            .flag("messages", self.messages)
            .non_empty("type", &self.node_type)
            .non_empty("command", &self.command)
            .non_empty("queryId", &self.query_id)
            .non_empty("snifferId", &self.sniffer_id)
            .optional("expires", self.expires)
            .optional("ttl", self.ttl)
            .optional("getEventsSince", self.events_since)
            .children(self.derived_from.iter().map(base))
            .children(self.page.as_ref().map(Page::tag))
            .children(self.form.clone().map(form::submission))
            .build()
    }
}

//! The replies that describe sources, nodes and commands.

use jiff::Timestamp;
use minidom::Element;

use crate::stanza::{Dialect, Family, NodeRef, ParseError, Protocol, Tag, read};
use crate::{FieldType, Value};

fn tag(name: &'static str, family: Family) -> Tag {
    Tag::new(name, family.namespace(Protocol::Concentrator))
}

fn parse_list<T>(
    list: &Element,
    [list_name, item_name]: [&str; 2],
    parse: impl Fn(&Element, Dialect) -> Result<T, ParseError>,
) -> Result<Vec<T>, ParseError> {
    let dialect = read::expect(list, list_name, Protocol::Concentrator)?;
    read::named(list, item_name)
        .map(|item| parse(item, dialect))
        .collect()
}

/// A list of texts. Under the name `strings` it is the reply to `getCapabilities`.
pub fn strings<T: AsRef<str>>(
    name: &'static str,
    values: impl IntoIterator<Item = T>,
    family: Family,
) -> Element {
    let values = values
        .into_iter()
        .map(|value| tag("value", family).text(value));
    tag(name, family).children(values).build()
}

/// Reads the reply to `getCapabilities`.
pub fn parse_strings(element: &Element) -> Result<Vec<String>, ParseError> {
    parse_list(element, ["strings", "value"], |value, _| Ok(value.text()))
}

/// A set of nodes.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct DataSource {
    pub id: String,
    pub name: String,
    pub has_children: bool,
    pub last_changed: Option<Timestamp>,
}

impl DataSource {
    pub fn list(sources: &[Self], family: Family) -> Element {
        let source = |source: &Self| {
            tag("dataSource", family)
                .attr("src", &source.id)
                .attr("name", &source.name)
                .attr("hasChildren", source.has_children.to_string())
                .optional("lastChanged", source.last_changed)
        };
        tag("dataSources", family)
            .children(sources.iter().map(source))
            .build()
    }

    pub fn parse_list(element: &Element) -> Result<Vec<Self>, ParseError> {
        parse_list(element, ["dataSources", "dataSource"], |source, _| {
            Ok(Self {
                id: read::required(source, "src")?.to_owned(),
                name: read::text(source, "name"),
                has_children: read::flag(source, "hasChildren")?,
                last_changed: read::time(source, "lastChanged")?,
            })
        })
    }
}

/// How grave a node's message is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Severity {
    Information,
    Warning,
    Error,
}

impl Severity {
    fn name(self) -> &'static str {
        match self {
            Self::Information => "Information",
            Self::Warning => "Warning",
            Self::Error => "Error",
        }
    }

    /// The state of a node whose gravest message is this, and not signed by an operator.
    pub fn state_name(state: Option<Self>) -> &'static str {
        match state {
            None => "None",
            Some(Self::Information) => "Information",
            Some(Self::Warning) => "WarningUnsigned",
            Some(Self::Error) => "ErrorUnsigned",
        }
    }

    /// Reads a message's type or a node's state.
    fn parse(text: Option<&str>) -> Option<Self> {
        [Self::Information, Self::Warning, Self::Error]
            .into_iter()
            .find(|severity| text.is_some_and(|text| text.starts_with(severity.name())))
    }
}

/// Something logged on a node.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeMessage {
    pub time: Timestamp,
    pub severity: Severity,
    pub text: String,
}

impl NodeMessage {
    pub fn to_element(&self, family: Family) -> Element {
        tag("message", family)
            .attr("timestamp", self.time.to_string())
            .attr("type", self.severity.name())
            .text(&self.text)
            .build()
    }

    fn parse(element: &Element) -> Option<Self> {
        Some(Self {
            time: read::time(element, "timestamp").ok()??,
            severity: Severity::parse(element.attr("type"))?,
            text: element.text(),
        })
    }
}

/// A fact about a node, for display. A type that the protocol lacks here is sent as text.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeParameter {
    pub id: String,
    pub name: String,
    pub value: Value,
}

const PARAMETER_TYPES: [(FieldType, &str); 9] = [
    (FieldType::Bool, "boolean"),
    (FieldType::DateTime, "dateTime"),
    (FieldType::Quantity, "double"),
    (FieldType::Duration, "duration"),
    (FieldType::Int32, "int"),
    (FieldType::Int64, "long"),
    (FieldType::String, "string"),
    (FieldType::String, "color"),
    (FieldType::Time, "time"),
];

impl NodeParameter {
    fn tag(&self, family: Family) -> Tag {
        let known = PARAMETER_TYPES
            .iter()
            .find(|(known, _)| *known == self.value.field_type());
        tag(known.map_or("string", |(_, name)| name), family)
            .attr("id", &self.id)
            .attr("name", &self.name)
            .attr("value", self.value.to_string())
    }

    fn parse(element: &Element) -> Option<Self> {
        let (field_type, _) = PARAMETER_TYPES
            .iter()
            .find(|(_, name)| *name == element.name())?;
        Some(Self {
            id: element.attr("id")?.to_owned(),
            name: read::text(element, "name"),
            value: Value::parse(*field_type, element.attr("value")?).ok()?,
        })
    }
}

/// A node, as `<nodeInfo/>` describes it. Empty texts are not sent.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct NodeInfo {
    pub node: NodeRef,
    pub display_name: String,
    pub node_type: String,
    /// The gravest of the node's messages.
    pub state: Option<Severity>,
    pub has_children: bool,
    pub children_ordered: bool,
    pub readable: bool,
    pub controllable: bool,
    pub has_commands: bool,
    pub sniffable: bool,
    /// In the node's own partition.
    pub parent_id: String,
    pub last_changed: Option<Timestamp>,
    pub parameters: Vec<NodeParameter>,
    pub messages: Vec<NodeMessage>,
}

impl NodeInfo {
    /// The description under the name `nodeInfo`, `nodeAdded` or `nodeUpdated`.
    pub fn tag(&self, name: &'static str, family: Family) -> Tag {
        (self.node.onto(tag(name, family), family))
            .non_empty("displayName", &self.display_name)
            .non_empty("nodeType", &self.node_type)
            .attr("state", Severity::state_name(self.state))
            .attr("hasChildren", self.has_children.to_string())
            .flag("childrenOrdered", self.children_ordered)
            .flag("isReadable", self.readable)
            .flag("isControllable", self.controllable)
            .flag("hasCommands", self.has_commands)
            .flag("sniffable", self.sniffable)
            .non_empty("parentId", &self.parent_id)
            .non_empty(
                "parentPartition",
                if self.parent_id.is_empty() {
                    ""
                } else {
                    &self.node.partition
                },
            )
            .optional("lastChanged", self.last_changed)
            .children(
                self.parameters
                    .iter()
                    .map(|parameter| parameter.tag(family)),
            )
            .children(
                self.messages
                    .iter()
                    .map(|message| message.to_element(family)),
            )
    }

    /// Reads `<nodeInfo/>`, `<nodeAdded/>` or `<nodeUpdated/>`.
    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        let dialect = read::dialect(element, Protocol::Concentrator)?;
        Ok(Self {
            node: NodeRef::parse(element, dialect)?,
            display_name: read::text(element, "displayName"),
            node_type: read::text(element, "nodeType"),
            state: Severity::parse(element.attr("state")),
            has_children: read::flag(element, "hasChildren")?,
            children_ordered: read::flag(element, "childrenOrdered")?,
            readable: read::flag(element, "isReadable")?,
            controllable: read::flag(element, "isControllable")?,
            has_commands: read::flag(element, "hasCommands")?,
            sniffable: read::flag(element, "sniffable")?,
            parent_id: read::text(element, "parentId"),
            last_changed: read::time(element, "lastChanged")?,
            parameters: element
                .children()
                .filter_map(NodeParameter::parse)
                .collect(),
            messages: read::named(element, "message")
                .filter_map(NodeMessage::parse)
                .collect(),
        })
    }

    /// Reads `<nodeInfos/>`.
    pub fn parse_list(element: &Element) -> Result<Vec<Self>, ParseError> {
        parse_list(element, ["nodeInfos", "nodeInfo"], |node, _| {
            Self::parse(node)
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CommandType {
    Simple,
    /// Takes a form.
    Parameterized,
    /// Takes a form, and reports back in messages.
    Query,
}

/// Something that a node can be told to do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Command {
    pub id: String,
    pub name: String,
    pub command_type: CommandType,
}

impl Command {
    pub fn list(commands: &[Self], family: Family) -> Element {
        let command = |command: &Self| {
            let command_type = match (command.command_type, family) {
                (CommandType::Simple, _) => "Simple",
                (CommandType::Parameterized, Family::Nfi) => "Parameterized",
                // The authors' library knows only this spelling, which their schema lacks.
                (CommandType::Parameterized, _) => "Parametrized",
                (CommandType::Query, _) => "Query",
            };
            tag("command", family)
                .attr("command", &command.id)
                .attr("name", &command.name)
                .attr("type", command_type)
        };
        tag("commands", family)
            .children(commands.iter().map(command))
            .build()
    }

    pub fn parse_list(element: &Element) -> Result<Vec<Self>, ParseError> {
        parse_list(element, ["commands", "command"], |command, _| {
            Ok(Self {
                id: read::required(command, "command")?.to_owned(),
                name: read::text(command, "name"),
                command_type: match command.attr("type") {
                    Some("Parameterized" | "Parametrized") => CommandType::Parameterized,
                    Some("Query") => CommandType::Query,
                    _ => CommandType::Simple,
                },
            })
        })
    }
}

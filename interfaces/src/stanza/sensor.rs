//! Readouts: the request, and the replies that carry sensor data.

use jiff::Timestamp;
use minidom::Element;

pub use super::fragments::Fragments;
use super::{Dialect, Family, NodeRef, ParseError, Protocol, Size, Tag, fields, read};
use crate::{Categories, Field};

/// `<req/>`, sent in an IQ `get`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Request {
    /// Repeated by every reply. XEP-0323 wants a number.
    pub id: String,
    pub nodes: Vec<NodeRef>,
    /// None means every field.
    pub fields: Vec<String>,
    pub categories: Categories,
    pub from: Option<Timestamp>,
    pub to: Option<Timestamp>,
    /// When to carry the request out.
    pub when: Option<Timestamp>,
}

impl Request {
    pub fn new(id: impl Into<String>, categories: Categories) -> Self {
        Self {
            id: id.into(),
            nodes: Vec::new(),
            fields: Vec::new(),
            categories,
            from: None,
            to: None,
            when: None,
        }
    }

    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        let dialect = read::expect(element, "req", Protocol::SensorData)?;
        let names = read::named(element, dialect.word("f", "field"))
            .map(|field| read::required(field, dialect.word("n", "name")).map(str::to_owned));
        Ok(Self {
            id: request_id(element)?.to_owned(),
            nodes: NodeRef::parse_all(element, dialect)?,
            fields: names.collect::<Result<_, _>>()?,
            categories: fields::parse_categories(element, dialect)?,
            from: read::time(element, "from")?,
            to: read::time(element, "to")?,
            when: read::time(element, "when")?,
        })
    }

    pub fn to_element(&self, dialect: impl Into<Dialect>) -> Element {
        let dialect = dialect.into();
        let namespace = dialect.sensor_data();
        let field = |name| {
            Tag::new(dialect.word("f", "field"), namespace).attr(dialect.word("n", "name"), name)
        };
        fields::with_wanted(about("req", &self.id, dialect), self.categories, dialect)
            .optional("from", self.from)
            .optional("to", self.to)
            .optional("when", self.when)
            .children(self.nodes.iter().map(|node| node.tag(namespace, dialect)))
            .children(self.fields.iter().map(field))
            .build()
    }
}

/// An element that refers to a request.
pub(super) fn about(name: &'static str, id: &str, dialect: Dialect) -> Tag {
    Tag::new(name, dialect.sensor_data()).attr(dialect.word("id", "seqnr"), id)
}

/// The request that any element of this protocol refers to.
pub fn request_id(element: &Element) -> Result<&str, ParseError> {
    let dialect = read::dialect(element, Protocol::SensorData)?;
    read::required(element, dialect.word("id", "seqnr"))
}

/// `<cancel/>`, sent in an IQ `set`; XEP-0323 sends it in a `get`.
pub fn cancel(id: &str, dialect: impl Into<Dialect>) -> Element {
    about("cancel", id, dialect.into()).build()
}

/// The payload of the result to `<cancel/>`, which only XEP-0323 has.
pub fn cancelled(id: &str, dialect: Dialect) -> Option<Element> {
    (dialect == Dialect::Xsf).then(|| about("cancelled", id, dialect).build())
}

/// `<accepted/>`: the data follows in messages.
pub fn accepted(id: &str, queued: bool, dialect: impl Into<Dialect>) -> Element {
    about("accepted", id, dialect.into())
        .flag("queued", queued)
        .build()
}

/// `<started/>`: the readout has begun.
pub fn started(id: &str, dialect: impl Into<Dialect>) -> Element {
    about("started", id, dialect.into()).build()
}

/// `<done/>`: the fragment that promised more was the last.
pub fn done(id: &str, dialect: impl Into<Dialect>) -> Element {
    about("done", id, dialect.into()).build()
}

/// What a node reports: a value, or why it has none.
#[derive(Clone, Debug, PartialEq)]
pub enum Entry {
    Field {
        field: Field,
        /// Whether a control parameter has the field's name.
        controllable: bool,
    },
    Error {
        time: Timestamp,
        text: String,
    },
}

impl Entry {
    pub fn time(&self) -> Timestamp {
        match self {
            Self::Field { field, .. } => field.time,
            Self::Error { time, .. } => *time,
        }
    }
}

impl From<Field> for Entry {
    fn from(field: Field) -> Self {
        Self::Field {
            field,
            controllable: false,
        }
    }
}

/// What one node reported. A device that is no concentrator names no node.
#[derive(Clone, Debug, PartialEq)]
pub struct NodeData {
    pub node: Option<NodeRef>,
    pub entries: Vec<Entry>,
}

impl NodeData {
    /// The data outside a reply, as PubSub items have it: one `<nd/>`, or with no node, each `<ts/>`.
    pub fn to_elements(&self, family: Family) -> Vec<Element> {
        let unlimited = Size {
            bytes: usize::MAX,
            elements: usize::MAX,
        };
        let mut fragments = Fragments::new("", family, unlimited);
        for entry in &self.entries {
            fragments.push(self.node.as_ref(), entry);
        }
        let mut replies = fragments.finish();
        let contents = replies
            .iter_mut()
            .flat_map(Element::take_contents_as_children);
        contents.collect()
    }
}

/// Sensor data as it was received.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Data {
    pub nodes: Vec<NodeData>,
    /// The parts that could not be read, which cost nothing beside them.
    pub skipped: Vec<ParseError>,
}

impl Data {
    /// Reads a reply that holds data, or a bare `<nd/>` or `<ts/>`.
    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        let dialect = read::dialect(element, Protocol::SensorData)?;
        let mut data = Self::default();
        match element.name() {
            "resp" | "fields" | "failure" => {
                for part in element.children() {
                    if let Err(error) = data.add_part(part, dialect) {
                        data.skipped.push(error);
                    }
                }
            }
            _ => data.add_part(element, dialect)?,
        }
        Ok(data)
    }

    fn add_part(&mut self, part: &Element, dialect: Dialect) -> Result<(), ParseError> {
        let mut entries = Vec::new();
        let node = match part.name() {
            "nd" | "node" => {
                let node = NodeRef::parse(part, dialect)?;
                for moment in read::named(part, dialect.word("ts", "timestamp")) {
                    match self.moment(moment, dialect) {
                        Ok(more) => entries.extend(more),
                        Err(error) => self.skipped.push(error),
                    }
                }
                Some(node)
            }
            "ts" => {
                entries = self.moment(part, dialect)?;
                None
            }
            "error" => {
                let time = required_time(part, "timestamp")?;
                let text = part.text();
                entries.push(Entry::Error { time, text });
                Some(NodeRef::parse(part, dialect)?)
            }
            _ => return Err(ParseError::unexpected(part)),
        };
        let node = node.filter(|node| !node.id.is_empty());
        match self.nodes.last_mut() {
            Some(last) if last.node == node => last.entries.append(&mut entries),
            _ => self.nodes.push(NodeData { node, entries }),
        }
        Ok(())
    }

    fn moment(&mut self, moment: &Element, dialect: Dialect) -> Result<Vec<Entry>, ParseError> {
        let time = required_time(moment, dialect.word("v", "value"))?;
        let mut entries = Vec::new();
        for child in moment.children() {
            if child.name() == "err" {
                let text = child.text();
                entries.push(Entry::Error { time, text });
                continue;
            }
            match fields::parse(child, time, dialect) {
                Ok((field, controllable)) => entries.push(Entry::Field {
                    field,
                    controllable,
                }),
                Err(error) => self.skipped.push(error),
            }
        }
        Ok(entries)
    }
}

fn required_time(element: &Element, name: &str) -> Result<Timestamp, ParseError> {
    read::time(element, name)?.ok_or_else(|| ParseError::new(element, "the time is missing"))
}

/// Anything that a device says about a request, in an IQ result or a message.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Reply {
    pub id: String,
    /// Empty for `<accepted/>`, `<started/>` and `<done/>`.
    pub data: Data,
    /// Whether this ends the readout, or one event of a subscription.
    pub last: bool,
}

impl Reply {
    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        let id = request_id(element)?.to_owned();
        let (data, last) = match element.name() {
            "accepted" | "started" => (Data::default(), false),
            "done" | "cancelled" => (Data::default(), true),
            "resp" => (Data::parse(element)?, !read::flag(element, "more")?),
            "fields" | "failure" => (Data::parse(element)?, read::flag(element, "done")?),
            _ => return Err(ParseError::unexpected(element)),
        };
        Ok(Self { id, data, last })
    }
}

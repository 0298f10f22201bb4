//! References to nodes.

use minidom::Element;

use super::{Dialect, ParseError, Tag, read};

/// A node behind a concentrator. An empty source or partition is one that was not given.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub struct NodeRef {
    pub id: String,
    pub source: String,
    pub partition: String,
}

const SHORT: [&str; 3] = ["id", "src", "pt"];
const LONG: [&str; 3] = ["nodeId", "sourceId", "cacheType"];

impl NodeRef {
    pub fn new(id: impl Into<String>, source: impl Into<String>) -> Self {
        Self {
            id: id.into(),
            source: source.into(),
            partition: String::new(),
        }
    }

    /// Adds the reference to an element, as attributes.
    pub fn onto(&self, tag: Tag, dialect: impl Into<Dialect>) -> Tag {
        let [id, source, partition] = dialect.into().word(SHORT, LONG);
        tag.attr(id, &self.id)
            .non_empty(source, &self.source)
            .non_empty(partition, &self.partition)
    }

    pub(super) fn tag(&self, namespace: &str, dialect: Dialect) -> Tag {
        self.onto(Tag::new(dialect.word("nd", "node"), namespace), dialect)
    }

    pub(super) fn parse(element: &Element, dialect: Dialect) -> Result<Self, ParseError> {
        let [id, source, partition] = dialect.word(SHORT, LONG);
        Ok(Self {
            id: read::required(element, id)?.to_owned(),
            source: read::text(element, source),
            partition: read::text(element, partition),
        })
    }

    pub(super) fn parse_all(parent: &Element, dialect: Dialect) -> Result<Vec<Self>, ParseError> {
        read::named(parent, dialect.word("nd", "node"))
            .map(|node| Self::parse(node, dialect))
            .collect()
    }
}

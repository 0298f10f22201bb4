//! Asking a device for its harmonized interfaces.

use minidom::Element;

use super::{Family, NodeRef, ParseError, Protocol, Tag, read};

/// `<getInterfaces/>`, sent in an IQ `get`.
pub fn request(node: Option<&NodeRef>, family: Family) -> Element {
    let tag = Tag::new("getInterfaces", family.namespace(Protocol::Interfaces));
    match node {
        Some(node) => node.onto(tag, family).build(),
        None => tag.build(),
    }
}

/// The node that is asked about, unless it is the entity itself.
pub fn parse_request(element: &Element) -> Result<Option<NodeRef>, ParseError> {
    let dialect = read::expect(element, "getInterfaces", Protocol::Interfaces)?;
    let node = NodeRef::parse(element, dialect).ok();
    Ok(node.filter(|node| !node.id.is_empty()))
}

/// `<interfaces/>`, the result.
pub fn reply<T: AsRef<str>>(ids: impl IntoIterator<Item = T>, family: Family) -> Element {
    let namespace = family.namespace(Protocol::Interfaces);
    let interface = |id| Tag::new("interface", namespace).attr("ref", id);
    Tag::new("interfaces", namespace)
        .children(ids.into_iter().map(interface))
        .build()
}

pub fn parse_reply(element: &Element) -> Result<Vec<String>, ParseError> {
    read::expect(element, "interfaces", Protocol::Interfaces)?;
    read::named(element, "interface")
        .map(|interface| read::required(interface, "ref").map(str::to_owned))
        .collect()
}

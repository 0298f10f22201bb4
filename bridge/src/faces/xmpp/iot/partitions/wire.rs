//! Requests and their replies as they travel between replicas.

use bytes::Bytes;
use jiff::Timestamp;
use minidom::Element;
use minidom::rxml::{Namespace, NcName};
use serde::{Deserialize, Serialize};
use xmpp_parsers::jid::Jid;
use xmpp_parsers::stanza_error::DefinedCondition;

use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::faces::xmpp::iot::line::Frame;
use crate::faces::xmpp::iot::refusal::Refusal;
use crate::links::xmpp::Kind;

/// A request on behalf of a caller. The replica that answers looks the caller's rights up itself.
#[derive(Clone)]
pub struct Envelope {
    pub from: Jid,
    pub kind: Kind,
    pub payload: Element,
    pub max_stanza_bytes: usize,
    pub resumed: bool,
}

/// An element. These protocols mix no text with elements, and put no attribute in a namespace.
#[derive(Serialize, Deserialize)]
struct Tree {
    name: String,
    /// `None` for its parent's.
    namespace: Option<String>,
    attributes: Vec<(String, String)>,
    text: String,
    children: Vec<Tree>,
}

#[derive(Serialize, Deserialize)]
struct WireEnvelope {
    sent_millisecond: i64,
    from: String,
    is_set: bool,
    payload: Tree,
    max_stanza_bytes: usize,
    resumed: bool,
}

#[derive(Serialize, Deserialize)]
enum WireFrame {
    Result(Option<Tree>),
    Refusal {
        condition: Tree,
        text: String,
        details: Vec<Tree>,
        beside: Vec<Tree>,
    },
    Message(Tree),
    End,
}

impl Tree {
    fn of(element: &Element) -> Self {
        Self::under(element, "")
    }

    fn under(element: &Element, inherited: &str) -> Self {
        let namespace = element.ns();
        let plain = element
            .attrs()
            .iter()
            .filter(|((namespace, _), _)| namespace.is_empty());
        Self {
            name: element.name().into(),
            attributes: plain
                .map(|((_, name), value)| (name.to_string(), value.clone()))
                .collect(),
            text: element.text(),
            children: element
                .children()
                .map(|child| Self::under(child, &namespace))
                .collect(),
            namespace: (namespace != inherited).then_some(namespace),
        }
    }

    fn build(self) -> Element {
        self.build_under("")
    }

    fn build_under(self, inherited: &str) -> Element {
        let namespace = self.namespace.as_deref().unwrap_or(inherited);
        let mut element = Element::bare(self.name, namespace);
        for (name, value) in self.attributes {
            if let Ok(name) = NcName::try_from(name) {
                element.set_attr(Namespace::NONE, name, value);
            }
        }
        if !self.text.is_empty() {
            element.append_text_node(self.text);
        }
        for child in self.children {
            element.append_child(child.build_under(namespace));
        }
        element
    }
}

impl Envelope {
    pub fn new(inquiry: &Inquiry, payload: Element) -> Self {
        Self {
            from: inquiry.from.clone(),
            kind: inquiry.kind,
            payload,
            max_stanza_bytes: inquiry.line.max_stanza_bytes(),
            resumed: false,
        }
    }

    pub fn encode(&self) -> Bytes {
        encode(&WireEnvelope {
            sent_millisecond: Timestamp::now().as_millisecond(),
            from: self.from.to_string(),
            is_set: self.kind == Kind::Set,
            payload: Tree::of(&self.payload),
            max_stanza_bytes: self.max_stanza_bytes,
            resumed: self.resumed,
        })
    }

    /// With the time that it was sent.
    pub fn decode(bytes: &[u8]) -> Option<(Self, Timestamp)> {
        let wire: WireEnvelope = postcard::from_bytes(bytes).ok()?;
        // A sender that reads as another here would get that one's rights.
        let from = Jid::new(&wire.from).ok();
        let from = from.filter(|jid| jid.as_str() == wire.from)?;
        let envelope = Self {
            from,
            kind: if wire.is_set { Kind::Set } else { Kind::Get },
            payload: wire.payload.build(),
            max_stanza_bytes: wire.max_stanza_bytes,
            resumed: wire.resumed,
        };
        Some((
            envelope,
            Timestamp::from_millisecond(wire.sent_millisecond).ok()?,
        ))
    }
}

impl Frame {
    pub fn encode(self) -> Bytes {
        let trees = |elements: Vec<Element>| elements.iter().map(Tree::of).collect();
        encode(&match self {
            Self::Answer(Ok(payload)) => WireFrame::Result(payload.as_ref().map(Tree::of)),
            Self::Answer(Err(refusal)) => WireFrame::Refusal {
                condition: Tree::of(&refusal.condition.into()),
                text: refusal.text,
                details: trees(refusal.details),
                beside: trees(refusal.beside),
            },
            Self::Message(payload) => WireFrame::Message(Tree::of(&payload)),
            Self::End => WireFrame::End,
        })
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let elements = |trees: Vec<Tree>| trees.into_iter().map(Tree::build).collect();
        Some(match postcard::from_bytes(bytes).ok()? {
            WireFrame::Result(payload) => Self::Answer(Ok(payload.map(Tree::build))),
            WireFrame::Refusal {
                condition,
                text,
                details,
                beside,
            } => Self::Answer(Err(Refusal {
                condition: DefinedCondition::try_from(condition.build()).ok()?,
                text,
                details: elements(details),
                beside: elements(beside),
            })),
            WireFrame::Message(payload) => Self::Message(payload.build()),
            WireFrame::End => Self::End,
        })
    }
}

/// Plain data cannot fail to serialize.
fn encode(value: &impl Serialize) -> Bytes {
    postcard::to_stdvec(value).unwrap_or_default().into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sender_arrives_as_itself_or_not_at_all() {
        let relayed = |from: &str| {
            let envelope = Envelope {
                from: from.parse().unwrap(),
                kind: Kind::Set,
                payload: Element::bare("set", "urn:nfi:iot:ctr:1.0"),
                max_stanza_bytes: 0,
                resumed: false,
            };
            Envelope::decode(&envelope.encode()).map(|(read, _)| read.from.to_string())
        };
        assert_eq!(relayed("Åse@a.test/™").unwrap(), "åse@a.test/TM");
        // The first reading makes `Alice` of it, and a second `alice`.
        assert_eq!(relayed("\u{1d2c}lice@a.test"), None);
    }
}

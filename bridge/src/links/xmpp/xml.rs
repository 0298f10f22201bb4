//! One stanza from bytes to a tree and back, within limits.

use std::borrow::Cow;
use std::collections::BTreeMap;

use bytes::Bytes;
use minidom::tree_builder::TreeBuilder;
use minidom::{Element, Node};
use rxml::writer::SimpleNamespaces;
use rxml::{Encoder, Item, Namespace, Options, Parse, RawEvent, RawParser, WithOptions};
use xmpp_parsers::ns;

/// Trees are walked and dropped by recursion, so depth must be bounded.
pub const MAX_DEPTH: usize = 64;
pub const MAX_ELEMENTS: usize = 10_000;
pub const MAX_ATTRIBUTES: usize = 60_000;
/// Every element holds a copy of its namespace.
pub const MAX_NAMESPACE_BYTES: usize = 512;
/// About what a tree spends on an element, and on an attribute, besides their text.
const ELEMENT_WEIGHT: usize = 768;
const ATTRIBUTE_WEIGHT: usize = 64;

#[derive(Debug)]
pub struct Decoded {
    /// After a problem, only the outermost tag.
    pub element: Element,
    pub problem: Option<Problem>,
    /// Roughly the memory that the tree takes.
    pub weight: usize,
}

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum Problem {
    #[error("the stanza is too large")]
    TooLarge,
    #[error("the stanza is nested deeper than {MAX_DEPTH} levels")]
    TooDeep,
    #[error("the stanza is not well-formed XML")]
    Malformed,
}

impl Problem {
    pub fn reason(self) -> &'static str {
        match self {
            Self::TooLarge => "too_large",
            Self::TooDeep => "too_deep",
            Self::Malformed => "malformed",
        }
    }
}

/// Reads a whole element. `None` if not even its first tag can be read.
pub fn decode(bytes: &[u8]) -> Option<Decoded> {
    match parse(bytes, false) {
        Ok((element, weight)) => Some(Decoded {
            element,
            problem: None,
            weight,
        }),
        Err(problem) => decode_head(bytes, Some(problem)),
    }
}

/// Reads only the first tag, which says whom to tell of a problem.
pub fn decode_head(bytes: &[u8], problem: Option<Problem>) -> Option<Decoded> {
    let (element, weight) = parse(bytes, true).ok()?;
    Some(Decoded {
        element,
        problem,
        weight,
    })
}

fn parse(all: &[u8], head_only: bool) -> Result<(Element, usize), Problem> {
    let mut parser = <RawParser as WithOptions>::with_options(Options {
        max_token_length: all.len(),
        ..Options::default()
    });
    let inherited = BTreeMap::from([
        (None, ns::JABBER_CLIENT.to_owned()),
        (Some("stream".to_owned()), ns::STREAM.to_owned()),
    ]);
    let mut tree = TreeBuilder::new().with_prefixes_stack(vec![inherited.into()]);
    let (mut rest, mut elements, mut attributes) = (all, 0, 0);
    loop {
        let Ok(Some(mut event)) = parser.parse(&mut rest, true) else {
            return Err(Problem::Malformed);
        };
        match &mut event {
            RawEvent::ElementHeadOpen(..) if tree.depth() >= MAX_DEPTH => {
                return Err(Problem::TooDeep);
            }
            RawEvent::ElementHeadOpen(..) => elements += 1,
            RawEvent::Attribute(_, (prefix, name), value) => {
                attributes += 1;
                if prefix.as_ref().unwrap_or(name).as_str() == "xmlns" {
                    if value.len() > MAX_NAMESPACE_BYTES {
                        return Err(Problem::TooLarge);
                    }
                    if value == ns::COMPONENT_ACCEPT {
                        *value = ns::JABBER_CLIENT.to_owned();
                    }
                }
            }
            _ => {}
        }
        if elements > MAX_ELEMENTS || attributes > MAX_ATTRIBUTES {
            return Err(Problem::TooLarge);
        }
        tree.process_event(event).map_err(|_| Problem::Malformed)?;
        let done = if head_only {
            tree.top().cloned()
        } else {
            tree.root.take()
        };
        if let Some(element) = done {
            let text = all.len() - rest.len();
            return Ok((
                element,
                text + elements * ELEMENT_WEIGHT + attributes * ATTRIBUTE_WEIGHT,
            ));
        }
    }
}

/// Writes a child of the stream. `jabber:client` is left to be inherited from the stream's
/// header, which makes the same bytes right for a client and for a component.
pub fn encode(element: &Element) -> Result<Bytes, rxml::Error> {
    let mut encoder = Encoder::new();
    let mut bytes = Vec::with_capacity(256);
    let parent = Item::ElementHeadStart(ns::JABBER_CLIENT.into(), "stream".try_into()?);
    encoder.encode(parent, &mut bytes)?;
    encoder.encode(Item::ElementHeadEnd, &mut bytes)?;
    bytes.clear();
    write(element, &mut encoder, &mut bytes)?;
    Ok(bytes.into())
}

fn write(
    element: &Element,
    encoder: &mut Encoder<SimpleNamespaces>,
    bytes: &mut Vec<u8>,
) -> Result<(), rxml::Error> {
    let namespace = Namespace::from(element.ns());
    encoder.encode(
        Item::ElementHeadStart(namespace, element.name().try_into()?),
        bytes,
    )?;
    for ((namespace, name), value) in element.attrs() {
        encoder.encode(
            Item::Attribute(namespace.clone(), name, &writable(value)),
            bytes,
        )?;
    }
    if element.nodes().next().is_some() {
        encoder.encode(Item::ElementHeadEnd, bytes)?;
    }
    for node in element.nodes() {
        match node {
            Node::Element(child) => write(child, encoder, bytes)?,
            Node::Text(text) => encoder.encode(Item::Text(&writable(text)), bytes)?,
        }
    }
    encoder.encode(Item::ElementFoot, bytes)
}

/// XML has no way to write most control characters, and a server ends the stream on one.
fn writable(text: &str) -> Cow<'_, str> {
    let forbidden = |c| matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}');
    if text.contains(forbidden) {
        text.replace(forbidden, "\u{fffd}").into()
    } else {
        text.into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use xmpp_parsers::message::{Lang, Message};

    use super::super::stanza::with_attribute;
    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn any_text_comes_back_but_for_what_xml_forbids(text in "[\\x00-\\x7f\u{fffe}é😀]{1,40}") {
            let message = Message::chat(None).with_body(Lang::new(), text.clone());
            let sent = with_attribute(message.into(), "id", &text);
            let back = decode(&encode(&sent).unwrap()).unwrap().element;
            let expected = writable(&text);
            prop_assert_eq!(back.attr("id"), Some(&*expected));
            prop_assert_eq!(back.get_child("body", ns::JABBER_CLIENT).unwrap().text(), expected);
        }

        #[test]
        fn no_bytes_panic(text in "(<|>|/|a|:|xmlns|xml|=|'|&|;| |]|!){0,30}") {
            let _ = decode(format!("<iq {text}").as_bytes());
            let decoded = decode(format!("<iq id='1'>{text}</iq>").as_bytes()).unwrap();
            prop_assert_eq!(decoded.element.attr("id"), Some("1"));
        }
    }

    #[test]
    fn a_refused_stanza_keeps_its_address() {
        for (content, problem) in [
            (
                "<a>".repeat(MAX_DEPTH) + &"</a>".repeat(MAX_DEPTH),
                Problem::TooDeep,
            ),
            ("<a/>".repeat(MAX_ELEMENTS), Problem::TooLarge),
            (
                format!("<a xmlns='{}'/>", "n".repeat(600)),
                Problem::TooLarge,
            ),
            ("<undeclared:a/>".to_owned(), Problem::Malformed),
        ] {
            let decoded = decode(format!("<iq from='a@b'>{content}</iq>").as_bytes()).unwrap();
            assert_eq!(decoded.problem, Some(problem));
            assert_eq!(decoded.element.attr("from"), Some("a@b"));
        }
    }

    #[test]
    fn the_stream_namespace_is_translated_both_ways() {
        let decoded = decode(b"<iq xmlns='jabber:component:accept'><a xmlns='b'/></iq>").unwrap();
        assert!(decoded.element.is("iq", ns::JABBER_CLIENT));
        assert_eq!(encode(&decoded.element).unwrap(), "<iq><a xmlns='b'/></iq>");
    }
}

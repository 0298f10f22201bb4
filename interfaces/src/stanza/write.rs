//! Building elements that are legal XML, and knowing their size before they are sent.

use std::borrow::Cow;
use std::ops::{Add, AddAssign};

use minidom::Element;
use minidom::rxml::{Namespace, NcName};

/// U+2400, the first of the Control Pictures, which follow the order of the controls.
const PICTURES: u32 = 0x2400;

fn is_illegal(c: char) -> bool {
    matches!(c, '\0'..='\u{8}' | '\u{b}' | '\u{c}' | '\u{e}'..='\u{1f}' | '\u{fffe}' | '\u{ffff}')
}

/// Text that XML 1.0 can carry: a control character that it forbids becomes its picture (`␀`),
/// and the two noncharacters become U+FFFD.
pub fn legal_text(text: &str) -> Cow<'_, str> {
    if !text.contains(is_illegal) {
        return text.into();
    }
    let stand_in = |c: char| match c {
        c if !is_illegal(c) => c,
        '\0'..' ' => char::from_u32(PICTURES + u32::from(c)).unwrap_or(char::REPLACEMENT_CHARACTER),
        _ => char::REPLACEMENT_CHARACTER,
    };
    text.chars().map(stand_in).collect()
}

/// Like [`legal_text`], for a name that must stay distinct: some servers turn the tabs and line
/// breaks of an attribute into spaces, so these become pictures too.
pub fn legal_name(name: &str) -> Cow<'_, str> {
    if name.contains(['\t', '\n', '\r']) {
        let shown = name
            .replace('\t', "␉")
            .replace('\n', "␊")
            .replace('\r', "␍");
        legal_text(&shown).into_owned().into()
    } else {
        legal_text(name)
    }
}

/// Undoes the pictures of [`legal_name`], so that a name that was sent can be looked up again.
pub fn original_text(text: &str) -> String {
    let control = |c: char| {
        let code = u32::from(c).checked_sub(PICTURES)?;
        char::from_u32(code).filter(|&c| c < ' ')
    };
    text.chars().map(|c| control(c).unwrap_or(c)).collect()
}

/// An element under construction, whose every text passes through [`legal_text`].
#[derive(Clone, Debug)]
#[must_use]
pub struct Tag(Element);

impl Tag {
    pub fn new(name: &'static str, namespace: &str) -> Self {
        Self(Element::bare(name, namespace))
    }

    pub fn attr(mut self, name: &'static str, value: impl AsRef<str>) -> Self {
        let name = NcName::try_from(name);
        debug_assert!(name.is_ok(), "attribute names are literals, and valid");
        if let Ok(name) = name {
            let value = legal_text(value.as_ref()).into_owned();
            self.0.set_attr(Namespace::NONE, name, value);
        }
        self
    }

    /// An attribute that is left out when there is no value.
    pub fn optional(self, name: &'static str, value: Option<impl ToString>) -> Self {
        match value {
            Some(value) => self.attr(name, value.to_string()),
            None => self,
        }
    }

    /// An attribute that is left out when empty.
    pub fn non_empty(self, name: &'static str, value: &str) -> Self {
        self.optional(name, Some(value).filter(|value| !value.is_empty()))
    }

    /// A boolean attribute whose default is false.
    pub fn flag(self, name: &'static str, set: bool) -> Self {
        if set { self.attr(name, "true") } else { self }
    }

    pub fn text(mut self, text: impl AsRef<str>) -> Self {
        if !text.as_ref().is_empty() {
            self.0.append_text_node(legal_text(text.as_ref()));
        }
        self
    }

    pub fn child(mut self, child: impl Into<Element>) -> Self {
        self.0.append_child(child.into());
        self
    }

    pub fn children<T: Into<Element>>(self, children: impl IntoIterator<Item = T>) -> Self {
        children.into_iter().fold(self, Self::child)
    }

    pub fn build(self) -> Element {
        self.0
    }
}

impl From<Tag> for Element {
    fn from(tag: Tag) -> Self {
        tag.0
    }
}

/// The two measures by which servers limit a stanza.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Size {
    pub bytes: usize,
    pub elements: usize,
}

impl Size {
    /// No less than the element takes when written alone.
    pub fn of(element: &Element) -> Self {
        let mut size = Self::of_child(element);
        size.bytes += declaration_len(&element.ns());
        size
    }

    /// No less than the element adds to a parent of the same namespace.
    pub fn of_child(element: &Element) -> Self {
        let name = element.name().len();
        let tags = match element.nodes().next() {
            Some(_) => "<></>".len() + 2 * name,
            None => "</>".len() + name,
        };
        let attributes = element.attrs().iter().map(|((namespace, name), value)| {
            let prefix = match namespace.len() {
                0 => 0,
                _ => declaration_len(namespace) + 2 * "tns999:".len(),
            };
            prefix + " =''".len() + name.len() + escaped_len(value)
        });
        let texts = element.texts().map(escaped_len);
        let own = Self {
            bytes: tags + attributes.chain(texts).sum::<usize>(),
            elements: 1,
        };
        let mut namespace = None;
        element.children().fold(own, |size, child| {
            let namespace = namespace.get_or_insert_with(|| element.ns());
            if child.has_ns(namespace.as_str()) {
                size + Self::of_child(child)
            } else {
                size + Self::of(child)
            }
        })
    }

    pub fn fits(self, limit: Self) -> bool {
        self.bytes <= limit.bytes && self.elements <= limit.elements
    }
}

impl Add for Size {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            bytes: self.bytes + other.bytes,
            elements: self.elements + other.elements,
        }
    }
}

impl AddAssign for Size {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

fn declaration_len(namespace: &str) -> usize {
    " xmlns=''".len() + escaped_len(namespace)
}

/// A server writes the stanza anew for the next hop, so each escape counts as its longest form.
fn escaped_len(text: &str) -> usize {
    let escaped = |byte: &u8| matches!(byte, b'<' | b'>' | b'&' | b'\'' | b'"' | ..b' ');
    text.len() + text.bytes().filter(escaped).count() * ("&quot;".len() - 1)
}

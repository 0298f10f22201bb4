//! Cutting a stream of sensor data into replies that a server lets through.

use jiff::Timestamp;
use minidom::Element;

use super::sensor::{Entry, about};
use super::{Dialect, NodeRef, Size, Tag, fields};
use crate::text::excerpt;

/// Room for the attribute that says whether more follows, and for the reply's closing tag.
const ENDING: Size = Size {
    bytes: " more='true'></failure>".len(),
    elements: 0,
};

/// XEP-0323 errors are held back until they would fill about this many replies.
const HELD_FAILURE_REPLIES: usize = 8;

/// Builds the replies to one readout, holding one at a time.
///
/// Every reply stays within the limit, as long as that has room for the ids and an error text:
/// a value too long for any reply gives way to an error that names its field.
#[derive(Debug)]
pub struct Fragments {
    id: String,
    dialect: Dialect,
    limit: Size,
    /// The size of a reply that holds nothing.
    empty: Size,
    size: Size,
    parts: Vec<Element>,
    node: Option<(NodeRef, Element)>,
    moment: Option<(Timestamp, Element)>,
    /// XEP-0323 reports errors apart, and slixmpp stops listening at the first: they go last.
    failures: Vec<Element>,
}

impl Fragments {
    pub fn new(id: &str, dialect: impl Into<Dialect>, limit: Size) -> Self {
        let dialect = dialect.into();
        let empty = Size::of(&about("failure", id, dialect).build()) + ENDING;
        Self {
            id: id.to_owned(),
            dialect,
            limit,
            empty,
            size: empty,
            parts: Vec::new(),
            node: None,
            moment: None,
            failures: Vec::new(),
        }
    }

    /// Adds an entry, and returns the reply that had no room for it, which promises more.
    ///
    /// Either every entry names a node or none does. XEP-0323 always names one.
    pub fn push(&mut self, node: Option<&NodeRef>, entry: &Entry) -> Option<Element> {
        let unnamed = NodeRef::default();
        let node = node.or(self.dialect.word(None, Some(&unnamed)));
        let namespace = self.dialect.sensor_data();
        let element = match entry {
            Entry::Field {
                field,
                controllable,
            } => fields::to_element(field, *controllable, self.dialect),
            Entry::Error { text, .. } => Tag::new("err", namespace).text(text).build(),
        };
        let time = entry.time();
        let size = Size::of_child(&element);

        let full = !(self.size + self.opening(node, time) + size).fits(self.limit);
        if full && !(self.empty + self.wrappers(node) + size).fits(self.limit) {
            let text = match entry {
                Entry::Field { field, .. } => {
                    let name = excerpt(&field.spec.name);
                    format!("The value of {name} is too long to send.")
                }
                Entry::Error { text, .. } => excerpt(text),
            };
            let shorter = Entry::Error { time, text };
            if !matches!(entry, Entry::Error { text, .. } if excerpt(text).len() >= text.len()) {
                return self.push(node, &shorter);
            }
        }
        if let (Dialect::Xsf, Entry::Error { text, .. }, Some(node)) = (self.dialect, entry, node) {
            let error = node.onto(Tag::new("error", namespace), self.dialect);
            let error = error.attr("timestamp", time.to_string()).text(text);
            self.failures.push(error.build());
            let too_many =
                self.failures.len() > self.limit.elements.saturating_mul(HELD_FAILURE_REPLIES);
            return too_many.then(|| self.take_failures(false));
        }

        let reply = (full && self.holds_data()).then(|| self.take(false));
        self.size += self.opening(node, time) + size;
        self.open(node, time).append_child(element);
        reply
    }

    /// The remaining replies: at least one, of which the last ends the readout.
    pub fn finish(mut self) -> Vec<Element> {
        if self.failures.is_empty() {
            return vec![self.take(true)];
        }
        let mut replies = Vec::from_iter(self.holds_data().then(|| self.take(false)));
        while !self.failures.is_empty() {
            replies.push(self.take_failures(true));
        }
        replies
    }

    /// As many as fit one reply, which ends the readout if it may and none are left.
    fn take_failures(&mut self, may_end: bool) -> Element {
        let mut size = self.empty;
        let fitting = self.failures.iter().take_while(|failure| {
            size += Size::of_child(failure);
            size.fits(self.limit)
        });
        let count = fitting.count().max(1);
        about("failure", &self.id, self.dialect)
            .flag("done", may_end && count == self.failures.len())
            .children(self.failures.drain(..count))
            .build()
    }

    fn holds_data(&self) -> bool {
        self.moment.is_some()
    }

    fn in_node(&self, node: Option<&NodeRef>) -> bool {
        self.node.as_ref().map(|(open, _)| open) == node
    }

    fn at_moment(&self, time: Timestamp) -> bool {
        self.moment.as_ref().is_some_and(|(open, _)| *open == time)
    }

    /// The size of the elements that must be opened before an entry can be added.
    fn opening(&self, node: Option<&NodeRef>, time: Timestamp) -> Size {
        if !self.in_node(node) {
            self.wrappers(node)
        } else if !self.at_moment(time) {
            self.wrappers(None)
        } else {
            Size::default()
        }
    }

    /// The size of the elements around an entry that is alone in its reply.
    fn wrappers(&self, node: Option<&NodeRef>) -> Size {
        let moment = Size {
            bytes: self.dialect.word(
                "<ts v='-009999-01-01T00:00:00.000000000Z'></ts>".len(),
                "<timestamp value='-009999-01-01T00:00:00.000000000Z'></timestamp>".len(),
            ),
            elements: 1,
        };
        node.map_or(moment, |node| {
            let tag = node.tag(self.dialect.sensor_data(), self.dialect);
            let mut size = Size::of_child(&tag.build());
            size.bytes += "</node>".len();
            size + moment
        })
    }

    fn open(&mut self, node: Option<&NodeRef>, time: Timestamp) -> &mut Element {
        let (dialect, namespace) = (self.dialect, self.dialect.sensor_data());
        if !self.in_node(node) {
            self.close_node();
            self.node = node.map(|node| (node.clone(), node.tag(namespace, dialect).build()));
        } else if !self.at_moment(time) {
            self.close_moment();
        }
        let (_, moment) = self.moment.get_or_insert_with(|| {
            let tag = Tag::new(dialect.word("ts", "timestamp"), namespace);
            (
                time,
                tag.attr(dialect.word("v", "value"), time.to_string())
                    .build(),
            )
        });
        moment
    }

    fn close_moment(&mut self) {
        match (self.moment.take(), &mut self.node) {
            (Some((_, moment)), Some((_, node))) => {
                node.append_child(moment);
            }
            (Some((_, moment)), None) => self.parts.push(moment),
            (None, _) => {}
        }
    }

    fn close_node(&mut self) {
        self.close_moment();
        self.parts.extend(self.node.take().map(|(_, node)| node));
    }

    fn take(&mut self, last: bool) -> Element {
        self.close_node();
        self.size = self.empty;
        let head = match self.dialect {
            Dialect::Xsf => about("fields", &self.id, self.dialect).flag("done", last),
            Dialect::Neuro(_) => about("resp", &self.id, self.dialect).flag("more", !last),
        };
        head.children(self.parts.drain(..)).build()
    }
}

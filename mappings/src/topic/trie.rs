//! An index of topic templates.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::template::{Level, TopicTemplate, first_level};
use crate::pattern::Literal;

/// Finds the templates that may match a topic, at a cost that does not grow with their number.
#[derive(Debug)]
pub(crate) struct Trie<T> {
    literals: HashMap<Literal, Trie<T>>,
    one: Option<Box<Trie<T>>>,
    several: Option<Box<Trie<T>>>,
    ends_here: Vec<T>,
    takes_rest: Vec<T>,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self {
            literals: HashMap::default(),
            one: None,
            several: None,
            ends_here: Vec::new(),
            takes_rest: Vec::new(),
        }
    }
}

impl<T: Copy> Trie<T> {
    pub fn insert(&mut self, template: &TopicTemplate, value: T) {
        let mut node = self;
        for level in &template.levels {
            node = match level {
                Level::Literal(text) => node.literals.entry(text.clone()).or_default(),
                Level::Any | Level::Pattern(_) => node.one.get_or_insert_default(),
                Level::Several(_) => node.several.get_or_insert_default(),
                Level::Rest => return node.takes_rest.push(value),
            };
        }
        node.ends_here.push(value);
    }

    pub fn find(&self, topic: &str) -> SmallVec<[T; 8]> {
        let mut found = SmallVec::new();
        self.descend(Some(topic), &mut found);
        found
    }

    fn descend(&self, topic: Option<&str>, found: &mut SmallVec<[T; 8]>) {
        if !self.takes_rest.is_empty() {
            found.extend_from_slice(&self.takes_rest);
        }
        let Some(topic) = topic else {
            return found.extend_from_slice(&self.ends_here);
        };
        let (level, mut rest) = first_level(topic);
        if let Some(node) = self.literals.get(level) {
            node.descend(rest, found);
        }
        if let Some(node) = &self.one {
            node.descend(rest, found);
        }
        if let Some(node) = &self.several {
            node.descend(rest, found);
            while let Some(text) = rest {
                rest = first_level(text).1;
                node.descend(rest, found);
            }
        }
    }
}

//! Topic templates, the trie that finds them, and MQTT's rules for topics and filters.

use std::sync::Arc;

use foldhash::HashMap;
use smallvec::SmallVec;

use crate::pattern::{Literal, Pattern, is_name};

/// A template that starts with `{name...}` subscribes to names of up to this many levels, and not to `#`.
const MAX_LEADING_LEVELS: usize = 4;
/// Mosquitto closes the connection over a topic with more levels.
const MAX_LEVELS: usize = 200;

fn is_sendable(text: &str) -> bool {
    let is_refused = |c: char| {
        c.is_control() || matches!(c as u32, 0xFDD0..=0xFDEF) || c as u32 & 0xFFFE == 0xFFFE
    };
    !text.is_empty()
        && text.len() <= usize::from(u16::MAX)
        && !text.contains(is_refused)
        && text.split('/').count() <= MAX_LEVELS
}

/// Whether a broker takes a message on `text`.
pub fn is_topic(text: &str) -> bool {
    is_sendable(text) && !text.contains(['+', '#'])
}

/// Whether a broker takes a subscription to `text`.
pub fn is_filter(text: &str) -> bool {
    let before_rest = if text == "#" {
        "+"
    } else {
        text.strip_suffix("/#").unwrap_or(text)
    };
    is_sendable(text)
        && before_rest
            .split('/')
            .all(|level| level == "+" || !level.contains(['+', '#']))
}

/// Whether `filter` takes `topic`, or, if that is a filter too, all that it takes.
pub fn filter_matches(filter: &str, topic: &str) -> bool {
    if topic.starts_with('$') && filter.starts_with(['+', '#']) {
        return false;
    }
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        if wanted == "#" {
            return true;
        }
        if !levels
            .next()
            .is_some_and(|level| level == wanted || (wanted == "+" && level != "#"))
        {
            return false;
        }
    }
    levels.next().is_none()
}

/// The valid filters in order, without those that another one covers.
pub(crate) fn minimal(mut filters: Vec<String>) -> Vec<String> {
    filters.retain(|filter| is_filter(filter));
    filters.sort_unstable();
    filters.dedup();
    let wide: Vec<String> = filters
        .iter()
        .filter(|filter| filter.contains(['+', '#']))
        .cloned()
        .collect();
    filters.retain(|filter| {
        !wide
            .iter()
            .any(|other| other != filter && filter_matches(other, filter))
    });
    filters
}

#[derive(Clone, Debug)]
enum Level {
    Literal(Literal),
    Any,
    Pattern(Pattern),
    /// `{name...}`
    Several(Arc<str>),
    /// `#`
    Rest,
}

#[derive(Clone, Debug)]
pub(crate) struct TopicTemplate {
    pub text: Box<str>,
    levels: Vec<Level>,
    /// How much of a matching topic is fixed text.
    pub specificity: usize,
}

impl TopicTemplate {
    fn new(text: &str, levels: Vec<Level>) -> Self {
        let fixed = levels.iter().map(|level| match level {
            Level::Literal(text) => text.len() + 1,
            Level::Pattern(pattern) => pattern.literal_len(),
            _ => 0,
        });
        Self {
            text: text.into(),
            specificity: fixed.sum(),
            levels,
        }
    }

    pub fn parse(text: &str) -> Result<Self, String> {
        let levels = text.split('/').map(|level| match level {
            "+" => Ok(Level::Any),
            "#" => Ok(Level::Rest),
            _ if level.contains(['+', '#']) => {
                Err(format!("in `{text}`, + and # must be whole levels"))
            }
            _ if level.contains("...}") => match level
                .strip_prefix('{')
                .and_then(|level| level.strip_suffix("...}"))
            {
                Some(name) if is_name(name) => Ok(Level::Several(name.into())),
                _ => Err(format!(
                    "in `{text}`, a capture with ... must be a whole level"
                )),
            },
            _ => Pattern::parse(level).map(|pattern| match pattern.literal() {
                Some(literal) => Level::Literal(literal.into()),
                None => Level::Pattern(pattern),
            }),
        });
        let template = Self::new(text, levels.collect::<Result<_, _>>()?);
        if template
            .levels
            .iter()
            .filter(|level| matches!(level, Level::Several(_) | Level::Rest))
            .count()
            > 1
        {
            return Err(format!("`{text}` has more than one part that spans levels"));
        }
        let names: Vec<_> = template.names().collect();
        if let Some((_, name)) = names
            .iter()
            .enumerate()
            .find(|(index, name)| names[..*index].contains(name))
        {
            return Err(format!("`{text}` captures `{name}` twice"));
        }
        let rest_is_last = !template
            .levels
            .iter()
            .rev()
            .skip(1)
            .any(|level| matches!(level, Level::Rest));
        if !rest_is_last || !is_sendable(text) {
            return Err(format!("{text:?} is not a valid topic"));
        }
        Ok(template)
    }

    /// A plain MQTT filter, in which braces mean nothing.
    pub fn from_filter(filter: &str) -> Self {
        let levels = filter.split('/').map(|level| match level {
            "+" => Level::Any,
            "#" => Level::Rest,
            _ => Level::Literal(level.into()),
        });
        Self::new(filter, levels.collect())
    }

    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.levels.iter().flat_map(|level| match level {
            Level::Pattern(pattern) => pattern.names().collect(),
            Level::Several(name) => vec![name],
            _ => Vec::new(),
        })
    }

    /// The name of the capture that spans levels.
    pub fn spanning(&self) -> Option<&Arc<str>> {
        self.levels.iter().find_map(|level| match level {
            Level::Several(name) => Some(name),
            _ => None,
        })
    }

    pub fn filters(&self) -> Vec<String> {
        fn join(levels: &[Level]) -> String {
            let mut parts = Vec::new();
            for level in levels {
                match level {
                    Level::Literal(text) => parts.push(&**text),
                    Level::Any | Level::Pattern(_) => parts.push("+"),
                    Level::Several(_) | Level::Rest => {
                        parts.push("#");
                        break;
                    }
                }
            }
            parts.join("/")
        }
        match &self.levels[..] {
            [Level::Several(_), rest @ ..] if !rest.is_empty() => (1..=MAX_LEADING_LEVELS)
                .map(|depth| "+/".repeat(depth) + &join(rest))
                .collect(),
            levels => vec![join(levels)],
        }
    }

    /// Calls `capture` for each capture, also when a later level then fails to match.
    pub fn capture<'p, 't>(
        &'p self,
        topic: &'t str,
        mut capture: impl FnMut(&'p str, &'t str),
    ) -> bool {
        let mut rest = Some(topic);
        for (index, level) in self.levels.iter().enumerate() {
            let Some(text) = rest else {
                return matches!(level, Level::Rest);
            };
            let value;
            (value, rest) = match level {
                Level::Rest => return true,
                Level::Several(_) => match self.levels.len() - index - 1 {
                    0 => (text, None),
                    following => match text.rmatch_indices('/').nth(following - 1) {
                        Some((slash, _)) => (&text[..slash], Some(&text[slash + 1..])),
                        None => return false,
                    },
                },
                _ => first_level(text),
            };
            let fits = match level {
                Level::Literal(literal) => **literal == *value,
                Level::Pattern(pattern) => {
                    !value.is_empty() && pattern.capture(value, &mut capture)
                }
                Level::Several(name) => {
                    capture(name, value);
                    !value.is_empty()
                }
                Level::Any | Level::Rest => true,
            };
            if !fits {
                return false;
            }
        }
        rest.is_none()
    }

    /// How near `topic` comes to matching, from 0 to 1, and where it first departs.
    pub fn compare(&self, topic: &str) -> (f64, String) {
        let given: Vec<&str> = topic.split('/').collect();
        let mut wanted: Vec<(&Level, &str)> =
            self.levels.iter().zip(self.text.split('/')).collect();
        if let Some(index) = self
            .levels
            .iter()
            .position(|level| matches!(level, Level::Several(_) | Level::Rest))
        {
            let extra = given.len().saturating_sub(wanted.len());
            wanted.splice(
                index..index,
                std::iter::repeat_n(wanted[index], extra).collect::<Vec<_>>(),
            );
        }
        let mut score = 0.0;
        let mut departure = None;
        for (index, ((level, text), given)) in wanted.iter().zip(&given).enumerate() {
            let (fits, likeness) = match level {
                Level::Literal(literal) => (
                    **literal == **given,
                    strsim::normalized_damerau_levenshtein(
                        &literal.to_lowercase(),
                        &given.to_lowercase(),
                    ),
                ),
                Level::Pattern(pattern) => {
                    (!given.is_empty() && pattern.capture(given, |_, _| ()), 0.2)
                }
                _ => (true, 0.1),
            };
            score += likeness;
            if !fits && departure.is_none() {
                departure = Some(format!("level {} is `{given}`, not `{text}`", index + 1));
            }
        }
        let lengths = || {
            format!(
                "the number of levels is {}, not {}",
                given.len(),
                wanted.len()
            )
        };
        (
            score / given.len().max(wanted.len()) as f64,
            departure.unwrap_or_else(lengths),
        )
    }
}

fn first_level(text: &str) -> (&str, Option<&str>) {
    // Levels are short, so a plain scan beats the set-up of a vectorized search.
    match text.bytes().position(|byte| byte == b'/') {
        Some(slash) => (&text[..slash], Some(&text[slash + 1..])),
        None => (text, None),
    }
}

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

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn captures(template: &str, topic: &str) -> Option<Vec<String>> {
        let mut found = Vec::new();
        let template = TopicTemplate::parse(template).unwrap();
        template
            .capture(topic, |name, value| found.push(format!("{name}={value}")))
            .then_some(found)
    }

    #[test]
    fn captures_levels_parts_and_spans() {
        assert_eq!(
            captures("a/{id...}/POWER{n:int}", "a/x/y/POWER12").unwrap(),
            ["id=x/y", "n=12"]
        );
        assert_eq!(
            captures("a/{kind}:{n}", "a/switch:0").unwrap(),
            ["kind=switch", "n=0"]
        );
        assert_eq!(captures("a/POWER{n:int}", "a/POWERON"), None);
        assert_eq!(captures("a/{id}/b", "a//b"), None);
        assert_eq!(captures("a/{id...}/b", "a/b"), None);
    }

    #[test]
    fn a_leading_span_does_not_subscribe_to_everything() {
        let filters = TopicTemplate::parse("{id...}/online").unwrap().filters();
        assert_eq!(
            filters,
            ["+/online", "+/+/online", "+/+/+/online", "+/+/+/+/online"]
        );
    }

    #[test]
    fn covered_and_invalid_filters_are_dropped() {
        let filters = [
            "a/#", "a/+/b", "+/x", "b/x", "bad\u{1}", "c/#/d", "$SYS/x", "a/#",
        ]
        .map(String::from);
        assert_eq!(minimal(filters.into()), ["$SYS/x", "+/x", "a/#"]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn trie_template_and_filters_agree(
            levels in prop::collection::vec(prop::sample::select(vec!["a", "b", "+", "{x}", "a{y}", "{z...}", "#"]), 1..5),
            topic in prop::collection::vec(prop::sample::select(vec!["a", "b", "ab", ""]), 1..5),
        ) {
            let topic = topic.join("/");
            if let Ok(template) = TopicTemplate::parse(&levels.join("/")) && template.capture(&topic, |_, _| ()) {
                let mut trie = Trie::default();
                trie.insert(&template, 7);
                prop_assert_eq!(&trie.find(&topic)[..], [7]);
                prop_assert!(template.filters().iter().any(|filter| is_filter(filter) && filter_matches(filter, &topic)));
            }
        }
    }
}

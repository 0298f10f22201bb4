//! Topics with captures, such as `lab/{id}/state`.

use std::sync::Arc;

use super::is_sendable;
use crate::pattern::{Literal, Pattern, is_name};

/// A template that starts with `{name...}` subscribes to names of up to this many levels, and not to `#`.
const MAX_LEADING_LEVELS: usize = 4;

#[derive(Clone, Debug)]
pub(super) enum Level {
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
    pub(super) levels: Vec<Level>,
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

pub(super) fn first_level(text: &str) -> (&str, Option<&str>) {
    // Levels are short, so a plain scan beats the set-up of a vectorized search.
    match text.bytes().position(|byte| byte == b'/') {
        Some(slash) => (&text[..slash], Some(&text[slash + 1..])),
        None => (text, None),
    }
}

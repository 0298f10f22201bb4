//! Text with holes, such as `POWER{n:int}`: one level of a topic, or one key of a path.

use std::sync::Arc;

use compact_str::CompactString;

/// Fixed text that messages are compared with. It is often empty, and an empty `Box<str>` has a
/// dangling pointer, on which glibc's AVX-512 `memcmp` takes over 100 ns.
pub(crate) type Literal = CompactString;

#[derive(Clone, Debug, PartialEq, Eq)]
struct Hole {
    name: Arc<str>,
    digits_only: bool,
    followed_by: Literal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pattern {
    start: Literal,
    holes: Vec<Hole>,
}

pub(crate) fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_')
        && text.chars().all(|c| c.is_alphanumeric() || c == '_')
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        let mut pieces = text.split('{');
        let start = pieces.next().unwrap_or_default();
        let mut holes: Vec<Hole> = Vec::new();
        for piece in pieces {
            let (inside, followed_by) = piece
                .split_once('}')
                .ok_or_else(|| format!("`{text}` lacks a closing }}"))?;
            let (name, digits_only) = inside
                .strip_suffix(":int")
                .map_or((inside, false), |name| (name, true));
            if !is_name(name) {
                return Err(format!(
                    "`{{{inside}}}` is not a name of letters, digits and _"
                ));
            }
            if holes.last().is_some_and(|hole| hole.followed_by.is_empty()) {
                return Err(format!("in `{text}` nothing separates two captures"));
            }
            holes.push(Hole {
                name: name.into(),
                digits_only,
                followed_by: followed_by.into(),
            });
        }
        if start.contains('}') || holes.iter().any(|hole| hole.followed_by.contains('}')) {
            return Err(format!("`{text}` lacks an opening {{"));
        }
        Ok(Self {
            start: start.into(),
            holes,
        })
    }

    pub fn literal(&self) -> Option<&str> {
        self.holes.is_empty().then_some(&self.start)
    }

    pub fn names(&self) -> impl Iterator<Item = &Arc<str>> {
        self.holes.iter().map(|hole| &hole.name)
    }

    pub fn literal_len(&self) -> usize {
        self.start.len()
            + self
                .holes
                .iter()
                .map(|hole| hole.followed_by.len())
                .sum::<usize>()
    }

    /// Calls `capture` for each hole, also when a later part then fails to match. Never backtracks.
    pub fn capture<'p, 't>(
        &'p self,
        text: &'t str,
        mut capture: impl FnMut(&'p str, &'t str),
    ) -> bool {
        let Some(mut rest) = text.strip_prefix(&*self.start) else {
            return false;
        };
        for (index, hole) in self.holes.iter().enumerate() {
            let split = if index + 1 == self.holes.len() {
                rest.strip_suffix(&*hole.followed_by)
                    .map(|value| (value, ""))
            } else {
                rest.split_once(&*hole.followed_by)
            };
            let Some((value, after)) = split else {
                return false;
            };
            let fits = if hole.digits_only {
                !value.is_empty() && value.bytes().all(|byte| byte.is_ascii_digit())
            } else {
                !value.is_empty() || text.is_empty()
            };
            if !fits {
                return false;
            }
            capture(&hole.name, value);
            rest = after;
        }
        rest.is_empty()
    }
}

/// A command's parameter as a variable: `Fade Time` is `Fade_Time`.
pub(crate) fn as_name(text: &str) -> String {
    text.replace(|c: char| !c.is_alphanumeric(), "_")
}

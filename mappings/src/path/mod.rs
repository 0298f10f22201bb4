//! JSONPath, compiled to steps.

mod select;

use std::sync::Arc;

use serde_json_path::JsonPath;

pub(crate) use self::select::{Captures, Found, Hits, Selector, Slot, members};
use crate::pattern::Pattern;

const MAX_STEPS: usize = 32;

#[derive(Clone, Debug, PartialEq)]
enum Step {
    Key(Box<str>),
    Index(usize),
    /// `*`: every member or item.
    Every,
    Keys(Pattern),
    /// `[{i}]`
    Items(Arc<str>),
}

#[derive(Clone, Debug)]
pub(crate) struct Path {
    pub text: Box<str>,
    /// Starts at `@`, the match of the rule's `each`, and not at `$`.
    pub relative: bool,
    form: Form,
}

#[derive(Clone, Debug)]
enum Form {
    Steps(Vec<Step>),
    /// Filters, slices and descent need the whole tree.
    Query(JsonPath),
}

impl Path {
    pub fn parse(text: &str) -> Result<Self, String> {
        let rest = text
            .strip_prefix(['$', '@'])
            .ok_or_else(|| format!("the path `{text}` does not start with $"))?;
        let form = match steps(rest)? {
            Some(steps) if steps.len() > MAX_STEPS => {
                return Err(format!("a path has at most {MAX_STEPS} steps"));
            }
            Some(steps) => Form::Steps(steps),
            // The query parser recurses, and backtracks, at each bracket.
            None if rest.matches(['(', '[']).count() > 10 => {
                return Err("a query has at most 10 brackets".into());
            }
            None => Form::Query(
                JsonPath::parse(&format!("${rest}"))
                    .map_err(|error| format!("`{text}` is not JSONPath: {error}"))?,
            ),
        };
        Ok(Self {
            text: text.into(),
            relative: text.starts_with('@'),
            form,
        })
    }

    pub fn may_match_several(&self) -> bool {
        !matches!(&self.form, Form::Steps(steps) if steps.iter().all(|step| matches!(step, Step::Key(_) | Step::Index(_))))
    }

    /// The names that its steps capture.
    pub fn names(&self) -> Vec<Arc<str>> {
        let Form::Steps(steps) = &self.form else {
            return Vec::new();
        };
        let names = steps.iter().flat_map(|step| match step {
            Step::Keys(pattern) => pattern.names().cloned().collect(),
            Step::Items(name) => vec![name.clone()],
            _ => Vec::new(),
        });
        names.collect()
    }
}

/// The steps of a simple path, or `None` for one that needs the JSONPath library.
fn steps(mut rest: &str) -> Result<Option<Vec<Step>>, String> {
    let key = |text: &str| {
        Pattern::parse(text).map(|pattern| {
            if pattern.literal().is_some() {
                Step::Key(text.into())
            } else {
                Step::Keys(pattern)
            }
        })
    };
    let mut steps = Vec::new();
    while !rest.is_empty() {
        let step;
        if let Some(dotted) = rest.strip_prefix('.') {
            let name;
            (name, rest) = dotted.split_at(dotted.find(['.', '[']).unwrap_or(dotted.len()));
            step = match name {
                "" => return Ok(None),
                "*" => Step::Every,
                _ => key(name)?,
            };
        } else if let Some(quote) = ["['", "[\""]
            .into_iter()
            .find(|quote| rest.starts_with(quote))
        {
            let Some((name, after)) = rest[2..].split_once(&quote[1..]) else {
                return Ok(None);
            };
            let Some(after) = after.strip_prefix(']').filter(|_| !name.contains('\\')) else {
                return Ok(None);
            };
            (step, rest) = (key(name)?, after);
        } else if let Some((inside, after)) =
            rest.strip_prefix('[').and_then(|rest| rest.split_once(']'))
        {
            let capture = inside
                .strip_prefix('{')
                .and_then(|name| name.strip_suffix('}'))
                .filter(|name| crate::pattern::is_name(name));
            step = match (inside.parse(), capture) {
                (Ok(index), _) => Step::Index(index),
                (_, Some(name)) => Step::Items(name.into()),
                _ if inside == "*" => Step::Every,
                _ => return Ok(None),
            };
            rest = after;
        } else {
            return Ok(None);
        }
        steps.push(step);
    }
    Ok(Some(steps))
}

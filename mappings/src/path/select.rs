//! One borrowed pass over a payload, which finds every value that a rule wants.

use std::borrow::Cow;
use std::fmt;

use compact_str::{CompactString, ToCompactString};
use serde::de::{Deserialize, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;
use serde_json_path::JsonPath;
use smallvec::SmallVec;

use super::{Form, Path, Step};
use crate::payload;
use crate::scalar::Scalar;

/// The most values that one rule takes from one message.
const MAX_MATCHES: usize = 65_536;

/// More than these are sorted by path, so that finding those of one path stays cheap.
const FEW_HITS: usize = 32;

fn too_many() -> serde_json::Error {
    serde::de::Error::custom(format!("more than {MAX_MATCHES} values match"))
}

/// Identifies a path within its [`Selector`].
pub(crate) type Slot = u32;

#[derive(Debug, Default)]
struct Branch {
    /// The path that ends here and names its value.
    named: Option<Slot>,
    /// The path that ends here and takes only what no other names.
    rest: Option<Slot>,
    children: Vec<(Step, Branch)>,
}

/// The paths of a rule, merged into one tree.
#[derive(Debug, Default)]
pub(crate) struct Selector {
    root: Branch,
    queries: Vec<(Slot, JsonPath)>,
    slots: Slot,
}

/// A link in the chain of captures that led to a hit.
type Link = Option<u32>;

#[derive(Debug)]
struct Hit<'a> {
    slot: Slot,
    captures: Link,
    /// JSON text.
    raw: Cow<'a, str>,
}

/// What a [`Selector`] found: the matches of each path in the order of the document.
#[derive(Debug, Default)]
pub(crate) struct Hits<'a> {
    hits: SmallVec<[Hit<'a>; 8]>,
    captures: Vec<(&'a str, CompactString, Link)>,
}

/// A borrowed view of [`Hits`].
#[derive(Clone, Copy, Default)]
pub(crate) struct Found<'f> {
    hits: &'f [Hit<'f>],
    captures: &'f [(&'f str, CompactString, Link)],
}

/// The names and values that were captured on the way to a hit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Captures<'f> {
    all: &'f [(&'f str, CompactString, Link)],
    next: Link,
}

impl<'f> Found<'f> {
    /// The JSON text and the captures of each match of a path.
    pub fn of(self, slot: Slot) -> impl Iterator<Item = (&'f str, Captures<'f>)> {
        let mut hits = self.hits;
        if hits.len() > FEW_HITS {
            hits = &hits[hits.partition_point(|hit| hit.slot < slot)
                ..hits.partition_point(|hit| hit.slot <= slot)];
        }
        let hits = hits.iter().filter(move |hit| hit.slot == slot);
        hits.map(move |hit| {
            (
                &*hit.raw,
                Captures {
                    all: self.captures,
                    next: hit.captures,
                },
            )
        })
    }
}

impl<'f> Iterator for Captures<'f> {
    type Item = (&'f str, &'f str);

    fn next(&mut self) -> Option<Self::Item> {
        let (name, value, previous) = self.all.get(self.next? as usize)?;
        self.next = *previous;
        Some((name, value))
    }
}

impl<'a> Hits<'a> {
    pub fn found(&self) -> Found<'_> {
        Found {
            hits: &self.hits,
            captures: &self.captures,
        }
    }

    fn link(&mut self, name: &'a str, value: CompactString, previous: Link) -> Link {
        self.captures.push((name, value, previous));
        Some(self.captures.len() as u32 - 1)
    }

    /// Records the branches that end at `raw`, and walks into it for those that go on.
    fn visit(
        &mut self,
        raw: &'a str,
        branches: &[(&'a Branch, Link)],
        mut is_named: bool,
    ) -> serde_json::Result<()> {
        let is_container = payload::is_container(raw);
        let mut goes_on = false;
        for (branch, captures) in branches {
            goes_on |= !branch.children.is_empty();
            if let Some(slot) = branch.named {
                // Naming an object, as `each` does, leaves its members free; naming an array takes its items.
                is_named |= !raw.starts_with('{');
                self.hits.push(Hit {
                    slot,
                    captures: *captures,
                    raw: raw.into(),
                });
            }
        }
        if !is_named && !is_container {
            let rest = branches.iter().filter_map(|(branch, captures)| {
                Some(Hit {
                    slot: branch.rest?,
                    captures: *captures,
                    raw: raw.into(),
                })
            });
            rest.for_each(|hit| self.hits.push(hit));
        }
        if self.hits.len() > MAX_MATCHES || self.captures.len() > 4 * MAX_MATCHES {
            return Err(too_many());
        }
        if goes_on && is_container {
            let mut parser = serde_json::Deserializer::from_str(raw);
            parser.deserialize_any(Walk {
                hits: self,
                branches,
                is_named,
            })?;
            parser.end()?;
        }
        Ok(())
    }
}

impl Selector {
    pub fn is_empty(&self) -> bool {
        self.slots == 0
    }

    pub fn add(&mut self, path: &Path, only_unnamed: bool) -> Slot {
        let fresh = self.slots;
        self.slots += 1;
        let steps = match &path.form {
            Form::Steps(steps) => steps,
            Form::Query(query) => {
                self.queries.push((fresh, query.clone()));
                return fresh;
            }
        };
        let mut branch = &mut self.root;
        for step in steps {
            let index = branch
                .children
                .iter()
                .position(|(known, _)| known == step)
                .unwrap_or_else(|| {
                    branch.children.push((step.clone(), Branch::default()));
                    branch.children.len() - 1
                });
            branch = &mut branch.children[index].1;
        }
        *if only_unnamed {
            &mut branch.rest
        } else {
            &mut branch.named
        }
        .get_or_insert(fresh)
    }

    /// Fills `hits` from the text of a JSON object or array, or of any JSON value that was parsed before.
    pub fn select<'a>(&'a self, json: &'a str, hits: &mut Hits<'a>) -> serde_json::Result<()> {
        if self.root.children.is_empty() && !self.is_empty() {
            serde_json::from_str::<IgnoredAny>(json)?;
        }
        hits.visit(json, &[(&self.root, None)], false)?;
        if !self.queries.is_empty() {
            let tree: serde_json::Value = serde_json::from_str(json)?;
            for (slot, query) in &self.queries {
                let found = query.query(&tree);
                if hits.hits.len() + found.len() > MAX_MATCHES {
                    return Err(too_many());
                }
                hits.hits.extend(found.into_iter().map(|value| Hit {
                    slot: *slot,
                    captures: None,
                    raw: value.to_string().into(),
                }));
            }
        }
        if hits.hits.len() > FEW_HITS {
            hits.hits.sort_by_key(|hit| hit.slot);
        }
        Ok(())
    }
}

/// An object's key, borrowed unless it has escapes.
#[derive(serde::Deserialize)]
#[serde(transparent)]
struct Key<'a>(#[serde(borrow)] Cow<'a, str>);

struct Walk<'w, 'a> {
    hits: &'w mut Hits<'a>,
    branches: &'w [(&'a Branch, Link)],
    is_named: bool,
}

type Branches<'a> = SmallVec<[(&'a Branch, Link); 4]>;

impl<'a> Visitor<'a> for Walk<'_, 'a> {
    type Value = ();

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object or an array")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<(), A::Error> {
        let mut next = Branches::new();
        while let Some(Key(key)) = map.next_key()? {
            next.clear();
            for (branch, captures) in self.branches {
                for (step, child) in &branch.children {
                    let mut captures = *captures;
                    let fits = match step {
                        Step::Key(name) => **name == *key,
                        Step::Every => true,
                        Step::Keys(pattern) => pattern.capture(&key, |name, value| {
                            captures = self.hits.link(name, value.into(), captures)
                        }),
                        Step::Index(_) | Step::Items(_) => false,
                    };
                    if fits {
                        next.push((child, captures));
                    }
                }
            }
            if next.is_empty() {
                map.next_value::<IgnoredAny>()?;
            } else {
                let raw: &RawValue = map.next_value()?;
                self.hits
                    .visit(raw.get(), &next, self.is_named)
                    .map_err(serde::de::Error::custom)?;
            }
        }
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut items: A) -> Result<(), A::Error> {
        let mut next = Branches::new();
        let mut index = 0;
        while let Some(raw) = items.next_element::<&RawValue>()? {
            next.clear();
            for (branch, captures) in self.branches {
                for (step, child) in &branch.children {
                    match step {
                        Step::Index(wanted) if *wanted == index => next.push((child, *captures)),
                        Step::Every => next.push((child, *captures)),
                        Step::Items(name) => next.push((
                            child,
                            self.hits.link(name, index.to_compact_string(), *captures),
                        )),
                        _ => {}
                    }
                }
            }
            self.hits
                .visit(raw.get(), &next, self.is_named)
                .map_err(serde::de::Error::custom)?;
            index += 1;
        }
        Ok(())
    }
}

struct Members<'a>(SmallVec<[(Cow<'a, str>, &'a str); 16]>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Members(SmallVec::new()))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((Key(key), raw)) = map.next_entry::<Key, &RawValue>()? {
            if self.0.len() == MAX_MATCHES {
                return Err(serde::de::Error::custom(format!(
                    "more than {MAX_MATCHES} members"
                )));
            }
            self.0.push((key, raw.get()));
        }
        Ok(self)
    }
}

/// Visits the members of a JSON object, or none of them if it is broken beyond mending.
pub(crate) fn members(json: &str, mut visit: impl FnMut(&str, Scalar)) -> Result<(), String> {
    let mended;
    let members: Members = match serde_json::from_str(json) {
        Ok(members) => members,
        Err(error) => {
            mended = payload::mend(json).ok_or_else(|| payload::not_json(&error))?;
            serde_json::from_str(&mended).map_err(|_| payload::not_json(&error))?
        }
    };
    members
        .0
        .iter()
        .for_each(|(key, raw)| visit(key, Scalar::from_raw(raw)));
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::Value;

    use super::*;

    fn tree() -> impl Strategy<Value = Value> {
        let leaf = prop_oneof![
            any::<i64>().prop_map(Value::from),
            ".{0,4}".prop_map(Value::from),
            Just(Value::Null)
        ];
        leaf.prop_recursive(3, 24, 3, |inner| {
            prop_oneof![
                prop::collection::vec(inner.clone(), 0..3).prop_map(Value::from),
                prop::collection::btree_map("[ab\"]", inner, 0..3)
                    .prop_map(|map| map.into_iter().collect()),
            ]
        })
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn steps_find_what_the_jsonpath_library_finds(
            tree in tree(),
            paths in prop::collection::vec(prop::collection::vec(prop::sample::select(vec![".a", "['b']", "['\"']", "[0]", "[1]", ".*", "[*]"]), 0..4), 1..4),
        ) {
            let paths: Vec<String> = paths.iter().map(|steps| format!("${}", steps.concat())).collect();
            let mut selector = Selector::default();
            let slots: Vec<Slot> = paths.iter().map(|path| selector.add(&Path::parse(path).unwrap(), false)).collect();
            prop_assert!(selector.queries.is_empty());
            let json = serde_json::to_string_pretty(&tree).unwrap();
            let mut hits = Hits::default();
            selector.select(&json, &mut hits).unwrap();
            for (path, slot) in paths.iter().zip(slots) {
                let found: Vec<Value> = hits.found().of(slot).map(|(raw, _)| serde_json::from_str(raw).unwrap()).collect();
                let expected: Vec<Value> = JsonPath::parse(path).unwrap().query(&tree).into_iter().cloned().collect();
                prop_assert_eq!(found, expected);
            }
        }
    }
}

//! One table of keys checks a file's shape and gives the JSON Schema.

mod keys;

use serde_json::{Map, Value, json};

use self::keys::FILE;
use crate::yaml::{Content, Node, Report, suggest};
use Shape::{Any, Choice, Flag, Many, Named, Number, Or, Section, Text};

enum Shape {
    Any,
    Text,
    Number,
    Flag,
    Choice(&'static [&'static str]),
    /// A list, or one item alone.
    Many(&'static Shape),
    /// A map whose keys the user chooses.
    Named(&'static Shape),
    Section(&'static [&'static [Key]]),
    /// The second if the node is a map.
    Or(&'static Shape, &'static Shape),
}

type Key = (&'static str, Shape, &'static str);

/// Reports unknown keys and values of the wrong shape.
pub(crate) fn check(file: &Node, report: &mut Report) {
    FILE.check(file, "the file", report);
}

impl Shape {
    fn check(&self, node: &Node, name: &str, report: &mut Report) {
        let (expected, hint) = match (self, &node.content) {
            (Any, _) | (_, Content::Null) => return,
            (Many(shape), _) => {
                return node
                    .items()
                    .iter()
                    .for_each(|item| shape.check(item, name, report));
            }
            (Or(_, shape), Content::Map(_)) | (Or(shape, _), _) => {
                return shape.check(node, name, report);
            }
            (Named(shape), Content::Map(entries)) => {
                return entries.iter().for_each(|entry| {
                    shape.check(&entry.value, &format!("`{}`", entry.key), report)
                });
            }
            (Section(groups), Content::Map(entries)) => {
                let keys = || groups.iter().copied().flatten();
                for entry in entries {
                    match keys().find(|key| key.0 == entry.key) {
                        Some(key) => key.1.check(&entry.value, &format!("`{}`", key.0), report),
                        None => {
                            let is_cut = entry.key.starts_with(|c: char| c.is_ascii_digit());
                            let hint = if is_cut {
                                "write numbers with a decimal point".into()
                            } else {
                                suggest(&entry.key, keys().map(|key| key.0))
                            };
                            report.error(
                                entry.at,
                                format!("unknown key `{}` in {name}", entry.key),
                                hint,
                            );
                        }
                    }
                }
                return;
            }
            (Section(groups), _) => (
                "a map",
                format!(
                    "its keys are {}",
                    groups
                        .iter()
                        .copied()
                        .flatten()
                        .map(|key| key.0)
                        .collect::<Vec<_>>()
                        .join(", ")
                ),
            ),
            (Named(_), _) => (
                "a map",
                "write one `name: ...` on each line, without dashes".into(),
            ),
            (Text, Content::Map(_)) => ("text", "put text that starts with { in quotes".into()),
            (Text, Content::List(_)) => ("text", "put text that starts with [ in quotes".into()),
            (Number, _) if node.number().is_none() => (
                "a number",
                "write it with a decimal point and no unit".into(),
            ),
            (Flag, _) if node.boolean().is_none() => ("true or false", String::new()),
            (Choice(choices), _) => {
                let word = node.text().unwrap_or_default();
                if !choices.contains(&word.as_str()) {
                    report.error(
                        node.at,
                        format!("{name} cannot be `{word}`"),
                        suggest(&word, choices.iter().copied()),
                    );
                }
                return;
            }
            (Text | Number | Flag, _) => return,
        };
        report.error(node.at, format!("{name} must be {expected}"), hint);
    }

    fn schema(&self) -> Value {
        match self {
            Any => json!({}),
            Text => json!({"type": ["string", "number", "boolean", "null"]}),
            Number => json!({"type": "number"}),
            Flag => json!({"type": "boolean"}),
            Choice(choices) => {
                json!({"enum": choices.iter().map(|choice| crate::expression::typed_text(choice)).collect::<Vec<_>>()})
            }
            Many(shape) => {
                json!({"anyOf": [shape.schema(), {"type": "array", "items": shape.schema()}]})
            }
            Named(shape) => {
                json!({"type": ["object", "null"], "additionalProperties": shape.schema()})
            }
            Or(plain, map) => json!({"anyOf": [plain.schema(), map.schema()]}),
            Section(groups) => {
                let describe = |(name, shape, description): &Key| {
                    let mut schema = shape.schema();
                    schema["description"] = (*description).into();
                    ((*name).to_owned(), schema)
                };
                let properties: Map<_, _> =
                    groups.iter().copied().flatten().map(describe).collect();
                json!({"type": ["object", "null"], "properties": properties, "additionalProperties": false})
            }
        }
    }
}

/// The JSON Schema of a mapping file.
pub fn json_schema() -> Value {
    let mut schema = FILE.schema();
    schema["$schema"] = "http://json-schema.org/draft-07/schema#".into();
    schema["title"] = "hibridge mappings".into();
    schema
}

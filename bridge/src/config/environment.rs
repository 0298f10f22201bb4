//! `${NAME}` in the config.
//!
//! serde-saphyr expands it in plain values only. A `${API_TOKEN}` in quotes or in a block, left as it
//! stands, would be a token that everybody knows, so those are expanded here first.

use std::collections::HashMap;
use std::fmt;
use std::ops::Range;

use serde::Deserialize;
use serde::de::{self, IgnoredAny, MapAccess, SeqAccess};
use serde_saphyr::Spanned;

const SEVERAL_LINES: &str =
    "a variable of several lines cannot stand in a block; put the value in quotes";

/// The value of each variable that `text` may name. `NAME_FILE` names a file that holds `NAME`.
pub fn variables(text: &str) -> Result<HashMap<String, String>, String> {
    let mut variables = HashMap::new();
    for reference in text.split("${").skip(1) {
        let name = reference
            .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
            .next()
            .unwrap_or_default();
        let value = match (
            std::env::var(name),
            std::env::var_os(format!("{name}_FILE")),
        ) {
            (Ok(value), _) => value,
            (Err(_), Some(path)) => super::read_text(path.as_ref())
                .map_err(|error| format!("{name}_FILE: {error}"))?
                .trim_end_matches('\n')
                .to_owned(),
            (Err(_), None) => continue,
        };
        variables.insert(name.to_owned(), value);
    }
    Ok(variables)
}

#[derive(Clone, Copy, PartialEq)]
pub enum Values {
    NotPlain,
    All,
}

/// `text` with the references in these of its values expanded, and its lines where they were.
/// An error comes with its line and column.
pub fn expand_in(
    text: &str,
    values: Values,
    variables: &HashMap<String, String>,
) -> Result<String, (u64, u64, String)> {
    if !text.contains("${") {
        return Ok(text.to_owned());
    }
    let root =
        serde_saphyr::from_str_with_options::<Spanned<Node>>(text, super::plain_yaml_options())
            .map_err(|error| {
                let (line, column) = super::place(&error);
                (line, column, super::message(&error))
            })?;
    let mut references = Vec::new();
    collect(&root, &mut references);
    let (mut expanded, mut copied) = (String::new(), 0);
    for (node, value) in references {
        let Some(range) = byte_range(node).filter(|range| range.start >= copied) else {
            continue;
        };
        let Some(source) = text.get(range.clone()) else {
            continue;
        };
        let replacement = if begins_block(&text[..range.start]) {
            expand(source, variables, Place::Block)
        } else if values == Values::All || source.starts_with(['"', '\'']) {
            expand(value, variables, Place::Quotes).map(|value| quoted_in_place_of(source, value))
        } else {
            continue;
        };
        expanded += &text[copied..range.start];
        expanded += &replacement
            .map_err(|message| (node.defined.line(), node.defined.column(), message))?;
        copied = range.end;
    }
    Ok(expanded + &text[copied..])
}

/// `value` in quotes, on as many lines as `source`. Escaped line ends add nothing to the value, and
/// keep what follows it as far indented as it was.
fn quoted_in_place_of(source: &str, value: String) -> String {
    let last_line = source.rsplit(['\n', '\r']).next().unwrap_or_default();
    let indent = last_line.len() - last_line.trim_start_matches(' ').len();
    let line_ends = format!("\\\n{}", " ".repeat(indent)).repeat(source.matches('\n').count());
    let mut quoted = serde_json::Value::String(value).to_string();
    quoted.insert_str(quoted.len() - 1, &line_ends);
    quoted
}

/// Whether the value that follows `before` is a block: one under a `|` or `>`.
fn begins_block(before: &str) -> bool {
    let header = before.trim_end().lines().next_back().unwrap_or_default();
    let header = header.split('#').next().unwrap_or_default().trim_end();
    header
        .trim_end_matches(|c: char| c.is_ascii_digit() || matches!(c, '+' | '-'))
        .ends_with(['|', '>'])
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    /// It has no escapes, so its values go in as they are.
    Block,
    Quotes,
}

/// Expands each reference by reading it as an unquoted value, so that both kinds follow the same rules.
fn expand(
    value: &str,
    variables: &HashMap<String, String>,
    place: Place,
) -> Result<String, String> {
    let (mut expanded, mut rest) = (String::new(), value);
    while let Some(start) = rest.find("${") {
        let Some(length) = rest[start..].find('}') else {
            break;
        };
        let (before, reference) = (&rest[..start], &rest[start..=start + length]);
        match before.strip_suffix('$') {
            Some(before) => expanded.extend([before, reference]),
            None => {
                let options = super::yaml_options(variables.clone());
                let value: String = serde_saphyr::from_str_with_options(reference, options)
                    .map_err(|error| super::message(&error))?;
                let has_lines = |text: &str| text.contains(['\n', '\r']);
                if place == Place::Block && (has_lines(reference) || has_lines(&value)) {
                    return Err(SEVERAL_LINES.into());
                }
                expanded.extend([before, &value]);
            }
        }
        rest = &rest[start + length + 1..];
    }
    Ok(expanded + rest)
}

fn byte_range(node: &Spanned<Node>) -> Option<Range<usize>> {
    let span = node.defined.span();
    let start = usize::try_from(span.byte_offset()?).ok()?;
    Some(start..start + usize::try_from(span.byte_len()?).ok()?)
}

fn collect<'a>(node: &'a Spanned<Node>, references: &mut Vec<(&'a Spanned<Node>, &'a str)>) {
    match &node.value {
        Node::Text(text) if text.contains("${") => references.push((node, text)),
        Node::Children(children) => children.iter().for_each(|child| collect(child, references)),
        Node::Text(_) | Node::Other => {}
    }
}

enum Node {
    Text(String),
    Children(Vec<Spanned<Node>>),
    Other,
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: de::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(NodeVisitor)
    }
}

struct NodeVisitor;

macro_rules! other_scalars {
    ($($method:ident($($kind:ty)?)),*) => {
        $(fn $method<E: de::Error>(self $(, _: $kind)?) -> Result<Node, E> {
            Ok(Node::Other)
        })*
    };
}

impl<'de> de::Visitor<'de> for NodeVisitor {
    type Value = Node;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("any value")
    }

    other_scalars!(
        visit_unit(),
        visit_none(),
        visit_bool(bool),
        visit_i64(i64),
        visit_u64(u64),
        visit_i128(i128),
        visit_u128(u128),
        visit_f64(f64)
    );

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Node, E> {
        Ok(Node::Text(text.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Node, A::Error> {
        std::iter::from_fn(|| items.next_element().transpose())
            .collect::<Result<_, _>>()
            .map(Node::Children)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Node, A::Error> {
        let entries = std::iter::from_fn(|| entries.next_entry::<IgnoredAny, _>().transpose());
        entries
            .map(|entry| entry.map(|(_, value)| value))
            .collect::<Result<_, _>>()
            .map(Node::Children)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variable_cannot_trade_its_line_end_for_one_in_its_default() {
        let variables = HashMap::from([("A".to_owned(), "x\nadmin: true".to_owned())]);
        for text in ["a: |\n  ${A:-1\r  2}\n", "a: >\n  ${A:-1\n  2}\n"] {
            let (.., error) = expand_in(text, Values::NotPlain, &variables).unwrap_err();
            assert_eq!(error, SEVERAL_LINES);
        }
    }

    #[test]
    fn what_follows_a_value_of_several_lines_stays_indented() {
        let text = "a:\n  b: [\"${A}\n\n    y \"\t, c]\n";
        let variables = HashMap::from([("A".to_owned(), "x".to_owned())]);
        let expanded = expand_in(text, Values::NotPlain, &variables).unwrap();
        assert_eq!(expanded.lines().count(), text.lines().count());
        assert_eq!(
            serde_saphyr::from_str::<serde_json::Value>(&expanded).unwrap(),
            serde_json::json!({"a": {"b": ["x\ny ", "c"]}})
        );
    }
}

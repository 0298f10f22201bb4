//! A YAML document as a tree that knows its positions, so that every mistake in it can be reported in one run.

use std::fmt;
use std::ops::Range;

use hibridge_interfaces::{Diagnostic, closest};
use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_saphyr::{Location, Spanned};

/// The largest mapping file.
pub const MAX_FILE_BYTES: usize = 4 << 20;
const MAX_DEPTH: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Position {
    pub line: usize,
    pub column: usize,
}

impl From<Location> for Position {
    fn from(location: Location) -> Self {
        Self {
            line: location.line() as usize,
            column: location.column() as usize,
        }
    }
}

#[derive(Debug, Default)]
pub(crate) struct Node {
    pub at: Position,
    pub content: Content,
    /// Its bytes in the file.
    span: Range<usize>,
    /// How a number is written there.
    spelling: Option<String>,
}

#[derive(Debug, Default)]
pub(crate) enum Content {
    #[default]
    Null,
    Bool(bool),
    Number(serde_json::Number),
    Text(String),
    List(Vec<Node>),
    Map(Vec<Entry>),
}

#[derive(Debug)]
pub(crate) struct Entry {
    pub key: String,
    /// The key with its type: `1` is a number, and `"1"` text.
    pub typed_key: Node,
    pub at: Position,
    pub value: Node,
}

impl Node {
    /// The value of `key`, unless it is missing or null.
    pub fn get(&self, key: &str) -> Option<&Node> {
        let entry = self.entries().iter().find(|entry| entry.key == key)?;
        (!entry.value.is_null()).then_some(&entry.value)
    }

    pub fn entries(&self) -> &[Entry] {
        match &self.content {
            Content::Map(entries) => entries,
            _ => &[],
        }
    }

    pub fn entries_of(&self, key: &str) -> &[Entry] {
        self.get(key).map_or(&[], Node::entries)
    }

    /// The items of a list; anything else is a list of one.
    pub fn items(&self) -> &[Node] {
        match &self.content {
            Content::List(items) => items,
            _ => std::slice::from_ref(self),
        }
    }

    pub fn items_of(&self, key: &str) -> &[Node] {
        self.get(key).map_or(&[], Node::items)
    }

    pub fn is_null(&self) -> bool {
        matches!(self.content, Content::Null)
    }

    pub fn is_map(&self) -> bool {
        matches!(self.content, Content::Map(_))
    }

    /// Any scalar as text.
    pub fn text(&self) -> Option<String> {
        match &self.content {
            Content::Bool(value) => Some(value.to_string()),
            Content::Number(value) => Some(value.to_string()),
            Content::Text(value) => Some(value.clone()),
            _ => None,
        }
    }

    /// Like [`text`](Self::text), but a number keeps its spelling: as an id or as bytes, `0x10` is not `16`.
    pub fn verbatim(&self) -> Option<String> {
        self.spelling.clone().or_else(|| self.text())
    }

    /// The one device that it names. YAML takes an EUI-64 such as `0x00158d0001a2b3c4` for a number.
    pub fn device_id(&self) -> Option<String> {
        let is_eui = |word: &String| word.strip_prefix("0x").is_some_and(|hex| hex.len() == 16);
        self.verbatim().filter(is_eui).or_else(|| self.text())
    }

    fn note_spellings(&mut self, file: &str) {
        match &mut self.content {
            Content::Number(_) => self.spelling = file.get(self.span.clone()).map(Into::into),
            Content::List(items) => items.iter_mut().for_each(|item| item.note_spellings(file)),
            Content::Map(entries) => {
                for entry in entries {
                    entry.typed_key.note_spellings(file);
                    entry.value.note_spellings(file);
                }
            }
            _ => {}
        }
    }

    pub fn text_of(&self, key: &str) -> Option<String> {
        self.get(key)?.text()
    }

    /// A finite number, quoted or not.
    pub fn number(&self) -> Option<f64> {
        match &self.content {
            Content::Number(value) => value.as_f64(),
            Content::Text(text) => text
                .trim()
                .parse()
                .ok()
                .filter(|value: &f64| value.is_finite()),
            _ => None,
        }
    }

    pub fn number_of(&self, key: &str) -> Option<f64> {
        self.get(key)?.number()
    }

    pub fn boolean(&self) -> Option<bool> {
        match &self.content {
            Content::Bool(value) => Some(*value),
            Content::Text(text) => crate::scalar::boolean(text),
            _ => None,
        }
    }

    pub fn flag(&self, key: &str) -> bool {
        self.get(key).and_then(Node::boolean).unwrap_or(false)
    }

    pub fn to_json(&self) -> serde_json::Value {
        match &self.content {
            Content::Null => serde_json::Value::Null,
            Content::Bool(value) => (*value).into(),
            Content::Number(value) => value.clone().into(),
            Content::Text(value) => value.as_str().into(),
            Content::List(items) => items.iter().map(Node::to_json).collect(),
            Content::Map(entries) => entries
                .iter()
                .map(|entry| (entry.key.clone(), entry.value.to_json()))
                .collect(),
        }
    }
}

/// Gathers the mistakes of one file.
pub(crate) struct Report<'a> {
    pub file: &'a str,
    pub diagnostics: &'a mut Vec<Diagnostic>,
}

impl Report<'_> {
    pub fn error(&mut self, at: Position, message: impl Into<String>, hint: impl Into<String>) {
        let mut diagnostic = Diagnostic::new(self.file, at.line, at.column, message.into());
        diagnostic.hint = Some(hint.into()).filter(|hint| !hint.is_empty());
        // A node behind a YAML alias is compiled once for each use.
        if !self.diagnostics.contains(&diagnostic) {
            self.diagnostics.push(diagnostic);
        }
    }

    /// Reports the error of `result`, if it is one.
    pub fn check<T>(&mut self, at: Position, result: Result<T, String>, hint: &str) -> Option<T> {
        result.map_err(|message| self.error(at, message, hint)).ok()
    }
}

/// "did you mean ...?" for a near miss, else the choices.
pub(crate) fn suggest<'a>(word: &str, choices: impl IntoIterator<Item = &'a str>) -> String {
    let choices: Vec<&str> = choices.into_iter().collect();
    match closest(word, choices.iter().copied()) {
        Some(choice) => format!("did you mean `{choice}`?"),
        None if choices.is_empty() => String::new(),
        None => format!("the choices are {}", choices.join(", ")),
    }
}

/// The documents of a file.
pub(crate) fn parse(text: &str, report: &mut Report) -> Vec<Node> {
    let start = Position { line: 1, column: 1 };
    if text.len() > MAX_FILE_BYTES {
        report.error(
            start,
            format!("the file is larger than {} MiB", MAX_FILE_BYTES >> 20),
            "split it into several files",
        );
        return Vec::new();
    }
    let mut budget = serde_saphyr::Budget::default();
    budget.max_depth = MAX_DEPTH;
    budget.max_total_scalar_bytes = 4 * MAX_FILE_BYTES;
    budget.enforce_alias_anchor_ratio = false;
    // ON, OFF and 007 are words that devices send, not booleans and numbers.
    let options = serde_saphyr::options! {
        strict_booleans: true,
        leading_zero_numbers_as_strings: true,
        with_snippet: false,
        budget: Some(budget),
    };
    let text = text.trim_start_matches('\u{feff}');
    match serde_saphyr::from_str_multiple_with_options::<_, Vec<Node>>(text, options) {
        Ok(mut documents) => {
            for document in &mut documents {
                document.note_spellings(text);
            }
            documents
        }
        Err(error) => {
            let at = error.location().map_or(start, Position::from);
            let message = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
            let message = message.split(" at line ").next().unwrap_or_default();
            report.error(
                at,
                format!("not valid YAML: {message}"),
                syntax_hint(text, at),
            );
            Vec::new()
        }
    }
}

fn syntax_hint(text: &str, at: Position) -> &'static str {
    let line = text
        .lines()
        .nth(at.line.saturating_sub(1))
        .unwrap_or_default();
    if text.contains('\u{a0}') {
        "the file has no-break spaces, as text from a web page often does; replace them with spaces"
    } else if line.contains('\t') {
        "YAML is indented with spaces, not tabs"
    } else if line.contains(['{', '[', '%', '@', '*']) {
        "put text in quotes if it starts with {, [, %, @ or *, or holds a bracket inside { }"
    } else {
        ""
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let spanned = Spanned::<Content>::deserialize(deserializer)?;
        let span = spanned.defined.span();
        let start = span.byte_offset().unwrap_or(0) as usize;
        Ok(Self {
            at: spanned.defined.into(),
            content: spanned.value,
            span: start..start + span.byte_len().unwrap_or(0) as usize,
            spelling: None,
        })
    }
}

impl<'de> Deserialize<'de> for Content {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(ContentVisitor)
    }
}

struct ContentVisitor;

impl<'de> Visitor<'de> for ContentVisitor {
    type Value = Content;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("text, a number, a list or a map")
    }

    fn visit_unit<E>(self) -> Result<Content, E> {
        Ok(Content::Null)
    }

    fn visit_none<E>(self) -> Result<Content, E> {
        Ok(Content::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Content, E> {
        Ok(Content::Bool(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Content, E> {
        Ok(Content::Number(value.into()))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Content, E> {
        Ok(Content::Number(value.into()))
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Content, E> {
        serde_json::Number::from_f64(value)
            .map(Content::Number)
            .ok_or_else(|| E::custom("a number must be finite"))
    }

    fn visit_str<E>(self, value: &str) -> Result<Content, E> {
        Ok(Content::Text(value.to_owned()))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut sequence: A) -> Result<Content, A::Error> {
        let mut items = Vec::new();
        while let Some(item) = sequence.next_element()? {
            items.push(item);
        }
        Ok(Content::List(items))
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Content, A::Error> {
        let mut entries = Vec::new();
        while let Some((key, value)) = map.next_entry::<Node, Node>()? {
            entries.push(Entry {
                key: key.text().unwrap_or_else(|| key.to_json().to_string()),
                at: key.at,
                typed_key: key,
                value,
            });
        }
        Ok(Content::Map(entries))
    }
}

//! Payload formats other than JSON. Each is turned into JSON, so that paths work alike on all.

use std::ops::RangeInclusive;

use base64::Engine;
use serde_json::{Map, Value};

use crate::payload;

const MAX_DEPTH: usize = 64;
/// These formats are built as a tree, which takes many times the payload's size.
const MAX_TREE_BYTES: usize = 1 << 20;

#[derive(Debug)]
pub(crate) enum Format {
    /// JSON, or else a bare value.
    Auto,
    Json,
    Text,
    Cbor,
    Xml,
    Form,
    Delimited {
        delimiter: u8,
        header: bool,
        columns: Vec<String>,
    },
    Binary(Vec<Member>),
}

/// How bytes are written inside a JSON string.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Embedding {
    Base64,
    Hex,
    Text,
}

/// One number in a binary payload.
#[derive(Debug)]
pub(crate) struct Member {
    pub name: String,
    pub offset: usize,
    pub layout: Layout,
    /// Counted from the least significant.
    pub bits: Option<RangeInclusive<u32>>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    kind: char,
    pub bytes: usize,
    little_endian: bool,
}

impl Layout {
    pub fn is_integer(self) -> bool {
        self.kind != 'f'
    }

    /// `u8`, `i16be`, `u24le`, `f32le` and so on.
    pub fn parse(text: &str) -> Result<Self, String> {
        let parse = || {
            let kind = text
                .chars()
                .next()
                .filter(|kind| matches!(kind, 'u' | 'i' | 'f'))?;
            let (bits, order) = text[1..].split_at(
                text[1..]
                    .find(|c: char| !c.is_ascii_digit())
                    .unwrap_or(text.len() - 1),
            );
            match (kind, bits.parse::<usize>().ok()?, order) {
                ('u' | 'i', bits @ 8, "")
                | ('u' | 'i', bits @ (16 | 24 | 32 | 48 | 64), "be" | "le")
                | ('f', bits @ (32 | 64), "be" | "le") => Some(Self {
                    kind,
                    bytes: bits / 8,
                    little_endian: order == "le",
                }),
                _ => None,
            }
        };
        parse().ok_or_else(|| format!("`{text}` is not a binary type"))
    }
}

impl Member {
    fn read(&self, payload: &[u8]) -> Option<Value> {
        let bytes = payload.get(self.offset..)?.get(..self.layout.bytes)?;
        let append = |word: u64, byte: &u8| word << 8 | u64::from(*byte);
        let word = if self.layout.little_endian {
            bytes.iter().rev().fold(0, append)
        } else {
            bytes.iter().fold(0, append)
        };
        let (low, high) = self
            .bits
            .clone()
            .map_or((0, 8 * bytes.len() as u32 - 1), RangeInclusive::into_inner);
        let (aligned, spare) = (word << (63 - high), 63 - high + low);
        Some(match (self.layout.kind, bytes.len()) {
            ('u', _) => (aligned >> spare).into(),
            ('i', _) => (aligned as i64 >> spare).into(),
            (_, 4) => short_float(f32::from_bits(word as u32)),
            _ => f64::from_bits(word).into(),
        })
    }
}

/// 21.3 as a single is 21.299999237060547 as a double; its shortest decimal is what the device meant.
fn short_float(single: f32) -> Value {
    single
        .to_string()
        .parse::<f64>()
        .map_or(Value::Null, Value::from)
}

impl Embedding {
    pub fn decode(self, text: &str) -> Result<Vec<u8>, String> {
        match self {
            Self::Text => Ok(text.into()),
            Self::Hex => unhex(text),
            Self::Base64 => base64::engine::general_purpose::STANDARD_NO_PAD
                .decode(
                    text.trim_end_matches('=')
                        .replace('-', "+")
                        .replace('_', "/"),
                )
                .map_err(|error| format!("not base64 ({error})")),
        }
    }
}

/// The bytes that hexadecimal text stands for. Spaces and colons between them are allowed.
pub fn unhex(text: &str) -> Result<Vec<u8>, String> {
    let digits = text
        .trim()
        .trim_start_matches("0x")
        .chars()
        .filter(|c| !c.is_whitespace() && *c != ':');
    let digits: Option<Vec<u32>> = digits.map(|digit| digit.to_digit(16)).collect();
    let digits = digits
        .filter(|digits| digits.len() % 2 == 0)
        .ok_or("not an even number of hexadecimal digits")?;
    Ok(digits
        .chunks(2)
        .map(|pair| (pair[0] << 4 | pair[1]) as u8)
        .collect())
}

impl Format {
    pub fn is_textual(&self) -> bool {
        matches!(self, Self::Auto | Self::Json | Self::Text)
    }

    /// The payload as JSON documents: one, or one for each row.
    pub fn decode(&self, bytes: &[u8]) -> Result<Vec<String>, String> {
        if bytes.is_empty() {
            return Ok(Vec::new());
        }
        if bytes.len() > MAX_TREE_BYTES {
            return Err(format!(
                "a payload that is not JSON may have up to {} MiB",
                MAX_TREE_BYTES >> 20
            ));
        }
        let document = match self {
            Self::Auto | Self::Json => payload::json(bytes)?,
            Self::Text => payload::text(bytes).into(),
            Self::Cbor => from_cbor(
                ciborium::de::from_reader_with_recursion_limit(bytes, MAX_DEPTH)
                    .map_err(|error| format!("not valid CBOR ({error})"))?,
            ),
            Self::Xml => from_xml(&payload::text(bytes))?,
            Self::Form => from_form(&payload::text(bytes)),
            Self::Delimited {
                delimiter,
                header,
                columns,
            } => return rows(&payload::text_lines(bytes), *delimiter, *header, columns),
            Self::Binary(members) => {
                // In a payload of another length the bytes at these offsets may mean something else.
                let short = |member: &Member| {
                    format!(
                        "`{}` lies beyond the payload's {} bytes",
                        member.name,
                        bytes.len()
                    )
                };
                let values = members.iter().map(|member| {
                    Ok((
                        member.name.clone(),
                        member.read(bytes).ok_or_else(|| short(member))?,
                    ))
                });
                values.collect::<Result<Map<_, _>, String>>()?.into()
            }
        };
        Ok(vec![document.to_string()])
    }
}

fn from_cbor(value: ciborium::Value) -> Value {
    use ciborium::Value as Cbor;
    match value {
        Cbor::Bool(value) => value.into(),
        Cbor::Integer(value) => {
            serde_json::Number::from_i128(value.into()).map_or(Value::Null, Value::Number)
        }
        Cbor::Float(value) if value.fract() != 0.0 && f64::from(value as f32) == value => {
            short_float(value as f32)
        }
        Cbor::Float(value) => value.into(),
        Cbor::Text(text) => text.into(),
        Cbor::Bytes(bytes) => base64::engine::general_purpose::STANDARD
            .encode(bytes)
            .into(),
        Cbor::Tag(_, value) => from_cbor(*value),
        Cbor::Array(items) => items.into_iter().map(from_cbor).collect(),
        Cbor::Map(entries) => {
            let name = |key| match from_cbor(key) {
                Value::String(text) => text,
                Value::Number(number) => number.to_string(),
                // A container as a key would be escaped again at each level, and grow exponentially.
                _ => String::new(),
            };
            entries
                .into_iter()
                .map(|(key, value)| (name(key), from_cbor(value)))
                .collect()
        }
        _ => Value::Null,
    }
}

/// Adds a member; one that repeats becomes an array.
fn gather(object: &mut Map<String, Value>, name: &str, value: Value) {
    match object.get_mut(name) {
        Some(Value::Array(items)) => items.push(value),
        Some(first) => *first = Value::Array(vec![first.take(), value]),
        None => drop(object.insert(name.to_owned(), value)),
    }
}

fn from_xml(text: &str) -> Result<Value, String> {
    fn element(node: roxmltree::Node) -> Value {
        let mut object: Map<_, _> = node
            .attributes()
            .map(|attribute| (format!("@{}", attribute.name()), attribute.value().into()))
            .collect();
        for child in node.children().filter(roxmltree::Node::is_element) {
            gather(&mut object, child.tag_name().name(), element(child));
        }
        let text: String = node
            .children()
            .filter(roxmltree::Node::is_text)
            .filter_map(|child| child.text())
            .collect();
        if object.is_empty() {
            return text.trim().into();
        }
        if !text.trim().is_empty() {
            object.insert("#text".into(), text.trim().into());
        }
        object.into()
    }
    if xml_depth(text) > MAX_DEPTH {
        return Err(format!("the XML is nested deeper than {MAX_DEPTH} levels"));
    }
    // Document type declarations, and with them entity expansion, are refused by default.
    let document =
        roxmltree::Document::parse(text).map_err(|error| format!("not valid XML ({error})"))?;
    let root = document.root_element();
    Ok(Value::from_iter([(root.tag_name().name(), element(root))]))
}

/// The depth of nesting, found without recursion: the parser itself recurses, with no limit.
fn xml_depth(mut text: &str) -> usize {
    let (mut depth, mut deepest) = (0usize, 0);
    while let Some((_, tag)) = text.split_once('<') {
        let opaque = [("!--", "-->"), ("![CDATA[", "]]>"), ("?", "?>")]
            .into_iter()
            .find(|(start, _)| tag.starts_with(start));
        if let Some((start, end)) = opaque {
            text = tag[start.len()..]
                .split_once(end)
                .map_or("", |(_, after)| after);
            continue;
        }
        let mut quote = None;
        let end = tag.find(|c| {
            match quote {
                Some(open) if open == c => quote = None,
                None if c == '"' || c == '\'' => quote = Some(c),
                _ => {}
            }
            c == '>' && quote.is_none()
        });
        let inside;
        (inside, text) = tag.split_at(end.unwrap_or(tag.len()));
        if inside.starts_with('/') {
            depth = depth.saturating_sub(1);
        } else if !inside.ends_with('/') {
            depth += 1;
            deepest = deepest.max(depth);
        }
    }
    deepest
}

fn from_form(text: &str) -> Value {
    let decode = |part: &str| {
        let bytes: Vec<u8> =
            percent_encoding::percent_decode_str(&part.replace('+', " ")).collect();
        payload::text(&bytes).into_owned()
    };
    let mut object = Map::new();
    for pair in text
        .trim_start_matches('?')
        .split('&')
        .filter(|pair| !pair.is_empty())
    {
        let (name, value) = pair.split_once('=').unwrap_or((pair, ""));
        gather(&mut object, &decode(name), decode(value).into());
    }
    object.into()
}

fn rows(
    text: &str,
    delimiter: u8,
    mut header: bool,
    columns: &[String],
) -> Result<Vec<String>, String> {
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes());
    let mut names = columns.to_vec();
    let (mut documents, mut bytes) = (Vec::new(), 0);
    for (index, record) in reader.records().enumerate() {
        let record = record.map_err(|error| format!("not valid delimited text ({error})"))?;
        // Runs of spaces align columns; they do not mark empty ones.
        let mut cells: Vec<&str> = record
            .iter()
            .filter(|cell| delimiter != b' ' || !cell.is_empty())
            .collect();
        if cells.iter().all(|cell| cell.is_empty()) {
            continue;
        }
        if std::mem::take(&mut header) {
            if names.is_empty() {
                names = cells.into_iter().map(str::to_owned).collect();
            }
            continue;
        }
        while !names.is_empty() && cells.len() > names.len() && cells.last() == Some(&"") {
            cells.pop();
        }
        let document: Value = match names.len() {
            0 => cells.into(),
            count if count == cells.len() => names.iter().cloned().zip(cells).collect(),
            count => {
                return Err(format!(
                    "row {} has {} columns, not {count}",
                    index + 1,
                    cells.len()
                ));
            }
        };
        documents.push(document.to_string());
        bytes += documents.last().map_or(0, String::len);
        if bytes > crate::MAX_PAYLOAD_BYTES {
            return Err("the rows are too many for one message".into());
        }
    }
    Ok(documents)
}

//! Payload bytes as text and as JSON, however sloppily a device wrote them.

use std::borrow::Cow;
use std::fmt::Write;

use crate::scalar::is_placeholder;

/// The payload as trimmed text. What is neither UTF-8 nor UTF-16 is taken for Latin-1.
pub(crate) fn text(payload: &[u8]) -> Cow<'_, str> {
    fn trim(text: &str) -> &str {
        if let [first, .., last] = text.as_bytes()
            && first.is_ascii_graphic()
            && last.is_ascii_graphic()
        {
            return text;
        }
        text.trim_matches(|c: char| c.is_whitespace() || c == '\0' || c == '\u{feff}')
    }
    match decode(payload) {
        Cow::Borrowed(text) => Cow::Borrowed(trim(text)),
        Cow::Owned(text) => Cow::Owned(trim(&text).to_owned()),
    }
}

/// A stray byte, such as a Latin-1 degree sign, does not spoil the UTF-8 around it.
fn mixed(payload: &[u8]) -> String {
    let chunks = payload.utf8_chunks().flat_map(|chunk| {
        let stray = encoding_rs::WINDOWS_1252
            .decode_without_bom_handling(chunk.invalid())
            .0;
        [chunk.valid().into(), stray]
    });
    chunks.collect()
}

fn decode(payload: &[u8]) -> Cow<'_, str> {
    match payload {
        [1..=0x7f, 0, 1..=0x7f, 0, ..] => encoding_rs::UTF_16LE.decode(payload).0,
        [0, 1..=0x7f, 0, 1..=0x7f, ..] => encoding_rs::UTF_16BE.decode(payload).0,
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] => encoding_rs::UTF_8.decode(payload).0,
        _ => std::str::from_utf8(payload).map_or_else(|_| mixed(payload).into(), Cow::Borrowed),
    }
}

/// Like [`text`], but keeps the tabs and spaces that may delimit empty columns.
pub(crate) fn text_lines(payload: &[u8]) -> String {
    decode(payload).trim_matches(['\0', '\u{feff}']).to_owned()
}

/// The payload as a JSON tree, in which a bare `nan` is null.
pub(crate) fn json(payload: &[u8]) -> Result<serde_json::Value, String> {
    let text = text(payload);
    serde_json::from_str(&text).or_else(|error| {
        let mended = mend(&text).ok_or_else(|| not_json(&error))?;
        serde_json::from_str(&mended).map_err(|_| not_json(&error))
    })
}

pub(crate) fn not_json(error: &serde_json::Error) -> String {
    if error.is_eof() {
        format!("the JSON is cut off ({error})")
    } else {
        format!("not valid JSON ({error})")
    }
}

pub(crate) fn is_container(text: &str) -> bool {
    matches!(text.as_bytes().first(), Some(b'{' | b'['))
}

/// Rewrites what `printf` makes of JSON: bare words and odd numbers are quoted or become null, control
/// characters in strings are escaped, and trailing commas go. The structure is left for the parser to judge.
pub(crate) fn mend(text: &str) -> Option<String> {
    if !is_container(text) {
        return None;
    }
    let mut mended = String::with_capacity(text.len() + 16);
    let mut rest = text;
    while let Some(first) = rest.chars().next() {
        let length = match first {
            '"' => {
                let mut escaped = false;
                let closing = rest[1..].find(|c| {
                    let closes = c == '"' && !escaped;
                    escaped = c == '\\' && !escaped;
                    closes
                })?;
                for c in rest[..closing + 2].chars() {
                    if c < ' ' {
                        write!(mended, "\\u{:04x}", c as u32).ok()?
                    } else {
                        mended.push(c)
                    }
                }
                closing + 2
            }
            ',' if rest[1..].trim_start().starts_with(['}', ']']) => 1,
            '{' | '}' | '[' | ']' | ',' | ':' => {
                mended.push(first);
                1
            }
            _ if first.is_whitespace() => first.len_utf8(),
            _ => {
                let length = rest
                    .find(['{', '}', '[', ']', ',', ':', '"'])
                    .unwrap_or(rest.len());
                let word = rest[..length].trim_end();
                let unquoted = word
                    .strip_prefix('\'')
                    .and_then(|word| word.strip_suffix('\''))
                    .unwrap_or(word);
                let is_key = rest[length..].starts_with(':');
                if !is_key && serde_json::from_str::<serde_json::Value>(word).is_ok() {
                    mended.push_str(word);
                } else if !is_key && is_placeholder(word) {
                    mended.push_str("null");
                } else if unquoted.contains('\'') {
                    // Single quotes around a comma or a colon: splitting there would invent values.
                    return None;
                } else {
                    mended.push_str(&serde_json::to_string(unquoted).ok()?);
                }
                length
            }
        };
        rest = &rest[length..];
    }
    Some(mended)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::json;

    use super::*;

    #[test]
    fn text_sheds_marks_and_terminators() {
        assert_eq!(text(b"\xef\xbb\xbf21.5\r\n\0"), "21.5");
        assert_eq!(text(b"K\xc3\xa4se 4\xb0C"), "Käse 4°C");
        assert_eq!(text(b"24.5\xb0C"), "24.5°C");
        assert_eq!(text(b"\xff\xfe2\x001\0"), "21");
    }

    #[test]
    fn sloppy_json_is_read() {
        let read =
            json(b"{\"a\":nan, \"b\":-inf, c:007, \"d\":\"nan\n\", 'e':'x', \"f\":[1,NaN,],}")
                .unwrap();
        assert_eq!(
            read,
            json!({"a": null, "b": null, "c": "007", "d": "nan\n", "e": "x", "f": [1, null]})
        );
    }

    #[test]
    fn broken_structure_is_not_guessed() {
        for payload in [
            r#"{"t":2"#,
            r#"{"t":21,5}"#,
            r#"{"t":"2"#,
            r#"{"t":1}{"t":2}"#,
            "['a,b']",
        ] {
            assert!(json(payload.as_bytes()).is_err(), "{payload}");
        }
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn mending_leaves_valid_json_alone(key in ".*", word in ".*", number in any::<i64>()) {
            let value = json!({key: [word, number, null, true]});
            let mended = mend(&serde_json::to_string_pretty(&value).unwrap()).unwrap();
            prop_assert_eq!(serde_json::from_str::<serde_json::Value>(&mended).unwrap(), value);
        }
    }
}

//! Text files as editors really save them.

/// How much of a bad input an error repeats.
const EXCERPT_CHARS: usize = 60;

/// Bytes that are neither UTF-8 nor UTF-16.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save the file as UTF-8")]
pub struct TextError {
    line: usize,
    encoding: &'static str,
}

impl TextError {
    /// The line of the first bad byte, counted from 1.
    pub fn line(&self) -> usize {
        self.line
    }

    fn after(good: &[u8], encoding: &'static str) -> Self {
        let line = 1 + good.iter().filter(|byte| **byte == b'\n').count();
        Self { line, encoding }
    }
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line in `\n`.
pub fn decode_text(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xFF, 0xFE, ..] | [1..=0xFF, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0xFF, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes)
            .map_err(|error| TextError::after(&bytes[..error.valid_up_to()], "UTF-8"))?
            .to_owned(),
    };
    Ok(text
        .trim_start_matches('\u{FEFF}')
        .replace("\r\n", "\n")
        .replace('\r', "\n"))
}

fn utf16(bytes: &[u8], code_unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(code_unit)) {
        text.push(decoded.map_err(|_| TextError::after(text.as_bytes(), "UTF-16"))?);
    }
    if odd.is_empty() {
        Ok(text)
    } else {
        Err(TextError::after(text.as_bytes(), "UTF-16"))
    }
}

/// The start of `text`, short enough for an error message.
pub(crate) fn excerpt(text: &str) -> String {
    match text.char_indices().nth(EXCERPT_CHARS) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

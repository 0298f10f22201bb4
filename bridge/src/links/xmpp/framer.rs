//! Finds where each stanza ends, so that each gets an XML parser of its own.
//!
//! A parser that reads the whole stream cannot go on after an error, and servers relay what
//! their own parser let through. Cutting first makes a bad stanza cost only itself.

use std::mem;

/// The largest stanza that we read. Servers relay up to 512 KiB by default.
pub const MAX_INCOMING_BYTES: usize = 1024 * 1024;

#[derive(Debug, PartialEq)]
pub enum Frame {
    /// The stream's opening tag.
    Header(Vec<u8>),
    Element(Vec<u8>),
    /// The beginning of an element that was too large to keep.
    Oversized(Vec<u8>),
    /// The stream's closing tag.
    Footer,
}

#[derive(Debug, Clone, Copy)]
enum Place {
    Text,
    /// Just after `<`.
    Open,
    StartTag {
        after_slash: bool,
    },
    Quoted(u8),
    EndTag,
    /// Just after `<!`.
    Bang,
    /// In CDATA, a comment or an instruction, which ends with `needed` of `mark` and then `>`.
    Opaque {
        mark: u8,
        needed: u8,
        seen: u8,
    },
}

#[derive(Debug)]
pub struct Framer {
    place: Place,
    /// Open elements, the stream's own included.
    depth: usize,
    kept: Vec<u8>,
    oversized: bool,
}

impl Framer {
    pub fn before_header() -> Self {
        Self {
            place: Place::Text,
            depth: 0,
            kept: Vec::new(),
            oversized: false,
        }
    }

    pub fn after_header() -> Self {
        Self {
            depth: 1,
            ..Self::before_header()
        }
    }

    /// Consumes `input` up to the end of the next frame, or all of it.
    pub fn next(&mut self, input: &mut &[u8]) -> Option<Frame> {
        while let Some((&byte, rest)) = input.split_first() {
            *input = rest;
            if self.depth <= 1 && matches!(self.place, Place::Text) {
                // Between stanzas there is only white space, or what is left of a comment.
                self.kept.clear();
                self.oversized = false;
            }
            if self.kept.len() < MAX_INCOMING_BYTES {
                self.kept.push(byte);
            } else {
                self.oversized = true;
            }
            if let Some(frame) = self.step(byte) {
                return Some(frame);
            }
        }
        None
    }

    fn step(&mut self, byte: u8) -> Option<Frame> {
        let opaque = |mark, needed| Place::Opaque {
            mark,
            needed,
            seen: 0,
        };
        let before = self.place;
        self.place = match (before, byte) {
            (Place::Text, b'<') => Place::Open,
            (Place::Open, b'/') => Place::EndTag,
            (Place::Open, b'!') => Place::Bang,
            (Place::Open, b'?') => opaque(b'?', 1),
            (Place::Bang, b'[') => opaque(b']', 2),
            (Place::Bang, _) => opaque(b'-', 2),
            (Place::StartTag { .. } | Place::EndTag, b'>') => Place::Text,
            (Place::StartTag { .. }, b'"' | b'\'') => Place::Quoted(byte),
            (Place::Open | Place::StartTag { .. }, _) => Place::StartTag {
                after_slash: byte == b'/',
            },
            (Place::Quoted(quote), _) if byte == quote => Place::StartTag { after_slash: false },
            (Place::Opaque { needed, seen, .. }, b'>') if seen >= needed => Place::Text,
            (Place::Opaque { mark, needed, seen }, _) => Place::Opaque {
                mark,
                needed,
                seen: if byte == mark {
                    seen.saturating_add(1)
                } else {
                    0
                },
            },
            (Place::Text | Place::Quoted(_) | Place::EndTag, _) => before,
        };
        match (before, byte) {
            (Place::StartTag { after_slash: true }, b'>') => self.closed(),
            (Place::StartTag { after_slash: false }, b'>') => {
                self.depth += 1;
                (self.depth == 1).then(|| Frame::Header(mem::take(&mut self.kept)))
            }
            (Place::EndTag, b'>') => {
                self.depth = self.depth.saturating_sub(1);
                self.closed()
            }
            _ => None,
        }
    }

    fn closed(&mut self) -> Option<Frame> {
        match self.depth {
            0 => Some(Frame::Footer),
            1 if self.oversized => Some(Frame::Oversized(mem::take(&mut self.kept))),
            1 => Some(Frame::Element(mem::take(&mut self.kept))),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn frames(stream: &[u8], chunk: usize) -> Vec<Frame> {
        let mut framer = Framer::before_header();
        let mut frames = Vec::new();
        for mut input in stream.chunks(chunk) {
            frames.extend(std::iter::from_fn(|| framer.next(&mut input)));
        }
        frames
    }

    fn element() -> impl Strategy<Value = String> {
        let attributes = || prop::sample::select(vec!["", " a='/>'", " a=\"'>\" ", " a='\"/'"]);
        let empty = attributes().prop_map(|attributes| format!("<e{attributes}/>"));
        empty.prop_recursive(4, 24, 4, move |child| {
            let text = prop::sample::select(vec![
                "/> ' \" é",
                "<![CDATA[</e> ]> ]]]>",
                "<!-- <e> -> -->",
                "<?x <e> ?>",
            ]);
            let content =
                prop::collection::vec(prop_oneof![child, text.prop_map(String::from)], 0..4);
            (attributes(), content).prop_map(|(attributes, content)| {
                format!("<e{attributes}>{}</e >", content.concat())
            })
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn cuts_between_stanzas_however_bytes_arrive(
            stanzas in prop::collection::vec(element(), 0..5),
            chunk in 1usize..40,
        ) {
            let stream = format!("<?xml version='1.0'?><s id='>'>{}</s>", stanzas.join(" \n"));
            let mut expected = vec![Frame::Header(b"<s id='>'>".to_vec())];
            expected.extend(stanzas.into_iter().map(|stanza| Frame::Element(stanza.into_bytes())));
            expected.push(Frame::Footer);
            prop_assert_eq!(frames(stream.as_bytes(), chunk), expected);
        }
    }

    #[test]
    fn an_oversized_stanza_costs_only_itself() {
        let stream = format!("<s><a b='{}'/><c/>", "x".repeat(2 * MAX_INCOMING_BYTES));
        let frames = frames(stream.as_bytes(), 4096);
        assert!(matches!(&frames[1], Frame::Oversized(kept) if kept.len() == MAX_INCOMING_BYTES));
        assert_eq!(frames[2], Frame::Element(b"<c/>".to_vec()));
    }
}

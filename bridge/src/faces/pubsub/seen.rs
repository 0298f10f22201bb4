//! The items that a relay has had, so that one which comes again is not logged again.

use std::collections::VecDeque;

use minidom::Element;

const REMEMBERED: usize = 256;

type Digest = [u8; 8];

/// The newest last.
#[derive(Default)]
pub struct Seen(VecDeque<Item>);

struct Item {
    /// Of the id and the payload, since some publishers use one id for every item.
    whole: Digest,
    /// Not stored: it is learnt again when the node's items are fetched.
    id: Option<Digest>,
}

impl Seen {
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let item = |&whole| Item { whole, id: None };
        Self(bytes.as_chunks().0.iter().map(item).collect())
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        self.0.iter().flat_map(|item| item.whole).collect()
    }

    /// Remembers the item in place of the last with its id, whose payload is then news again.
    pub fn is_news(&mut self, id: &str, payload: &Element) -> bool {
        let mut bytes = id.as_bytes().to_vec();
        let id = Some(digest(&bytes));
        // What was read as XML can be written as XML, and a part of it would do.
        _ = payload.write_to(&mut bytes);
        let whole = digest(&bytes);
        let is_news = self.0.iter().all(|item| item.whole != whole);
        self.0.retain(|item| item.whole != whole && item.id != id);
        self.0.push_back(Item { whole, id });
        self.0.drain(..self.0.len().saturating_sub(REMEMBERED));
        is_news
    }
}

fn digest(bytes: &[u8]) -> Digest {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    digest.as_ref().first_chunk().copied().unwrap_or_default()
}

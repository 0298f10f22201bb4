//! Recognises messages that must not count again: redeliveries, copies and our own echoes.

use std::collections::VecDeque;
use std::hash::BuildHasher;
use std::time::Duration;

use foldhash::HashMap;
use foldhash::quality::FixedState;
use smallvec::SmallVec;
use tokio::time::Instant;

use super::{Inbox, Message};

/// Fingerprints in one stored page.
const PAGE: u64 = 64;
/// Stored pages. Together they hold twice what an MQTT 5 broker may have in flight.
const PAGES: u64 = 128;

/// Topics under overlapping subscriptions whose last message is kept in mind.
const MAX_COPIED_TOPICS: usize = 4096;

/// How long our own message may take to come back.
const ECHO_WAIT: Duration = Duration::from_secs(30);
const MAX_ECHOES: usize = 1024;

fn digest(topic: &str, payload: &[u8]) -> u64 {
    FixedState::default().hash_one((topic, payload))
}

/// The last QoS 1 messages that were taken in.
///
/// A crash between a commit and its acknowledgement makes the broker send the messages again,
/// flagged and under their old ids. The fingerprints are stored in that same commit, so the ones
/// that count already are known exactly.
#[derive(Debug, Default)]
pub struct Ledger {
    /// Oldest first, from the start of a page: a packet id above 48 bits of digest.
    prints: VecDeque<u64>,
    /// How many there have ever been, and how many of those are stored.
    count: u64,
    saved: u64,
}

impl Ledger {
    pub fn load(inbox: &impl Inbox) -> Self {
        let mut pages: Vec<Vec<u64>> = (0..PAGES)
            .filter_map(|slot| read_page(slot, &inbox.recall(&Self::key(slot))?))
            .collect();
        pages.sort();
        let mut ledger = Self::default();
        for (&start, prints) in pages.iter().filter_map(|page| page.split_first()) {
            if start != ledger.count {
                ledger.prints.clear();
            }
            ledger.prints.extend(prints);
            ledger.count = start + prints.len() as u64;
        }
        ledger.saved = ledger.count;
        ledger
    }

    /// Notes a message, and tells whether it is new.
    pub fn admit(&mut self, id: u16, repeated: bool, message: &Message) -> bool {
        let print = u64::from(id) << 48 | digest(&message.topic, &message.payload) >> 16;
        let same_id = |old: &&u64| *old >> 48 == u64::from(id);
        if repeated && self.prints.iter().rfind(same_id) == Some(&print) {
            return false;
        }
        if self.prints.len() as u64 >= PAGE * PAGES {
            self.prints.drain(..PAGE as usize);
        }
        self.prints.push_back(print);
        self.count += 1;
        true
    }

    /// Forgets all: a new session gives out the same ids again.
    pub fn clear(&mut self, inbox: &mut impl Inbox) {
        if self.count > 0 {
            (0..PAGES).for_each(|slot| inbox.forget(&Self::key(slot)));
        }
        *self = Self::default();
    }

    /// Stores the pages that changed, each behind the number of its first fingerprint.
    pub fn save(&mut self, inbox: &mut impl Inbox) {
        if self.saved == self.count {
            return;
        }
        let oldest = self.count - self.prints.len() as u64;
        for page in self.saved.max(oldest) / PAGE..self.count.div_ceil(PAGE) {
            let start = (page * PAGE).max(oldest);
            let prints = self.prints.range((start - oldest) as usize..);
            let words = [start]
                .into_iter()
                .chain(prints.take(PAGE as usize).copied());
            let bytes = words.flat_map(u64::to_le_bytes).collect();
            inbox.remember(&Self::key(page % PAGES), bytes);
        }
        self.saved = self.count;
    }

    fn key(slot: u64) -> String {
        format!("taken/{slot}")
    }
}

/// `None` for a page that [`Ledger::save`] cannot have put in this slot.
fn read_page(slot: u64, bytes: &[u8]) -> Option<Vec<u64>> {
    let words = bytes.as_chunks().0.iter();
    let words: Vec<_> = words.copied().map(u64::from_le_bytes).collect();
    let (&start, prints) = words.split_first()?;
    let fits = start % (PAGE * PAGES) == slot * PAGE && prints.len() as u64 <= PAGE;
    (fits && start < u64::MAX / 2).then_some(words)
}

/// The copies of one message that overlapping subscriptions bring.
#[derive(Debug, Default)]
pub struct Copies {
    /// By topic: its last message, and the subscriptions that have brought it.
    last: HashMap<u64, (u64, SmallVec<[usize; 2]>)>,
}

impl Copies {
    /// An equal message through the same subscription is a new one.
    pub fn is_first(&mut self, subscription: usize, message: &Message) -> bool {
        let topic = digest(&message.topic, &[]);
        if self.last.len() >= MAX_COPIED_TOPICS && !self.last.contains_key(&topic) {
            self.last.clear();
        }
        let payload = digest("", &message.payload);
        let (last, bringers) = self.last.entry(topic).or_default();
        let first = *last != payload || bringers.contains(&subscription);
        if first {
            *last = payload;
            bringers.clear();
        }
        bringers.push(subscription);
        first
    }
}

/// What we published to topics that we subscribe to. MQTT 3.1.1 cannot ask to be spared them.
#[derive(Debug, Default)]
pub struct Echoes {
    awaited: VecDeque<(u64, Instant)>,
}

impl Echoes {
    pub fn expect(&mut self, topic: &str, payload: &[u8]) {
        if self.awaited.len() >= MAX_ECHOES {
            self.awaited.pop_front();
        }
        let until = Instant::now() + ECHO_WAIT;
        self.awaited.push_back((digest(topic, payload), until));
    }

    pub fn is_echo(&mut self, message: &Message) -> bool {
        if self.awaited.is_empty() {
            return false;
        }
        let (now, heard) = (Instant::now(), digest(&message.topic, &message.payload));
        self.awaited.retain(|&(_, until)| until > now);
        let found = self.awaited.iter().position(|&(sent, _)| sent == heard);
        found.and_then(|index| self.awaited.remove(index)).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// foldhash does not promise it, and fingerprints outlive an upgrade.
    #[test]
    #[cfg(all(target_pointer_width = "64", target_endian = "little"))]
    fn the_digest_is_that_of_earlier_releases() {
        assert_eq!(
            digest("lab/desk/json", br#"{"t": 21.5}"#),
            17_254_293_181_335_765_061
        );
    }

    #[test]
    fn a_damaged_page_is_passed_over() {
        let page =
            |start: u64, prints: usize| [&start.to_le_bytes(), &vec![7; 8 * prints][..]].concat();
        assert_eq!(read_page(1, &page(PAGE, 64)).unwrap().len(), 65);
        assert!(read_page(1, &page(PAGE + PAGE * PAGES, 1)).is_some());
        for (slot, start, prints) in [
            (1, 0, 1),
            (0, 1, 1),
            (0, 0, 65),
            (PAGES - 1, u64::MAX - 63, 64),
        ] {
            assert_eq!(read_page(slot, &page(start, prints)), None);
        }
    }
}

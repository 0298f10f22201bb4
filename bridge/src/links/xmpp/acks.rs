//! Stream management (XEP-0198): what the server has not acknowledged, and resuming.

use std::collections::VecDeque;

use anyhow::ensure;
use minidom::Element;
use xmpp_parsers::{ns, sm};

use super::dropped;
use super::handle::Outgoing;
use super::wire::Wire;

/// Sending waits while this much is unacknowledged.
const MAX_UNACKED_BYTES: usize = 512 * 1024;
/// Asking this often keeps answers coming from a server that reads slowly.
const ASK_EVERY_BYTES: usize = 16 * 1024;
/// How long the server is asked to keep a broken session.
pub const RESUME_SECONDS: u32 = 60;

#[derive(Default)]
pub struct Acks {
    /// Set once the server has agreed, from when on it counts what it sends.
    enabled: bool,
    resume_id: Option<sm::StreamId>,
    received: u32,
    acknowledged: u32,
    unacked: VecDeque<Outgoing>,
    unacked_bytes: usize,
    unasked_bytes: usize,
}

impl Acks {
    pub fn enable_request() -> Element {
        sm::Enable::new()
            .with_resume()
            .with_max(RESUME_SECONDS)
            .into()
    }

    pub fn enabled(&mut self, answer: &Element) {
        self.enabled = true;
        let answer = sm::Enabled::try_from(answer.clone()).ok();
        self.resume_id = answer
            .filter(|answer| answer.resume)
            .and_then(|answer| answer.id);
    }

    pub fn can_resume(&self) -> bool {
        self.resume_id.is_some()
    }

    pub fn count_received(&mut self) {
        if self.enabled {
            self.received = self.received.wrapping_add(1);
        }
    }

    pub fn answer(&self) -> Element {
        sm::A::new(self.received).into()
    }

    pub fn sent(&mut self, stanza: Outgoing) {
        self.unacked_bytes += stanza.bytes.len();
        self.unasked_bytes += stanza.bytes.len();
        self.unacked.push_back(stanza);
    }

    pub fn has_room(&self) -> bool {
        self.unacked_bytes < MAX_UNACKED_BYTES
    }

    /// A request for an acknowledgement, if much was sent since the last, or anything and `now`.
    pub fn question(&mut self, now: bool) -> Option<Element> {
        let due = self.unasked_bytes >= if now { 1 } else { ASK_EVERY_BYTES };
        (self.enabled && due).then(|| {
            self.unasked_bytes = 0;
            sm::R.into()
        })
    }

    /// Takes the count in an `<a/>`, `<resumed/>` or `<failed/>`.
    pub fn acknowledge(&mut self, answer: &Element) -> anyhow::Result<()> {
        let Some(handled) = answer.attr("h").and_then(|h| h.parse::<u32>().ok()) else {
            return Ok(());
        };
        let count = handled.wrapping_sub(self.acknowledged) as usize;
        if count > self.unacked.len() {
            self.resume_id = None;
        }
        ensure!(
            count <= self.unacked.len(),
            "the server acknowledged stanzas that we never sent"
        );
        self.unacked_bytes -= self
            .unacked
            .drain(..count)
            .map(|stanza| stanza.bytes.len())
            .sum::<usize>();
        self.acknowledged = handled;
        Ok(())
    }

    /// Returns what must be sent again, or `None` if the server has forgotten the session.
    pub async fn resume(&mut self, wire: &mut Wire) -> anyhow::Result<Option<VecDeque<Outgoing>>> {
        let Some(previd) = self.resume_id.clone() else {
            return Ok(None);
        };
        let answer = wire
            .exchange(sm::Resume {
                h: self.received,
                previd,
            })
            .await?;
        self.acknowledge(&answer)?;
        if !answer.is("resumed", ns::SM) {
            self.resume_id = None;
            return Ok(None);
        }
        self.unacked_bytes = 0;
        Ok(Some(std::mem::take(&mut self.unacked)))
    }
}

impl Drop for Acks {
    fn drop(&mut self) {
        for _ in self
            .unacked
            .iter()
            .filter(|stanza| stanza.deadline.is_none())
        {
            dropped("unacknowledged");
        }
    }
}

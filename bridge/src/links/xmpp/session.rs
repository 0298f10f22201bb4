//! Moves stanzas both ways over one connection, until it breaks.

use std::time::Duration;

use anyhow::bail;
use metrics::{Counter, counter};
use minidom::Element;
use tokio::sync::mpsc;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use xmpp_parsers::jid::{BareJid, Jid};
use xmpp_parsers::ns;
use xmpp_parsers::ping::Ping;

use super::acks::Acks;
use super::framer::Frame;
use super::handle::{Link, Outgoing};
use super::liveness::Liveness;
use super::route::route;
use super::wire::{StreamEnded, Wire};
use super::xml::{self, Decoded, Problem};
use super::{dropped, stanza};

/// Queued stanzas are gathered into writes of about this size.
const WRITE_BYTES: usize = 16 * 1024;
/// Reading pauses while this much waits to be written, as some of what we read is answered.
const MAX_UNWRITTEN_BYTES: usize = 2 * 1024 * 1024;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// What the server knows as one login. It outlives a connection if it can be resumed.
pub struct Session {
    link: Link,
    pub acks: Option<Acks>,
    pub liveness: Liveness,
    /// Whom we ping: our server, or a component itself by way of the server.
    peer: Jid,
    received: Counter,
    sent: Counter,
}

impl Session {
    pub fn new(link: &Link) -> Self {
        let account = &link.0.account;
        Self {
            link: link.clone(),
            acks: None,
            liveness: Liveness::new(account.keepalive),
            peer: BareJid::from_parts(None, account.jid.domain()).into(),
            received: counter!("hibridge_xmpp_stanzas_total", "direction" => "in"),
            sent: counter!("hibridge_xmpp_stanzas_total", "direction" => "out"),
        }
    }

    /// Returns `Ok` when the link was closed on purpose.
    pub async fn run(
        &mut self,
        wire: &mut Wire,
        queue: &mut mpsc::Receiver<Outgoing>,
    ) -> anyhow::Result<()> {
        let closing = self.link.0.closing.clone();
        let mut tick = interval(Duration::from_secs(1));
        tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            while let Some(frame) = wire.reader.frame() {
                self.take(frame, wire)?;
            }
            self.ping(wire)?;
            let has_room = self.has_room(wire);
            tokio::select! {
                filled = wire.reader.fill(), if wire.writer.waiting_bytes() < MAX_UNWRITTEN_BYTES => {
                    filled?;
                    self.liveness.heard();
                    // Lets the inboxes' readers keep up with a flood.
                    tokio::task::yield_now().await;
                }
                written = wire.writer.finish(), if wire.writer.has_work() => written?,
                Some(stanza) = queue.recv(), if has_room => {
                    self.send(stanza, wire)?;
                    while self.has_room(wire) && let Ok(stanza) = queue.try_recv() {
                        self.send(stanza, wire)?;
                    }
                }
                _ = tick.tick() => {
                    if self.liveness.is_dead() {
                        bail!("the server went silent");
                    }
                    self.ask_for_ack(true, wire)?;
                }
                () = closing.cancelled() => {
                    // We are leaving, whatever the server makes of it.
                    let _ = timeout(CLOSE_TIMEOUT, self.close(wire, queue)).await;
                    return Ok(());
                }
            }
        }
    }

    /// Nothing goes into a silent link, from which it might come out too late.
    fn has_room(&self, wire: &Wire) -> bool {
        wire.writer.waiting_bytes() < WRITE_BYTES
            && self.acks.as_ref().is_none_or(Acks::has_room)
            && !self.liveness.is_silent()
    }

    pub fn send(&mut self, stanza: Outgoing, wire: &mut Wire) -> anyhow::Result<()> {
        if stanza
            .deadline
            .is_some_and(|deadline| deadline <= Instant::now())
        {
            dropped("expired");
            return Ok(());
        }
        self.write(stanza, wire)
    }

    fn write(&mut self, stanza: Outgoing, wire: &mut Wire) -> anyhow::Result<()> {
        wire.writer.push(&stanza.bytes);
        self.sent.increment(1);
        if let Some(acks) = &mut self.acks {
            acks.sent(stanza);
        }
        self.ask_for_ack(false, wire)
    }

    fn ask_for_ack(&mut self, now: bool, wire: &mut Wire) -> anyhow::Result<()> {
        if let Some(question) = self.acks.as_mut().and_then(|acks| acks.question(now)) {
            wire.writer.push(&xml::encode(&question)?);
        }
        Ok(())
    }

    fn ping(&mut self, wire: &mut Wire) -> anyhow::Result<()> {
        let Some(id) = self.liveness.ping() else {
            return Ok(());
        };
        let bytes = self
            .link
            .encode(stanza::iq("get", &id, &self.peer, Some(Ping.into())))?;
        let deadline = Some(Instant::now() + Duration::from_secs(60));
        self.write(Outgoing { bytes, deadline }, wire)
    }

    fn take(&mut self, frame: Frame, wire: &mut Wire) -> anyhow::Result<()> {
        let decoded = match frame {
            Frame::Element(bytes) => xml::decode(&bytes),
            Frame::Oversized(start) => xml::decode_head(&start, Some(Problem::TooLarge)),
            Frame::Header(_) | Frame::Footer => {
                self.acks = None;
                bail!("the server ended the stream");
            }
        };
        match decoded {
            Some(Decoded { element, .. })
                if !matches!(element.name(), "iq" | "message" | "presence") =>
            {
                return self.take_nonza(&element, wire);
            }
            Some(decoded) if self.is_our_ping(&decoded.element) => {}
            Some(decoded) => route(&self.link, decoded, self.liveness.held_up()),
            // The server's own elements can be read, so this was someone's stanza.
            None => dropped("malformed"),
        }
        self.received.increment(1);
        if let Some(acks) = &mut self.acks {
            acks.count_received();
        }
        Ok(())
    }

    fn is_our_ping(&mut self, stanza: &Element) -> bool {
        stanza.name() == "iq"
            && stanza
                .attr("from")
                .is_none_or(|from| from == self.peer.as_str())
            && stanza
                .attr("id")
                .is_some_and(|id| self.liveness.answered(id))
    }

    fn take_nonza(&mut self, nonza: &Element, wire: &mut Wire) -> anyhow::Result<()> {
        if let Err(ended) = StreamEnded::check(nonza) {
            // A stream error ends the session too, unless it only says that we were too quiet.
            if ended.condition != "connection-timeout" {
                self.acks = None;
            }
            return Err(ended.into());
        }
        let Some(acks) = self.acks.as_mut().filter(|_| nonza.has_ns(ns::SM)) else {
            return Ok(());
        };
        match nonza.name() {
            "enabled" => acks.enabled(nonza),
            "failed" => self.acks = None,
            "a" => acks.acknowledge(nonza)?,
            "r" => wire.writer.push(&xml::encode(&acks.answer())?),
            _ => {}
        }
        Ok(())
    }

    async fn close(
        &mut self,
        wire: &mut Wire,
        queue: &mut mpsc::Receiver<Outgoing>,
    ) -> anyhow::Result<()> {
        while let Ok(stanza) = queue.try_recv() {
            self.send(stanza, wire)?;
        }
        if let Some(acks) = &self.acks {
            wire.writer.push(&xml::encode(&acks.answer())?);
        }
        wire.writer.push(b"</stream:stream>");
        wire.writer.finish().await?;
        // Closing the socket before the server has read it all could lose the last stanzas.
        loop {
            match wire.reader.frame() {
                Some(Frame::Footer) => return Ok(()),
                Some(_) => {}
                None => wire.reader.fill().await?,
            }
        }
    }
}

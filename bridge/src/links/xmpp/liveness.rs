//! Tells a quiet link from a dead one, and fresh stanzas from those that sat out a silence.
//!
//! Stanzas carry no time. But a healthy link is never silent for long, as we ping when it is
//! quiet. So whatever ends a long silence may be as old as the silence, and so may everything up
//! to the answer to a ping sent afterwards.

use std::time::Duration;

use tokio::time::Instant;

/// How long a ping may go unanswered before what arrives next counts as held up.
const LATE_AFTER: Duration = Duration::from_secs(5);
/// The connection is given up when a ping has gone unanswered for six keepalives, within these bounds.
const DEAD_AFTER: (Duration, Duration) = (Duration::from_secs(9), Duration::from_secs(30));
const PING_PREFIX: &str = "alive-";

pub struct Liveness {
    keepalive: Duration,
    heard: Instant,
    /// When we pinged, if we have heard nothing since.
    pinged: Option<Instant>,
    held_up: bool,
    /// The ping whose answer ends the held-up stanzas.
    barrier: Option<String>,
}

impl Liveness {
    pub fn new(keepalive: Duration) -> Self {
        Self {
            keepalive,
            heard: Instant::now(),
            pinged: None,
            held_up: false,
            barrier: None,
        }
    }

    pub fn heard(&mut self) {
        if self.is_silent() {
            self.held_up = true;
            self.barrier = None;
        }
        self.heard = Instant::now();
        self.pinged = None;
    }

    /// Pings do not outlive their connection.
    pub fn resumed(&mut self) {
        self.heard();
        self.barrier = None;
    }

    pub fn is_silent(&self) -> bool {
        self.heard.elapsed() > self.keepalive + LATE_AFTER
    }

    pub fn is_dead(&self) -> bool {
        let patience = (self.keepalive * 6).clamp(DEAD_AFTER.0, DEAD_AFTER.1);
        self.pinged
            .is_some_and(|pinged| pinged.elapsed() >= patience)
    }

    pub fn held_up(&self) -> bool {
        self.held_up
    }

    /// The id of a ping to send now, if one is due.
    pub fn ping(&mut self) -> Option<String> {
        let needs_barrier = self.held_up && self.barrier.is_none();
        let quiet = self.pinged.is_none() && self.heard.elapsed() >= self.keepalive;
        if !needs_barrier && !quiet {
            return None;
        }
        let id = format!("{PING_PREFIX}{:x}", fastrand::u64(..));
        self.pinged = Some(Instant::now());
        if needs_barrier {
            self.barrier = Some(id.clone());
        }
        Some(id)
    }

    /// Whether `id` is that of one of our pings.
    pub fn answered(&mut self, id: &str) -> bool {
        if self.barrier.take_if(|barrier| barrier == id).is_some() {
            self.held_up = false;
        }
        id.starts_with(PING_PREFIX)
    }
}

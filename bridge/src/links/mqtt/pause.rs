//! Lets messages gather between reads under load, since a wake-up costs several times what a
//! message does. The thread sleeps: with a timer, the runtime would still wake for each arrival.

use std::sync::{Arc, OnceLock};
use std::thread::{self, Thread};
use std::time::Duration;

use tokio::time::Instant;

/// How long messages are counted for to find their rate.
const WINDOW: Duration = Duration::from_millis(100);
/// Up to this many messages a second, a pause short enough to go unnoticed would gather nothing.
const CALM_RATE: f64 = 2_000.0;
/// The pause grows to its longest at this rate.
const BUSY_RATE: f64 = 10_000.0;
const LONGEST: Duration = Duration::from_millis(20);

/// Ends a pause, or the next one, from any thread.
#[derive(Clone, Debug, Default)]
pub struct Bell(Arc<OnceLock<Thread>>);

impl Bell {
    pub fn ring(&self) {
        if let Some(sleeper) = self.0.get() {
            sleeper.unpark();
        }
    }
}

pub struct Pause {
    bell: Bell,
    since: Instant,
    messages: u64,
    length: Duration,
}

impl Pause {
    pub fn new(bell: Bell) -> Self {
        Self {
            bell,
            since: Instant::now(),
            messages: 0,
            length: Duration::ZERO,
        }
    }

    pub fn count(&mut self, messages: u64, now: Instant) {
        self.messages += messages;
        let elapsed = now.saturating_duration_since(self.since);
        if elapsed >= WINDOW {
            let rate = self.messages as f64 / elapsed.as_secs_f64();
            let load = (rate - CALM_RATE) / (BUSY_RATE - CALM_RATE);
            self.length = LONGEST.mul_f64(load.clamp(0.0, 1.0));
            (self.since, self.messages) = (now, 0);
        }
    }

    pub fn is_due(&self) -> bool {
        !self.length.is_zero()
    }

    /// Blocks, always on the same thread.
    pub fn take(&self) {
        self.bell.0.get_or_init(thread::current);
        thread::park_timeout(self.length);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_pause_follows_the_rate() {
        let mut pause = Pause::new(Bell::default());
        let mut now = pause.since;
        for (rate, milliseconds) in [(1_000, 0), (6_000, 10), (80_000, 20), (1, 0)] {
            now += Duration::from_secs(1);
            pause.count(rate, now);
            assert_eq!(pause.length, Duration::from_millis(milliseconds));
        }
    }

    #[test]
    fn the_bell_ends_a_pause() {
        let bell = Bell::default();
        let mut pause = Pause::new(bell.clone());
        pause.length = Duration::from_secs(60);
        let sleeper = thread::spawn(move || pause.take());
        let deadline = Instant::now() + Duration::from_secs(30);
        while !sleeper.is_finished() {
            assert!(Instant::now() < deadline, "it sleeps on");
            bell.ring();
            thread::yield_now();
        }
    }
}

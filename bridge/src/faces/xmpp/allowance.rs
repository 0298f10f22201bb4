//! Caps what strangers can make us send. Servers limit an account's rate, and a stranger must
//! not use ours up.

use std::time::Instant;

const BURST_BYTES: f64 = 256.0 * 1024.0;
const BYTES_PER_SECOND: f64 = 4.0 * 1024.0;

/// A token bucket.
pub struct Allowance {
    bytes: f64,
    counted: Instant,
}

impl Default for Allowance {
    fn default() -> Self {
        Self {
            bytes: BURST_BYTES,
            counted: Instant::now(),
        }
    }
}

impl Allowance {
    /// Whether an answer of about this size may go out. One that may not is counted.
    pub fn spend(&mut self, bytes: usize) -> bool {
        let earned = std::mem::replace(&mut self.counted, Instant::now())
            .elapsed()
            .as_secs_f64();
        self.bytes = BURST_BYTES.min(self.bytes + earned * BYTES_PER_SECOND);
        let allowed = self.bytes >= bytes as f64;
        if allowed {
            self.bytes -= bytes as f64;
        } else {
            super::dropped("stranger_flood");
        }
        allowed
    }
}

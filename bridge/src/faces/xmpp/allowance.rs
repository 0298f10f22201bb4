//! Caps what strangers can make us send. Servers limit an account's rate, and a stranger must
//! not use ours up.

use std::time::Duration;

use tokio::time::Instant;

const BYTES_PER_SECOND: f64 = 4.0 * 1024.0;
/// So many seconds' worth can go out at once.
const BURST: Duration = Duration::from_secs(6);
/// An answer that would wait longer is not sent.
const MAX_DELAY: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Allowance {
    /// When all that was allowed so far would be out, at the steady rate.
    spent_until: Option<Instant>,
}

impl Allowance {
    /// How long from now an answer of about this size must wait. One that may not go is counted.
    pub fn reserve(&mut self, bytes: usize) -> Option<Duration> {
        let now = Instant::now();
        let start = self.spent_until.map_or(now, |until| until.max(now));
        let delay = (start - now).saturating_sub(BURST);
        if delay > MAX_DELAY {
            super::dropped("stranger_flood");
            return None;
        }
        self.spent_until = Some(start + Duration::from_secs_f64(bytes as f64 / BYTES_PER_SECOND));
        Some(delay)
    }
}

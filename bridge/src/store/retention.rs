//! How much history is kept, and a clock that cannot be tricked into deleting it.

use std::time::Duration;

use bytesize::ByteSize;
use serde::{Deserialize, Deserializer, Serialize, de};

use crate::config::Interval;

const DEFAULT_MAX_SIZE: ByteSize = ByteSize::gib(2);
const LEAST_MAX_SIZE: ByteSize = ByteSize::kib(64);
/// History is deleted in about this many portions of its age or size limit.
pub const PORTIONS: u32 = 8;
/// A smaller step of the clock is never taken for a jump.
const LEAST_JUMP: Duration = Duration::from_secs(60);

/// The `history` key of the config.
#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    pub max_age: Option<Interval>,
    #[serde(deserialize_with = "size_limit")]
    pub max_size: ByteSize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            max_age: None,
            max_size: DEFAULT_MAX_SIZE,
        }
    }
}

fn size_limit<'de, D: Deserializer<'de>>(deserializer: D) -> Result<ByteSize, D::Error> {
    let size = ByteSize::deserialize(deserializer)?;
    if size < LEAST_MAX_SIZE {
        return Err(de::Error::custom(format!(
            "max_size is {size}, and must be at least {LEAST_MAX_SIZE}; write a unit, as in 500 MiB"
        )));
    }
    Ok(size)
}

pub fn micros(duration: Duration) -> i64 {
    duration.as_micros().try_into().unwrap_or(i64::MAX)
}

/// The time by which samples age.
///
/// It follows the system's clock, except forward by a leap. Then it goes on at its own pace until
/// the clock is put right, or until all that was stored before the leap is too old by either.
#[derive(Clone, Default, Deserialize, Serialize)]
pub struct Clock {
    trusted: Option<i64>,
    /// For how long the system's clock has been ahead, in microseconds of running.
    doubted: Option<i64>,
}

impl Clock {
    /// Returns the time before which samples have expired.
    pub fn advance(&mut self, now: i64, elapsed: Duration, max_age: Option<Duration>) -> i64 {
        let Some(max_age) = max_age else {
            *self = Self {
                trusted: Some(now),
                doubted: None,
            };
            return i64::MIN;
        };
        let expected = self
            .trusted
            .map_or(now, |trusted| trusted.saturating_add(micros(elapsed)));
        let ahead = now.saturating_sub(expected);
        let doubted = self
            .doubted
            .map_or(0, |doubted| doubted.saturating_add(micros(elapsed)));
        if ahead <= micros(LEAST_JUMP.max(max_age / PORTIONS)) || doubted >= micros(max_age) {
            *self = Self {
                trusted: Some(now),
                doubted: None,
            };
            return now.saturating_sub(micros(max_age));
        }
        if self.doubted.is_none() {
            tracing::warn!(
                "the clock has jumped {:#} ahead, or hibridge was stopped for that long; history does not age by this gap",
                jiff::SignedDuration::from_secs(ahead / 1_000_000)
            );
        }
        *self = Self {
            trusted: Some(expected),
            doubted: Some(doubted),
        };
        expected.saturating_sub(micros(max_age))
    }
}

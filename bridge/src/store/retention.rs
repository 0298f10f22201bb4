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
/// It follows the system's clock, except in a leap. Then it goes on at its own pace, and the earlier
/// of the two counts, until the clock is put right or the leap has lasted as long as history does.
#[derive(Clone, Deserialize, Serialize)]
pub struct Clock {
    trusted: i64,
    /// For how long the system's clock has disagreed, in microseconds of running.
    doubted: Option<i64>,
}

impl Default for Clock {
    fn default() -> Self {
        Self::at(jiff::Timestamp::now().as_microsecond())
    }
}

impl Clock {
    pub fn at(now: i64) -> Self {
        Self {
            trusted: now,
            doubted: None,
        }
    }

    /// The largest step that is not taken for a leap.
    pub fn tolerance(max_age: Duration) -> Duration {
        LEAST_JUMP.max(max_age / PORTIONS)
    }

    /// Returns the time before which samples have expired.
    pub fn advance(&mut self, now: i64, elapsed: Duration, max_age: Option<Duration>) -> i64 {
        let Some(max_age) = max_age else {
            *self = Self::at(now);
            return i64::MIN;
        };
        let expected = self.trusted.saturating_add(micros(elapsed));
        let ahead = now.saturating_sub(expected);
        let doubted = self
            .doubted
            .map_or(0, |doubted| doubted.saturating_add(micros(elapsed)));
        if ahead.saturating_abs() <= micros(Self::tolerance(max_age)) || doubted >= micros(max_age)
        {
            *self = Self::at(now);
        } else {
            if self.doubted.is_none() && ahead > 0 {
                tracing::warn!(
                    "the clock has jumped {:#} ahead, or hibridge was stopped for that long; history does not age by this gap",
                    jiff::SignedDuration::from_secs(ahead / 1_000_000)
                );
            }
            *self = Self {
                trusted: expected,
                doubted: Some(doubted),
            };
        }
        self.trusted.min(now).saturating_sub(micros(max_age))
    }
}

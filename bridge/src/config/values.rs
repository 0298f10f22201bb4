//! Kinds of value that several sections of the config share.

use std::cell::RefCell;
use std::fmt;
use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::str::FromStr;
use std::time::Duration;

use jiff::{Span, SpanRelativeTo};
use serde::Deserialize;

/// A password or token. It can be neither shown nor serialized by accident.
#[derive(Clone, PartialEq, Eq, Deserialize)]
#[serde(transparent)]
pub struct Secret(String);

impl Secret {
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Secret {
    fn from(secret: String) -> Self {
        Self(secret)
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

thread_local! {
    /// The folder of the config being read, which serde has no way to pass down.
    static BASE: RefCell<PathBuf> = const { RefCell::new(PathBuf::new()) };
}

pub(super) fn relative_to<T>(base: &Path, read: impl FnOnce() -> T) -> T {
    BASE.set(base.to_owned());
    let value = read();
    BASE.take();
    value
}

/// A path, which in the config is relative to the config's own folder.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct ConfigPath(pub PathBuf);

impl TryFrom<String> for ConfigPath {
    type Error = &'static str;

    fn try_from(path: String) -> Result<Self, Self::Error> {
        if path.is_empty() {
            Err("the path is empty")
        } else {
            Ok(Self(BASE.with_borrow(|base| base.join(path))))
        }
    }
}

impl Deref for ConfigPath {
    type Target = Path;

    fn deref(&self) -> &Path {
        &self.0
    }
}

/// Text that `T` parses, such as a JID.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Parsed<T>(pub T);

impl<'de, T: FromStr<Err: fmt::Display>> Deserialize<'de> for Parsed<T> {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        text.parse()
            .map(Self)
            .map_err(|error| serde::de::Error::custom(format!("{text:?}: {error}")))
    }
}

impl<T> Deref for Parsed<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

/// A length of time above zero: `500ms`, `90s`, `1h 30m`, `30d`, `PT15M`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(try_from = "String")]
pub struct Interval(pub Duration);

/// Keeps the sum of any instant and an interval in range.
const LONGEST: Duration = Duration::from_secs(100 * 366 * 86_400);

impl FromStr for Interval {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let duration = text
            .trim()
            .parse::<Span>()
            .and_then(|span| span.to_duration(SpanRelativeTo::days_are_24_hours()));
        match duration.map(Duration::try_from) {
            Ok(Ok(duration)) if !duration.is_zero() && duration <= LONGEST => Ok(Self(duration)),
            Ok(_) => Err(format!("{text:?} must be above zero and at most 100 years")),
            Err(_) => Err(format!(
                "{text:?} is no length of time; write a number and a unit, such as 30s, 15m, 24h or 365d"
            )),
        }
    }
}

impl TryFrom<String> for Interval {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

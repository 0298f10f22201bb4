//! Guesses what the levels of topics and the values of payloads mean.

use std::collections::BTreeSet;

use hibridge_interfaces::{Unit, plausible_time};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use serde_json::Value;

use super::{Seen, Step};
use crate::number::Decimal;
use crate::protocols::vocabulary::{self, Kind, Meaning};
use crate::scalar::{Scalar, boolean};

pub(super) fn is_command(topic: &str) -> bool {
    let is_word = |level: &str| {
        ["set", "get", "cmd", "cmnd", "command", "down"]
            .iter()
            .any(|word| level.eq_ignore_ascii_case(word))
    };
    topic.split('/').any(is_word)
}

/// A key that all payloads have, and that tells devices apart where the topic does not.
pub(super) fn id_key(topics: &[(Vec<&str>, &Seen)]) -> Option<&'static str> {
    const KEYS: [&str; 10] = [
        "device_id",
        "deviceId",
        "deviceName",
        "device",
        "sensor_id",
        "sensor",
        "id",
        "serial",
        "mac",
        "name",
    ];
    KEYS.into_iter().find(|key| {
        let count = |seen: &Seen| {
            seen.leaves
                .iter()
                .find(|(keys, _)| *keys == [Step::Key((*key).into())])
                .map_or(0, |(_, values)| values.len())
        };
        let is_needed = topics
            .iter()
            .any(|(levels, seen)| count(seen) > 1 || levels.len() == 1);
        is_needed && topics.iter().all(|(_, seen)| count(seen) > 0)
    })
}

/// The first level at which the topics differ, unless it only names what is measured.
pub(super) fn id_level(topics: &[(Vec<&str>, &Seen)]) -> Option<usize> {
    const KINDS: [&str; 10] = [
        "state",
        "status",
        "json",
        "data",
        "sensor",
        "telemetry",
        "availability",
        "lwt",
        "events",
        "up",
    ];
    let shortest = topics.iter().map(|(levels, _)| levels.len()).min()?;
    let differs = |level: &usize| {
        topics
            .iter()
            .map(|(levels, _)| levels[*level])
            .collect::<BTreeSet<_>>()
            .len()
            > 1
    };
    let level = (1..shortest).find(differs).unwrap_or(shortest - 1);
    let ends_here = || {
        topics
            .iter()
            .filter(|(levels, _)| levels.len() == level + 1)
    };
    let names_a_kind = ends_here().any(|(levels, seen)| {
        let is_measured = || is_recognized(levels[level]) || (seen.is_bare() && level > 1);
        KINDS
            .iter()
            .any(|kind| levels[level].eq_ignore_ascii_case(kind))
            || is_measured()
    });
    Some(if names_a_kind {
        level.checked_sub(1)?
    } else {
        level
    })
    .filter(|level| *level > 0)
}

/// The kind of all `values`, and the unit that they name.
pub(super) fn classify(values: &[Value]) -> (Kind, Option<String>) {
    let scalars = || values.iter().map(Scalar::from_json);
    let has_leading_zero =
        |word: &str| word.len() > 1 && word.starts_with('0') && word.as_bytes()[1].is_ascii_digit();
    let suffix = |scalar: Scalar| {
        let (_, suffix) = scalar
            .number(Decimal::Unstated)
            .ok()
            .filter(|_| !has_leading_zero(scalar.word()))?;
        (suffix.is_empty() || Unit::parse(suffix).is_ok()).then(|| suffix.to_owned())
    };
    match scalars().map(suffix).collect::<Option<Vec<String>>>() {
        Some(_)
            if scalars()
                .any(|scalar| scalar.word().len() > 15 && scalar.word().parse::<i64>().is_ok()) =>
        {
            (Kind::Integer, None)
        }
        Some(suffixes) => (
            Kind::Number,
            suffixes.into_iter().find(|suffix| !suffix.is_empty()),
        ),
        None if scalars()
            .all(|scalar| scalar.word().len() > 1 && boolean(scalar.word()).is_some()) =>
        {
            (Kind::Bool, None)
        }
        None => (Kind::Text, None),
    }
}

/// The unit in `{"value": 3, "unit": "bar"}`, for the keys of the value.
pub(super) fn unit_beside(keys: &[Step], seen: &Seen) -> Option<String> {
    let (_, parent) = keys
        .split_last()
        .filter(|(last, _)| **last == Step::Key("value".into()))?;
    let wanted = [parent, &[Step::Key("unit".into())]].concat();
    match &seen.leaves.iter().find(|(keys, _)| *keys == wanted)?.1[..] {
        [Value::String(symbol)] if Unit::parse(symbol).is_ok() => Some(symbol.clone()),
        _ => None,
    }
}

pub(super) fn is_time(keys: &[Step], values: &[Value]) -> bool {
    const KEYS: [&str; 8] = [
        "ts",
        "time",
        "timestamp",
        "datetime",
        "last_seen",
        "received_at",
        "epoch",
        "date",
    ];
    // A day's slack, since the zone of the device's clock is not known.
    let latest = Timestamp::now() + jiff::SignedDuration::from_hours(24);
    let is_plausible = |value| {
        crate::time::parse(Scalar::from_json(value).word(), &TimeZone::UTC, None)
            .is_ok_and(|time| plausible_time(time, latest))
    };
    matches!(keys.last(), Some(Step::Key(key)) if KEYS.contains(&key.to_lowercase().as_str()))
        && values.iter().any(is_plausible)
}

pub(super) fn is_availability(template: &str, seen: &Seen) -> bool {
    let last = template
        .rsplit('/')
        .next()
        .unwrap_or_default()
        .to_lowercase();
    let is_named =
        ["status", "availability", "lwt", "online", "connected"].contains(&last.as_str());
    let fits = |value| {
        let word = Scalar::from_json(value).word().to_lowercase();
        ["online", "offline"].contains(&word.as_str())
            || (is_named
                && ["up", "down", "connected", "disconnected", "true", "false"]
                    .contains(&word.as_str()))
    };
    matches!(&seen.leaves[..], [(_, values)] if values.iter().all(fits))
}

pub(super) fn meaning(words: &[String], kind: Kind, unit: Option<&str>) -> Meaning {
    const LETTERS: [(&str, &str); 2] = [("t", "temperature"), ("h", "humidity")];
    let last = words.last().map_or("value", String::as_str);
    let is_generic = ["value", "val", "v", "state"].contains(&last.to_lowercase().as_str());
    let own = if is_generic && words.len() > 1 {
        &words[words.len() - 2]
    } else {
        last
    };
    let own = LETTERS
        .iter()
        .find(|(letter, _)| own.eq_ignore_ascii_case(letter))
        .map_or(own, |(_, word)| word);
    let meaning = vocabulary::interpret(own, kind, unit);
    if meaning.exact || !meaning.interfaces.is_empty() {
        meaning
    } else {
        vocabulary::plain(&words.join(" "), kind, unit)
    }
}

fn is_recognized(word: &str) -> bool {
    [Kind::Number, Kind::Bool]
        .into_iter()
        .any(|kind| vocabulary::interpret(word, kind, None).exact)
}

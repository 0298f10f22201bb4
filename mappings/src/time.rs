//! Times as devices write them.

use jiff::fmt::temporal::Pieces;
use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};

use crate::number::Number;

/// An epoch number, whose magnitude tells seconds from milli-, micro- and nanoseconds.
fn from_epoch(number: Number) -> Option<Timestamp> {
    let nanoseconds_each: i128 = match number.as_f64().abs() {
        ..1e11 => 1_000_000_000,
        ..1e14 => 1_000_000,
        ..1e17 => 1_000,
        _ => 1,
    };
    let nanoseconds = match number {
        Number::Integer(count) => i128::from(count) * nanoseconds_each,
        // A float of this size is good for microseconds; what follows is noise.
        Number::Real(count) => {
            ((count * nanoseconds_each as f64 / 1e3).round() as i128).checked_mul(1_000)?
        }
    };
    let seconds = i64::try_from(nanoseconds / 1_000_000_000).ok()?;
    Timestamp::new(seconds, (nanoseconds % 1_000_000_000) as i32).ok()
}

/// Reads an epoch number, ISO 8601 or RFC 2822. A time with no offset is in `zone`; in the hour that
/// the end of summer time repeats, it is the one nearer to `near`.
pub(crate) fn parse(
    text: &str,
    zone: &TimeZone,
    near: Option<Timestamp>,
) -> Result<Timestamp, String> {
    let time = match Number::plain(text) {
        Some(number) => compact_digits(text)
            .map_or_else(|| from_epoch(number), |local| localize(local, zone, near)),
        None => iso(text, zone, near).or_else(|| unusual(text, zone, near)),
    };
    time.ok_or_else(|| {
        format!(
            "{} is not a time: send ISO 8601 or an epoch number, or set `time_format`",
            crate::scalar::quote(text)
        )
    })
}

/// Reads a time by a `strftime` format.
pub(crate) fn parse_as(
    format: &str,
    text: &str,
    zone: &TimeZone,
    near: Option<Timestamp>,
) -> Result<Timestamp, String> {
    let invalid = |cause: String| {
        format!(
            "{} does not fit the time format `{format}`: {cause}",
            crate::scalar::quote(text)
        )
    };
    let parts =
        jiff::fmt::strtime::parse(format, text).map_err(|error| invalid(error.to_string()))?;
    parts.to_timestamp().or_else(|_| {
        let local = parts
            .to_datetime()
            .map_err(|error| invalid(error.to_string()))?;
        localize(local, zone, near).ok_or_else(|| invalid("out of range".into()))
    })
}

/// Whether `text` is a local time that does not tell its offset.
pub(crate) fn is_zoneless(text: &str) -> bool {
    Pieces::parse(text).is_ok_and(|pieces| pieces.offset().is_none())
}

/// Reads `Europe/Oslo`, `+01:00` or a POSIX rule.
pub fn parse_timezone(text: &str) -> Result<TimeZone, String> {
    let parser = jiff::fmt::temporal::DateTimeParser::new();
    parser
        .parse_time_zone(text)
        .map_err(|_| format!("`{text}` is not a time zone such as Europe/Oslo, UTC or +01:00"))
}

/// Reads `500ms`, `15m`, `24h` or `30d`.
pub(crate) fn parse_interval(text: &str) -> Result<std::time::Duration, String> {
    let span = text.trim().parse::<jiff::Span>().ok();
    span.and_then(|span| {
        span.to_duration(jiff::SpanRelativeTo::days_are_24_hours())
            .ok()
    })
    .and_then(|duration| duration.try_into().ok())
    .filter(|duration: &std::time::Duration| !duration.is_zero())
    .ok_or_else(|| format!("`{text}` is not a length of time such as 30s, 15m, 24h or 7d"))
}

/// `20250314102653`, which as epoch milliseconds would be in the 27th century.
fn compact_digits(text: &str) -> Option<civil::DateTime> {
    (text.len() == 14 && text.starts_with("20"))
        .then(|| civil::DateTime::strptime("%Y%m%d%H%M%S", text).ok())?
}

fn iso(text: &str, zone: &TimeZone, near: Option<Timestamp>) -> Option<Timestamp> {
    let pieces = Pieces::parse(text).ok()?;
    let local = pieces.date().to_datetime(pieces.time().unwrap_or_default());
    match pieces.to_numeric_offset() {
        Some(offset) => offset.to_timestamp(local).ok(),
        None => localize(local, zone, near),
    }
}

fn unusual(text: &str, zone: &TimeZone, near: Option<Timestamp>) -> Option<Timestamp> {
    if let Ok(time) = jiff::fmt::rfc2822::DateTimeParser::new().parse_timestamp(text) {
        return Some(time);
    }
    let tidied = text
        .replace('/', "-")
        .replace(" UTC", "Z")
        .replace(" GMT", "Z")
        .replace(" +", "+")
        .replace(" -", "-");
    iso(&tidied, zone, near)
}

fn localize(local: civil::DateTime, zone: &TimeZone, near: Option<Timestamp>) -> Option<Timestamp> {
    let ambiguous = zone.to_ambiguous_timestamp(local);
    match near {
        Some(near) if ambiguous.is_ambiguous() => {
            [ambiguous.earlier().ok()?, ambiguous.later().ok()?]
                .into_iter()
                .min_by_key(|time| time.duration_since(near).abs())
        }
        _ => ambiguous.compatible().ok(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn central_europe() -> TimeZone {
        TimeZone::posix("CET-1CEST,M3.5.0,M10.5.0/3").unwrap()
    }

    #[test]
    fn every_spelling_is_the_same_instant() {
        for text in [
            "1741944413",
            "1741944413000",
            "1741944413000000",
            "1741944413000000000",
            "1.741944413e9",
            "2025-03-14T09:26:53Z",
            "2025-03-14T10:26:53+0100",
            "2025-03-14 10:26:53",
            "2025/03/14 10:26:53",
            "2025-03-14 10:26:53 +01:00",
            "2025-03-14 09:26:53 UTC",
            "20250314102653",
            "Fri, 14 Mar 2025 09:26:53 GMT",
        ] {
            assert_eq!(
                parse(text, &central_europe(), None).unwrap().to_string(),
                "2025-03-14T09:26:53Z",
                "{text}"
            );
        }
        assert_eq!(
            parse("1741944413.1", &TimeZone::UTC, None)
                .unwrap()
                .to_string(),
            "2025-03-14T09:26:53.1Z"
        );
    }

    #[test]
    fn day_and_month_are_not_guessed() {
        assert!(
            parse("01/02/2025 10:00:00", &TimeZone::UTC, None)
                .unwrap_err()
                .contains("time_format")
        );
        let time = parse_as(
            "%d/%m/%Y %H:%M",
            "01/02/2025 10:00",
            &central_europe(),
            None,
        )
        .unwrap();
        assert_eq!(time.to_string(), "2025-02-01T09:00:00Z");
        assert!(parse("1e300", &TimeZone::UTC, None).is_err());
    }

    #[test]
    fn the_repeated_hour_is_told_by_arrival() {
        for instant in ["2025-10-26T00:30:00Z", "2025-10-26T01:30:00Z"] {
            let arrival: Timestamp = instant.parse().unwrap();
            assert_eq!(
                parse("2025-10-26T02:30:00", &central_europe(), Some(arrival)),
                Ok(arrival)
            );
        }
    }
}

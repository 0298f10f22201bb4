//! Events as the `<log/>` of XEP-0337, and other payloads as events.

use hibridge_interfaces::stanza::{Tag, legal_name, original_text};
use hibridge_interfaces::{FieldType, Value, plausible_time};
use jiff::Timestamp;
use minidom::Element;

use crate::events::{self, Event, Level, State};

const NAMESPACE: &str = "urn:xmpp:eventlog";
/// The tag that lists the bridges which an event has passed, so that none goes in a circle.
const VIA: &str = "via";

fn type_name(level: Level) -> &'static str {
    match level {
        Level::Debug => "Debug",
        Level::Info => "Informational",
        Level::Notice => "Notice",
        Level::Warning => "Warning",
        Level::Error => "Error",
        Level::Critical => "Critical",
        Level::Alert => "Alert",
        Level::Emergency => "Emergency",
    }
}

pub fn write(event: &Event, instance: &str) -> Element {
    let value = event.value.as_ref().map(|value| {
        value
            .as_str()
            .map_or_else(|| value.to_string(), str::to_owned)
    });
    let via = match event.tags.iter().find(|tag| tag.name == VIA) {
        Some(earlier) => format!("{} {instance}", earlier.value),
        None => instance.to_owned(),
    };
    let own = [
        ("state", event.state.map(State::name)),
        ("field", event.field.as_deref()),
        ("value", value.as_deref()),
        ("unit", event.unit.as_deref()),
        ("source", event.source.as_deref()),
        (VIA, Some(&via)),
    ];
    let own = own
        .into_iter()
        .filter_map(|(name, value)| Some((name, value?)));
    let relayed = event
        .tags
        .iter()
        .filter(|tag| tag.name != VIA)
        .map(|tag| (tag.name.as_str(), tag.value.as_str()));
    Tag::new("log", NAMESPACE)
        .attr("timestamp", event.time.to_string())
        .attr("id", &event.monitor)
        .attr("type", type_name(event.level))
        .optional("object", event.device.as_deref().map(legal_name))
        .optional("subject", event.subject.as_ref())
        .attr("facility", "hibridge")
        .child(Tag::new("message", NAMESPACE).text(&event.message))
        .children(own.chain(relayed).map(|(name, value)| {
            Tag::new("tag", NAMESPACE)
                .attr("name", name)
                .attr("value", value)
        }))
        .build()
}

/// Reads an item of `node`. `level` is for a payload that states none.
pub fn read(payload: &Element, node: &str, level: Level) -> Event {
    let (event, claimed) = if payload.is("log", NAMESPACE) {
        from_log(payload, node)
    } else {
        from_other(payload, level)
    };
    let now = Timestamp::now();
    Event {
        time: claimed
            .filter(|time| plausible_time(*time, now))
            .unwrap_or(now),
        ..event
    }
}

pub fn has_passed(event: &Event, instance: &str) -> bool {
    event
        .tags
        .iter()
        .any(|tag| tag.name == VIA && tag.value.split(' ').any(|bridge| bridge == instance))
}

fn from_log(log: &Element, node: &str) -> (Event, Option<Timestamp>) {
    let text = |element: &Element, name: &'static str| {
        element
            .attr(name)
            .map(|text| original_text(text).to_string())
    };
    let stated = Level::ALL
        .into_iter()
        .find(|level| log.attr("type") == Some(type_name(*level)));
    let mut event = Event {
        monitor: log.attr("id").unwrap_or(node).into(),
        level: stated.unwrap_or(Level::Info),
        message: log
            .get_child("message", NAMESPACE)
            .map(Element::text)
            .unwrap_or_default(),
        device: text(log, "object"),
        subject: text(log, "subject"),
        ..Event::default()
    };
    for tag in log.children().filter(|child| child.is("tag", NAMESPACE)) {
        let (Some(name), Some(value)) = (text(tag, "name"), text(tag, "value")) else {
            continue;
        };
        match (name.as_str(), value.as_str()) {
            ("state", "raised") => event.state = Some(State::Raised),
            ("state", "cleared") => event.state = Some(State::Cleared),
            ("field", _) => event.field = Some(value),
            ("unit", _) => event.unit = Some(value),
            ("value", _) => event.value = Some(scalar(value)),
            // First, where the limit on tags cannot cut it off.
            (VIA, _) => event.tags.insert(0, events::Tag { name, value }),
            _ => event.tags.push(events::Tag { name, value }),
        }
    }
    (event, log.attr("timestamp").and_then(date_time))
}

/// As Tigase sends them: an element named for the event, with a child for each fact.
fn from_other(payload: &Element, level: Level) -> (Event, Option<Timestamp>) {
    let fact = |child: &Element| events::Tag {
        name: child.name().to_owned(),
        value: child.text().trim().to_owned(),
    };
    let tags: Vec<_> = payload
        .children()
        .map(fact)
        .filter(|tag| !tag.value.is_empty())
        .collect();
    let message = match tags.iter().find(|tag| tag.name == "message") {
        Some(tag) => tag.value.clone(),
        None if tags.is_empty() => payload.text().trim().to_owned(),
        None => tags
            .iter()
            .map(|tag| format!("{}={}", tag.name, tag.value))
            .collect::<Vec<_>>()
            .join(", "),
    };
    let event = Event {
        monitor: payload.name().into(),
        level,
        message,
        subject: payload.attr("eventSource").map(str::to_owned),
        tags,
        ..Event::default()
    };
    let epoch = payload
        .attr("eventTimestamp")
        .and_then(|text| text.parse::<i64>().ok());
    // The manual shows seconds, where Java's clock gives milliseconds.
    let time = epoch.and_then(|epoch| {
        Timestamp::from_second(epoch)
            .or_else(|_| Timestamp::from_millisecond(epoch))
            .ok()
    });
    (event, time)
}

fn scalar(text: String) -> serde_json::Value {
    let parsed = serde_json::from_str::<serde_json::Value>(&text).ok();
    parsed
        .filter(|value| value.is_number() || value.is_boolean())
        .unwrap_or(text.into())
}

fn date_time(text: &str) -> Option<Timestamp> {
    match Value::parse(FieldType::DateTime, text) {
        Ok(Value::DateTime(time)) => Some(time),
        _ => None,
    }
}

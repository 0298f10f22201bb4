//! Bytes from an XMPP server, through the link's framer and XML guard into every stanza codec.
#![no_main]

use std::fmt::Debug;

use hibridge::events::Level;
use hibridge::faces::pubsub::log_item;
use hibridge::links::xmpp::framer::{Frame, Framer};
use hibridge::links::xmpp::xml;
use hibridge_interfaces::stanza::{
    Dialect, Family, ParseError, Size, concentrator, control, events, form, interfaces, sensor,
};
use minidom::Element;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let whole = frames(bytes, usize::MAX);
    assert_eq!(frames(bytes, 3), whole);
    for frame in whole {
        if let Frame::Element(bytes) = frame
            && let Some(decoded) = xml::decode(&bytes)
        {
            // Errors quote what they answer, so whatever was read may be written.
            if let Ok(written) = xml::encode(&decoded.element) {
                let _ = xml::decode(&written);
            }
            visit(&decoded.element);
            event(&decoded.element);
        }
    }
});

fn frames(bytes: &[u8], packet: usize) -> Vec<Frame> {
    let mut framer = Framer::after_header();
    let mut frames = Vec::new();
    for mut input in bytes.chunks(packet) {
        frames.extend(std::iter::from_fn(|| framer.next(&mut input)));
    }
    frames
}

fn visit(element: &Element) {
    match Dialect::of(&element.ns()) {
        Some((dialect, _)) => codecs(element, dialect),
        None => element.children().for_each(visit),
    }
    let _ = form::parse_submission(element);
    if let Ok(form) = form::Form::parse(element) {
        let written = form.to_element(Some(Family::Nfi.into()));
        form::Form::parse(&over_the_wire(&written)).unwrap();
    }
}

/// Any PubSub item is an event, which can be published and is then known to have passed here.
fn event(payload: &Element) {
    let event = log_item::read(payload, "node", Level::Info);
    let published = over_the_wire(&log_item::write(&event, "here"));
    let again = log_item::read(&published, "node", Level::Debug);
    assert_eq!((again.time, again.level), (event.time, event.level));
    assert!(log_item::has_passed(&again, "here"));
}

fn codecs(element: &Element, dialect: Dialect) {
    round_trip(element, sensor::Request::parse, |it| it.to_element(dialect));
    round_trip(element, control::SetResult::parse, |it| {
        it.to_element(dialect)
    });
    round_trip(element, control::ParamError::parse, |it| {
        it.to_element(dialect)
    });
    round_trip(element, control::parse_get_form, |it| {
        control::get_form(it, dialect)
    });
    // A set is written in one order, and with only the attributes that its types have.
    let settings = |element: &Element| {
        let mut set = control::Set::parse(element)?;
        set.settings.sort_by_key(|it| it.parameter_type.is_none());
        set.settings.iter_mut().for_each(|it| it.enum_type.clear());
        Ok(set)
    };
    round_trip(element, settings, |it| it.to_element(dialect));
    let _ = sensor::Reply::parse(element);
    for node in sensor::Data::parse(element).unwrap_or_default().nodes {
        fragments(&node, dialect);
    }

    let Dialect::Neuro(family) = dialect else {
        return;
    };
    round_trip(element, events::Subscribe::parse, |it| {
        it.to_element(family)
    });
    round_trip(element, concentrator::Request::parse, |it| {
        it.to_element(family)
    });
    round_trip(element, concentrator::DataSource::parse_list, |it| {
        concentrator::DataSource::list(it, family)
    });
    round_trip(element, concentrator::Command::parse_list, |it| {
        concentrator::Command::list(it, family)
    });
    round_trip(element, interfaces::parse_request, |it| {
        interfaces::request(it.as_ref(), family)
    });
    round_trip(element, interfaces::parse_reply, |it| {
        interfaces::reply(it, family)
    });
    let _ = events::parse_unsubscribe(element);
    let _ = concentrator::parse_strings(element);
    let _ = concentrator::NodeInfo::parse(element);
    let _ = concentrator::NodeInfo::parse_list(element);
}

fn round_trip<T: Debug + PartialEq>(
    element: &Element,
    parse: impl Fn(&Element) -> Result<T, ParseError>,
    write: impl Fn(&T) -> Element,
) {
    if let Ok(parsed) = parse(element) {
        assert_eq!(parse(&over_the_wire(&write(&parsed))), Ok(parsed));
    }
}

/// Every entry that was read can be sent on, and read again.
fn fragments(data: &sensor::NodeData, dialect: Dialect) {
    let limit = Size {
        bytes: 100_000,
        elements: 8,
    };
    let mut fragments = sensor::Fragments::new("1", dialect, limit);
    let mut replies: Vec<_> = (data.entries.iter())
        .filter_map(|entry| fragments.push(data.node.as_ref(), entry))
        .collect();
    replies.extend(fragments.finish());
    let mut entries = Vec::new();
    for reply in replies {
        let reply = sensor::Reply::parse(&over_the_wire(&reply)).unwrap();
        assert_eq!(reply.data.skipped, []);
        entries.extend(reply.data.nodes.into_iter().flat_map(|node| node.entries));
    }
    assert_eq!(entries.len(), data.entries.len());
    let values = |entries: &[sensor::Entry]| -> Vec<_> {
        let value = |entry: &sensor::Entry| match entry {
            sensor::Entry::Field { field, .. } => Some((field.time, field.value.to_string())),
            sensor::Entry::Error { .. } => None,
        };
        entries.iter().filter_map(value).collect()
    };
    assert_eq!(values(&entries), values(&data.entries));
}

fn over_the_wire(element: &Element) -> Element {
    let bytes = xml::encode(element).unwrap();
    assert!(bytes.len() <= Size::of(element).bytes);
    let decoded = xml::decode(&bytes).unwrap();
    assert_eq!(decoded.problem, None);
    decoded.element
}

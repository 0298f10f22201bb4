//! Messages through an engine with every profile and format, then control of what they announced.
//!
//! An input is a run of messages, each a topic, a newline and a payload, with [`SEPARATOR`]
//! between them. A topic that starts with `!` is retained. An input that starts with a profile's
//! name gets that profile alone.
#![no_main]

use std::sync::{Arc, LazyLock};

use hibridge_interfaces::{Catalogue, Input};
use hibridge_mappings::{
    Address, Compiler, Device, Draft, Engine, Event, Mappings, Message, Output, Profile, Request,
    topic,
};
use jiff::{SignedDuration, Timestamp};

/// ASCII's record separator, which `seed.py` writes too.
const SEPARATOR: u8 = 0x1e;
/// Stands for the mappings that are no profile.
const GENERIC: &str = "generic";

static CATALOGUE: LazyLock<Arc<Catalogue>> = LazyLock::new(|| Catalogue::standard().into());
static EVERYTHING: LazyLock<Mappings> = LazyLock::new(|| compile(|_| true));
/// An engine for one profile starts many times faster than one for all.
static ALONE: LazyLock<Vec<(&str, Mappings)>> = LazyLock::new(|| {
    let names = Profile::names().chain([GENERIC]);
    names.map(|name| (name, compile(|it| it == name))).collect()
});

fn compile(wanted: impl Fn(&str) -> bool) -> Mappings {
    let mut compiler = Compiler::new(CATALOGUE.clone());
    if wanted(GENERIC) {
        compiler.add_file("formats.yaml", include_str!("formats.yaml"));
        compiler.add_file("lab.yaml", include_str!("../../tests/harness/lab.yaml"));
    }
    for name in Profile::names().filter(|name| wanted(name)) {
        compiler.add_profile(&Profile::named(name).unwrap());
    }
    compiler.finish().unwrap()
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let alone = ALONE.iter().find(|it| bytes.starts_with(it.0.as_bytes()));
    let mappings = alone.map_or(&*EVERYTHING, |it| &it.1);
    let mut engine = Engine::new(mappings.clone());
    let mut output = Output::default();
    let start: Timestamp = "2025-03-14T10:00:00Z".parse().unwrap();
    let messages: Vec<_> = (bytes.split(|byte| *byte == SEPARATOR))
        .filter_map(|bytes| message(bytes, start))
        .collect();
    for message in &messages {
        engine.read(message, &mut output);
    }
    engine.tick(start + SignedDuration::from_hours(1), &mut output);

    let mut documents = Vec::new();
    for event in &output.events {
        match event {
            Event::Readings {
                device, readings, ..
            } => {
                for reading in readings {
                    assert_eq!(reading.value.field_type(), reading.spec.field_type);
                    assert!(reading.value.as_f64().is_none_or(f64::is_finite));
                }
                control(&engine, device);
            }
            Event::Describe(device) => control(&engine, device),
            Event::Remember {
                key,
                value: Some(value),
            } => documents.push((key, value)),
            Event::Publish(publish) => assert!(topic::is_topic(&publish.topic), "{publish:?}"),
            _ => {}
        }
    }
    if !documents.is_empty() {
        Engine::new(mappings.clone()).restore(documents);
    }
    // Drafts are slow to compile, so only some inputs get one.
    if bytes.len().is_multiple_of(8) {
        draft(&messages);
    }
});

fn message(bytes: &[u8], arrival: Timestamp) -> Option<Message<'_>> {
    let (head, rest) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n')?);
    let head = str::from_utf8(head).ok()?;
    let mut message = Message::mqtt(head.trim_start_matches('!'), &rest[1..], arrival);
    message.retained = head.starts_with('!');
    topic::is_topic(message.topic).then_some(message)
}

/// Whatever a device announced, control of it goes to a topic that a broker takes.
fn control(engine: &Engine, device: &Device) {
    let address = Address {
        mapping: &device.mapping,
        device: &device.id,
        route: &device.route,
    };
    for parameter in &device.description.parameters {
        let option = parameter.options.first().map(|option| &**option);
        let mut texts = option.into_iter().chain(["1", "20", "FF8000"]);
        let Some(value) = texts.find_map(|it| parameter.accept(&Input::Text(it.into())).ok())
        else {
            continue;
        };
        let actions = engine.control(&address, &[(parameter.name.clone(), value)]);
        for action in actions.unwrap_or_default() {
            if let Request::Publish(publish) = action.request {
                assert!(topic::is_topic(&publish.topic), "{publish:?}");
            }
        }
    }
}

/// What `learn` drafts from any messages is a valid mapping.
fn draft(messages: &[Message]) {
    let mut draft = Draft::new(CATALOGUE.clone(), None);
    messages.iter().for_each(|message| draft.observe(message));
    if let Some(yaml) = draft.yaml() {
        let mut compiler = Compiler::new(CATALOGUE.clone());
        compiler.add_file("draft.yaml", &yaml);
        if let Err(mistakes) = compiler.finish() {
            panic!("{yaml}\n{mistakes:#?}");
        }
    }
}

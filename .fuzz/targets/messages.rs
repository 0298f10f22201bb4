//! Messages through an engine with one profile, then control of what they announced.
//!
//! An input is a profile's name, `formats`, `learn` or `template`, and then messages, with
//! [`SEPARATOR`] between all these. A message is a topic, a newline and a payload, and is retained
//! if it starts with `!`.
#![no_main]

use std::collections::HashMap;
use std::sync::{Arc, LazyLock};

use hibridge_interfaces::{Catalogue, Input};
use hibridge_mappings::{
    Address, Compiler, Device, Draft, Engine, Event, Mappings, Message, Output, Profile, Request,
    topic,
};
use jiff::{SignedDuration, Timestamp};

/// ASCII's record separator, which `seed.py` writes too.
const SEPARATOR: u8 = 0x1e;

static CATALOGUE: LazyLock<Arc<Catalogue>> = LazyLock::new(|| Catalogue::standard().into());
/// An engine for one profile starts many times faster than one for all.
static MAPPINGS: LazyLock<HashMap<&str, Mappings>> = LazyLock::new(|| {
    let compile = |name| {
        let mut compiler = Compiler::new(CATALOGUE.clone());
        match Profile::named(name).ok() {
            Some(profile) => compiler.add_profile(&profile),
            None => compiler
                .add_file("formats.yaml", include_str!("formats.yaml"))
                .add_file("lab.yaml", include_str!("../../tests/harness/lab.yaml")),
        };
        (name, compiler.finish().unwrap())
    };
    Profile::names().chain(["formats"]).map(compile).collect()
});
static START: LazyLock<Timestamp> = LazyLock::new(|| "2025-03-14T10:00:00Z".parse().unwrap());

// The fuzzer's hook would abort at the panics of Jinja's that the engine catches. Others still do.
libfuzzer_sys::fuzz_target!(init: drop(std::panic::take_hook()), |bytes: &[u8]| {
    let mut parts = bytes.split(|byte| *byte == SEPARATOR);
    let name = String::from_utf8_lossy(parts.next().unwrap_or_default());
    match (&*name, MAPPINGS.get(&*name)) {
        (_, Some(mappings)) => run(mappings, parts.filter_map(message)),
        ("learn", _) => draft(parts.filter_map(message)),
        ("template", _) => template(
            parts.next().unwrap_or_default(),
            parts.next().unwrap_or(b"1"),
        ),
        _ => {}
    }
});

/// A Home Assistant template, in the JSON that mutation would otherwise break, and a state for it.
fn template(source: &[u8], state: &[u8]) {
    let source = String::from_utf8_lossy(source);
    let config = serde_json::json!({
        "name": "Text", "state_topic": "d/state", "command_topic": "d/set",
        "value_template": source, "command_template": source,
    });
    let config = config.to_string();
    let messages = [
        Message::mqtt("homeassistant/text/d/config", config.as_bytes(), *START),
        Message::mqtt("d/state", state, *START),
    ];
    run(&MAPPINGS["homeassistant"], messages.into_iter());
}

fn run<'a>(mappings: &Mappings, messages: impl Iterator<Item = Message<'a>>) {
    let mut engine = Engine::new(mappings.clone());
    let mut output = Output::default();
    for message in messages {
        engine.read(&message, &mut output);
    }
    engine.tick(*START + SignedDuration::from_hours(1), &mut output);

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
}

fn message(bytes: &[u8]) -> Option<Message<'_>> {
    let (head, rest) = bytes.split_at(bytes.iter().position(|byte| *byte == b'\n')?);
    let head = str::from_utf8(head).ok()?;
    let mut message = Message::mqtt(head.trim_start_matches('!'), &rest[1..], *START);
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
fn draft<'a>(messages: impl Iterator<Item = Message<'a>>) {
    let mut draft = Draft::new(CATALOGUE.clone(), None);
    messages.for_each(|message| draft.observe(&message));
    if let Some(yaml) = draft.yaml() {
        let mut compiler = Compiler::new(CATALOGUE.clone());
        compiler.add_file("draft.yaml", &yaml);
        if let Err(mistakes) = compiler.finish() {
            panic!("{yaml}\n{mistakes:#?}");
        }
    }
}

//! What the crate's tests share.

use std::collections::BTreeMap;
use std::sync::Arc;

use hibridge_interfaces::{Catalogue, Diagnostic, Input};
use jiff::Timestamp;
use proptest::test_runner::{Config, RngSeed};

use crate::{
    Action, Address, Compiler, Device, Engine, Event, Mappings, Message, Output, Request, show,
};

pub(crate) fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}

pub(crate) fn compile(yaml: &str) -> Result<Mappings, Vec<Diagnostic>> {
    let mut compiler = Compiler::new(Catalogue::standard().into());
    compiler.add_file("test.yaml", yaml);
    compiler.finish()
}

/// An engine, with what the bridge would keep beside it.
pub(crate) struct Rig {
    pub engine: Engine,
    pub devices: BTreeMap<String, Device>,
    documents: BTreeMap<String, Vec<u8>>,
}

impl Rig {
    /// `body` is one mapping but for its name.
    pub fn new(body: &str) -> Self {
        Self::of_file(&format!(
            "mappings:\n-   name: test\n{}",
            body.replace("\n        ", "\n    ")
        ))
    }

    pub fn of_file(yaml: &str) -> Self {
        let mappings = compile(yaml).unwrap_or_else(|mistakes| panic!("{mistakes:#?}\n{yaml}"));
        Self {
            engine: Engine::new(mappings),
            devices: BTreeMap::new(),
            documents: BTreeMap::new(),
        }
    }

    pub fn restart(&mut self) {
        self.engine = Engine::new(self.engine.mappings().clone());
        self.engine.restore(&self.documents);
    }

    pub fn send(&mut self, topic: &str, payload: impl AsRef<[u8]>) -> Vec<String> {
        self.take(&Message::mqtt(topic, payload.as_ref(), Timestamp::now()))
    }

    /// One line for each reading, change of availability and rejection.
    pub fn take(&mut self, message: &Message) -> Vec<String> {
        let mut output = Output::default();
        self.engine.read(message, &mut output);
        let mut lines = Vec::new();
        for event in output.events {
            match event {
                Event::Readings {
                    device,
                    time,
                    readings,
                    ..
                } => {
                    let time = time.map(|time| format!(" at {time}")).unwrap_or_default();
                    lines.extend(readings.iter().map(|reading| {
                        format!(
                            "{}: {} = {}{time}",
                            device.id,
                            reading.spec.name,
                            show(reading)
                        )
                    }));
                    self.devices.insert(device.id.to_string(), device);
                }
                Event::Availability { device, online } => {
                    lines.push(format!("{device}: online = {online}"))
                }
                Event::Rejected { reason, .. } => lines.push(format!("rejected: {reason}")),
                Event::Remember { key, value } => {
                    drop(self.documents.insert(key, value.unwrap_or_default()))
                }
                _ => {}
            }
        }
        lines
    }

    pub fn parameters(&self, device: &str) -> Vec<&str> {
        self.devices[device]
            .description
            .parameters
            .iter()
            .map(|spec| &*spec.name)
            .collect()
    }

    pub fn address(&self, device: &str) -> Address<'_> {
        let device = &self.devices[device];
        Address {
            mapping: &device.mapping,
            device: &device.id,
            route: &device.route,
        }
    }

    pub fn actions(&self, device: &str, settings: &[(&str, &str)]) -> Result<Vec<Action>, String> {
        let accept = |(name, text): &(&str, &str)| {
            let spec = self.devices[device]
                .description
                .parameters
                .iter()
                .find(|spec| *spec.name == **name)
                .unwrap();
            Ok((
                Arc::from(*name),
                spec.accept(&Input::Text((*text).into()))
                    .map_err(|error| error.to_string())?,
            ))
        };
        self.engine.control(
            &self.address(device),
            &settings
                .iter()
                .map(accept)
                .collect::<Result<Vec<_>, String>>()?,
        )
    }

    /// One line for each message that is sent.
    pub fn set(&self, device: &str, settings: &[(&str, &str)]) -> Vec<String> {
        self.actions(device, settings)
            .unwrap()
            .iter()
            .map(sent)
            .collect()
    }
}

pub(crate) fn sent(action: &Action) -> String {
    match &action.request {
        Request::Publish(message) => {
            format!("{} {}", message.topic, message.payload.escape_ascii()).replace("\\\"", "\"")
        }
        Request::Http(request) => format!(
            "{} {} {} {}",
            request.method,
            request.endpoint,
            request.path,
            String::from_utf8_lossy(&request.body)
        ),
    }
}

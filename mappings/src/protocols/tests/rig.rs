//! An engine with one profile, and as much of a hub and a broker as it takes to watch it.

use std::collections::BTreeMap;
use std::sync::Arc;

use hibridge_interfaces::{
    Catalogue, Description, FieldSpec, Input, ParameterSpec, Reading, Value, plausible_time,
};
use jiff::{SignedDuration, Timestamp};
use serde_json::Value as Json;

use crate::{
    Action, Address, Channel, Compiler, Device, Engine, Event, Mappings, Message, Output, Publish,
    Request, topic,
};

pub(super) struct Payload(Vec<u8>);

impl From<&str> for Payload {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl From<&[u8]> for Payload {
    fn from(bytes: &[u8]) -> Self {
        Self(bytes.into())
    }
}

impl From<Json> for Payload {
    fn from(json: Json) -> Self {
        Self(json.to_string().into())
    }
}

struct Known {
    device: Device,
    /// Each reading, with the payload's time if it had a possible one.
    samples: Vec<(Reading, Option<Timestamp>)>,
}

pub(super) struct Rig {
    mappings: Mappings,
    engine: Engine,
    now: Timestamp,
    documents: BTreeMap<String, Vec<u8>>,
    devices: BTreeMap<String, Known>,
    online: BTreeMap<String, bool>,
    published: Vec<Publish>,
    rejections: Vec<String>,
}

fn with_unit(reading: &Reading) -> String {
    let unit = reading.spec.unit.as_ref().map(|unit| format!(" {unit}"));
    format!("{}{}", reading.value, unit.unwrap_or_default())
}

fn show(request: &Request) -> String {
    match request {
        Request::Publish(message) => format!(
            "{} {}",
            message.topic,
            String::from_utf8_lossy(&message.payload)
        ),
        Request::Http(request) => {
            format!("{} {} {}", request.method, request.endpoint, request.path)
        }
    }
}

fn accept(parameters: &[ParameterSpec], values: &Json) -> Result<Vec<(Arc<str>, Value)>, String> {
    let accept = |(name, value): (&String, &Json)| {
        let parameter = parameters
            .iter()
            .find(|parameter| *parameter.name == **name)
            .ok_or(format!("no parameter {name}"))?;
        Ok((
            parameter.name.clone(),
            parameter
                .accept(&Input::Json(value.clone()))
                .map_err(|error| error.to_string())?,
        ))
    };
    values.as_object().unwrap().iter().map(accept).collect()
}

impl Rig {
    /// `profile` is written as in a config file.
    pub fn new(profile: &str) -> Self {
        let mut compiler = Compiler::new(Catalogue::standard().into());
        compiler.add_profile(&serde_saphyr::from_str(profile).unwrap());
        let mappings = compiler.finish().unwrap_or_else(|errors| {
            panic!(
                "{}",
                errors
                    .iter()
                    .map(|error| format!("{error}\n"))
                    .collect::<String>()
            )
        });
        let (documents, devices, online, published, rejections) = Default::default();
        let now = "2025-06-01T12:00:00Z".parse().unwrap();
        Self {
            engine: Engine::new(mappings.clone()),
            mappings,
            now,
            documents,
            devices,
            online,
            published,
            rejections,
        }
    }

    pub fn restart(&mut self) {
        self.engine = Engine::new(self.mappings.clone());
        self.engine.restore(&self.documents);
    }

    pub fn is_subscribed(&self, name: &str) -> bool {
        self.engine
            .filters()
            .iter()
            .any(|filter| topic::filter_matches(filter, name))
    }

    pub fn send(&mut self, topic: &str, payload: impl Into<Payload>) {
        self.deliver(Channel::Mqtt, topic, payload.into(), false);
    }

    /// As a broker replays it to a new subscriber.
    pub fn retained(&mut self, topic: &str, payload: impl Into<Payload>) {
        self.deliver(Channel::Mqtt, topic, payload.into(), true);
    }

    pub fn polled(&mut self, endpoint: &str, path: &str, body: Json) {
        assert!(
            self.mappings
                .polls(endpoint)
                .iter()
                .any(|poll| poll.path == path)
        );
        self.deliver(Channel::Poll { path }, endpoint, body.into(), false);
    }

    fn deliver(&mut self, channel: Channel, topic: &str, payload: Payload, retained: bool) {
        if channel != Channel::Mqtt || self.is_subscribed(topic) {
            self.now += SignedDuration::from_millis(1);
            let message = Message {
                channel,
                topic,
                payload: &payload.0,
                retained,
                arrival: self.now,
            };
            self.run(|engine, output| _ = engine.read(&message, output));
        }
    }

    pub fn wait(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
        let now = self.now;
        self.run(|engine, output| engine.tick(now, output));
    }

    /// What the profile publishes once it is subscribed.
    pub fn connect(&mut self) -> Vec<String> {
        let now = self.now;
        self.run(|engine, output| engine.connected(now, output));
        self.published()
            .into_iter()
            .map(|message| show(&Request::Publish(message)))
            .collect()
    }

    fn run(&mut self, step: impl FnOnce(&mut Engine, &mut Output)) {
        let mut output = Output::default();
        step(&mut self.engine, &mut output);
        for event in output.events {
            match event {
                Event::Readings {
                    device,
                    time,
                    arrival,
                    readings,
                    ..
                } => {
                    let time = time.filter(|time| plausible_time(*time, arrival));
                    let known = self.devices.entry(device.id.to_string()).or_insert(Known {
                        device: device.clone(),
                        samples: Vec::new(),
                    });
                    known
                        .samples
                        .extend(readings.into_iter().map(|reading| (reading, time)));
                    let earlier = std::mem::replace(&mut known.device, device);
                    known.device.route.extend(earlier.route);
                }
                Event::Describe(device) => {
                    if let Some(known) = self.devices.get_mut(device.id.as_str()) {
                        known.device.description = device.description;
                    }
                }
                Event::Availability { device, online } => {
                    _ = self.online.insert(device.into(), online)
                }
                Event::Remove(device) => drop(self.devices.remove(device.as_str())),
                Event::Remember {
                    key,
                    value: Some(value),
                } => drop(self.documents.insert(key, value)),
                Event::Remember { key, value: None } => drop(self.documents.remove(&key)),
                Event::Publish(message) => self.published.push(message),
                Event::Rejected { reason, .. } => self.rejections.push(reason),
                other => panic!("{other:?}"),
            }
        }
    }

    #[track_caller]
    fn known(&self, device: &str) -> &Known {
        self.devices.get(device).unwrap_or_else(|| {
            panic!(
                "no {device} among {:?}; rejected: {:?}",
                self.devices(),
                self.rejections
            )
        })
    }

    pub fn devices(&self) -> Vec<&str> {
        self.devices.keys().map(String::as_str).collect()
    }

    pub fn online(&self, device: &str) -> bool {
        self.known(device);
        self.online.get(device) != Some(&false)
    }

    pub fn description(&self, device: &str) -> &Description {
        &self.known(device).device.description
    }

    pub fn parameters(&self, device: &str) -> Vec<&str> {
        self.description(device)
            .parameters
            .iter()
            .map(|parameter| &*parameter.name)
            .collect()
    }

    fn last_readings(&self, device: &str) -> BTreeMap<&str, &Reading> {
        self.known(device)
            .samples
            .iter()
            .map(|(reading, _)| (&*reading.spec.name, reading))
            .collect()
    }

    /// Each field's last reading, as `Temperature = 21.5 °C`.
    pub fn fields(&self, device: &str) -> Vec<String> {
        self.last_readings(device)
            .iter()
            .map(|(name, reading)| format!("{name} = {}", with_unit(reading)))
            .collect()
    }

    pub fn history(&self, device: &str, field: &str) -> Vec<String> {
        let samples = self
            .devices
            .get(device)
            .into_iter()
            .flat_map(|known| &known.samples);
        samples
            .filter(|(reading, _)| *reading.spec.name == *field)
            .map(|(reading, _)| with_unit(reading))
            .collect()
    }

    /// The payload's time for the field's last reading.
    pub fn time(&self, device: &str, field: &str) -> Option<String> {
        let mut samples = self.known(device).samples.iter();
        samples
            .rfind(|(reading, _)| *reading.spec.name == *field)
            .unwrap()
            .1
            .map(|time| time.to_string())
    }

    pub fn published(&mut self) -> Vec<Publish> {
        std::mem::take(&mut self.published)
    }

    #[track_caller]
    pub fn assert_has(&self, device: &str, expected: &[&str]) {
        let fields = self.fields(device);
        for field in expected {
            assert!(
                fields.iter().any(|own| own == field),
                "no {field} in {fields:?}; rejected: {:?}",
                self.rejections
            );
        }
        self.assert_no_rejections();
    }

    #[track_caller]
    pub fn assert_only(&self, device: &str, expected: &[&str]) {
        self.assert_has(device, expected);
        assert_eq!(
            self.fields(device).len(),
            expected.len(),
            "{:?}",
            self.fields(device)
        );
    }

    #[track_caller]
    pub fn assert_claims(&self, device: &str, expected: &[&str]) {
        let fields: Vec<&FieldSpec> = self
            .last_readings(device)
            .values()
            .map(|reading| &*reading.spec)
            .collect();
        let catalogue = Catalogue::standard();
        let claims = catalogue.claims(self.description(device), &fields);
        let mut names: Vec<&str> = claims
            .iter()
            .map(|id| &*catalogue.get(id).unwrap().name)
            .collect();
        names.sort_unstable();
        assert_eq!(names, expected);
    }

    /// Takes the rejections that say this, of which there must be one.
    #[track_caller]
    pub fn assert_rejected(&mut self, words: &str) {
        assert!(
            self.rejections.iter().any(|reason| reason.contains(words)),
            "{:?}",
            self.rejections
        );
        self.rejections.retain(|reason| !reason.contains(words));
    }

    #[track_caller]
    pub fn assert_no_rejections(&self) {
        assert_eq!(self.rejections, [""; 0]);
    }

    fn address(&self, device: &str) -> Address<'_> {
        let device = &self.known(device).device;
        Address {
            mapping: &device.mapping,
            device: &device.id,
            route: &device.route,
        }
    }

    pub fn try_control(&self, device: &str, values: Json) -> Result<Vec<Action>, String> {
        self.engine.control(
            &self.address(device),
            &accept(&self.description(device).parameters, &values)?,
        )
    }

    /// What is sent, as `topic payload` or `METHOD endpoint path`.
    #[track_caller]
    pub fn control(&self, device: &str, values: Json) -> Vec<String> {
        self.try_control(device, values)
            .unwrap()
            .iter()
            .map(|action| show(&action.request))
            .collect()
    }

    pub fn command(&self, device: &str, name: &str, arguments: Json) -> Vec<String> {
        let command = self
            .description(device)
            .commands
            .iter()
            .find(|command| *command.name == *name)
            .unwrap();
        let arguments = accept(&command.parameters, &arguments).unwrap();
        self.engine
            .command(&self.address(device), name, &arguments)
            .unwrap()
            .iter()
            .map(|action| show(&action.request))
            .collect()
    }
}

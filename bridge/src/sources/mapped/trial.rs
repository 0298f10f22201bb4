//! Tries a message on mappings without touching the running bridge: for `hibridge map` and the console.

use std::sync::Arc;

use hibridge_interfaces::{Catalogue, Description, FieldSpec, plausible_time};
use hibridge_mappings::{Engine, Event, Message, Output};
use jiff::{SignedDuration, Timestamp};
use serde::Serialize;
use utoipa::ToSchema;

/// Long enough for a protocol to stop waiting for the metadata of a value.
const SETTLING: SignedDuration = SignedDuration::from_secs(5);

/// What a message yields.
#[derive(Debug, Default, Serialize, ToSchema)]
pub struct Trial {
    pub devices: Vec<TrialDevice>,
    /// Why the message, or values in it, could not be used.
    pub rejected: Vec<String>,
    /// What was looked for in vain, or which mapping came closest.
    pub notes: Vec<String>,
    /// Whether it held metadata that a profile keeps for later messages.
    pub remembered: bool,
}

#[derive(Debug, Default, Serialize, ToSchema)]
pub struct TrialDevice {
    pub id: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mapping: Option<String>,
    /// Only if the message tells.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub online: Option<bool>,
    /// Those that this message alone is enough for.
    pub interfaces: Vec<String>,
    pub fields: Vec<TrialField>,
    pub parameters: Vec<String>,
    #[serde(skip)]
    description: Arc<Description>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct TrialField {
    pub name: String,
    #[serde(rename = "type")]
    pub field_type: &'static str,
    pub value: serde_json::Value,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// The payload's own time, if it has a plausible one.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<String>, format = DateTime)]
    pub time: Option<Timestamp>,
    #[serde(skip)]
    spec: Arc<FieldSpec>,
}

impl Trial {
    pub fn run(engine: &mut Engine, message: &Message, catalogue: &Catalogue) -> Self {
        let mut output = Output::default();
        let mut trial = Self {
            notes: engine.explain(message, &mut output),
            ..Self::default()
        };
        engine.tick(message.arrival + SETTLING, &mut output);
        output
            .events
            .into_iter()
            .for_each(|event| trial.note(event));
        for device in &mut trial.devices {
            let specs: Vec<&FieldSpec> = device.fields.iter().map(|field| &*field.spec).collect();
            device.interfaces = catalogue
                .claims(&device.description, &specs)
                .iter()
                .map(ToString::to_string)
                .collect();
            device.parameters = device
                .description
                .parameters
                .iter()
                .map(|spec| spec.name.to_string())
                .collect();
        }
        trial
    }

    pub fn yields_something(&self) -> bool {
        self.remembered || !self.devices.is_empty()
    }

    fn device(&mut self, id: &str) -> &mut TrialDevice {
        // Events of one device come together, so the search ends at once.
        let index = self
            .devices
            .iter()
            .rposition(|device| device.id == id)
            .unwrap_or_else(|| {
                self.devices.push(TrialDevice {
                    id: id.into(),
                    ..TrialDevice::default()
                });
                self.devices.len() - 1
            });
        &mut self.devices[index]
    }

    fn note(&mut self, event: Event) {
        match event {
            Event::Readings {
                device,
                time,
                arrival,
                readings,
                ..
            } => {
                if let Some(time) = time.filter(|time| !plausible_time(*time, arrival)) {
                    self.notes.push(format!(
                        "the time {time} is impossible, so the time of arrival is used"
                    ));
                }
                let own = self.device(&device.id);
                (own.mapping, own.description) =
                    (Some(device.mapping.to_string()), device.description);
                own.fields
                    .extend(readings.into_iter().map(|reading| TrialField {
                        name: reading.spec.name.to_string(),
                        field_type: reading.spec.field_type.name(),
                        value: reading.value.to_json(),
                        unit: reading.spec.unit.as_ref().map(ToString::to_string),
                        time: time.filter(|time| plausible_time(*time, arrival)),
                        spec: reading.spec,
                    }));
            }
            Event::Availability { device, online } => self.device(&device).online = Some(online),
            Event::Remove(device) => self
                .notes
                .push(format!("the message removes the device {device:?}")),
            Event::Rejected {
                mapping, reason, ..
            } => self.rejected.push(format!("{mapping}: {reason}")),
            Event::Remember { .. } => self.remembered = true,
            _ => {}
        }
        self.remembered &= self.devices.is_empty();
    }
}

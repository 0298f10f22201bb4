//! Announces devices to Home Assistant, through its MQTT discovery.

mod classes;

use hibridge_interfaces::{Categories, Field, FieldType, ParameterSpec, ParameterType, Unit};
use serde_json::{Value as Json, json};

use super::Context;
use super::topics::{self, AVAILABILITY, SET, STATE};
use crate::hub::Device;

/// Home Assistant's number takes 1 to 100 unless told otherwise.
const UNBOUNDED: f64 = 1e9;

/// A config topic and its payload for each parameter that can be set, and each other field.
pub fn entities(context: &Context, device: &Device) -> Vec<(String, String)> {
    if !context.tree.home_assistant.has(&device.id) {
        return Vec::new();
    }
    let announcer = Announcer { context, device };
    let parameters = device.parameters().filter(|_| context.controls(device));
    let mut entities: Vec<_> = parameters
        .filter_map(|spec| Some((&spec.name, announcer.control(spec)?)))
        .collect();
    for field in device.fields() {
        if entities.iter().all(|(name, _)| **name != field.spec.name) {
            entities.push((&field.spec.name, announcer.sensor(field)));
        }
    }
    let entities = entities.into_iter();
    entities
        .map(|(name, it)| announcer.finish(name, it))
        .collect()
}

/// Home Assistant's component, and the keys that are particular to the entity.
type Entity = (&'static str, Json);

struct Announcer<'a> {
    context: &'a Context,
    device: &'a Device,
}

impl Announcer<'_> {
    fn sensor(&self, field: &Field) -> Entity {
        let (device, name) = (self.device, &*field.spec.name);
        let mut config = json!({ "value_template": template(name, "f.value") });
        let mut component = "sensor";
        match field.spec.field_type {
            FieldType::Bool => {
                component = "binary_sensor";
                config["value_template"] = template(name, "('ON' if f.value else 'OFF')").into();
                config["device_class"] = classes::of_binary_sensor(device, name).into();
            }
            FieldType::Int32 | FieldType::Int64 | FieldType::Quantity => {
                let catalogue = self.context.view.catalogue();
                let member = catalogue.field(device.interfaces(), name);
                let unit = self.unit(name).map(|unit| classes::spelling(unit.symbol()));
                let total = member.is_some_and(|member| member.accumulated);
                let class = unit.and_then(|unit| classes::of_sensor(device, name, unit, total));
                // Home Assistant takes energy only as a total, and a fall in this kind as a reset.
                let counts_up = total || class == Some("energy");
                config["state_class"] = if counts_up {
                    "total_increasing"
                } else {
                    "measurement"
                }
                .into();
                config["device_class"] = class.into();
                config["unit_of_measurement"] = unit.into();
            }
            FieldType::DateTime => config["device_class"] = "timestamp".into(),
            FieldType::Date => config["device_class"] = "date".into(),
            _ => {}
        }
        if field.spec.categories.contains(Categories::IDENTITY) {
            config["entity_category"] = "diagnostic".into();
        }
        (component, config)
    }

    fn control(&self, spec: &ParameterSpec) -> Option<Entity> {
        let name = &*spec.name;
        let command = |value: &str| format!("{{{{ {{ {}: {value} }} | tojson }}}}", literal(name));
        let (component, mut config) = match spec.parameter_type {
            ParameterType::Bool => return Some(self.switch(name)),
            ParameterType::Double | ParameterType::Int32 | ParameterType::Int64 => {
                let shown = self.unit(name).or(spec.unit.as_ref());
                let converted = spec.unit.as_ref().zip(shown).filter(|(own, it)| own != it);
                let bound = |bound: Option<f64>| match converted {
                    Some((own, shown)) => own.convert(bound?, shown),
                    None => bound,
                };
                let value = match converted {
                    Some((_, it)) => {
                        format!("{{'value': value, 'unit': {}}}", literal(it.symbol()))
                    }
                    None => "value".to_owned(),
                };
                let config = json!({
                    "command_template": command(&value),
                    "min": bound(spec.min).unwrap_or(-UNBOUNDED),
                    "max": bound(spec.max).unwrap_or(UNBOUNDED),
                    "step": if spec.parameter_type == ParameterType::Double { 0.1 } else { 1.0 },
                    "unit_of_measurement": shown.map(|unit| classes::spelling(unit.symbol())),
                });
                ("number", config)
            }
            _ if !spec.options.is_empty() => (
                "select",
                json!({ "command_template": command("value"), "options": spec.options }),
            ),
            ParameterType::String | ParameterType::Color => {
                ("text", json!({ "command_template": command("value") }))
            }
            _ => return None,
        };
        config["command_topic"] = self.topic(SET).into();
        config["value_template"] = template(name, "f.value").into();
        Some((component, config))
    }

    fn switch(&self, name: &str) -> Entity {
        let [on, off] = [true, false].map(|value| json!({ name: value }).to_string());
        let state = format!("({} if f.value else {})", literal(&on), literal(&off));
        let (component, key) = if name == "Lamp" && classes::claims(self.device, "actuator:lamp") {
            ("light", "state_value_template")
        } else {
            ("switch", "value_template")
        };
        let config = json!({
            "command_topic": self.topic(SET),
            "payload_on": on,
            "payload_off": off,
            key: template(name, &state),
        });
        (component, config)
    }

    /// Adds what all entities have.
    fn finish(&self, name: &str, (component, mut config): Entity) -> (String, String) {
        let (tree, device) = (&self.context.tree, self.device);
        let node = self.context.bridge.node();
        let object = format!("{}_{}", slug(&device.id), slug(name));
        if device.field(name).is_some() {
            config["state_topic"] = self.topic(STATE).into();
        } else {
            config["value_template"] = Json::Null;
            config["state_value_template"] = Json::Null;
        }
        let text = |field| Some(device.field(field)?.value.to_string());
        let mut about = json!({
            "identifiers": [format!("{node}_{}", slug(&device.id))],
            "name": text("Name").unwrap_or_else(|| device.id.to_string()),
            "manufacturer": text("Manufacturer"),
            "sw_version": text("Firmware Version"),
        });
        drop_nulls(&mut about);
        config["name"] = name.into();
        config["unique_id"] = format!("{node}_{object}").into();
        config["availability"] = json!([
            { "topic": topics::status(&tree.prefix.0) },
            { "topic": self.topic(AVAILABILITY) },
        ]);
        config["availability_mode"] = "all".into();
        config["device"] = about;
        config["origin"] = json!({ "name": "hibridge", "sw_version": env!("CARGO_PKG_VERSION") });
        drop_nulls(&mut config);
        let topic = format!(
            "{}/{component}/{node}/{object}/config",
            tree.discovery_prefix.0
        );
        (topic, config.to_string())
    }

    fn topic(&self, leaf: &str) -> String {
        topics::of_device(&self.context.tree.prefix.0, &self.device.id, leaf)
    }

    /// The unit that the state topic has the field in.
    fn unit(&self, field: &str) -> Option<&Unit> {
        self.context.tree.units.express(self.device.field(field)?).1
    }
}

fn drop_nulls(object: &mut Json) {
    if let Json::Object(members) = object {
        members.retain(|_, value| !value.is_null());
    }
}

/// Renders `expression` of the field `f`, or the `None` that means unknown if it is in error.
fn template(field: &str, expression: &str) -> String {
    format!(
        "{{% set f = value_json.fields.get({}) %}}\
         {{{{ {expression} if f and 'error' not in f.get('quality', []) else None }}}}",
        literal(field)
    )
}

/// A string in Jinja, which has JSON's escapes. A device's text must never become code.
fn literal(text: &str) -> String {
    Json::from(text).to_string()
}

/// Text in the letters that a discovery topic allows. A digest keeps apart what would look alike.
fn slug(text: &str) -> String {
    const MAX_LETTERS: usize = 32;
    let plain = |letter: char| letter.is_ascii_alphanumeric();
    let letters = text.chars().take(MAX_LETTERS);
    let mut slug: String = letters.map(|it| if plain(it) { it } else { '-' }).collect();
    if text.len() > MAX_LETTERS || !text.chars().all(plain) {
        let digest = ring::digest::digest(&ring::digest::SHA256, text.as_bytes());
        slug.push('-');
        slug.extend(
            digest.as_ref()[..5]
                .iter()
                .map(|byte| format!("{byte:02x}")),
        );
    }
    slug
}

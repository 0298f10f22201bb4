//! The shipped profiles. Families that describe themselves are code; the others are YAML.

mod held;
mod homeassistant;
mod homie;
mod model;
mod point;
mod report;
mod senml;
mod sparkplug;
#[cfg(test)]
mod tests;
pub(crate) mod vocabulary;
mod zigbee2mqtt;

use crate::protocol::{Protocol, Setup};

/// Each profile's name, and its mappings if it has any.
pub(crate) const PROFILES: &[(&str, Option<&str>)] = &[
    (
        "chirpstack",
        Some(include_str!("../../profiles/chirpstack.yaml")),
    ),
    ("esphome", None),
    ("homeassistant", None),
    ("homie", None),
    ("rtl_433", Some(include_str!("../../profiles/rtl_433.yaml"))),
    ("senml", None),
    ("shelly", Some(include_str!("../../profiles/shelly.yaml"))),
    ("sparkplug", None),
    ("tasmota", Some(include_str!("../../profiles/tasmota.yaml"))),
    ("ttn", Some(include_str!("../../profiles/ttn.yaml"))),
    ("zigbee2mqtt", None),
];

/// The code behind a profile, if it has any.
pub(crate) fn create(profile: &str, setup: &Setup) -> Option<Box<dyn Protocol>> {
    Some(match profile {
        "esphome" => Box::new(homeassistant::Discovery::esphome(setup)),
        "homeassistant" => Box::new(homeassistant::Discovery::home_assistant(setup)),
        "homie" => Box::new(homie::Homie::new(setup)),
        "senml" => Box::new(senml::Senml::new(setup)),
        "sparkplug" => Box::new(sparkplug::Sparkplug::new(setup)),
        "zigbee2mqtt" => Box::new(zigbee2mqtt::Zigbee2Mqtt::new(setup)),
        _ => return None,
    })
}

/// What follows `<prefix>/` in a topic. Under an empty prefix that is all of it.
fn below<'a>(prefix: &str, topic: &'a str) -> Option<&'a str> {
    if prefix.is_empty() {
        Some(topic)
    } else {
        topic.strip_prefix(prefix)?.strip_prefix('/')
    }
}

fn prefixed(prefix: &str, rest: &str) -> String {
    if prefix.is_empty() {
        rest.to_owned()
    } else {
        format!("{prefix}/{rest}")
    }
}

//! A Zigbee device's features, as `bridge/devices` lists them or as its messages suggest.

use hibridge_interfaces::{FieldType, ParameterType};
use serde::{Deserialize, Serialize};
use serde_json::Value as Json;

use crate::protocols::model::{Learnt, check_count, check_shared};
use crate::protocols::point::{Coding, Limits, Offer, bare};
use crate::protocols::vocabulary::{self, Kind, Meaning};
use crate::scalar::Scalar;

/// The bit of `access` that allows `/set`.
const SETTABLE: u8 = 2;
/// The property that takes a light's colour.
pub(super) const COLOR: &str = "color";

/// An entry of `bridge/devices`.
#[derive(Deserialize)]
pub(super) struct Listed {
    pub friendly_name: String,
    pub definition: Option<Definition>,
}

#[derive(Deserialize)]
pub(super) struct Definition {
    #[serde(default)]
    exposes: Vec<Json>,
}

/// One property of a device's state. The names are those of Zigbee2MQTT's exposes.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Feature {
    property: String,
    /// The property without its endpoint.
    name: String,
    #[serde(rename = "type")]
    kind: String,
    /// `light`, `switch`, `cover`, `lock`, `fan` or `climate`, if it is part of one.
    #[serde(skip_serializing_if = "String::is_empty")]
    part_of: String,
    access: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_min: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value_max: Option<f64>,
    #[serde(skip_serializing_if = "Json::is_null")]
    value_on: Json,
    #[serde(skip_serializing_if = "Json::is_null")]
    value_off: Json,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    values: Vec<Json>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Features {
    /// `None` until `bridge/devices` has listed the device.
    pub exposed: Option<Vec<Feature>>,
    /// Properties that came in messages without being exposed.
    pub guessed: Vec<Feature>,
    /// The device's state comes as JSON, so the same values on topics of their own are repeats.
    pub sends_json: bool,
}

impl Definition {
    pub fn features(&self) -> Result<Vec<Feature>, String> {
        let mut features = Vec::new();
        for expose in &self.exposes {
            let members = expose["features"]
                .as_array()
                .map_or(std::slice::from_ref(expose), Vec::as_slice);
            let part_of = expose["type"]
                .as_str()
                .filter(|_| expose.get("features").is_some());
            check_shared("the type of an expose", part_of.map_or(0, str::len))?;
            // A composite's members lie inside its own property, and are guessed as they come.
            let members = members.iter().filter(|_| part_of != Some("composite"));
            for mut feature in members.filter_map(|member| Feature::deserialize(member).ok()) {
                feature.part_of = part_of.unwrap_or_default().to_owned();
                if feature.name.is_empty() {
                    feature.name.clone_from(&feature.property);
                }
                let is_color = feature.kind == "composite" && feature.property == COLOR;
                let is_simple = matches!(
                    feature.kind.as_str(),
                    "binary" | "numeric" | "enum" | "text"
                );
                if is_color || (is_simple && !feature.property.is_empty()) {
                    features.push(feature);
                    check_count(features.len())?;
                }
            }
        }
        Ok(features)
    }
}

impl Feature {
    /// What a property most likely is, from its name and first value.
    pub fn guess(property: &str, value: &Scalar) -> Self {
        let endpoint_of = |name: &str| {
            let endpoint = property
                .strip_prefix(name)
                .and_then(|rest| rest.strip_prefix('_'));
            endpoint.is_some_and(|endpoint| {
                endpoint.trim_start_matches('l').parse::<u8>().is_ok()
                    || ["left", "center", "right", "top", "bottom"].contains(&endpoint)
            })
        };
        let name = ["state", "brightness"]
            .into_iter()
            .find(|name| endpoint_of(name))
            .unwrap_or(property);
        let mut feature = Self {
            property: property.to_owned(),
            name: name.to_owned(),
            ..Self::default()
        };
        let words = |on: &str, off: &str| (Json::from(on), Json::from(off));
        let (kind, part_of, (on, off)) = match (name, value.word()) {
            ("state", "ON" | "OFF") => ("binary", "switch", words("ON", "OFF")),
            ("state", "LOCK" | "UNLOCK") => ("binary", "lock", words("LOCK", "UNLOCK")),
            ("state", "OPEN" | "CLOSE" | "STOP") => ("enum", "cover", Default::default()),
            (_, "true" | "false") => ("binary", "", (true.into(), false.into())),
            ("brightness" | "color_temp", _) => ("numeric", "light", Default::default()),
            ("position", _) => ("numeric", "cover", Default::default()),
            (_, word) if word.parse::<f64>().is_ok() && !is_padded(word) => {
                ("numeric", "", Default::default())
            }
            _ => ("text", "", Default::default()),
        };
        (feature.kind, feature.part_of) = (kind.to_owned(), part_of.to_owned());
        (feature.value_on, feature.value_off) = (on, off);
        if !part_of.is_empty() || name.ends_with("heating_setpoint") {
            feature.access = SETTABLE;
        }
        if name == "voltage" && value.word().parse().is_ok_and(|volts: f64| volts > 1000.0) {
            feature.unit = Some("mV".to_owned());
        }
        feature
    }

    fn is_settable(&self) -> bool {
        self.access & SETTABLE != 0
    }

    /// Whether it is the main state of a light, switch, cover or lock, and not one of their settings.
    fn is_state_of(&self, part: &str) -> bool {
        self.part_of == part && self.name == "state" && self.property.starts_with("state")
    }

    fn words(&self) -> Coding {
        match &self.value_on {
            Json::Null => Coding::Plain,
            on => Coding::words(on.clone(), self.value_off.clone()),
        }
    }
}

/// Text such as `0070`, whose zeros a number would lose.
fn is_padded(word: &str) -> bool {
    matches!(word.as_bytes(), [b'0', b'0'..=b'9', ..])
}

impl Features {
    /// Takes the exposes, which overrule what was guessed.
    pub fn expose(&mut self, exposed: Vec<Feature>) {
        self.guessed.retain(|guess| {
            exposed
                .iter()
                .all(|feature| feature.property != guess.property)
        });
        self.exposed = Some(exposed);
    }

    fn all(&self) -> impl Iterator<Item = &Feature> {
        self.exposed.iter().flatten().chain(&self.guessed)
    }

    fn has(&self, name: &str) -> bool {
        self.all().any(|feature| feature.name == name)
    }

    /// The property in lux. Version 1 has `illuminance_lux` beside a raw `illuminance`; version 2
    /// has only the latter, in lux, though its cache may still hold the former.
    fn lux_property(&self) -> &str {
        let exposed = |name| {
            self.exposed
                .iter()
                .flatten()
                .find(|feature| feature.name == name)
        };
        match (exposed("illuminance_lux"), exposed("illuminance")) {
            (None, Some(feature)) if feature.unit.is_some() => "illuminance",
            _ if self.has("illuminance_lux") => "illuminance_lux",
            _ => "illuminance",
        }
    }

    fn output(&self, feature: &Feature) -> Meaning {
        let is_light = |feature: &Feature| {
            feature.is_state_of("light")
                || (self.exposed.is_none() && self.all().any(|other| other.part_of == "light"))
        };
        if is_light(feature) {
            return vocabulary::field("Lamp", &feature.property.replacen("state", "lamp", 1));
        }
        let output = vocabulary::field("Digital Output", &feature.property);
        if feature.property == "state" {
            return output;
        }
        // By the endpoint's own number or side where it has one, so that the order seen does not count.
        let endpoint = feature.property.trim_start_matches("state_");
        let sides = if self.all().any(|other| other.property == "state_center") {
            &["left", "center", "right"][..]
        } else {
            &["left", "right"]
        };
        let side = sides
            .iter()
            .position(|side| *side == endpoint)
            .map(|index| index as u32 + 1);
        match endpoint.trim_start_matches('l').parse().ok().or(side) {
            Some(number) => output.numbered(number),
            None => output,
        }
    }

    fn binary(&self, feature: &Feature) -> Offer<()> {
        let key = feature.property.as_str();
        let (meaning, coding) = if feature.is_state_of("light")
            || feature.is_state_of("switch")
            || (key == "state" && feature.part_of.is_empty() && feature.is_settable())
        {
            (self.output(feature), feature.words())
        } else if feature.is_state_of("lock") {
            (vocabulary::field("Locked", key), feature.words())
        } else if feature.name == "contact" {
            (vocabulary::field("Open", key), Coding::words(false, true))
        } else if feature.is_settable() {
            (vocabulary::plain(key, Kind::Switch, None), feature.words())
        } else if feature.name == "window" {
            // A valve's guess that a window is open, or the switch for that guess.
            (vocabulary::plain(key, Kind::Bool, None), feature.words())
        } else {
            (
                vocabulary::interpret_strictly(key, Kind::Bool, None),
                feature.words(),
            )
        };
        Offer::new(key, meaning, ())
            .coded(coding)
            .settable_if(feature.is_settable(), Limits::default())
    }

    fn numeric(&self, feature: &Feature) -> Offer<()> {
        let (key, unit) = (feature.property.as_str(), feature.unit.as_deref());
        let limits = Limits::range(feature.value_min, feature.value_max);
        let mains = self.has("power") || self.has("current");
        let as_word = |word| vocabulary::interpret_strictly(word, Kind::Number, unit).called(key);
        // A radiator valve's `position` is no cover's.
        let valve = self.exposed.is_none() && self.has("local_temperature");
        let (meaning, coding, limits) = match (feature.part_of.as_str(), feature.name.as_str()) {
            ("light", "brightness") => {
                let coding = Coding::Percent {
                    zero: 0.0,
                    full: feature.value_max.unwrap_or(254.0),
                };
                (
                    vocabulary::field("Brightness", key),
                    coding,
                    Limits::percent(),
                )
            }
            ("light", "color_temp") => {
                let limits = Limits::mireds(feature.value_min, feature.value_max);
                (
                    vocabulary::field("Color Temperature", key),
                    Coding::Mired,
                    limits,
                )
            }
            ("cover", "position") if valve => return Offer::new(key, as_word(key), ()),
            ("cover", "position") => (
                vocabulary::field("Blinds", key),
                Coding::Percent {
                    zero: 100.0,
                    full: 0.0,
                },
                Limits::percent(),
            ),
            (_, "voltage") if !mains && (unit == Some("mV") || self.has("battery")) => {
                (as_word("battery voltage"), Coding::Plain, limits)
            }
            (_, name) if name == self.lux_property() => {
                (as_word("illuminance"), Coding::Plain, limits)
            }
            (_, "illuminance") => (
                vocabulary::plain("illuminance raw", Kind::Number, None),
                Coding::Plain,
                limits,
            ),
            (_, "illuminance_lux") => (
                vocabulary::plain(key, Kind::Number, unit),
                Coding::Plain,
                limits,
            ),
            _ => {
                // A count such as `presence: 2` is no flag.
                let meaning =
                    Some(as_word(key)).filter(|meaning| meaning.field_type != FieldType::Bool);
                (
                    meaning.unwrap_or_else(|| vocabulary::plain(key, Kind::Number, unit)),
                    Coding::Plain,
                    limits,
                )
            }
        };
        Offer::new(key, meaning, ())
            .coded(coding)
            .settable_if(feature.is_settable(), limits)
    }

    fn offer(&self, feature: &Feature) -> Offer<()> {
        let key = feature.property.as_str();
        let (meaning, limits) = match feature.kind.as_str() {
            _ if feature.is_state_of("cover") => (
                vocabulary::typed(&key.replacen("state", "cover", 1), FieldType::Enum),
                Limits::options(["OPEN", "CLOSE", "STOP"]),
            ),
            "binary" => return self.binary(feature),
            "numeric" => return self.numeric(feature),
            "enum" => {
                let values: Vec<String> = feature.values.iter().map(bare).collect();
                (
                    vocabulary::typed(key, FieldType::Enum),
                    Limits::options(values.iter().map(String::as_str)),
                )
            }
            "composite" => {
                let limits = Limits {
                    parameter_type: Some(ParameterType::Color),
                    ..Limits::default()
                };
                return Offer::new(key, vocabulary::field("Color", key), ())
                    .settable_if(true, limits);
            }
            _ => (vocabulary::typed(key, FieldType::String), Limits::default()),
        };
        Offer::new(key, meaning, ()).settable_if(feature.is_settable(), limits)
    }

    /// The exposed form of an option, which may be a number.
    pub fn option(&self, property: &str, text: &str) -> Option<&Json> {
        let feature = self.all().find(|feature| feature.property == property)?;
        feature.values.iter().find(|value| bare(value) == text)
    }
}

impl Learnt for Features {
    type Address = ();

    fn offers(&self) -> Vec<Offer<()>> {
        self.all().map(|feature| self.offer(feature)).collect()
    }
}

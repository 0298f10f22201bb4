//! One entity's discovery config, with its abbreviations and its base topic expanded.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value as Json};

use crate::protocols::model::check_shared;
use crate::protocols::point::bare;
use crate::scalar::quote;
use crate::topic;

/// The words of a key, and how Home Assistant shortens them.
const SHORT_WORDS: &[(&str, &str)] = &[
    ("t", "topic"),
    ("tpl", "template"),
    ("val", "value"),
    ("stat", "state"),
    ("cmd", "command"),
    ("pl", "payload"),
    ("avty", "availability"),
    ("avail", "available"),
    ("dev", "device"),
    ("cla", "class"),
    ("meas", "measurement"),
    ("ent", "entity"),
    ("cat", "category"),
    ("exp", "expire"),
    ("aft", "after"),
    ("dly", "delay"),
    ("ret", "retain"),
    ("ops", "options"),
    ("bri", "brightness"),
    ("scl", "scale"),
    ("clr", "color"),
    ("temp", "temperature"),
    ("curr", "current"),
    ("mirs", "mireds"),
    ("k", "kelvin"),
    ("pos", "position"),
    ("clsd", "closed"),
    ("cls", "close"),
    ("unlk", "unlock"),
    ("prs", "press"),
    ("pct", "percentage"),
    ("spd", "speed"),
    ("rng", "range"),
    ("act", "action"),
    ("sup", "supported"),
    ("clrm", "color_modes"),
    ("obj", "object"),
    ("p", "platform"),
    ("cmps", "components"),
    ("ids", "identifiers"),
    ("cns", "connections"),
];

/// Keys that say nothing of values or control, and so are not stored.
const UNUSED: &[&str] = &[
    "~",
    "device",
    "o",
    "origin",
    "components",
    "ic",
    "icon",
    "uniq_id",
    "unique_id",
    "fx_list",
    "effect_list",
];

/// What the components of a device config take from its root.
const INHERITED: &[&str] = &[
    "~",
    "state_topic",
    "command_topic",
    "payload_available",
    "payload_not_available",
    "qos",
];

/// The object with every key in its long form.
pub(super) fn expand(object: Map<String, Json>) -> Map<String, Json> {
    fn long(word: &str) -> &str {
        SHORT_WORDS
            .iter()
            .find(|(short, _)| *short == word)
            .map_or(word, |(_, long)| long)
    }
    let long_key = |key: &str| key.split('_').map(long).collect::<Vec<_>>().join("_");
    object
        .into_iter()
        .map(|(key, value)| (long_key(&key), value))
        .collect()
}

/// The device's first identifier, else its first connection.
pub(super) fn device_id(root: &Map<String, Json>) -> Option<String> {
    let device = expand(root.get("device")?.as_object()?.clone());
    let identifier = device
        .get("identifiers")
        .map(|ids| ids.get(0).unwrap_or(ids));
    let connection = device
        .get("connections")
        .map(|connections| &connections[0][1]);
    let id = [identifier, connection]
        .into_iter()
        .flatten()
        .find(|id| id.is_string() || id.is_number());
    id.map(bare).filter(|id| !id.is_empty())
}

/// The settings at the root of a device config that its components may take.
pub(super) fn inherited(mut root: Map<String, Json>) -> Map<String, Json> {
    root.retain(|key, _| INHERITED.contains(&key.as_str()) || key.starts_with("availability"));
    root
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Config {
    /// `sensor`, `switch` and so on.
    pub platform: String,
    /// The last part of its discovery topic, or its key among the components.
    pub object: String,
    /// Empty for a config that is only assumed.
    pub discovery_topic: String,
    pub settings: BTreeMap<String, Json>,
}

/// A topic that says whether an entity is available.
pub(super) struct Beacon<'a> {
    pub topic: &'a str,
    pub template: Option<&'a str>,
    pub available: String,
    pub not_available: String,
}

impl Config {
    pub fn new(
        platform: &str,
        object: &str,
        discovery_topic: &str,
        mut settings: Map<String, Json>,
    ) -> Result<Self, String> {
        let base = settings.get("~").and_then(Json::as_str).map(str::to_owned);
        check_shared("the base topic", base.as_ref().map_or(0, String::len))?;
        if let Some(availability) = settings.get_mut("availability") {
            let listed = availability
                .as_array()
                .cloned()
                .unwrap_or_else(|| vec![availability.take()]);
            let beacons = listed
                .into_iter()
                .filter_map(|beacon| Some(expand(beacon.as_object()?.clone())));
            let resolved = beacons.map(|mut beacon| {
                resolve_topics(&mut beacon, base.as_deref()).map(|()| Json::Object(beacon))
            });
            *availability = resolved.collect::<Result<_, _>>()?;
        }
        settings.retain(|key, value| {
            !value.is_null() && !UNUSED.contains(&key.as_str()) && !key.starts_with("json_attr")
        });
        resolve_topics(&mut settings, base.as_deref())?;
        Ok(Self {
            platform: platform.to_owned(),
            object: object.to_owned(),
            discovery_topic: discovery_topic.to_owned(),
            settings: settings.into_iter().collect(),
        })
    }

    /// One of the components of a device config. `None` if it has only its platform, which removes it.
    pub fn component(
        object: &str,
        own: &Json,
        inherited: &Map<String, Json>,
        discovery_topic: &str,
    ) -> Result<Option<Self>, String> {
        let mut settings = expand(own.as_object().cloned().unwrap_or_default());
        if settings.len() <= 1 {
            return Ok(None);
        }
        let platform = settings
            .remove("platform")
            .as_ref()
            .map(bare)
            .ok_or("it names no platform")?;
        let has_availability =
            settings.contains_key("availability") || settings.contains_key("availability_topic");
        for (key, value) in inherited {
            if !(has_availability && key.starts_with("availability")) {
                settings.entry(key).or_insert_with(|| value.clone());
            }
        }
        Self::new(&platform, object, discovery_topic, settings).map(Some)
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.settings
            .get(key)?
            .as_str()
            .filter(|text| !text.is_empty())
    }

    pub fn number(&self, key: &str) -> Option<f64> {
        bare(self.settings.get(key)?)
            .parse()
            .ok()
            .filter(|number: &f64| number.is_finite())
    }

    pub fn flag(&self, key: &str) -> bool {
        self.settings
            .get(key)
            .is_some_and(|value| crate::scalar::boolean(&bare(value)) == Some(true))
    }

    pub fn list(&self, key: &str) -> Option<Vec<&str>> {
        Some(
            self.settings
                .get(key)?
                .as_array()?
                .iter()
                .filter_map(Json::as_str)
                .collect(),
        )
    }

    /// The payload under the first of `keys` that is set, else the usual one.
    pub fn word(&self, keys: &[&str], usual: &str) -> String {
        keys.iter()
            .find_map(|key| self.settings.get(*key))
            .map_or_else(|| usual.to_owned(), python_text)
    }

    fn listed_beacons(&self) -> impl Iterator<Item = &Json> {
        self.settings
            .get("availability")
            .and_then(Json::as_array)
            .into_iter()
            .flatten()
    }

    pub fn has_beacon(&self, wanted: impl Fn(&str) -> bool) -> bool {
        let listed = self
            .listed_beacons()
            .filter_map(|beacon| beacon["topic"].as_str());
        listed.chain(self.text("availability_topic")).any(wanted)
    }

    pub fn beacons(&self) -> Vec<Beacon<'_>> {
        let word = |beacon: &Json, key, usual| {
            beacon
                .get(key)
                .map_or_else(|| self.word(&[key], usual), python_text)
        };
        let beacon = |topic, template, own: &Json| Beacon {
            topic,
            template,
            available: word(own, "payload_available", "online"),
            not_available: word(own, "payload_not_available", "offline"),
        };
        let single = self
            .text("availability_topic")
            .map(|topic| beacon(topic, self.text("availability_template"), &Json::Null));
        let listed = self.listed_beacons().filter_map(|own| {
            Some(beacon(
                own["topic"].as_str()?,
                own["value_template"].as_str(),
                own,
            ))
        });
        single.into_iter().chain(listed).collect()
    }
}

/// A setting as Home Assistant turns it into a payload.
fn python_text(value: &Json) -> String {
    match value {
        Json::Bool(true) => "True".to_owned(),
        Json::Bool(false) => "False".to_owned(),
        other => bare(other),
    }
}

/// Replaces `~` at either end of each topic, and refuses a topic that a broker would.
fn resolve_topics(settings: &mut Map<String, Json>, base: Option<&str>) -> Result<(), String> {
    for (key, value) in settings
        .iter_mut()
        .filter(|(key, _)| key.ends_with("topic"))
    {
        let Json::String(name) = value else { continue };
        if let Some(base) = base {
            if let Some(rest) = name.strip_prefix('~') {
                *name = format!("{base}{rest}");
            } else if let Some(rest) = name.strip_suffix('~') {
                *name = format!("{rest}{base}");
            }
        }
        let is_command = key.contains("command") || key.starts_with("set_");
        if !(name.is_empty()
            || if is_command {
                topic::is_topic(name)
            } else {
                topic::is_filter(name)
            })
        {
            return Err(format!("{key} {} is not a valid topic", quote(name)));
        }
    }
    Ok(())
}

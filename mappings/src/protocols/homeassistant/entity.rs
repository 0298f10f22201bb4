//! The fields and parameters of an entity that has one value. Those with several are in `actuators`.

use std::collections::BTreeMap;
use std::time::Duration;

use hibridge_interfaces::{Description, FieldType};
use serde::{Deserialize, Serialize};

use super::config::Config;
use crate::protocols::model::Learnt;
use crate::protocols::point::{Coding, Limits, Offer};
use crate::protocols::vocabulary::{self, Kind, Meaning};

/// A device's entities.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Entities {
    pub configs: BTreeMap<String, Config>,
}

#[derive(Default)]
pub(super) struct Address {
    pub state_topic: Option<String>,
    pub value_template: Option<String>,
    /// States in between, such as `LOCKING`, that are no reading.
    pub passing: Vec<String>,
    /// After this long without another `on`, the state is as if this payload had come.
    pub off_delay: Option<(Duration, String)>,
    pub command_topic: Option<String>,
    pub command_template: Option<String>,
    /// The payloads for true and for false, where they are not those of the state.
    pub command_words: Option<(String, String)>,
    pub retain: bool,
}

/// Builds the offers of one entity.
pub(super) struct Entity<'a> {
    key: &'a str,
    pub config: &'a Config,
}

pub(super) fn owned(text: Option<&str>) -> Option<String> {
    text.map(str::to_owned)
}

fn seconds(seconds: Option<f64>) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds?)
        .ok()
        .filter(|duration| !duration.is_zero())
}

impl Entity<'_> {
    pub fn name(&self) -> &str {
        self.config.text("name").unwrap_or(&self.config.object)
    }

    /// Settings, diagnostics and hidden entities are never the device's main function.
    pub fn is_secondary(&self) -> bool {
        self.config.text("entity_category").is_some()
    }

    /// The address under the settings with these keys: state topic, value template, command topic, command template.
    pub fn address(&self, [state, value, command, template]: [&str; 4]) -> Address {
        let text = |key| owned(self.config.text(key));
        Address {
            state_topic: text(state),
            value_template: text(value),
            command_topic: text(command),
            command_template: text(template),
            retain: self.config.flag("retain"),
            ..Address::default()
        }
    }

    pub fn main_address(&self) -> Address {
        let address = self.address([
            "state_topic",
            "value_template",
            "command_topic",
            "command_template",
        ]);
        Address {
            value_template: owned(self.config.text("state_value_template"))
                .or(address.value_template.clone()),
            ..address
        }
    }

    pub fn offer(
        &self,
        part: &str,
        meaning: Meaning,
        address: Address,
        limits: Limits,
    ) -> Option<Offer<Address>> {
        let settable = address.command_topic.is_some();
        let offer = (settable || address.state_topic.is_some())
            .then(|| Offer::new(format!("{}#{part}", self.key), meaning, address));
        Some(offer?.settable_if(settable, limits))
    }

    /// The device class says what is measured; the name, whether it is the main reading of that.
    fn meaning(&self, kind: Kind) -> Meaning {
        let (name, unit) = (self.name(), self.config.text("unit_of_measurement"));
        let named = vocabulary::interpret(name, kind, unit);
        let class = match (self.config.text("device_class"), kind) {
            (None, _) if named.interfaces.is_empty() && !vocabulary::is_qualified(name) => {
                &self.config.object
            }
            (None, _) => return named,
            (Some("lock"), Kind::Bool) => return vocabulary::field("Locked", name),
            (Some("moisture"), Kind::Bool) => "water leak",
            (Some("battery"), Kind::Bool) => "battery low",
            (Some("heat"), Kind::Bool) => "heat alarm",
            (Some(class), _) => class,
        };
        let classed = vocabulary::interpret(class, kind, unit).called(name);
        if self.is_secondary() && matches!(&*classed.name, "Temperature" | "Voltage" | "Current") {
            // A diagnostic is about the device itself, and not about what it measures.
            let own = if named.name == classed.name {
                &format!("device {}", classed.name)
            } else {
                name
            };
            return vocabulary::interpret_strictly(own, kind, unit);
        }
        // `Dew point` has the class `temperature`, and is the more exact of the two.
        if named.exact && (kind != Kind::Bool || classed.interfaces.is_empty()) {
            named
        } else if classed.interfaces.is_empty() {
            vocabulary::plain(name, kind, unit)
        } else if kind != Kind::Bool && self.is_part(&classed) {
            classed.demoted()
        } else {
            Meaning {
                exact: named.name == classed.name && named.exact,
                ..classed
            }
        }
    }

    /// Whether the name marks a limit or a part, such as `Energy today`.
    fn is_part(&self, classed: &Meaning) -> bool {
        let name = self.name().to_lowercase();
        let rest = classed
            .name
            .to_lowercase()
            .split(' ')
            .fold(name, |name, word| name.replace(word, " "));
        vocabulary::is_qualified(&rest)
    }

    fn sensor(&self) -> Option<Offer<Address>> {
        let has = |key| self.config.text(key).is_some();
        let meaning = match self.config.text("device_class") {
            Some("timestamp") => vocabulary::typed(self.name(), FieldType::DateTime),
            Some("date") => vocabulary::typed(self.name(), FieldType::Date),
            Some("enum") => vocabulary::typed(self.name(), FieldType::Enum),
            _ if has("device_class")
                || has("unit_of_measurement")
                || has("state_class")
                || self.config.flag(super::esphome::NUMERIC) =>
            {
                self.meaning(Kind::Number)
            }
            _ => Some(self.meaning(Kind::Number))
                .filter(|number| number.exact && number.field_type != FieldType::Bool)
                .unwrap_or_else(|| self.meaning(Kind::Text)),
        };
        self.offer(
            "",
            meaning,
            Address {
                command_topic: None,
                ..self.main_address()
            },
            Limits::default(),
        )
    }

    fn binary_sensor(&self) -> Option<Offer<Address>> {
        let on = self.config.word(&["payload_on"], "ON");
        let off = self.config.word(&["payload_off"], "OFF");
        let address = Address {
            command_topic: None,
            off_delay: seconds(self.config.number("off_delay")).map(|delay| (delay, off.clone())),
            ..self.main_address()
        };
        let coding = match self.config.text("device_class") {
            // On is unlocked.
            Some("lock") => Coding::words(off, on),
            _ => Coding::words(on, off),
        };
        Some(
            self.offer("", self.meaning(Kind::Bool), address, Limits::default())?
                .coded(coding),
        )
    }

    /// Anything that is turned on and off.
    pub fn toggle(&self, meaning: Meaning) -> Option<Offer<Address>> {
        let word = |keys, usual| self.config.word(keys, usual);
        let command_words = Some((word(&["payload_on"], "ON"), word(&["payload_off"], "OFF")));
        let coding = Coding::words(
            word(&["state_on", "payload_on"], "ON"),
            word(&["state_off", "payload_off"], "OFF"),
        );
        Some(
            self.offer(
                "",
                meaning,
                Address {
                    command_words,
                    ..self.main_address()
                },
                Limits::default(),
            )?
            .coded(coding),
        )
    }

    fn switch(&self) -> Option<Offer<Address>> {
        let named = vocabulary::interpret(self.name(), Kind::Switch, None);
        self.toggle(
            if self.is_secondary() || vocabulary::is_qualified(self.name()) {
                vocabulary::plain(self.name(), Kind::Switch, None)
            } else if named.name.starts_with("Digital Output") {
                named
            } else {
                Meaning {
                    exact: false,
                    ..vocabulary::field("Digital Output", self.name())
                }
            },
        )
    }

    fn offers(&self) -> Vec<Option<Offer<Address>>> {
        let config = self.config;
        let simple = |meaning, limits| self.offer("", meaning, self.main_address(), limits);
        vec![match config.platform.as_str() {
            "light" => return self.light(),
            "cover" | "valve" => return self.cover(),
            "fan" => return self.fan(),
            "climate" | "water_heater" => return self.climate(),
            "sensor" => self.sensor(),
            "binary_sensor" => self.binary_sensor(),
            "switch" | "humidifier" => self.switch(),
            "lock" => self.lock(),
            "button" => self.button(
                "",
                vocabulary::plain(self.name(), Kind::Switch, None),
                config.word(&["payload_press"], "PRESS"),
            ),
            "number" => {
                let unit = config.text("unit_of_measurement");
                let setpoint = Some(vocabulary::interpret_strictly(
                    self.name(),
                    Kind::Number,
                    unit,
                ))
                .filter(|meaning| &*meaning.name == "Setpoint");
                let meaning =
                    setpoint.unwrap_or_else(|| vocabulary::plain(self.name(), Kind::Number, unit));
                simple(
                    meaning,
                    Limits::range(config.number("min"), config.number("max")),
                )
            }
            "select" => simple(
                vocabulary::typed(self.name(), FieldType::Enum),
                Limits::options(config.list("options").unwrap_or_default()),
            ),
            "text" => simple(
                vocabulary::typed(self.name(), FieldType::String),
                Limits::default(),
            ),
            _ => None,
        }]
    }
}

impl Learnt for Entities {
    type Address = Address;

    fn offers(&self) -> Vec<Offer<Address>> {
        self.configs
            .iter()
            .flat_map(|(key, config)| Entity { key, config }.offers())
            .flatten()
            .collect()
    }

    fn describe(&self, description: &mut Description) {
        description.expire_after = self
            .configs
            .values()
            .filter_map(|config| seconds(config.number("expire_after")))
            .max();
    }
}

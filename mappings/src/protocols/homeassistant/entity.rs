//! The fields, parameters and commands of each kind of entity.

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
    /// After this long without another `on`, the state is off.
    pub off_delay: Option<Duration>,
    pub command_topic: Option<String>,
    pub command_template: Option<String>,
    /// The payloads for true and for false, where they are not those of the state.
    pub command_words: Option<(String, String)>,
    pub retain: bool,
}

/// Builds the offers of one entity.
struct Entity<'a> {
    key: &'a str,
    config: &'a Config,
}

fn owned(text: Option<&str>) -> Option<String> {
    text.map(str::to_owned)
}

fn seconds(seconds: Option<f64>) -> Option<Duration> {
    Duration::try_from_secs_f64(seconds?)
        .ok()
        .filter(|duration| !duration.is_zero())
}

impl Entity<'_> {
    fn name(&self) -> &str {
        self.config.text("name").unwrap_or(&self.config.object)
    }

    /// Settings, diagnostics and hidden entities are never the device's main function.
    fn is_secondary(&self) -> bool {
        self.config.text("entity_category").is_some()
    }

    /// The address under the settings with these keys: state topic, value template, command topic, command template.
    fn address(&self, [state, value, command, template]: [&str; 4]) -> Address {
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

    fn main_address(&self) -> Address {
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

    fn offer(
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

    fn text(&self, name: &str, field_type: FieldType) -> Meaning {
        Meaning {
            field_type,
            ..vocabulary::plain(name, Kind::Text, None)
        }
    }

    /// The device class says what is measured; the name, whether it is the main reading of that.
    fn meaning(&self, kind: Kind) -> Meaning {
        let unit = self.config.text("unit_of_measurement");
        let named = vocabulary::interpret(self.name(), kind, unit);
        let class = match (self.config.text("device_class"), kind) {
            (None, _) if named.interfaces.is_empty() && !vocabulary::is_qualified(self.name()) => {
                &self.config.object
            }
            (None, _) => return named,
            (Some("moisture"), Kind::Bool) => "water leak",
            (Some("battery"), Kind::Bool) => "battery low",
            (Some("heat"), Kind::Bool) => "heat alarm",
            (Some("lock"), Kind::Bool) => {
                return Meaning {
                    invert: true,
                    ..vocabulary::field("Locked", self.name())
                };
            }
            (Some(class), _) => class,
        };
        let classed = vocabulary::interpret(class, kind, unit).called(self.name());
        let is_own_health =
            self.is_secondary() && matches!(&*classed.name, "Temperature" | "Voltage" | "Current");
        if named.name == classed.name && !is_own_health {
            named
        } else if classed.interfaces.is_empty()
            || named.exact
                && named.field_type == classed.field_type
                && !is_own_health
                && kind != Kind::Bool
        {
            if named.exact {
                named
            } else {
                vocabulary::plain(self.name(), kind, unit)
            }
        } else if is_own_health {
            let word = if &*classed.name == "Temperature" {
                "device temperature"
            } else {
                self.name()
            };
            let own = vocabulary::interpret_strictly(word, kind, unit).called(self.name());
            if own.name == classed.name {
                vocabulary::plain(&format!("device {word}"), kind, unit)
            } else {
                own
            }
        } else if kind != Kind::Bool && self.is_part(&classed) {
            classed.demoted()
        } else {
            Meaning {
                exact: false,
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
            Some("timestamp") => self.text(self.name(), FieldType::DateTime),
            Some("date") => self.text(self.name(), FieldType::Date),
            Some("enum") => self.text(self.name(), FieldType::Enum),
            _ if has("device_class")
                || has("unit_of_measurement")
                || has("state_class")
                || self.config.flag("numeric") =>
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
        let address = Address {
            command_topic: None,
            off_delay: seconds(self.config.number("off_delay")),
            ..self.main_address()
        };
        let coding = Coding::words(
            self.config.word(&["payload_on"], "ON"),
            self.config.word(&["payload_off"], "OFF"),
        );
        Some(
            self.offer("", self.meaning(Kind::Bool), address, Limits::default())?
                .coded(coding),
        )
    }

    /// Anything that is turned on and off.
    fn toggle(&self, meaning: Meaning) -> Option<Offer<Address>> {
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

    fn light(&self) -> Vec<Option<Offer<Address>>> {
        let config = self.config;
        let part = |field: &str| {
            let meaning = vocabulary::field(field, &format!("{} {field}", self.name()));
            if self.is_secondary() {
                meaning.demoted()
            } else {
                meaning
            }
        };
        let modes = config.list("supported_color_modes").unwrap_or_default();
        let (state, brightness, warmth) = match config.text("schema") {
            Some("json") => {
                let member = |key: &str, command: &str| Address {
                    value_template: Some(format!("{{{{ value_json.{key} }}}}")),
                    command_template: Some(command.to_owned()),
                    ..self.main_address()
                };
                let dims = config.flag("brightness") || modes.iter().any(|mode| *mode != "onoff");
                let tunes = config.flag("color_temperature") || modes.contains(&"color_temp");
                (
                    self.offer("", part("Lamp"), member("state", r#"{"state":"{{ value }}"}"#), Limits::default()).map(|offer| offer.coded(Coding::words("ON", "OFF"))),
                    dims.then(|| member("brightness", r#"{"state":"{{ 'ON' if value else 'OFF' }}","brightness":{{ value }}}"#)),
                    tunes.then(|| member("color_temp", r#"{"state":"ON","color_temp":{{ value }}}"#)),
                )
            }
            Some("template") => {
                let (on, off) = (
                    config.text("command_on_template"),
                    config.text("command_off_template"),
                );
                let either = on.zip(off).map(|(on, off)| {
                    format!("{{% if value == 'on' %}}{on}{{% else %}}{off}{{% endif %}}")
                });
                let address = self.address(["state_topic", "state_template", "command_topic", ""]);
                let command_topic = address.command_topic.clone().filter(|_| either.is_some());
                let state = self.offer(
                    "",
                    part("Lamp"),
                    Address {
                        command_template: either,
                        command_topic,
                        ..address
                    },
                    Limits::default(),
                );
                let dimmer = self.address([
                    "state_topic",
                    "brightness_template",
                    "command_topic",
                    "command_on_template",
                ]);
                (
                    state.map(|offer| offer.coded(Coding::words("on", "off"))),
                    dimmer.value_template.is_some().then_some(dimmer),
                    None,
                )
            }
            _ => (
                self.toggle(part("Lamp")),
                Some(self.address([
                    "brightness_state_topic",
                    "brightness_value_template",
                    "brightness_command_topic",
                    "brightness_command_template",
                ])),
                Some(self.address([
                    "color_temperature_state_topic",
                    "color_temperature_value_template",
                    "color_temperature_command_topic",
                    "color_temperature_command_template",
                ])),
            ),
        };
        let dimming = Coding::Percent {
            zero: 0.0,
            full: config.number("brightness_scale").unwrap_or(255.0),
        };
        let (tuning, range) = if config.flag("color_temperature_kelvin") {
            (
                Coding::Plain,
                Limits::range(
                    config.number("min_kelvin").or(Some(2000.0)),
                    config.number("max_kelvin").or(Some(6535.0)),
                ),
            )
        } else {
            (
                Coding::Mired,
                Limits::mireds(config.number("min_mireds"), config.number("max_mireds")),
            )
        };
        vec![
            state,
            brightness.and_then(|address| {
                Some(
                    self.offer("brightness", part("Brightness"), address, Limits::percent())?
                        .coded(dimming),
                )
            }),
            warmth.and_then(|address| {
                Some(
                    self.offer("color_temp", part("Color Temperature"), address, range)?
                        .coded(tuning),
                )
            }),
        ]
    }

    /// A cover or a valve: its position, its state as a word, and a command for each way to move it.
    fn cover(&self) -> Vec<Option<Offer<Address>>> {
        let config = self.config;
        let address = self.address([
            "position_topic",
            "position_template",
            "set_position_topic",
            "set_position_template",
        ]);
        let (closed, open) = (
            config.number("position_closed").unwrap_or(0.0),
            config.number("position_open").unwrap_or(100.0),
        );
        let blinds = vocabulary::field("Blinds", &format!("{} blinds", self.name()));
        let position = self.offer("position", blinds, address, Limits::percent());
        let state = Address {
            command_topic: None,
            ..self.main_address()
        };
        let mut offers = vec![position.map(|offer| {
            offer.coded(Coding::Percent {
                zero: open,
                full: closed,
            })
        })];
        offers.push(
            self.offer(
                "",
                self.text(&config.platform, FieldType::Enum)
                    .called(self.name()),
                state,
                Limits::default(),
            ),
        );
        for (verb, key) in [
            ("OPEN", "payload_open"),
            ("CLOSE", "payload_close"),
            ("STOP", "payload_stop"),
        ] {
            let name = format!("{} {}", verb.to_lowercase(), config.platform);
            let meaning = vocabulary::plain(&name, Kind::Switch, None).called(&format!(
                "{} {}",
                verb.to_lowercase(),
                self.name()
            ));
            offers.push(self.button(verb, meaning, config.word(&[key], verb)));
        }
        offers
    }

    fn button(&self, part: &str, meaning: Meaning, payload: String) -> Option<Offer<Address>> {
        let address = Address {
            state_topic: None,
            command_words: Some((payload, String::new())),
            ..self.main_address()
        };
        self.offer(part, meaning, address, Limits::default())
            .map(Offer::command)
    }

    fn lock(&self) -> Option<Offer<Address>> {
        let word = |key, usual| self.config.word(&[key], usual);
        let address = Address {
            command_words: Some((
                word("payload_lock", "LOCK"),
                word("payload_unlock", "UNLOCK"),
            )),
            passing: vec![
                word("state_locking", "LOCKING"),
                word("state_unlocking", "UNLOCKING"),
            ],
            ..self.main_address()
        };
        let meaning = vocabulary::field("Locked", self.name());
        let meaning = if self.is_secondary() || vocabulary::is_qualified(self.name()) {
            meaning.demoted()
        } else {
            meaning
        };
        let coding = Coding::words(
            word("state_locked", "LOCKED"),
            word("state_unlocked", "UNLOCKED"),
        );
        Some(
            self.offer("", meaning, address, Limits::default())?
                .coded(coding),
        )
    }

    fn fan(&self) -> Vec<Option<Offer<Address>>> {
        let address = self.address([
            "percentage_state_topic",
            "percentage_value_template",
            "percentage_command_topic",
            "percentage_command_template",
        ]);
        let (slowest, fastest) = (
            self.config.number("speed_range_min").unwrap_or(1.0),
            self.config.number("speed_range_max").unwrap_or(100.0),
        );
        let speed = self.offer(
            "speed",
            vocabulary::field("Fan", &format!("{} speed", self.name())),
            address,
            Limits::percent(),
        );
        vec![
            self.toggle(vocabulary::field("Digital Output", self.name())),
            speed.map(|offer| {
                offer.coded(Coding::Percent {
                    zero: slowest - 1.0,
                    full: fastest,
                })
            }),
        ]
    }

    fn climate(&self) -> Vec<Option<Offer<Address>>> {
        let config = self.config;
        let unit = config.text("temperature_unit");
        let number = |word: &str, unit| {
            vocabulary::interpret(word, Kind::Number, unit)
                .called(&format!("{} {word}", self.name()))
        };
        // `value_template` serves every topic that has no template of its own.
        let address = |keys| {
            let address = self.address(keys);
            Address {
                value_template: address
                    .value_template
                    .clone()
                    .or(owned(config.text("value_template"))),
                ..address
            }
        };
        let modes = config
            .list("modes")
            .unwrap_or_else(|| vec!["auto", "off", "cool", "heat", "dry", "fan_only"]);
        vec![
            self.offer(
                "temperature",
                number("temperature", unit),
                address([
                    "current_temperature_topic",
                    "current_temperature_template",
                    "",
                    "",
                ]),
                Limits::default(),
            ),
            self.offer(
                "humidity",
                number("humidity", None),
                address([
                    "current_humidity_topic",
                    "current_humidity_template",
                    "",
                    "",
                ]),
                Limits::default(),
            ),
            self.offer(
                "setpoint",
                number("setpoint", unit),
                address([
                    "temperature_state_topic",
                    "temperature_state_template",
                    "temperature_command_topic",
                    "temperature_command_template",
                ]),
                Limits::range(
                    config.number("min_temperature"),
                    config.number("max_temperature"),
                ),
            ),
            self.offer(
                "mode",
                self.text("mode", FieldType::Enum),
                address([
                    "mode_state_topic",
                    "mode_state_template",
                    "mode_command_topic",
                    "mode_command_template",
                ]),
                Limits::options(modes),
            ),
            self.offer(
                "action",
                self.text("action", FieldType::Enum),
                address(["action_topic", "action_template", "", ""]),
                Limits::default(),
            ),
        ]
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
                self.text(self.name(), FieldType::Enum),
                Limits::options(config.list("options").unwrap_or_default()),
            ),
            "text" => simple(self.text(self.name(), FieldType::String), Limits::default()),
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

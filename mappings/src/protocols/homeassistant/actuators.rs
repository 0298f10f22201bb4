//! Entities with several values or with commands: lights, covers, locks, fans and thermostats.

use hibridge_interfaces::FieldType;

use super::entity::{Address, Entity, owned};
use crate::protocols::point::{Coding, Limits, Offer};
use crate::protocols::vocabulary::{self, Kind, Meaning};

impl Entity<'_> {
    pub fn light(&self) -> Vec<Option<Offer<Address>>> {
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
    pub fn cover(&self) -> Vec<Option<Offer<Address>>> {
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
        offers.push(self.offer(
            "",
            vocabulary::typed(&config.platform, FieldType::Enum).called(self.name()),
            state,
            Limits::default(),
        ));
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

    pub fn button(&self, part: &str, meaning: Meaning, payload: String) -> Option<Offer<Address>> {
        let address = Address {
            state_topic: None,
            command_words: Some((payload, String::new())),
            ..self.main_address()
        };
        self.offer(part, meaning, address, Limits::default())
            .map(Offer::command)
    }

    pub fn lock(&self) -> Option<Offer<Address>> {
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

    pub fn fan(&self) -> Vec<Option<Offer<Address>>> {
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

    pub fn climate(&self) -> Vec<Option<Offer<Address>>> {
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
                vocabulary::typed("mode", FieldType::Enum),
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
                vocabulary::typed("action", FieldType::Enum),
                address(["action_topic", "action_template", "", ""]),
                Limits::default(),
            ),
        ]
    }
}

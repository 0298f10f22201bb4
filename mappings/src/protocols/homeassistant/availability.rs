//! Whether a device is online, from what its entities' availability topics last said.

use compact_str::CompactString;
use foldhash::HashMap;

use super::config::Config;
use super::entity::Entities;
use super::templates::Templates;

/// For each device, what each of its topics last said; the latest comes last.
#[derive(Default)]
pub(super) struct Availability(HashMap<CompactString, Vec<(String, bool)>>);

impl Availability {
    /// Takes a message on `filter`. Gives the device's availability if the message bears on it.
    pub fn hear(
        &mut self,
        device: &str,
        entities: &Entities,
        filter: impl Fn(&str) -> bool,
        text: &str,
        templates: &mut Templates,
    ) -> Result<Option<bool>, String> {
        let mut beacons = entities
            .configs
            .values()
            .filter(|config| config.has_beacon(&filter))
            .flat_map(Config::beacons);
        let Some(beacon) = beacons.find(|beacon| filter(beacon.topic)) else {
            return Ok(None);
        };
        let word = match beacon.template {
            Some(template) => templates.read(template, &Templates::received(text))?,
            None => Some(text.to_owned()),
        };
        let Some(word) = word else {
            return Ok(None);
        };
        let is = |expected: &str| word.trim().eq_ignore_ascii_case(expected);
        if !is(&beacon.available) && !is(&beacon.not_available) {
            return Ok(None);
        }
        let heard = self.0.entry(device.into()).or_default();
        heard.retain(|(topic, _)| {
            topic != beacon.topic
                && entities
                    .configs
                    .values()
                    .any(|config| config.has_beacon(|own| own == topic))
        });
        heard.push((beacon.topic.to_owned(), is(&beacon.available)));
        // The device is there for as long as any of its entities is.
        let configs = entities.configs.values();
        Ok(configs.filter_map(|config| verdict(config, heard)).max())
    }

    pub fn forget(&mut self, device: &str) {
        self.0.remove(device);
    }
}

fn verdict(config: &Config, heard: &[(String, bool)]) -> Option<bool> {
    let own = heard
        .iter()
        .filter(|(topic, _)| config.has_beacon(|own| own == topic));
    let mut said = own.map(|(_, available)| *available);
    match config.text("availability_mode") {
        Some("all") => said.min(),
        Some("any") => said.max(),
        _ => said.next_back(),
    }
}

//! The catalogue of harmonized interfaces.

mod format;
mod interface;
mod load;
#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    sync::{Arc, LazyLock},
};

use crate::{Description, Diagnostic, FieldSpec, closest};
pub use interface::{Enumeration, Interface, InterfaceCommand, Member, MemberType};

const STANDARD_PREFIX: &str = "urn:nfi:iot:hi:";
const AGGREGATE_PREFIX: &str = "urn:nfi:iot:hia:";
/// The same interfaces as earlier editions of the protocols name them.
const EARLIER_PREFIXES: [&str; 2] = ["urn:nf:iot:hi:", "urn:ieee:iot:hi:"];

const BUILT_IN: [&str; 7] = [
    include_str!("../../catalogue/enumerations.yaml"),
    include_str!("../../catalogue/sensors.yaml"),
    include_str!("../../catalogue/actuators.yaml"),
    include_str!("../../catalogue/identity.yaml"),
    include_str!("../../catalogue/media.yaml"),
    include_str!("../../catalogue/aggregates.yaml"),
    include_str!("../../catalogue/hibridge.yaml"),
];

static STANDARD: LazyLock<Catalogue> = LazyLock::new(|| {
    let mut catalogue = Catalogue {
        interfaces: BTreeMap::new(),
        names: BTreeMap::new(),
        enumerations: Vec::new(),
    };
    for yaml in BUILT_IN {
        let loaded = load::load(&catalogue, "built-in", yaml, load::Trust::BuiltIn);
        catalogue.insert(loaded.expect("the built-in catalogue is valid"));
    }
    catalogue
});

/// The known interfaces, aggregates and enumerations.
#[derive(Clone, Debug)]
pub struct Catalogue {
    interfaces: BTreeMap<Arc<str>, Arc<Interface>>,
    /// Short names. The first interface to have one keeps it.
    names: BTreeMap<Arc<str>, Arc<Interface>>,
    enumerations: Vec<Enumeration>,
}

impl Catalogue {
    /// The Neuro-Foundation's catalogue, and the interfaces under `urn:hibridge:hi:`.
    pub fn standard() -> Self {
        STANDARD.clone()
    }

    /// Adds the definitions in a file: all of them, or none if there is a mistake.
    pub fn add(&mut self, file_name: &str, yaml: &str) -> Result<(), Vec<Diagnostic>> {
        let loaded = load::load(self, file_name, yaml, load::Trust::User)?;
        self.insert(loaded);
        Ok(())
    }

    fn insert(&mut self, loaded: load::Loaded) {
        self.enumerations.extend(loaded.enumerations);
        for interface in loaded.interfaces.into_iter().map(Arc::new) {
            if !interface.id.starts_with(AGGREGATE_PREFIX) {
                self.names
                    .entry(interface.name.clone())
                    .or_insert_with(|| interface.clone());
            }
            self.interfaces.insert(interface.id.clone(), interface);
        }
    }

    /// Finds an interface by its full id or its short name. `sensor.temperature` is read as
    /// `sensor:temperature`, and `urn:nf:` and `urn:ieee:` as `urn:nfi:`.
    pub fn get(&self, id: &str) -> Option<&Interface> {
        let exact = self.interfaces.get(id).or_else(|| self.names.get(id));
        let found = exact.or_else(|| {
            let mut prefixes = EARLIER_PREFIXES.iter().chain(&[STANDARD_PREFIX]);
            let rest = prefixes
                .find_map(|prefix| id.strip_prefix(prefix))
                .unwrap_or(id);
            let name = without_version(rest);
            let interface = self.names.get(name.replace('.', ":").as_str())?;
            let same_family = rest.len() == id.len() || interface.id.starts_with(STANDARD_PREFIX);
            (same_family && interface.id.ends_with(&rest[name.len()..])).then_some(interface)
        })?;
        (!found.id.starts_with(AGGREGATE_PREFIX)).then_some(found)
    }

    /// The short name of the interface that an unknown `id` most likely means.
    pub fn suggest(&self, id: &str) -> Option<&str> {
        let name = without_version(id.strip_prefix(STANDARD_PREFIX).unwrap_or(id));
        let names = || self.names.keys().map(|name| &**name);
        closest(name, names()).or_else(|| {
            let word = closest(last_word(name), names().map(last_word))?;
            // Of `meter:volume` and `sensor:volume`, the sensor is the likelier.
            names().rfind(|name| last_word(name) == word)
        })
    }

    /// Every interface but the aggregates, in the order of their ids.
    pub fn interfaces(&self) -> impl Iterator<Item = &Interface> {
        self.all()
            .filter(|interface| !interface.id.starts_with(AGGREGATE_PREFIX))
    }

    /// The aggregates. `%0%` in their field names stands for the field that they extend.
    pub fn aggregates(&self) -> impl Iterator<Item = &Interface> {
        self.all()
            .filter(|interface| interface.id.starts_with(AGGREGATE_PREFIX))
    }

    fn all(&self) -> impl Iterator<Item = &Interface> {
        self.interfaces.values().map(|interface| &**interface)
    }

    pub fn enumerations(&self) -> impl Iterator<Item = &Enumeration> {
        self.enumerations.iter()
    }

    /// What the first of `interfaces` that defines the field `name` says about it.
    pub fn field(&self, interfaces: &[Arc<str>], name: &str) -> Option<&Member> {
        interfaces.iter().find_map(|id| self.get(id)?.field(name))
    }

    /// Those of the description's interfaces whose mandatory parts a device with `fields` has.
    ///
    /// An interface whose parts are all optional needs one of them. Unknown ids pass through.
    pub fn claims(&self, description: &Description, fields: &[&FieldSpec]) -> Vec<Arc<str>> {
        let kept = |id: &&Arc<str>| {
            self.get(id)
                .is_none_or(|known| known.is_kept_by(description, fields))
        };
        description
            .interfaces
            .iter()
            .filter(kept)
            .cloned()
            .collect()
    }
}

impl Default for Catalogue {
    fn default() -> Self {
        Self::standard()
    }
}

fn last_word(name: &str) -> &str {
    name.rsplit([':', '.']).next().unwrap_or(name)
}

fn without_version(id: &str) -> &str {
    let is_version =
        |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit() || b == b'.');
    match id.rsplit_once(':') {
        Some((stem, version)) if is_version(version) => stem,
        _ => id,
    }
}

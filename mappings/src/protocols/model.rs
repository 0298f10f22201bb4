//! What has been learnt of each device, and the fields and parameters that follow from it.

use std::collections::{BTreeMap, HashSet};
use std::hash::BuildHasher;
use std::sync::{Arc, Weak};

use compact_str::CompactString;
use foldhash::HashMap;
use hibridge_interfaces::{CommandSpec, Description};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::point::{Access, Offer, Point};
use super::vocabulary::Meaning;
use crate::protocol::{Setup, Sink};

/// The most devices that one profile learns about.
pub(super) const MAX_DEVICES: usize = 100_000;
/// The most values that one device may announce.
pub(super) const MAX_POINTS: usize = 4096;
/// The longest text that many values of one message may share, such as a base name. Each of them
/// gets a copy, so a long one would multiply the message.
pub(super) const MAX_SHARED_BYTES: usize = 1024;
/// The most that one profile remembers of all its devices, in bytes.
const MAX_LEARNT_BYTES: usize = 64 << 20;

/// Refuses metadata with too many values.
pub(super) fn check_count(values: usize) -> Result<(), String> {
    if values > MAX_POINTS {
        return Err(format!(
            "the device announces more than {MAX_POINTS} values"
        ));
    }
    Ok(())
}

/// Refuses a shared text that is too long.
pub(super) fn check_shared(what: &str, bytes: usize) -> Result<(), String> {
    if bytes > MAX_SHARED_BYTES {
        return Err(format!("{what} is longer than {MAX_SHARED_BYTES} bytes"));
    }
    Ok(())
}

/// The start of a stored device's key. Protocols keep their other documents outside it.
const KEY_PREFIX: &str = "device/";

/// A protocol's metadata for one device. It is stored, so it must stay readable.
pub(super) trait Learnt: Clone + Default + PartialEq + Serialize + DeserializeOwned {
    type Address;

    fn offers(&self) -> Vec<Offer<Self::Address>>;

    /// Adds what the metadata says beside its values.
    fn describe(&self, _description: &mut Description) {}
}

/// A name that a value has been given. It keeps it for as long as its meaning stays, so that a
/// newcomer never takes over another's history or control.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
struct Claim {
    wanted: Arc<str>,
    given: Arc<str>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Document<L: Default> {
    learnt: L,
    names: BTreeMap<String, Claim>,
}

/// One device's metadata, compiled. Devices of the same make share one.
pub(super) struct Model<L: Learnt> {
    document: Document<L>,
    stored_bytes: usize,
    pub points: Vec<Point<L::Address>>,
    by_key: HashMap<CompactString, usize>,
    pub description: Arc<Description>,
}

impl<L: Learnt> Model<L> {
    pub fn learnt(&self) -> &L {
        &self.document.learnt
    }

    pub fn point(&self, key: &str) -> Option<&Point<L::Address>> {
        self.by_key.get(key).map(|&index| &self.points[index])
    }

    /// The point behind a parameter or a command.
    pub fn named(&self, name: &str) -> Result<&Point<L::Address>, String> {
        let found = self.points.iter().find(|point| *point.spec.name == *name);
        found.ok_or_else(|| format!("the device no longer offers {name}"))
    }

    /// Whether `point`, of a newer model, reads its values just as this model did.
    pub fn reads_alike(&self, point: &Point<L::Address>) -> bool {
        self.point(&point.key).is_some_and(|old| {
            (&old.spec, &old.coding, &old.alarm, old.invert)
                == (&point.spec, &point.coding, &point.alarm, point.invert)
        })
    }

    fn compile(
        document: Document<L>,
        offers: Vec<Offer<L::Address>>,
        stored_bytes: usize,
        setup: &Setup,
    ) -> Self {
        let mut description = Description::default();
        let mut points = Vec::with_capacity(offers.len());
        for Offer {
            key,
            mut meaning,
            coding,
            access,
            address,
        } in offers
        {
            let Some(claim) = document.names.get(&key) else {
                continue;
            };
            let alarm = claim
                .given
                .strip_prefix(ALARM_MARK)
                .zip(meaning.interfaces.first());
            let alarm = alarm.map(|(name, interface)| (Arc::from(name), interface.as_str()));
            if alarm.is_none() {
                if claim.given != claim.wanted {
                    meaning = Meaning {
                        name: claim.given.clone(),
                        interfaces: &[],
                        // Under its own name, such as `Battery Ok`, a flag means what the device says.
                        invert: false,
                        ..meaning
                    };
                }
                let interfaces = meaning
                    .interfaces
                    .iter()
                    .filter_map(|id| setup.known.id(id));
                description.interfaces.extend(interfaces);
            }
            let spec = setup
                .known
                .spec(&meaning.name, meaning.unit, meaning.field_type);
            match access {
                Access::Set(limits) if alarm.is_none() => {
                    let mut parameter = limits.parameter(&spec);
                    parameter.label = (meaning.own_name != spec.name).then_some(meaning.own_name);
                    description.parameters.push(parameter);
                }
                Access::Run => description.commands.push(CommandSpec {
                    name: spec.name.clone(),
                    parameters: Vec::new(),
                }),
                _ => {}
            }
            points.push(Point {
                key,
                spec,
                alarm,
                coding,
                invert: meaning.invert,
                address,
            });
        }
        description.interfaces.sort();
        description.interfaces.dedup();
        document.learnt.describe(&mut description);
        let by_key = points
            .iter()
            .enumerate()
            .map(|(index, point)| (point.key.as_str().into(), index))
            .collect();
        Self {
            document,
            stored_bytes,
            points,
            by_key,
            description: Arc::new(description),
        }
    }
}

/// Sets the names of alarms apart from those of fields.
const ALARM_MARK: char = '/';

/// Gives each offer a name of its own: the one it had, else its harmonized one, else the device's.
fn assign_names<A>(
    offers: &[Offer<A>],
    earlier: &BTreeMap<String, Claim>,
) -> BTreeMap<String, Claim> {
    let wanted = |meaning: &Meaning| match meaning.alarm {
        Some(alarm) => format!("{ALARM_MARK}{alarm}").into(),
        None => meaning.name.clone(),
    };
    let mut names = BTreeMap::new();
    let mut taken = HashSet::new();
    for offer in offers {
        if let Some(claim) = earlier
            .get(&offer.key)
            .filter(|claim| claim.wanted == wanted(&offer.meaning))
        {
            taken.insert(claim.given.clone());
            names.insert(offer.key.clone(), claim.clone());
        }
    }
    let mut waiting: Vec<_> = offers.iter().collect();
    waiting.sort_by_key(|offer| !offer.meaning.exact);
    for Offer { key, meaning, .. } in waiting {
        if names.contains_key(key) {
            continue;
        }
        let wanted = wanted(meaning);
        let own: Arc<str> = match meaning.alarm {
            Some(_) => format!(
                "{ALARM_MARK}{}",
                meaning.own_name.to_lowercase().replace(' ', "_")
            )
            .into(),
            None => meaning.clone().demoted().name,
        };
        let numbered = (2..).map(|number| Arc::from(format!("{own} {number}")));
        let mut candidates = [wanted.clone(), own.clone()].into_iter().chain(numbered);
        if let Some(given) = candidates.find(|name| taken.insert(name.clone())) {
            names.insert(key.clone(), Claim { wanted, given });
        }
    }
    names
}

/// The models of one profile's devices.
pub(super) struct Models<L: Learnt> {
    pub setup: Setup,
    devices: HashMap<CompactString, Arc<Model<L>>>,
    /// By the hash of their stored form.
    shared: HashMap<u64, Weak<Model<L>>>,
    stored_bytes: usize,
}

impl<L: Learnt> Models<L> {
    pub fn new(setup: &Setup) -> Self {
        Self {
            setup: setup.clone(),
            devices: HashMap::default(),
            shared: HashMap::default(),
            stored_bytes: 0,
        }
    }

    pub fn get(&self, device: &str) -> Option<&Arc<Model<L>>> {
        self.devices.get(device)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Arc<Model<L>>)> {
        self.devices
            .iter()
            .map(|(device, model)| (device.as_str(), model))
    }

    /// Changes what is known of a device, and stores it. `None`, with a rejection, at a limit.
    pub fn update(
        &mut self,
        device: &str,
        out: &mut Sink,
        change: impl FnOnce(&mut L),
    ) -> Option<Arc<Model<L>>> {
        let old = self.devices.get(device).cloned();
        let mut learnt = old
            .as_ref()
            .map(|old| old.learnt().clone())
            .unwrap_or_default();
        change(&mut learnt);
        if old.as_ref().is_some_and(|old| *old.learnt() == learnt) {
            return old;
        }
        match self.install(
            device,
            learnt,
            old.as_ref()
                .map_or(&BTreeMap::new(), |old| &old.document.names),
        ) {
            Ok((model, stored)) => {
                out.remember(&format!("{KEY_PREFIX}{device}"), stored);
                if old.is_none_or(|old| old.description != model.description) {
                    out.describe(device, &model.description);
                }
                Some(model)
            }
            Err(reason) => {
                out.reject(Some(device), reason);
                None
            }
        }
    }

    /// Takes back a stored document. Gives the device's id if it was one.
    pub fn restore<'k>(&mut self, key: &'k str, stored: &[u8]) -> Option<&'k str> {
        let device = key.strip_prefix(KEY_PREFIX)?;
        let Document { learnt, names } = serde_json::from_slice(stored).ok()?;
        self.install(device, learnt, &names).ok().map(|_| device)
    }

    pub fn forget(&mut self, device: &str, out: &mut Sink) {
        if let Some(model) = self.devices.remove(device) {
            self.stored_bytes -= model.stored_bytes;
            out.forget(&format!("{KEY_PREFIX}{device}"));
        }
    }

    fn install(
        &mut self,
        device: &str,
        learnt: L,
        names: &BTreeMap<String, Claim>,
    ) -> Result<(Arc<Model<L>>, Vec<u8>), String> {
        let old_bytes = self.devices.get(device).map(|old| old.stored_bytes);
        if old_bytes.is_none() && self.devices.len() >= MAX_DEVICES {
            return Err(format!("the profile already knows {MAX_DEVICES} devices"));
        }
        let mut offers = learnt.offers();
        check_count(offers.len())?;
        let mut keys = HashSet::new();
        offers.retain(|offer| keys.insert(offer.key.clone()));
        let document = Document {
            names: assign_names(&offers, names),
            learnt,
        };
        let stored = serde_json::to_vec(&document).map_err(|error| error.to_string())?;
        let total = self.stored_bytes - old_bytes.unwrap_or(0) + stored.len();
        if total > MAX_LEARNT_BYTES {
            return Err(format!(
                "the profile already remembers {} MiB of metadata",
                MAX_LEARNT_BYTES >> 20
            ));
        }
        let hash = self.shared.hasher().hash_one(&stored);
        let twin = self.shared.get(&hash).and_then(Weak::upgrade);
        let model = twin
            .filter(|twin| {
                twin.document.learnt == document.learnt && twin.document.names == document.names
            })
            .unwrap_or_else(|| {
                Arc::new(Model::compile(document, offers, stored.len(), &self.setup))
            });
        if self.shared.len() > 2 * self.devices.len() + 16 {
            self.shared.retain(|_, model| model.strong_count() > 0);
        }
        self.shared.insert(hash, Arc::downgrade(&model));
        self.devices.insert(device.into(), model.clone());
        self.stored_bytes = total;
        Ok((model, stored))
    }
}

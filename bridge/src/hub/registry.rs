//! The table of devices, with its indexes.

use std::collections::{BTreeSet, VecDeque};
use std::hint::black_box;
use std::ops::Bound;
use std::sync::Arc;

use foldhash::HashMap;
use jiff::Timestamp;

use super::change::DeviceId;
use super::device::Device;

/// How deep devices can be nested by moving them.
pub const MAX_DEPTH: usize = 32;

/// How many comings and goings are remembered, for clients that catch up on them.
const MAX_TURNOVER: usize = 4096;

/// A device has two parents at most, so a sweep at this many leaves half of them or fewer.
const PAIRS_PER_DEVICE: usize = 4;

const PREFETCHED_SLOTS: usize = 8;

#[derive(Clone, Debug)]
pub struct Turnover {
    pub time: Timestamp,
    pub device: DeviceId,
    pub removed: bool,
}

#[derive(Default)]
pub(super) struct Registry {
    devices: HashMap<DeviceId, Arc<Device>>,
    ordered: BTreeSet<DeviceId>,
    /// Pairs of parent and child, both as placed and as reported.
    family: BTreeSet<(DeviceId, DeviceId)>,
    pub turnover: VecDeque<Turnover>,
}

impl Registry {
    pub fn len(&self) -> usize {
        self.devices.len()
    }

    pub fn get(&self, id: &str) -> Option<&Arc<Device>> {
        self.devices.get(id)
    }

    pub fn get_mut(&mut self, id: &str) -> Option<&mut Arc<Device>> {
        self.devices.get_mut(id)
    }

    /// Brings devices into the processor's cache. In a loop this short their misses overlap, which
    /// they do not between one message's work and the next's.
    pub fn prefetch<'a>(&self, ids: impl Iterator<Item = &'a str>) {
        for device in ids.filter_map(|id| self.devices.get(id)) {
            black_box(device.origins().first().map(|it| it.parent.is_some()));
            for slot in device.slots.iter().take(PREFETCHED_SLOTS) {
                black_box(slot.current);
            }
        }
    }

    pub fn insert(&mut self, device: Device) {
        let id = device.id.clone();
        self.ordered.insert(id.clone());
        self.devices.insert(id.clone(), Arc::new(device));
        self.index_parents(&id);
    }

    pub fn remove(&mut self, id: &str) -> Option<Arc<Device>> {
        let device = self.devices.remove(id)?;
        self.ordered.remove(id);
        for parent in parents(&device) {
            self.family.remove(&(parent.clone(), device.id.clone()));
        }
        Some(device)
    }

    pub fn note_turnover(&mut self, device: &DeviceId, removed: bool, time: Timestamp) {
        if self.turnover.len() == MAX_TURNOVER {
            self.turnover.pop_front();
        }
        self.turnover.push_back(Turnover {
            time,
            device: device.clone(),
            removed,
        });
    }

    /// To be called when a device may have a new parent. Former pairs stay until they are many,
    /// so readers of the index check the device itself.
    pub fn index_parents(&mut self, id: &str) {
        if let Some(device) = self.devices.get(id) {
            self.family
                .extend(parents(device).map(|parent| (parent.clone(), device.id.clone())));
        }
        if self.family.len() > PAIRS_PER_DEVICE * self.devices.len() {
            self.family.retain(|(parent, child)| {
                let child = self.devices.get(child);
                child.is_some_and(|child| parents(child).any(|own| own == parent))
            });
        }
    }

    /// In order of id.
    pub fn after(&self, id: Option<&str>) -> impl Iterator<Item = &Arc<Device>> {
        let start = id.map_or(Bound::Unbounded, Bound::Excluded);
        self.ordered
            .range::<str, _>((start, Bound::Unbounded))
            .filter_map(|id| self.devices.get(id))
    }

    pub fn children<'a>(&'a self, id: &'a str) -> impl Iterator<Item = &'a Arc<Device>> {
        self.relatives(id)
            .filter(move |child| child.parent().is_some_and(|parent| parent == id))
    }

    /// The child nodes that a device reported, such as its further alarms.
    pub fn parts(&self, id: &str) -> Vec<DeviceId> {
        self.relatives(id)
            .filter(|child| child.reported_parent().is_some_and(|parent| parent == id))
            .map(|child| child.id.clone())
            .collect()
    }

    /// Whether `id` can go under `parent` without a cycle or too deep a tree.
    pub fn can_hold(&self, parent: &str, id: &str) -> bool {
        let line = std::iter::successors(self.get(parent), |device| self.get(device.parent()?));
        self.get(parent).is_some()
            && line
                .enumerate()
                .all(|(depth, device)| depth < MAX_DEPTH && device.id != id)
    }

    fn relatives<'a>(&'a self, id: &'a str) -> impl Iterator<Item = &'a Arc<Device>> {
        self.family
            .range((DeviceId::from(id), DeviceId::default())..)
            .take_while(move |(parent, _)| parent == id)
            .filter_map(|(_, child)| self.devices.get(child))
    }
}

fn parents(device: &Device) -> impl Iterator<Item = &DeviceId> {
    device.parent().into_iter().chain(device.reported_parent())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::hub::device::About;

    #[test]
    fn a_device_that_keeps_changing_its_parent_does_not_grow_the_index() {
        let mut registry = Registry::default();
        registry.insert(Device::new("child".into(), About::default()));
        for number in 0..100 {
            let parent = number.to_string();
            let child = Arc::make_mut(registry.get_mut("child").unwrap());
            child.about_mut().moved_to = Some(Some(parent.as_str().into()));
            registry.index_parents("child");
            assert_eq!(registry.children(&parent).count(), 1);
            assert!(registry.family.len() <= PAIRS_PER_DEVICE);
        }
    }
}

//! Which devices listen to which topics.

use std::collections::{BTreeMap, BTreeSet};

use compact_str::CompactString;

use super::entity::Entities;
use crate::protocols::model::Model;
use crate::topic;

#[derive(Default)]
pub(super) struct Routes {
    exact: BTreeMap<String, Vec<CompactString>>,
    wildcards: BTreeMap<String, Vec<CompactString>>,
    /// The device that each discovery topic describes.
    described: BTreeMap<String, CompactString>,
}

/// The state and availability topics of a device.
pub(super) fn topics(model: &Model<Entities>) -> BTreeSet<&str> {
    let states = model
        .points
        .iter()
        .filter_map(|point| point.address.state_topic.as_deref());
    let beacons = model
        .learnt()
        .configs
        .values()
        .flat_map(|config| config.beacons());
    states.chain(beacons.map(|beacon| beacon.topic)).collect()
}

impl Routes {
    fn table(&mut self, filter: &str) -> &mut BTreeMap<String, Vec<CompactString>> {
        if filter.contains(['+', '#']) {
            &mut self.wildcards
        } else {
            &mut self.exact
        }
    }

    /// Moves a device from its old model's topics to its new one's. Returns whether the set of topics changed.
    pub fn replace(
        &mut self,
        device: &str,
        old: Option<&Model<Entities>>,
        new: Option<&Model<Entities>>,
    ) -> bool {
        let (before, after) = (
            old.map(topics).unwrap_or_default(),
            new.map(topics).unwrap_or_default(),
        );
        let mut changed = false;
        for &filter in before.difference(&after) {
            let table = self.table(filter);
            if let Some(devices) = table.get_mut(filter) {
                devices.retain(|listener| listener != device);
                changed |= devices.is_empty() && table.remove(filter).is_some();
            }
        }
        for &filter in after.difference(&before) {
            let devices = self.table(filter).entry(filter.to_owned()).or_default();
            changed |= devices.is_empty();
            devices.push(device.into());
        }
        for config in old.iter().flat_map(|model| model.learnt().configs.values()) {
            self.described.remove(&config.discovery_topic);
        }
        let configs = new.iter().flat_map(|model| model.learnt().configs.values());
        self.described
            .extend(configs.map(|config| (config.discovery_topic.clone(), device.into())));
        changed
    }

    pub fn len(&self) -> usize {
        self.exact.len() + self.wildcards.len()
    }

    pub fn filters(&self) -> impl Iterator<Item = &String> {
        self.exact.keys().chain(self.wildcards.keys())
    }

    pub fn listeners(&self, name: &str) -> Vec<CompactString> {
        let mut devices = self.exact.get(name).cloned().unwrap_or_default();
        for (_, listeners) in self
            .wildcards
            .iter()
            .filter(|(filter, _)| topic::filter_matches(filter, name))
        {
            devices.extend(
                listeners
                    .iter()
                    .filter(|listener| !devices.contains(listener))
                    .cloned()
                    .collect::<Vec<_>>(),
            );
        }
        devices
    }

    pub fn described_by(&self, discovery_topic: &str) -> Option<CompactString> {
        self.described.get(discovery_topic).cloned()
    }
}

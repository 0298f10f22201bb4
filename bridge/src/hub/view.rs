//! The hub as one caller may see and change it. Every check of a right to a device is made here
//! or in the other `impl View` blocks of the hub, so that no face can forget one.

use std::sync::Arc;

use hibridge_interfaces::Catalogue;
use tokio::sync::broadcast;

use super::Hub;
use super::change::DeviceId;
use super::device::Device;
use super::registry::Turnover;
use super::watch::{WATCH_BACKLOG, Watcher};
use crate::access::{Right, Rights};

/// Devices looked at under one hold of the lock, so that a long search does not stall intake.
const SCAN_STEP: usize = 2048;

#[derive(Clone)]
pub struct View {
    pub(super) hub: Hub,
    rights: Rights,
    partition: Option<Arc<str>>,
}

pub struct Page {
    pub devices: Vec<Arc<Device>>,
    /// What to pass as `after` for the next page, if there is one.
    pub next: Option<DeviceId>,
}

impl View {
    pub(super) fn new(hub: Hub, rights: Rights) -> Self {
        Self {
            hub,
            rights,
            partition: None,
        }
    }

    /// Marks the view as one of several shards', for faces that show which.
    pub fn in_partition(self, partition: Option<Arc<str>>) -> Self {
        Self { partition, ..self }
    }

    /// Empty unless the devices are split over shards.
    pub fn partition(&self) -> &str {
        self.partition.as_deref().unwrap_or_default()
    }

    pub fn instance_id(&self) -> &str {
        self.hub.instance_id()
    }

    pub fn rights(&self) -> &Rights {
        &self.rights
    }

    /// Whether this is a replica that may be behind the others.
    pub fn is_stale(&self) -> bool {
        self.hub.is_stale()
    }

    pub fn catalogue(&self) -> &Arc<Catalogue> {
        self.hub.catalogue()
    }

    pub fn get(&self, id: &str) -> Option<Arc<Device>> {
        self.rights
            .allows(Right::Read, id)
            .then(|| self.hub.shared.registry.read().get(id).cloned())?
    }

    /// Up to `limit` devices in order of id. `keep` runs with no lock held.
    pub fn page(
        &self,
        after: Option<&str>,
        limit: usize,
        mut keep: impl FnMut(&Device) -> bool,
    ) -> Page {
        let mut devices: Vec<_> = self
            .after(after)
            .filter(|device| keep(device))
            .take(limit.saturating_add(1))
            .collect();
        let more = devices.len() > limit;
        devices.truncate(limit);
        let next = devices
            .last()
            .filter(|_| more)
            .map(|device| device.id.clone());
        Page { devices, next }
    }

    /// Every device in order of id, each as it is when the iterator nears it.
    pub fn all(&self) -> impl Iterator<Item = Arc<Device>> + Send + use<> {
        self.after(None)
    }

    /// Like [`all`](Self::all), from the first id after this one.
    pub fn after(&self, id: Option<&str>) -> impl Iterator<Item = Arc<Device>> + Send + use<> {
        let (shared, rights) = (self.hub.shared.clone(), self.rights.clone());
        let mut cursor = id.map(DeviceId::from);
        let mut step = 64;
        std::iter::from_fn(move || {
            let devices: Vec<_> = shared
                .registry
                .read()
                .after(cursor.as_deref())
                .take(step)
                .cloned()
                .collect();
            step = SCAN_STEP.min(step * 2);
            cursor = Some(devices.last()?.id.clone());
            Some(devices)
        })
        .flatten()
        .filter(move |device| rights.allows(Right::Read, &device.id))
    }

    /// A device whose parent the caller cannot see is a root.
    pub fn parent(&self, device: &Device) -> Option<Arc<Device>> {
        self.get(device.parent()?)
    }

    pub fn has_children(&self, device: &Device) -> bool {
        let registry = self.hub.shared.registry.read();
        let mut children = registry.children(&device.id);
        children.any(|child| self.rights.allows(Right::Read, &child.id))
    }

    /// The children of a device, or the roots, in their order.
    pub fn children(&self, parent: Option<&str>) -> Vec<Arc<Device>> {
        let mut children: Vec<_> = match parent {
            Some(id) if self.get(id).is_none() => Vec::new(),
            Some(id) => self
                .hub
                .shared
                .registry
                .read()
                .children(id)
                .cloned()
                .collect(),
            None => self
                .all()
                .filter(|device| self.parent(device).is_none())
                .collect(),
        };
        children.retain(|child| self.rights.allows(Right::Read, &child.id));
        children.sort_by(|left, right| left.sorts_as().cmp(right.sorts_as()));
        children
    }

    /// The latest comings and goings of devices since the start, oldest first.
    pub fn turnover(&self) -> Vec<Turnover> {
        let mut changes = Vec::from(self.hub.shared.registry.read().turnover.clone());
        changes.retain(|change| self.rights.allows(Right::Read, &change.device));
        changes
    }

    pub fn watch(&self) -> Watcher {
        let notices = self
            .hub
            .shared
            .notices
            .get_or_init(|| broadcast::Sender::new(WATCH_BACKLOG))
            .subscribe();
        Watcher {
            notices,
            rights: self.rights.clone(),
        }
    }

    /// The device, if the caller has `right` to it. One that it may not even read does not exist.
    pub(super) fn reach(&self, right: Right, id: &str) -> Result<Arc<Device>, Unreachable> {
        match self.hub.shared.registry.read().get(id) {
            Some(device) if self.rights.allows(right, id) => Ok(device.clone()),
            Some(_) if self.rights.allows(Right::Read, id) => Err(Unreachable::Forbidden),
            _ => Err(Unreachable::NotFound),
        }
    }
}

pub(super) enum Unreachable {
    Forbidden,
    NotFound,
}

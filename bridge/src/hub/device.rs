//! A device at one moment: an immutable snapshot to everyone but the hub's writer.

use std::sync::Arc;
use std::time::Duration;

use hibridge_interfaces::{
    Catalogue, CommandSpec, Description, Field, FieldSpec, ParameterSpec, Statistics, Value,
};
use jiff::Timestamp;
use smallvec::SmallVec;

use super::change::{DeviceId, Origin};
use crate::store::SeriesId;

/// The driver and binding of the nodes that an administrator makes.
pub(super) const MANUAL: &str = "manual";

#[derive(Clone, Debug)]
pub struct Device {
    pub id: DeviceId,
    pub online: bool,
    /// When the last live message arrived.
    pub last_seen: Option<Timestamp>,
    pub(super) slots: Vec<Slot>,
    /// When the registry next looks whether the device has gone silent.
    pub(super) silence_check: Option<Timestamp>,
    pub(super) about: Arc<About>,
}

/// One stored series and its latest sample.
#[derive(Clone, Debug)]
pub(super) struct Slot {
    pub series: SeriesId,
    pub field: Field,
    /// False once the field has moved on to another type or unit; only its history remains.
    pub current: bool,
    /// What the last retained replay said.
    pub replayed: Option<Box<Value>>,
}

/// What seldom changes, so that a snapshot need not copy it.
#[derive(Clone, Debug, Default)]
pub(super) struct About {
    pub origins: SmallVec<[Origin; 1]>,
    pub interfaces: Vec<Arc<str>>,
    /// What the device's availability topic or presence last said.
    pub reported_online: Option<bool>,
    pub edited_fields: Vec<Field>,
    pub edited_interfaces: Vec<Arc<str>>,
    pub moved_to: Option<Option<DeviceId>>,
    pub sort_as: Option<DeviceId>,
    pub changed: Timestamp,
}

impl Device {
    pub(super) fn new(id: DeviceId, about: About) -> Self {
        Self {
            id,
            online: false,
            last_seen: None,
            slots: Vec::new(),
            silence_check: None,
            about: Arc::new(about),
        }
    }

    /// The latest value of each field.
    pub fn fields(&self) -> impl Iterator<Item = &Field> {
        let edited = &self.about.edited_fields;
        self.slots
            .iter()
            .filter(|slot| slot.current)
            .map(|slot| &slot.field)
            .filter(|field| edited.iter().all(|edit| edit.spec.name != field.spec.name))
            .chain(edited)
    }

    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields().find(|field| &*field.spec.name == name)
    }

    /// Whether the id or the `Name` field holds a lower-case text.
    pub fn is_found_by(&self, text: &str) -> bool {
        self.id.to_lowercase().contains(text)
            || self
                .field("Name")
                .is_some_and(|name| name.value.to_string().to_lowercase().contains(text))
    }

    /// The stored series. A field whose type or unit has changed has several.
    pub fn series(&self) -> impl Iterator<Item = (SeriesId, &Arc<FieldSpec>)> {
        self.slots
            .iter()
            .map(|slot| (slot.series, &slot.field.spec))
    }

    /// The interfaces whose mandatory parts the device has.
    pub fn interfaces(&self) -> &[Arc<str>] {
        &self.about.interfaces
    }

    pub fn origins(&self) -> &[Origin] {
        &self.about.origins
    }

    /// False for a node that an administrator made, such as a room.
    pub fn has_source(&self) -> bool {
        self.origins()
            .iter()
            .any(|origin| &*origin.binding.driver != MANUAL)
    }

    /// Of two origins that declare the same parameter, the first keeps it.
    pub fn parameters(&self) -> impl Iterator<Item = &ParameterSpec> {
        self.descriptions()
            .enumerate()
            .flat_map(move |(index, description)| {
                description.parameters.iter().filter(move |spec| {
                    self.descriptions()
                        .take(index)
                        .flat_map(|earlier| &earlier.parameters)
                        .all(|other| other.name != spec.name)
                })
            })
    }

    pub fn parameter(&self, name: &str) -> Option<&ParameterSpec> {
        self.parameters().find(|spec| &*spec.name == name)
    }

    pub fn commands(&self) -> impl Iterator<Item = &CommandSpec> {
        self.descriptions()
            .flat_map(|description| &description.commands)
    }

    pub fn statistics(&self) -> Option<&Statistics> {
        self.descriptions()
            .find_map(|description| description.statistics.as_ref())
    }

    /// The name by which it is listed among its siblings.
    pub(super) fn sorts_as(&self) -> &DeviceId {
        self.about.sort_as.as_ref().unwrap_or(&self.id)
    }

    /// When anything but a value last changed.
    pub fn changed(&self) -> Timestamp {
        self.about.changed
    }

    /// Faces ask [`View::parent`](super::View::parent), which knows what the caller may see.
    pub(super) fn parent(&self) -> Option<&DeviceId> {
        match &self.about.moved_to {
            Some(parent) => parent.as_ref(),
            None => self.reported_parent(),
        }
    }

    /// The device that this one is a part of, wherever it has been moved since.
    pub(super) fn reported_parent(&self) -> Option<&DeviceId> {
        self.origins()
            .iter()
            .find_map(|origin| origin.parent.as_ref())
    }

    fn descriptions(&self) -> impl Iterator<Item = &Description> {
        self.origins()
            .iter()
            .map(|origin| &origin.binding.description)
    }

    pub(super) fn expire_after(&self) -> Option<Duration> {
        self.descriptions()
            .filter_map(|description| description.expire_after)
            .max()
    }

    /// When silence will make the device offline, if ever.
    pub(super) fn expiry(&self) -> Option<Timestamp> {
        let allowed = self.expire_after()?;
        match self.last_seen {
            Some(seen) => seen.checked_add(allowed).ok(),
            None => Some(Timestamp::MIN),
        }
    }

    pub(super) fn is_online_at(&self, now: Timestamp) -> bool {
        self.about.reported_online != Some(false) && self.expiry().is_none_or(|expiry| now < expiry)
    }

    pub(super) fn about_mut(&mut self) -> &mut About {
        Arc::make_mut(&mut self.about)
    }

    /// Takes in where a message came from. Returns whether that was news.
    pub(super) fn adopt(&mut self, origin: &Origin) -> bool {
        let same_source = |known: &Origin| {
            Arc::ptr_eq(&known.binding, &origin.binding)
                || (known.binding.name == origin.binding.name
                    && known.binding.driver == origin.binding.driver)
        };
        let Some(index) = self.origins().iter().position(same_source) else {
            self.about_mut().origins.push(origin.clone());
            return true;
        };
        let known = &self.about.origins[index];
        let same_place = known.route.covers(&origin.route) && known.parent == origin.parent;
        if same_place && Arc::ptr_eq(&known.binding, &origin.binding) {
            return false;
        }
        let news = !same_place || known.binding != origin.binding;
        let known = &mut self.about_mut().origins[index];
        known.binding = origin.binding.clone();
        known.parent.clone_from(&origin.parent);
        origin
            .route
            .iter()
            .for_each(|(name, value)| known.route.set(name, value));
        news
    }

    pub(super) fn claim_interfaces(&mut self, catalogue: &Catalogue) {
        let fields: Vec<&FieldSpec> = self.fields().map(|field| &*field.spec).collect();
        let edited = Description {
            interfaces: self.about.edited_interfaces.clone(),
            ..Description::default()
        };
        let mut claimed = Vec::new();
        for id in self
            .descriptions()
            .chain([&edited])
            .flat_map(|description| catalogue.claims(description, &fields))
        {
            if !claimed.contains(&id) {
                claimed.push(id);
            }
        }
        if let Some(settings) = self.statistics() {
            claimed.extend(crate::statistics::claims(
                catalogue, &claimed, settings, &fields,
            ));
        }
        self.about_mut().interfaces = claimed;
    }
}

//! Applies changes to the registry, and notes what to store and whom to tell.

use std::collections::BTreeSet;
use std::sync::Arc;

use hibridge_interfaces::{Catalogue, Field};
use jiff::Timestamp;
use smallvec::SmallVec;

use super::change::{Change, DeviceId, Edit, Origin, Readings};
use super::device::{About, Device};
use super::records::{OfflineUnseen, Records};
use super::registry::Registry;
use super::samples::{Moment, Outcome, Recorder};
use super::watch::{Event, Notice};
use crate::store::Write;
use crate::telemetry::dropped;

pub const MAX_ID_BYTES: usize = 512;

/// The writer's state beside the registry.
pub(super) struct Applier {
    pub write: Write,
    pub notices: Vec<Notice>,
    /// Notices cost a snapshot each, so none is made while nobody listens.
    pub observed: bool,
    pub samples: u64,
    catalogue: Arc<Catalogue>,
    pub records: Records,
    max_devices: usize,
    offline_unseen: OfflineUnseen,
    silence_checks: BTreeSet<(Timestamp, DeviceId)>,
}

impl Applier {
    pub fn new(
        catalogue: Arc<Catalogue>,
        records: Records,
        offline_unseen: OfflineUnseen,
        max_devices: usize,
    ) -> Self {
        Self {
            write: Write::default(),
            notices: Vec::new(),
            observed: false,
            samples: 0,
            catalogue,
            records,
            max_devices,
            offline_unseen,
            silence_checks: BTreeSet::new(),
        }
    }

    pub fn restore(&mut self, registry: &mut Registry, mut device: Device, now: Timestamp) {
        device.claim_interfaces(&self.catalogue);
        self.update_online(&mut device, now);
        registry.insert(device);
    }

    pub fn apply(&mut self, registry: &mut Registry, change: Change, now: Timestamp) {
        match change {
            Change::Readings(readings) => self.readings(registry, readings),
            Change::Availability { device, online } => {
                for id in registry.parts(&device).iter().chain([&device]) {
                    self.availability(registry, id, online, now);
                }
            }
            Change::Describe {
                device,
                origin,
                create,
            } => self.describe(registry, device, &origin, create, now),
            Change::Edit { device, edit } => self.edit(registry, &device, edit),
            Change::Remove { device } => {
                for id in registry.parts(&device).iter().chain([&device]) {
                    self.remove(registry, id, now);
                }
            }
        }
    }

    /// Takes offline the devices that have been silent for too long.
    pub fn expire(&mut self, registry: &mut Registry, now: Timestamp) {
        while self
            .silence_checks
            .first()
            .is_some_and(|(due, _)| *due <= now)
        {
            let Some((due, id)) = self.silence_checks.pop_first() else {
                break;
            };
            let Some(shared) = registry
                .get_mut(&id)
                .filter(|device| device.silence_check == Some(due))
            else {
                continue;
            };
            let device = Arc::make_mut(shared);
            device.silence_check = None;
            if self.update_online(device, now) {
                self.tell(shared, Event::Availability);
            }
        }
    }

    fn readings(&mut self, registry: &mut Registry, message: Readings) {
        let Readings {
            device: id,
            origin,
            arrival,
            time,
            retained,
            readings,
        } = message;
        let mut newcomer = None;
        let shared = match registry.get_mut(&id) {
            Some(shared) => shared,
            None if readings.is_empty() => return,
            None => match self.admit(registry, id.clone(), &origin) {
                Some(device) => newcomer.insert(Arc::new(device)),
                None => return,
            },
        };
        let device = Arc::make_mut(shared);
        let added = device.origins().is_empty();
        let moment = Moment::new(arrival, time, retained);
        let mut recorder = Recorder {
            write: &mut self.write,
            next_series: &mut self.records.next_series,
            moment,
            reshaped: device.adopt(&origin),
            unsaved: false,
        };
        let (mut fields, mut late) = (SmallVec::<[Field; 4]>::new(), Vec::new());
        for reading in readings {
            match recorder.record(device, reading) {
                Outcome::Latest(slot) if self.observed => {
                    fields.push(device.slots[slot].field.clone())
                }
                Outcome::Late(field) if self.observed => late.push(field),
                Outcome::Latest(_) | Outcome::Late(_) => {}
                Outcome::Repeated => continue,
                Outcome::Dropped(reason) => {
                    dropped("hub", reason);
                    continue;
                }
            }
            self.samples += 1;
        }
        let Recorder {
            reshaped,
            mut unsaved,
            ..
        } = recorder;
        if added && device.slots.is_empty() {
            return;
        }
        let seen = if retained {
            moment.stamped.then_some(moment.time).max(device.last_seen)
        } else {
            Some(arrival)
        };
        unsaved |= device.last_seen.is_none() && seen.is_some();
        device.last_seen = seen;
        let flipped = self.update_online(device, arrival);
        if reshaped {
            self.reshape(device, arrival);
        } else if unsaved {
            self.records.save(device, &mut self.write);
        }

        self.tell_state(shared, added, reshaped, flipped);
        if !fields.is_empty() || !late.is_empty() {
            self.tell(shared, Event::Readings { fields, late });
        }
        match newcomer {
            Some(device) => {
                registry.insert(Arc::unwrap_or_clone(device));
                registry.note_turnover(&id, false, arrival);
            }
            None if reshaped => registry.index_parents(&id),
            None => {}
        }
    }

    /// A blank device, unless a limit forbids it.
    fn admit(&mut self, registry: &Registry, id: DeviceId, origin: &Origin) -> Option<Device> {
        if id.is_empty() || id.len() > MAX_ID_BYTES {
            dropped("hub", "bad_device_id");
            return None;
        }
        if registry.len() >= self.max_devices {
            dropped("hub", "too_many_devices");
            return None;
        }
        let parent_offline =
            origin
                .parent
                .as_ref()
                .is_some_and(|parent| match registry.get(parent) {
                    Some(parent) => parent.about.reported_online == Some(false),
                    None => self.offline_unseen.contains(parent),
                });
        let offline = self.offline_unseen.remove(&id, &mut self.write) || parent_offline;
        Some(Device::new(
            id,
            About {
                reported_online: offline.then_some(false),
                ..About::default()
            },
        ))
    }

    fn availability(
        &mut self,
        registry: &mut Registry,
        id: &DeviceId,
        online: bool,
        now: Timestamp,
    ) {
        let Some(shared) = registry.get_mut(id) else {
            if online {
                self.offline_unseen.remove(id, &mut self.write);
            } else if self.offline_unseen.len() < self.max_devices && id.len() <= MAX_ID_BYTES {
                self.offline_unseen.insert(id, &mut self.write);
            } else {
                dropped("hub", "too_many_devices");
            }
            return;
        };
        if shared.about.reported_online == Some(online) {
            return;
        }
        let device = Arc::make_mut(shared);
        device.about_mut().reported_online = Some(online);
        self.records.save(device, &mut self.write);
        if self.update_online(device, now) {
            self.tell(shared, Event::Availability);
        }
    }

    fn describe(
        &mut self,
        registry: &mut Registry,
        id: DeviceId,
        origin: &Origin,
        create: bool,
        now: Timestamp,
    ) {
        let added = registry.get(&id).is_none();
        if added {
            let Some(device) = create
                .then(|| self.admit(registry, id.clone(), origin))
                .flatten()
            else {
                return;
            };
            registry.insert(device);
            registry.note_turnover(&id, false, now);
        }
        let Some(shared) = registry.get_mut(&id) else {
            return;
        };
        let device = Arc::make_mut(shared);
        if !device.adopt(origin) {
            return;
        }
        self.reshape(device, now);
        let flipped = self.update_online(device, now);
        self.tell_state(shared, added, true, flipped);
        registry.index_parents(&id);
    }

    fn edit(&mut self, registry: &mut Registry, id: &str, edit: Edit) {
        let parent = edit.parent.filter(|parent| {
            parent
                .as_ref()
                .is_none_or(|parent| registry.can_hold(parent, id))
        });
        let Some(shared) = registry.get_mut(id) else {
            return;
        };
        let device = Arc::make_mut(shared);
        if let Some(place) = edit.place {
            device.about_mut().sort_as = Some(place.sort_as);
            self.records.save(device, &mut self.write);
            if let Some(shift) = place.shift {
                self.tell(shared, Event::Moved(shift));
            }
            return;
        }
        let about = device.about_mut();
        for (spec, value) in edit.fields {
            about
                .edited_fields
                .retain(|field| field.spec.name != spec.name);
            if let Some(value) = value {
                about.edited_fields.push(Field {
                    spec,
                    value,
                    quality: hibridge_interfaces::Quality::empty(),
                    time: edit.time,
                });
            }
        }
        for interface in edit.interfaces {
            if !about.edited_interfaces.contains(&interface) {
                about.edited_interfaces.push(interface);
            }
        }
        about.moved_to = parent.or(about.moved_to.take());
        self.reshape(device, edit.time);
        self.tell(shared, Event::Described);
        registry.index_parents(id);
    }

    fn remove(&mut self, registry: &mut Registry, id: &DeviceId, now: Timestamp) {
        self.offline_unseen.remove(id, &mut self.write);
        if let Some(device) = registry.remove(id) {
            registry.note_turnover(id, true, now);
            Records::delete(&device, &mut self.write);
            self.tell(&device, Event::Removed);
        }
    }

    fn reshape(&mut self, device: &mut Device, now: Timestamp) {
        device.about_mut().changed = now;
        device.claim_interfaces(&self.catalogue);
        self.records.save(device, &mut self.write);
    }

    /// Returns whether `online` changed.
    fn update_online(&mut self, device: &mut Device, now: Timestamp) -> bool {
        // One check is pending at a time and renews itself, so that a message costs no index update.
        if let Some(expiry) = device.expiry()
            && expiry > now
            && device.silence_check.is_none_or(|due| expiry < due)
        {
            device.silence_check = Some(expiry);
            self.silence_checks.insert((expiry, device.id.clone()));
        }
        let online = device.is_online_at(now);
        std::mem::replace(&mut device.online, online) != online
    }

    /// A newcomer's `Added` says whether it is online, so it gets no `Availability`.
    fn tell_state(&mut self, device: &Arc<Device>, added: bool, reshaped: bool, flipped: bool) {
        if reshaped {
            let event = if added {
                Event::Added
            } else {
                Event::Described
            };
            self.tell(device, event);
        }
        if flipped && !added {
            self.tell(device, Event::Availability);
        }
    }

    fn tell(&mut self, device: &Arc<Device>, event: Event) {
        if self.observed {
            self.notices.push(Notice {
                device: device.clone(),
                event,
            });
        }
    }
}

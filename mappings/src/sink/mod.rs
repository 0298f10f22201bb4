//! Where rules and protocols put what they find. It applies the user's aliases and restrictions.

mod learning;

use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use hibridge_interfaces::{Description, Reading};
use jiff::Timestamp;
use smallvec::SmallVec;

use crate::engine::Output;
use crate::known::Known;
use crate::mapping::Mapping;
use crate::message::{Device, Event, Publish, Route};
use crate::traits::Population;

/// The most reasons that one message is given.
const MAX_REJECTIONS: usize = 32;
/// Keys of stored documents start with one of these, and go on with `/<mapping>/`.
pub(crate) const TRAITS: &str = "device";
pub(crate) const PROTOCOL: &str = "protocol";

pub(crate) struct Sink<'s> {
    pub permit: Option<&'s dyn Fn(&str) -> bool>,
    pub retained: bool,
    pub arrival: Timestamp,
    pub filters_changed: bool,
    mapping: &'s Mapping,
    population: &'s mut Population,
    known: &'s Known,
    output: &'s mut Output,
    /// Children's readings wait for their parent's.
    children: Vec<Event>,
}

impl<'s> Sink<'s> {
    pub fn new(
        mapping: &'s Mapping,
        population: &'s mut Population,
        known: &'s Known,
        output: &'s mut Output,
        arrival: Timestamp,
    ) -> Self {
        Self {
            permit: None,
            retained: false,
            arrival,
            filters_changed: false,
            mapping,
            population,
            known,
            output,
            children: Vec::new(),
        }
    }
}

/// For protocols.
impl Sink<'_> {
    /// Values outside the catalogue's range are reported, and go no further.
    pub fn readings(
        &mut self,
        device: &str,
        description: &Arc<Description>,
        time: Option<Timestamp>,
        readings: impl IntoIterator<Item = Reading>,
    ) {
        if !self.admits(device) {
            return;
        }
        let mut good = SmallVec::new();
        for reading in readings {
            match reading
                .value
                .as_f64()
                .map_or(Ok(()), |value| self.known.check(value, &reading.spec))
            {
                Ok(()) => good.push(reading),
                Err(reason) => {
                    self.reject(Some(device), format!("{}: {reason}", reading.spec.name))
                }
            }
        }
        self.emit(device, description, Route::new(), time, good);
    }

    /// A device's first alarm is its own `State`; each further one is the child `<device>/<alarm>`.
    pub fn alarm(
        &mut self,
        device: &str,
        description: &Arc<Description>,
        time: Option<Timestamp>,
        alarm: &str,
        interface: &str,
        state: bool,
    ) {
        if self.admits(device) {
            let interface = self.known.id(interface).unwrap_or_else(|| interface.into());
            let own = self.place_alarm(device, time, alarm, &interface, state);
            self.emit(
                device,
                description,
                Route::new(),
                time,
                own.into_iter().collect(),
            );
        }
    }

    /// Changes a known device, and creates none.
    pub fn describe(&mut self, device: &str, description: &Arc<Description>) {
        if self.admits(device) {
            let device = self.device(device, description, Route::new());
            self.output.events.push(Event::Describe(device));
        }
    }

    pub fn availability(&mut self, device: &str, online: bool) {
        if self.admits(device) {
            self.heard();
            self.output.events.push(Event::Availability {
                device: self.public(device),
                online,
            });
        }
    }

    pub fn remove(&mut self, device: &str) {
        if !self.admits(device) {
            return;
        }
        let id = self.public(device);
        if let Some(traits) = self.population.devices.remove(device) {
            let children = traits
                .alarms
                .iter()
                .skip(1)
                .map(|(alarm, _)| Event::Remove(format_compact!("{id}/{alarm}")));
            self.output.events.extend(children);
            self.store(TRAITS, device, None);
        }
        self.output.events.push(Event::Remove(id));
    }

    pub fn remember(&mut self, key: &str, value: Vec<u8>) {
        self.store(PROTOCOL, key, Some(value));
    }

    pub fn forget(&mut self, key: &str) {
        self.store(PROTOCOL, key, None);
    }

    /// The protocol's filters have changed.
    pub fn resubscribe(&mut self) {
        self.filters_changed = true;
    }

    pub fn publish(&mut self, message: Publish) {
        if crate::topic::is_topic(&message.topic) {
            self.output.events.push(Event::Publish(message));
        } else {
            let topic = crate::scalar::quote(&message.topic);
            self.reject(None, format!("{topic} is not a valid topic"));
        }
    }

    pub fn reject(&mut self, device: Option<&str>, reason: impl Into<String>) {
        self.heard();
        if self.output.rejections < MAX_REJECTIONS
            && device.is_none_or(|device| self.admits(device))
        {
            self.output.rejections += 1;
            let device = device.map(|device| self.public(device));
            self.output.events.push(Event::Rejected {
                mapping: self.mapping.name.clone(),
                device,
                reason: reason.into(),
            });
        }
    }

    /// What is emitted from here on was held back from an earlier message.
    pub fn replayed(&mut self, retained: bool, arrival: Timestamp) {
        (self.retained, self.arrival) = (retained, arrival);
    }
}

/// For rules.
impl<'s> Sink<'s> {
    pub fn known(&self) -> &'s Known {
        self.known
    }

    /// The message held what a rule looks for, whether or not that gave a reading.
    pub fn heard(&mut self) {
        self.output.is_understood = true;
    }

    /// Says why something yields nothing, if anyone has asked.
    pub fn note(&mut self, note: impl FnOnce() -> String) {
        if let Some(notes) = &mut self.output.notes
            && let note = note()
            && !note.is_empty()
        {
            let note = format!("{}: {note}", self.mapping.name);
            if notes.len() < 4 * MAX_REJECTIONS && !notes.contains(&note) {
                notes.push(note);
            }
        }
    }

    pub fn admits(&mut self, device: &str) -> bool {
        if !self.mapping.selection.includes(device) {
            self.heard();
            self.note(|| format!("`only` or `except` leaves out the device {device:?}"));
            return false;
        }
        let is_permitted = self
            .permit
            .is_none_or(|permit| permit(self.mapping.selection.public(device)));
        if !is_permitted {
            self.output
                .events
                .push(Event::Forbidden(self.public(device)));
        }
        is_permitted
    }

    pub fn emit(
        &mut self,
        device: &str,
        description: &Arc<Description>,
        route: Route,
        time: Option<Timestamp>,
        readings: SmallVec<[Reading; 4]>,
    ) {
        self.heard();
        if !readings.is_empty() {
            let device = self.device(device, description, route);
            self.output.events.push(Event::Readings {
                device,
                time,
                arrival: self.arrival,
                retained: self.retained,
                readings,
            });
        }
        if !self.children.is_empty() {
            self.output.events.append(&mut self.children);
        }
    }

    fn store(&mut self, kind: &str, key: &str, value: Option<Vec<u8>>) {
        self.output.events.push(Event::Remember {
            key: format!("{kind}/{}/{key}", self.mapping.name),
            value,
        });
    }

    fn public(&self, device: &str) -> CompactString {
        self.mapping.selection.public(device).into()
    }

    fn device(&mut self, device: &str, description: &Arc<Description>, route: Route) -> Device {
        let description = self.population.describe(self.mapping, device, description);
        Device {
            id: self.public(device),
            parent: None,
            mapping: self.mapping.name.clone(),
            description,
            route,
        }
    }
}

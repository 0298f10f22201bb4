//! Where rules and protocols put what they find. It applies the user's aliases and restrictions, and places alarms.

use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use hibridge_interfaces::{Description, Quality, Reading, Value};
use jiff::Timestamp;
use smallvec::SmallVec;

use crate::control::Control;
use crate::engine::Output;
use crate::field::Target;
use crate::known::Known;
use crate::mapping::Mapping;
use crate::message::{Device, Event, Publish, Route};
use crate::template::Frame;
use crate::traits::{MAX_TRAITS, Parameter, Population, Traits};

/// The most reasons that one message is given.
const MAX_REJECTIONS: usize = 32;
/// Keys of stored documents start with one of these, and go on with `/<mapping>/`.
pub(crate) const TRAITS: &str = "device";
pub(crate) const PROTOCOL: &str = "protocol";

pub(crate) struct Sink<'s> {
    pub(crate) mapping: &'s Mapping,
    pub(crate) population: &'s mut Population,
    pub(crate) known: &'s Known,
    pub(crate) output: &'s mut Output,
    pub(crate) permit: Option<&'s dyn Fn(&str) -> bool>,
    pub(crate) retained: bool,
    pub(crate) arrival: Timestamp,
    pub(crate) filters_changed: bool,
    /// Children's readings wait for their parent's.
    pub(crate) children: Vec<Event>,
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
        self.output.events.push(Event::Publish(message));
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

    /// The reading, if the alarm is the device's own. A child's goes out with the next [`emit`](Self::emit).
    pub fn place_alarm(
        &mut self,
        device: &str,
        time: Option<Timestamp>,
        alarm: &str,
        interface: &Arc<str>,
        state: bool,
    ) -> Option<Reading> {
        let mut place = None;
        self.change(device, |traits| {
            place = traits.alarms.iter().position(|(known, _)| known == alarm);
            let is_new = place.is_none() && traits.alarms.len() < MAX_TRAITS;
            if is_new {
                place = Some(traits.alarms.len());
                traits.alarms.push((alarm.into(), interface.clone()));
            }
            let retyped = place
                .map(|place| &mut traits.alarms[place].1)
                .filter(|known| *known != interface);
            retyped.map(|known| known.clone_from(interface)).is_some() || is_new
        });
        let reading = Reading {
            spec: self.known.alarm_state(),
            value: Value::Bool(state),
            quality: Quality::AUTOMATIC_READOUT,
        };
        match place {
            Some(0) => return Some(reading),
            Some(_) => {
                let parent = self.public(device);
                let child = Device {
                    id: format_compact!("{parent}/{alarm}"),
                    parent: Some(parent),
                    mapping: self.mapping.name.clone(),
                    description: self.population.alarm_description(interface),
                    route: Route::new(),
                };
                let readings = [reading].into_iter().collect();
                self.children.push(Event::Readings {
                    device: child,
                    time,
                    arrival: self.arrival,
                    retained: self.retained,
                    readings,
                });
            }
            None => self.reject(
                Some(device),
                format!("there is no room for the alarm {alarm:?}"),
            ),
        }
        None
    }

    /// Whether the keys that led to this match are the ones that first had the field `name`. When one
    /// of two probes drops out of the messages, the other must not take its name.
    pub fn owns(&mut self, device: &str, name: &Arc<str>, frame: &Frame) -> bool {
        let keys = || {
            frame
                .field_captures
                .chain(frame.item_captures)
                .map(|(_, key)| key)
        };
        let mut owns = true;
        if keys().next().is_some() {
            self.change(device, |traits| {
                match traits.owners.iter().find(|(field, _)| field == name) {
                    Some((_, owner)) => {
                        owns = owner.iter().map(CompactString::as_str).eq(keys());
                        false
                    }
                    None if traits.owners.len() >= MAX_TRAITS => false,
                    None => {
                        traits
                            .owners
                            .push((name.clone(), keys().map(Into::into).collect()));
                        true
                    }
                }
            });
        }
        owns
    }

    /// Gives a device the interfaces and the parameter that come with a field.
    pub fn learn(
        &mut self,
        device: &str,
        target: &Target,
        control: Option<&Control>,
        frame: &Frame,
    ) {
        let controls = &self.mapping.field_controls;
        self.change(device, |traits| {
            let known = traits.interfaces.len();
            for interface in &target.interfaces {
                if !traits.interfaces.contains(interface) {
                    traits.interfaces.push(interface.clone());
                }
            }
            let has_new_interface = traits.interfaces.len() > known;
            let Some(control) = control else {
                return has_new_interface;
            };
            let variables = control
                .sending
                .needs
                .iter()
                .filter_map(|name| Some((name, frame.variable(name)?)));
            let place = traits
                .parameters
                .iter()
                .position(|parameter| parameter.name == target.spec.name);
            let is_same = |parameter: &Parameter| {
                (parameter.control == control.key
                    || controls
                        .get(&parameter.control)
                        .is_some_and(|known| known.likeness == control.likeness))
                    && parameter.variables.len() == variables.clone().count()
                    && parameter
                        .variables
                        .iter()
                        .zip(variables.clone())
                        .all(|(known, (name, value))| known.0 == *name && known.1 == value)
            };
            if place.map_or(traits.parameters.len() >= MAX_TRAITS, |place| {
                is_same(&traits.parameters[place])
            }) {
                return has_new_interface;
            }
            let variables = variables
                .map(|(name, value)| (name.clone(), value.into()))
                .collect();
            let parameter = Parameter {
                name: target.spec.name.clone(),
                control: control.key.clone(),
                variables,
            };
            match place {
                Some(place) => traits.parameters[place] = parameter,
                None => traits.parameters.push(parameter),
            }
            true
        });
    }

    /// Stores the device's traits if `edit` says that it changed them.
    fn change(&mut self, device: &str, edit: impl FnOnce(&mut Traits) -> bool) {
        let Some(traits) = self.population.traits(device) else {
            return self.reject(
                Some(device),
                "the mapping has too many devices to keep this one's alarms and parameters",
            );
        };
        if edit(traits) {
            traits.composed = None;
            let document = serde_json::to_vec(traits).ok();
            self.store(TRAITS, device, document);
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

//! Notes what a message teaches about one device: its alarms, its parameters, and which key has which name.

use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use hibridge_interfaces::{Quality, Reading, Value};
use jiff::Timestamp;

use super::{Sink, TRAITS};
use crate::control::Control;
use crate::field::Target;
use crate::message::{Device, Event, Route};
use crate::template::Frame;
use crate::traits::{MAX_TRAITS, Parameter, Traits};

impl Sink<'_> {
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
}

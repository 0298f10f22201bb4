//! What single devices turn out to have: alarms, interfaces and parameters that come with their fields.

use std::sync::{Arc, Weak};

use compact_str::CompactString;
use foldhash::HashMap;
use hibridge_interfaces::Description;
use serde::{Deserialize, Serialize};

use crate::mapping::Mapping;
use crate::template::Frame;

/// The most devices of one mapping that have traits of their own.
const MAX_DEVICES: usize = 250_000;
/// The most alarms, and the most parameters, of one device.
pub(crate) const MAX_TRAITS: usize = 128;
const MAX_ID_BYTES: usize = 1024;

/// A stored document.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Traits {
    /// Names and interfaces. The first is the device's own `State`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub alarms: Vec<(CompactString, Arc<str>)>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub interfaces: Vec<Arc<str>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub parameters: Vec<Parameter>,
    /// Field names, with the payload keys that have them.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub owners: Vec<(Arc<str>, Vec<CompactString>)>,
    /// A base description, and the device's own that was made from it.
    #[serde(skip)]
    pub composed: Option<(Arc<Description>, Arc<Description>)>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Parameter {
    pub name: Arc<str>,
    /// The key of its control.
    pub control: Arc<str>,
    #[serde(default)]
    pub variables: Vec<(Arc<str>, CompactString)>,
}

/// The traits of one mapping's devices, by their native ids.
#[derive(Default)]
pub(crate) struct Population {
    pub devices: HashMap<CompactString, Traits>,
    /// Lets devices that are alike share one description.
    descriptions: HashMap<String, Weak<Description>>,
    alarm_descriptions: HashMap<Arc<str>, Arc<Description>>,
}

impl Population {
    /// `None` if there is no room for another device.
    pub fn traits(&mut self, device: &str) -> Option<&mut Traits> {
        if !self.devices.contains_key(device)
            && self.devices.len() < MAX_DEVICES
            && device.len() <= MAX_ID_BYTES
        {
            self.devices.insert(device.into(), Traits::default());
        }
        self.devices.get_mut(device)
    }

    /// The description of a child node that is one alarm.
    pub fn alarm_description(&mut self, interface: &Arc<str>) -> Arc<Description> {
        let describe = || {
            Arc::new(Description {
                interfaces: vec![interface.clone()],
                ..Description::default()
            })
        };
        self.alarm_descriptions
            .entry(interface.clone())
            .or_insert_with(describe)
            .clone()
    }

    fn intern(&mut self, description: Description) -> Arc<Description> {
        let key = serde_json::to_string(&description).unwrap_or_default();
        if let Some(shared) = self.descriptions.get(&key).and_then(Weak::upgrade) {
            return shared;
        }
        if self.descriptions.len() == self.descriptions.capacity() {
            self.descriptions
                .retain(|_, description| description.strong_count() > 0);
        }
        let shared = Arc::new(description);
        self.descriptions.insert(key, Arc::downgrade(&shared));
        shared
    }

    /// `base` with the device's traits and the profile's options.
    pub fn describe(
        &mut self,
        mapping: &Mapping,
        device: &str,
        base: &Arc<Description>,
    ) -> Arc<Description> {
        let options = mapping
            .coded
            .as_ref()
            .filter(|coded| coded.expire_after.is_some() || coded.statistics.is_some());
        let traits = if options.is_some() {
            self.traits(device)
        } else {
            self.devices.get_mut(device)
        };
        let Some(traits) = traits else {
            return base.clone();
        };
        if let Some((_, composed)) = traits
            .composed
            .as_ref()
            .filter(|(known, _)| Arc::ptr_eq(known, base))
        {
            return composed.clone();
        }
        let mut description = Description::clone(base);
        let mut interfaces: Vec<&Arc<str>> = traits
            .alarms
            .iter()
            .take(1)
            .map(|(_, interface)| interface)
            .collect();
        // A protocol's description is complete; only the rules learn from fields.
        if Arc::ptr_eq(base, &mapping.description) {
            interfaces.extend(&traits.interfaces);
            for parameter in &traits.parameters {
                let Some(control) = mapping.field_controls.get(&parameter.control) else {
                    continue;
                };
                let mut spec = control.spec.clone();
                spec.name = parameter.name.clone();
                let frame = Frame {
                    named: &parameter.variables,
                    ..Frame::default()
                };
                spec.group = control
                    .group
                    .as_ref()
                    .and_then(|group| group.render(&frame))
                    .map(|group| group.as_str().into());
                description
                    .parameters
                    .retain(|known| known.name != spec.name);
                description.parameters.push(spec);
            }
        }
        for interface in interfaces {
            if !description.interfaces.contains(interface) {
                description.interfaces.push(interface.clone());
            }
        }
        if let Some(options) = options {
            description.expire_after = options.expire_after.or(description.expire_after);
            description.statistics = options.statistics.clone().or(description.statistics);
        }
        let composed = self.intern(description);
        if let Some(traits) = self.devices.get_mut(device) {
            traits.composed = Some((base.clone(), composed.clone()));
        }
        composed
    }
}

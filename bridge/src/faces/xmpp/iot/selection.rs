//! Which of a device's values a readout or an event reports.

use std::sync::Arc;

use foldhash::HashSet;
use hibridge_interfaces::stanza::legal_text;
use hibridge_interfaces::stanza::sensor::Entry;
use hibridge_interfaces::{Categories, Field, FieldSpec};
use jiff::Timestamp;

use super::refusal::Refusal;
use crate::access::Right;
use crate::hub::{Device, View};
use crate::store::StoreError;

const MAX_FIELD_NAMES: usize = 1024;

#[derive(Clone, Debug)]
pub struct Selection {
    /// None means every field.
    names: Arc<HashSet<String>>,
    categories: Categories,
    from: Option<Timestamp>,
    to: Option<Timestamp>,
    /// Whether the period limits the latest values too, and not only history.
    bounds_latest: bool,
}

impl Selection {
    /// A request that names no category gets the present, and history if it names a period.
    pub fn new(
        names: impl IntoIterator<Item = String>,
        categories: Categories,
        has_period: bool,
    ) -> Result<Self, Refusal> {
        let names: HashSet<_> = names.into_iter().collect();
        if names.len() > MAX_FIELD_NAMES {
            let text = format!("one request can name {MAX_FIELD_NAMES} fields at most");
            return Err(Refusal::bad_request(text));
        }
        let mut implied = Categories::all();
        implied.set(Categories::HISTORICAL, has_period);
        Ok(Self {
            names: Arc::new(names),
            categories: if categories.is_empty() {
                implied
            } else {
                categories
            },
            from: None,
            to: None,
            bounds_latest: false,
        })
    }

    pub fn within(&mut self, from: Option<Timestamp>, to: Option<Timestamp>) {
        (self.from, self.to, self.bounds_latest) = (from, to, true);
    }

    pub fn history_from(&mut self, from: Option<Timestamp>) {
        self.from = from;
    }

    /// Whether a change in the field changes what is reported.
    pub fn watches(&self, spec: &FieldSpec) -> bool {
        self.wants(spec) || (self.wants_history() && self.is_named(spec))
    }

    /// Whether a field's latest value is asked for.
    fn wants(&self, spec: &FieldSpec) -> bool {
        let categories = match spec.categories {
            none if none.is_empty() => Categories::MOMENTARY,
            some => some,
        };
        self.categories.intersects(categories) && self.is_named(spec)
    }

    fn wants_history(&self) -> bool {
        self.categories.contains(Categories::HISTORICAL)
    }

    pub fn leave_out_history(&mut self) {
        self.categories.remove(Categories::HISTORICAL);
    }

    pub fn wants_statistics(&self, device: &Device) -> bool {
        self.categories
            .intersects(Categories::COMPUTED | Categories::PEAK)
            && device.statistics().is_some()
            && (self.names.is_empty() || self.names_statistics(device))
    }

    /// Whether a name is none of the device's own fields, and so may be one of its statistics.
    pub fn names_statistics(&self, device: &Device) -> bool {
        self.names.iter().any(|name| device.field(name).is_none())
    }

    pub fn reads_disk(&self, device: &Device) -> bool {
        self.wants_history() || self.wants_statistics(device)
    }

    fn is_named(&self, spec: &FieldSpec) -> bool {
        self.names.is_empty() || self.names.contains(&*legal_text(&spec.name))
    }

    fn covers(&self, field: &Field) -> bool {
        let in_period = self.from.is_none_or(|from| from <= field.time)
            && self.to.is_none_or(|to| field.time <= to);
        self.wants(&field.spec) && (in_period || !self.bounds_latest)
    }

    /// History, oldest first, then the present. Nothing is read until the iterator gets there.
    pub fn entries(
        &self,
        view: &View,
        device: Arc<Device>,
    ) -> impl Iterator<Item = Entry> + Send + use<> {
        let latest: Vec<_> = device
            .fields()
            .filter(|field| self.covers(field))
            .cloned()
            .collect();
        let history = self
            .wants_history()
            .then(|| self.history(view, &device, latest.clone()));
        let (selection, view) = (self.clone(), view.clone());
        let present = std::iter::once_with(move || selection.present(&view, &device, latest));
        history.into_iter().flatten().chain(present.flatten())
    }

    /// Leaves out the samples that are the `latest` values, which are marked as history too.
    fn history(
        &self,
        view: &View,
        device: &Device,
        mut latest: Vec<Field>,
    ) -> impl Iterator<Item = Entry> + Send + use<> {
        let samples = view.history(&device.id, |spec| self.is_named(spec), self.from, self.to);
        let (rights, id) = (view.rights().clone(), device.id.clone());
        let samples = samples.into_iter().flatten();
        samples
            .take_while(move |_| rights.allows(Right::Read, &id))
            .filter_map(move |sample| {
                let sample = match sample {
                    Ok(sample) => sample,
                    Err(error) => return Some(problem(unreadable_history(&error))),
                };
                let same = |field: &Field| {
                    (field.time, &field.spec.name, &field.value)
                        == (sample.time, &sample.spec.name, &sample.value)
                };
                match latest.iter().position(same) {
                    Some(index) => {
                        latest.swap_remove(index);
                        None
                    }
                    None => Some(in_categories(sample, Categories::HISTORICAL).into()),
                }
            })
    }

    fn present(&self, view: &View, device: &Device, latest: Vec<Field>) -> Vec<Entry> {
        let is_stored = |field: &Field| {
            device
                .series()
                .any(|(_, spec)| Arc::ptr_eq(spec, &field.spec))
        };
        let entry = |field: Field| Entry::Field {
            controllable: device.parameter(&field.spec.name).is_some(),
            field: match field.spec.categories {
                own if self.wants_history() && is_stored(&field) => {
                    in_categories(field, own | Categories::HISTORICAL)
                }
                _ => field,
            },
        };
        let mut entries: Vec<_> = latest.into_iter().map(entry).collect();
        if self.wants_statistics(device) {
            let statistics = view.statistics(device).into_iter();
            entries.extend(
                statistics
                    .filter(|field| self.covers(field))
                    .map(Entry::from),
            );
        }
        if view.is_stale() {
            entries.push(problem(
                "These values may be stale: this replica is out of touch with its cluster.",
            ));
        }
        if !device.online {
            entries.push(problem(offline_text(device)));
        }
        entries
    }
}

pub fn offline_text(device: &Device) -> String {
    match device.last_seen {
        Some(seen) => format!("The device is offline. It was last heard at {seen:.0}."),
        None => "The device is offline.".into(),
    }
}

pub fn problem(text: impl Into<String>) -> Entry {
    Entry::Error {
        time: Timestamp::now(),
        text: text.into(),
    }
}

/// The cause names files, so it is for the log alone.
pub fn unreadable_history(error: &StoreError) -> &'static str {
    tracing::warn!("cannot read history: {error:#}");
    "A part of the history cannot be read. The bridge's log says why."
}

fn in_categories(mut field: Field, categories: Categories) -> Field {
    Arc::make_mut(&mut field.spec).categories = categories;
    field
}

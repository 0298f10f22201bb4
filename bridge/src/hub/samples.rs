//! Decides what a reading does to a device: a new latest value, history alone, or nothing.

use std::sync::Arc;

use hibridge_interfaces::{Field, FieldSpec, Reading, Value};
use jiff::Timestamp;

use super::device::{Device, Slot};
use crate::store::{Sample, SeriesId, Write};

const MAX_FIELDS_PER_DEVICE: usize = 1024;
const MAX_TEXT_BYTES: usize = 16 * 1024;
/// Of a field's name, unit and enumeration together.
const MAX_NAME_BYTES: usize = 1024;

/// When a message's readings were taken, as far as is known.
#[derive(Clone, Copy)]
pub(super) struct Moment {
    pub time: Timestamp,
    /// The time is the payload's and not the arrival's.
    pub stamped: bool,
    pub retained: bool,
}

impl Moment {
    /// Cuts times to what the store keeps, so that a value reads the same after a restart.
    pub fn new(arrival: Timestamp, claimed: Option<Timestamp>, retained: bool) -> Self {
        let claimed = claimed.filter(|&time| hibridge_interfaces::plausible_time(time, arrival));
        let cut = match claimed {
            Some(time) => Timestamp::from_microsecond(time.as_microsecond()),
            None => Timestamp::from_millisecond(arrival.as_millisecond()),
        };
        Self {
            time: cut.unwrap_or(arrival),
            stamped: claimed.is_some(),
            retained,
        }
    }
}

pub(super) enum Outcome {
    /// Now the latest value, in the slot with this index.
    Latest(usize),
    /// Older than the latest value.
    Late(Field),
    /// Known already.
    Repeated,
    Dropped(&'static str),
}

/// What became of one message's readings.
pub(super) struct Recorder<'a> {
    pub write: &'a mut Write,
    pub next_series: &'a mut SeriesId,
    pub moment: Moment,
    /// The set of fields, or one's type or unit, has changed.
    pub reshaped: bool,
    /// Something that the device's record holds has changed.
    pub unsaved: bool,
}

impl Recorder<'_> {
    pub fn record(&mut self, device: &mut Device, reading: Reading) -> Outcome {
        if let Some(reason) = unfit(&reading) {
            return Outcome::Dropped(reason);
        }
        let Reading {
            spec,
            value,
            quality,
        } = reading;
        let Moment {
            time,
            stamped,
            retained,
        } = self.moment;
        let replay = retained && !stamped;
        let exact = device
            .slots
            .iter()
            .position(|slot| slot.current && Arc::ptr_eq(&slot.field.spec, &spec));
        if exact.is_none() && name_bytes(&spec) > MAX_NAME_BYTES {
            return Outcome::Dropped("name_too_long");
        }
        let current = exact.or_else(|| {
            device
                .slots
                .iter()
                .position(|slot| slot.current && slot.field.spec.name == spec.name)
        });
        let own = exact.or_else(|| {
            device
                .slots
                .iter()
                .position(|slot| same_series(&slot.field.spec, &spec))
        });

        if let Some(slot) = own.map(|index| &mut device.slots[index]) {
            if stamped && slot.field.time == time && slot.field.value == value {
                return Outcome::Repeated;
            }
            if replay && self.is_old_replay(slot, &value) {
                return Outcome::Repeated;
            }
        }
        // An arrival is always the newest, even if our own clock has been set back.
        let late = stamped && current.is_some_and(|index| time < device.slots[index].field.time);
        let sample = Sample {
            time,
            value,
            quality,
            stamped,
        };
        let Some(index) = own else {
            if device.slots.len() >= MAX_FIELDS_PER_DEVICE {
                return Outcome::Dropped("too_many_fields");
            }
            let series = *self.next_series;
            *self.next_series += 1;
            self.write.append(series, &sample, true);
            let replayed = replay.then(|| Box::new(sample.value.clone()));
            let field = Field {
                spec,
                value: sample.value,
                quality,
                time,
            };
            device.slots.reserve_exact(1);
            device.slots.push(Slot {
                series,
                field: field.clone(),
                current: false,
                replayed,
            });
            self.unsaved = true;
            return if late {
                Outcome::Late(field)
            } else {
                self.promote(device, device.slots.len() - 1, current)
            };
        };

        let slot = &mut device.slots[index];
        self.write.append(slot.series, &sample, !late);
        if late {
            return Outcome::Late(Field {
                spec,
                value: sample.value,
                quality,
                time,
            });
        }
        self.reshaped |= exact.is_none() && slot.field.spec != spec;
        slot.field = Field {
            spec,
            value: sample.value,
            quality,
            time,
        };
        self.promote(device, index, current)
    }

    fn promote(&mut self, device: &mut Device, index: usize, former: Option<usize>) -> Outcome {
        if former != Some(index) {
            if let Some(former) = former {
                device.slots[former].current = false;
            }
            device.slots[index].current = true;
            self.reshaped = true;
        }
        Outcome::Latest(index)
    }

    /// A retained message without a time is news only if it changed while we were away. One that
    /// says what it said at the last replay has been overtaken by live messages since. A switch
    /// is the exception: it has too few states for a repeat to mean anything.
    fn is_old_replay(&mut self, slot: &mut Slot, value: &Value) -> bool {
        let unchanged = slot.replayed.as_deref() == Some(value);
        if !unchanged {
            slot.replayed = Some(Box::new(value.clone()));
            self.unsaved = true;
        }
        slot.field.value == *value
            || (unchanged && !matches!(value, Value::Bool(_) | Value::Enum(_)))
    }
}

fn same_series(known: &FieldSpec, new: &FieldSpec) -> bool {
    known.name == new.name && known.field_type == new.field_type && known.unit == new.unit
}

fn name_bytes(spec: &FieldSpec) -> usize {
    let unit = spec.unit.as_ref().map_or(0, |unit| unit.symbol().len());
    spec.name.len() + unit + spec.enum_type.as_ref().map_or(0, |name| name.len())
}

fn unfit(reading: &Reading) -> Option<&'static str> {
    match &reading.value {
        Value::Quantity(number) if !number.is_finite() => Some("not_finite"),
        Value::String(text) | Value::Enum(text) if text.len() > MAX_TEXT_BYTES => {
            Some("text_too_long")
        }
        value if value.field_type() != reading.spec.field_type => Some("wrong_type"),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use hibridge_interfaces::{FieldType, Quality};

    use super::*;
    use crate::hub::device::About;

    #[test]
    fn a_reading_past_a_limit_is_dropped_alone() {
        let mut device = Device::new("a".into(), About::default());
        let mut recorder = Recorder {
            write: &mut Write::default(),
            next_series: &mut 0,
            moment: Moment::new(Timestamp::now(), None, false),
            reshaped: false,
            unsaved: false,
        };
        let mut refusal = |name: &str, text: &str| {
            let reading = Reading {
                spec: Arc::new(FieldSpec::new(name, FieldType::String)),
                value: Value::String(text.into()),
                quality: Quality::empty(),
            };
            match recorder.record(&mut device, reading) {
                Outcome::Dropped(reason) => Some(reason),
                _ => None,
            }
        };
        assert_eq!(refusal(&"n".repeat(1025), ""), Some("name_too_long"));
        assert_eq!(refusal("0", &"t".repeat(16_385)), Some("text_too_long"));
        for number in 0..1024 {
            assert_eq!(refusal(&number.to_string(), ""), None);
        }
        assert_eq!(refusal("one more", ""), Some("too_many_fields"));
        assert_eq!(refusal("0", &"t".repeat(16_384)), None);
    }
}

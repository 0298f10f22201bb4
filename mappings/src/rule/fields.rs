//! Applies the fields of a rule to one item, and settles which match gets which name.

use std::sync::Arc;

use compact_str::CompactString;
use hibridge_interfaces::{Quality, Reading, Value};
use jiff::Timestamp;
use smallvec::SmallVec;

use super::{Run, Source, whole};
use crate::control::ENDPOINT;
use crate::field::{Choice, Field, Target, Unlisted};
use crate::message::Route;
use crate::scalar::Scalar;
use crate::template::Frame;
use crate::time;

/// The most matches of one field, and the most names that are remembered as taken.
const MAX_FIELDS: usize = 1024;

/// The names that a message has given out so far.
#[derive(Default)]
pub(super) struct Taken {
    owner: (CompactString, Option<Timestamp>),
    /// With the number of the item that took each.
    names: Vec<(Arc<str>, usize)>,
    item: usize,
}

impl Taken {
    /// Another device, or another time, has all names free again.
    fn next_item(&mut self, device: &str, time: Option<Timestamp>) {
        self.item += 1;
        if self.owner.0 != device || self.owner.1 != time || self.names.len() > MAX_FIELDS {
            self.owner = (device.into(), time);
            self.names.clear();
        }
    }
}

/// What one item yields for one device.
struct Harvest<'h> {
    device: &'h str,
    readings: SmallVec<[Reading; 4]>,
    alarms: Vec<(Arc<Target>, bool)>,
}

/// Names the first few paths that find nothing; empty if all do.
fn vain_paths(fields: &[Field], frame: &Frame) -> String {
    const NAMED: usize = 8;
    let places = fields
        .iter()
        .filter(|field| !field.is_rest)
        .filter_map(|field| field.place.as_ref());
    let vain: Vec<&str> = places
        .filter(|place| frame.value(place).is_none())
        .map(|place| &*place.text)
        .collect();
    match vain.len() {
        0 => String::new(),
        1..=NAMED => format!("nothing is at {}", vain.join(", ")),
        count => format!(
            "nothing is at {} and {} more paths",
            vain[..NAMED].join(", "),
            count - NAMED
        ),
    }
}

impl Run<'_, '_> {
    fn time(&mut self, device: &str, frame: &Frame) -> Option<Timestamp> {
        let scalar = self
            .rule
            .time
            .iter()
            .find_map(|place| frame.value(place).filter(|scalar| !scalar.is_absent()))?;
        let (text, zone, arrival) = (
            scalar.word(),
            &self.mapping.zone,
            Some(self.message.arrival),
        );
        let parsed = match &self.rule.time_format {
            Some(format) => time::parse_as(format, text, zone, arrival),
            None if !self.mapping.trusts_zone && time::is_zoneless(text) => return None,
            None => time::parse(text, zone, arrival),
        };
        parsed
            .map_err(|reason| {
                self.out.reject(
                    Some(device),
                    format!("the time of arrival is used: {reason}"),
                )
            })
            .ok()
    }

    pub(super) fn fields(&mut self, fields: &[Field], device: &str, frame: &Frame) {
        let time = self.time(device, frame);
        if fields.iter().any(Field::needs_claim) {
            self.taken.next_item(device, time);
        }
        let mut harvest = Harvest {
            device,
            readings: SmallVec::new(),
            alarms: Vec::new(),
        };
        for field in fields {
            if let Err(reason) = self.matches(field, frame, &mut harvest) {
                self.out
                    .reject(Some(device), format!("{}: {reason}", field.name.text));
            }
        }
        self.out.note(|| vain_paths(fields, frame));
        if harvest.readings.is_empty() && harvest.alarms.is_empty() {
            return;
        }
        let routed = self.mapping.routed.iter();
        let mut route: Route = routed
            .filter_map(|name| Some((name.clone(), frame.variable(name)?.into())))
            .collect();
        if matches!(self.rule.source, Source::Poll(_)) {
            route.push((ENDPOINT.into(), self.message.topic.into()));
        }
        for (target, state) in harvest.alarms {
            if let Some(interface) = &target.alarm {
                harvest.readings.extend(self.out.place_alarm(
                    device,
                    time,
                    &target.spec.name,
                    interface,
                    state,
                ));
            }
        }
        self.out.emit(
            device,
            &self.mapping.description,
            route,
            time,
            harvest.readings,
        );
    }

    fn matches(
        &mut self,
        field: &Field,
        frame: &Frame,
        harvest: &mut Harvest,
    ) -> Result<(), String> {
        let Some(place) = &field.place else {
            return self.take(field, frame, whole(frame), true, harvest);
        };
        let mut matches = frame.matches(place);
        let Some(first) = matches.next() else {
            return Ok(());
        };
        let all = std::iter::once(first).chain(matches);
        if let Some(combine) = field.combine {
            let admitted = all.filter(|(raw, captures)| {
                field
                    .guard
                    .admits(&frame.with_match(*captures), Some(&Scalar::from_raw(raw)))
            });
            let mut admitted = admitted.peekable();
            let Some(&(_, captures)) = admitted.peek() else {
                return Ok(());
            };
            let combined = field.combined(combine, admitted.map(|(raw, _)| raw))?;
            return self.take(field, &frame.with_match(captures), combined, true, harvest);
        }
        if !field.is_contested {
            return self.take(field, frame, Scalar::from_raw(first.0), true, harvest);
        }
        // Keys that are recognized as a whole choose their names before those that are guessed at.
        if field.interpret.is_some() {
            for (raw, captures) in frame.matches(place).take(MAX_FIELDS) {
                self.take_reporting(field, &frame.with_match(captures), raw, false, harvest);
            }
        }
        for (index, (raw, captures)) in all.enumerate() {
            if index == MAX_FIELDS {
                return Err(format!("only the first {MAX_FIELDS} matches are read"));
            }
            self.take_reporting(field, &frame.with_match(captures), raw, true, harvest);
        }
        Ok(())
    }

    fn take_reporting(
        &mut self,
        field: &Field,
        frame: &Frame,
        raw: &str,
        is_last_round: bool,
        harvest: &mut Harvest,
    ) {
        if let Err(reason) = self.take(field, frame, Scalar::from_raw(raw), is_last_round, harvest)
            && is_last_round
        {
            let name = field
                .name
                .render(frame)
                .unwrap_or_else(|| field.name.text.as_ref().into());
            self.out
                .reject(Some(harvest.device), format!("{name}: {reason}"));
        }
    }

    /// Turns one match into a reading.
    fn take(
        &mut self,
        field: &Field,
        frame: &Frame,
        scalar: Scalar,
        is_last_round: bool,
        harvest: &mut Harvest,
    ) -> Result<(), String> {
        if field.combine.is_none() && !field.guard.admits(frame, Some(&scalar)) {
            self.out.note(|| {
                format!(
                    "{}: {}",
                    field.name.text,
                    field.guard.objection(frame, Some(&scalar))
                )
            });
            return Ok(());
        }
        if field.unlisted == Unlisted::Skip
            && !field.values.is_empty()
            && !scalar.is_absent()
            && field.lookup(&scalar).is_none()
        {
            return Ok(());
        }
        self.out.heard();
        // A value that is null or wrong still takes its name, or another sensor's value would stand in for it.
        let translated = field.translate(scalar, frame);
        let sample = translated
            .as_ref()
            .ok()
            .and_then(Option::as_ref)
            .unwrap_or(&Scalar::Null);
        let resolved;
        let target = match &field.fixed {
            Some(target) if !field.needs_claim() => target,
            _ => {
                let Some(target) =
                    self.claim(field, frame, sample, is_last_round, harvest.device)?
                else {
                    return Ok(());
                };
                resolved = target;
                &resolved
            }
        };
        let value = match translated.and_then(|scalar| {
            scalar.map_or(Ok(None), |scalar| {
                field.value(&scalar, target, &self.mapping.zone)
            })
        }) {
            Ok(Some(value)) => value,
            Ok(None) => {
                self.out
                    .note(|| format!("{}: the value means no reading", target.spec.name));
                return Ok(());
            }
            Err(reason) => {
                self.out.reject(
                    Some(harvest.device),
                    format!("{}: {reason}", target.spec.name),
                );
                return Ok(());
            }
        };
        if !target.interfaces.is_empty() || field.control.is_some() {
            self.out
                .learn(harvest.device, target, field.control.as_deref(), frame);
        }
        match value {
            Value::Bool(state) if target.alarm.is_some() => {
                harvest.alarms.push((target.clone(), state))
            }
            value => harvest.readings.push(Reading {
                spec: target.spec.clone(),
                value,
                quality: Quality::AUTOMATIC_READOUT,
            }),
        }
        Ok(())
    }

    /// Gives a match the first of its names that is still free.
    fn claim(
        &mut self,
        field: &Field,
        frame: &Frame,
        sample: &Scalar,
        is_last_round: bool,
        device: &str,
    ) -> Result<Option<Arc<Target>>, String> {
        let has_second_name = field.otherwise.is_some() || field.interpret.is_some();
        for choice in [Choice::First, Choice::Otherwise] {
            let target = match &field.fixed {
                Some(target) if choice == Choice::First => Some(target.clone()),
                _ => field.target(
                    choice,
                    frame,
                    sample,
                    &self.mapping.description.interfaces,
                    self.out.known(),
                    self.targets,
                )?,
            };
            let Some(target) = target else { break };
            if choice == Choice::First
                && field.interpret.is_some()
                && target.is_guess != is_last_round
                && field.place.is_some()
                && field.combine.is_none()
            {
                break;
            }
            // Without a second name, the items of `each` are successive samples, and all count.
            let Taken { names, item, .. } = &mut self.taken;
            let is_free = !names
                .iter()
                .any(|(name, by)| *name == target.spec.name && (by == item || has_second_name));
            let is_coveted = choice == Choice::First
                && (field.otherwise.is_some()
                    || (has_second_name && !target.interfaces.is_empty()));
            if is_free && (!is_coveted || self.out.owns(device, &target.spec.name, frame)) {
                names.push((target.spec.name.clone(), *item));
                return Ok(Some(target));
            }
        }
        Ok(None)
    }
}

//! One entry under `read` or `availability`, applied to a message.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::sync::Arc;

use compact_str::CompactString;
use hibridge_interfaces::{Quality, Reading, Value};
use jiff::Timestamp;
use smallvec::SmallVec;

use crate::control::ENDPOINT;
use crate::field::{Choice, Field, Target, Targets, Unlisted};
use crate::format::{Embedding, Format};
use crate::mapping::Mapping;
use crate::message::{Channel, Message, Poll, Route};
use crate::path::{Hits, Selector};
use crate::scalar::{self, Scalar, quote};
use crate::sink::Sink;
use crate::template::{Frame, Guard, Place, Template, render_first};
use crate::topic::TopicTemplate;
use crate::{payload, time};

/// The most fields that one message gives one device.
const MAX_FIELDS: usize = 1024;

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Source {
    Mqtt,
    Webhook,
    Poll(Poll),
}

impl Source {
    pub fn takes(&self, channel: Channel) -> bool {
        match (self, channel) {
            (Self::Mqtt, Channel::Mqtt) | (Self::Webhook, Channel::Webhook) => true,
            (Self::Poll(poll), Channel::Poll { path }) => poll.path == path,
            _ => false,
        }
    }
}

#[derive(Debug)]
pub(crate) enum Yield {
    Fields(Vec<Field>),
    Availability {
        place: Option<Place>,
        online: Vec<String>,
        offline: Vec<String>,
    },
}

#[derive(Debug)]
pub(crate) struct Rule {
    pub source: Source,
    pub topics: Vec<TopicTemplate>,
    pub format: Format,
    /// If set, the payload is JSON and `format` is that of the strings that `each` finds.
    pub embedding: Option<Embedding>,
    pub in_payload: Selector,
    pub in_item: Selector,
    pub each: Vec<Place>,
    pub named: Vec<(Arc<str>, Vec<Template>)>,
    pub guard: Guard,
    pub device: Vec<Template>,
    pub time: Vec<Place>,
    pub time_format: Option<String>,
    pub yields: Yield,
    /// Something is read from a payload that is not JSON.
    pub takes_bare: bool,
}

/// The names that a message has given out so far.
#[derive(Default)]
struct Taken {
    owner: (CompactString, Option<Timestamp>),
    /// With the number of the item that took each.
    names: Vec<(Arc<str>, usize)>,
    item: usize,
}

/// One application of a rule to a message.
pub(crate) struct Run<'r, 's> {
    mapping: &'r Mapping,
    rule: &'r Rule,
    message: &'r Message<'r>,
    targets: &'r mut Targets,
    out: &'r mut Sink<'s>,
    taken: Taken,
}

/// What one item yields for one device.
struct Harvest<'h> {
    device: &'h str,
    readings: SmallVec<[Reading; 4]>,
    alarms: Vec<(Arc<Target>, bool)>,
}

/// Runs `selector` over `json`, mending it if that is what it takes, and hands on the text that worked.
fn select<T>(
    selector: &Selector,
    json: &str,
    then: impl FnOnce(&str, &Hits) -> T,
) -> Result<T, String> {
    let mut hits = Hits::default();
    let Err(error) = selector.select(json, &mut hits) else {
        return Ok(then(json, &hits));
    };
    let mended = payload::mend(json).ok_or_else(|| payload::not_json(&error))?;
    let mut hits = Hits::default();
    selector
        .select(&mended, &mut hits)
        .map_err(|_| payload::not_json(&error))?;
    Ok(then(&mended, &hits))
}

impl<'r, 's> Run<'r, 's> {
    pub fn new(
        mapping: &'r Mapping,
        rule: &'r Rule,
        message: &'r Message<'r>,
        targets: &'r mut Targets,
        out: &'r mut Sink<'s>,
    ) -> Self {
        Self {
            mapping,
            rule,
            message,
            targets,
            out,
            taken: Taken::default(),
        }
    }

    pub fn apply(&mut self, topic: &[(&str, &str)]) {
        let rule = self.rule;
        let outcome = if rule.format.is_textual() || rule.embedding.is_some() {
            self.document(&payload::text(self.message.payload), topic)
        } else {
            rule.format
                .decode(self.message.payload)
                .and_then(|documents| {
                    documents
                        .iter()
                        .try_for_each(|json| self.document(json, topic))
                })
        };
        if let Err(reason) = outcome {
            let device = render_first(
                &rule.device,
                &Frame {
                    topic,
                    ..Frame::default()
                },
            );
            self.out.reject(device.as_deref(), reason);
        }
    }

    fn document(&mut self, text: &str, topic: &[(&str, &str)]) -> Result<(), String> {
        let rule = self.rule;
        let tree = OnceCell::new();
        let bare = Frame {
            payload: text,
            tree: Some(&tree),
            topic,
            ..Frame::default()
        };
        let is_text = matches!(rule.format, Format::Text) && rule.embedding.is_none();
        if rule.in_payload.is_empty() || is_text {
            return self.item(bare);
        }
        if !payload::is_container(text) {
            if Scalar::from_bare(text).is_absent() && !rule.takes_bare {
                self.out
                    .note(|| "the payload is empty, or says that there is no reading".into());
                self.out.heard();
                return Ok(());
            }
            // `$` alone is the bare value, and a JSON string may hold a whole document.
            let scalar = Scalar::from_bare(text);
            if text.starts_with('"') && payload::is_container(scalar.word()) {
                return self.document(scalar.word(), topic);
            }
            return if rule.takes_bare {
                self.item(bare)
            } else {
                Err(format!("{} is not a JSON object or array", quote(text)))
            };
        }
        select(&rule.in_payload, text, |json, hits| {
            self.items(Frame {
                payload: json,
                in_payload: hits.found(),
                ..bare
            })
        })?
    }

    fn items(&mut self, frame: Frame) -> Result<(), String> {
        let rule = self.rule;
        if rule.each.is_empty() {
            return self.item(frame);
        }
        let Some(each) = rule
            .each
            .iter()
            .find(|place| frame.matches(place).next().is_some())
        else {
            self.out
                .note(|| format!("`each` finds nothing at {}", rule.each[0].text));
            return Ok(());
        };
        for (raw, item_captures) in frame.matches(each) {
            let scalar = Scalar::from_raw(raw);
            let documents: Result<SmallVec<[Cow<str>; 1]>, String> = match (rule.embedding, &scalar)
            {
                (Some(_), Scalar::Null) => continue,
                (Some(embedding), _) => embedding
                    .decode(scalar.word())
                    .and_then(|bytes| rule.format.decode(&bytes))
                    .map(|all| all.into_iter().map(Cow::Owned).collect()),
                (None, Scalar::Text(_)) if payload::is_container(scalar.word()) => {
                    Ok([scalar.word().into()].into())
                }
                (None, _) => Ok([raw.into()].into()),
            };
            let outcome = documents.and_then(|documents| {
                documents.iter().try_for_each(|json| {
                    select(&rule.in_item, json, |json, hits| {
                        self.item(Frame {
                            item: Some(json),
                            in_item: hits.found(),
                            item_captures,
                            ..frame
                        })
                    })?
                })
            });
            if let Err(reason) = outcome {
                self.out
                    .reject(render_first(&rule.device, &frame).as_deref(), reason);
            }
        }
        Ok(())
    }

    fn item(&mut self, frame: Frame) -> Result<(), String> {
        let rule = self.rule;
        let mut named = Route::new();
        for (name, alternatives) in &rule.named {
            let value = render_first(
                alternatives,
                &Frame {
                    named: &named,
                    ..frame
                },
            );
            named.extend(value.map(|value| (name.clone(), value)));
        }
        let frame = Frame {
            named: &named,
            ..frame
        };
        if !rule.guard.admits(&frame, None) {
            self.out.note(|| rule.guard.objection(&frame, None));
            self.out.heard();
            return Ok(());
        }
        let device = render_first(&rule.device, &frame).filter(|device| !device.is_empty());
        let device = device.ok_or_else(|| {
            format!(
                "the message has nothing for the device id `{}`",
                rule.device[0].text
            )
        })?;
        if !self.out.admits(&device) {
            return Ok(());
        }
        match &rule.yields {
            Yield::Fields(fields) => self.fields(fields, &device, &frame),
            Yield::Availability {
                place,
                online,
                offline,
            } => {
                let is_bare = !payload::is_container(frame.payload);
                let scalar = place
                    .as_ref()
                    .filter(|_| !is_bare)
                    .map_or_else(|| Some(whole(&frame)), |place| frame.value(place));
                let scalar = scalar.unwrap_or(Scalar::Null);
                match availability(&scalar, online, offline) {
                    Some(online) => self.out.availability(&device, online),
                    None if scalar.is_absent() => self.out.heard(),
                    None => {
                        return Err(format!(
                            "{} is neither among `online` nor among `offline`",
                            quote(scalar.word())
                        ));
                    }
                }
            }
        }
        Ok(())
    }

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

    fn fields(&mut self, fields: &[Field], device: &str, frame: &Frame) {
        let time = self.time(device, frame);
        self.taken.item += 1;
        if self.taken.owner.0 != device
            || self.taken.owner.1 != time
            || self.taken.names.len() > MAX_FIELDS
        {
            self.taken.owner = (device.into(), time);
            self.taken.names.clear();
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
            self.out
                .note(|| format!("{}: nothing is at {}", field.name.text, place.text));
            return Ok(());
        };
        let all = std::iter::once(first).chain(matches);
        if let Some(combine) = field.combine {
            let admitted = all.filter(|(raw, captures)| {
                field.guard.admits(
                    &Frame {
                        field_captures: *captures,
                        ..*frame
                    },
                    Some(&Scalar::from_raw(raw)),
                )
            });
            let mut admitted = admitted.peekable();
            let Some(&(_, field_captures)) = admitted.peek() else {
                return Ok(());
            };
            let combined = field.combined(combine, admitted.map(|(raw, _)| raw))?;
            return self.take(
                field,
                &Frame {
                    field_captures,
                    ..*frame
                },
                combined,
                true,
                harvest,
            );
        }
        if !field.is_contested {
            return self.take(field, frame, Scalar::from_raw(first.0), true, harvest);
        }
        // Keys that are recognized as a whole choose their names before those that are guessed at.
        if field.interpret.is_some() {
            for (raw, field_captures) in frame.matches(place).take(MAX_FIELDS) {
                self.take_reporting(
                    field,
                    &Frame {
                        field_captures,
                        ..*frame
                    },
                    raw,
                    false,
                    harvest,
                );
            }
        }
        for (index, (raw, field_captures)) in all.enumerate() {
            if index == MAX_FIELDS {
                return Err(format!("only the first {MAX_FIELDS} matches are read"));
            }
            self.take_reporting(
                field,
                &Frame {
                    field_captures,
                    ..*frame
                },
                raw,
                true,
                harvest,
            );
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
            Some(target) if !field.is_contested => target,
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

/// The value of a field that has no path.
fn whole<'f>(frame: &Frame<'f>) -> Scalar<'f> {
    frame
        .item
        .map_or_else(|| Scalar::from_bare(frame.payload), Scalar::from_raw)
}

fn availability(scalar: &Scalar, online: &[String], offline: &[String]) -> Option<bool> {
    let is_any = |words: &[&str]| words.iter().any(|word| scalar.is(word));
    if let Some(state) = [(online, true), (offline, false)]
        .into_iter()
        .find_map(|(words, state)| words.iter().any(|word| scalar.is(word)).then_some(state))
    {
        return Some(state);
    }
    let usual = match scalar::boolean(scalar.word()) {
        None if is_any(&["online", "up", "connected", "alive"]) => true,
        None if is_any(&["offline", "down", "disconnected", "lost"]) => false,
        other => other?,
    };
    // The usual words count only for a state that the mapping has no words for.
    if usual { online } else { offline }
        .is_empty()
        .then_some(usual)
}

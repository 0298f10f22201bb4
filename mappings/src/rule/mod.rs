//! One entry under `read` or `availability`, applied to a message.

mod fields;

use std::cell::OnceCell;
use std::sync::Arc;

use self::fields::Taken;
use crate::field::{Field, Targets};
use crate::format::{Embedding, Format};
use crate::mapping::Mapping;
use crate::message::{Channel, Message, Poll, Route};
use crate::path::{Hits, Selector};
use crate::payload;
use crate::scalar::{self, Scalar, quote};
use crate::sink::Sink;
use crate::template::{Frame, Guard, Place, Template, render_first};
use crate::topic::TopicTemplate;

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
    pub charset: Option<&'static encoding_rs::Encoding>,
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

/// One application of a rule to a message.
pub(crate) struct Run<'r, 's> {
    mapping: &'r Mapping,
    rule: &'r Rule,
    message: &'r Message<'r>,
    targets: &'r mut Targets,
    out: &'r mut Sink<'s>,
    taken: Taken,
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
        let recoded = rule
            .charset
            .map(|charset| charset.decode(self.message.payload).0);
        let bytes = recoded
            .as_deref()
            .map_or(self.message.payload, str::as_bytes);
        let frame = Frame {
            topic,
            ..Frame::default()
        };
        if rule.format.is_textual() || rule.embedding.is_some() {
            let outcome = self.document(&payload::text(bytes), topic);
            self.report(outcome, &frame);
        } else {
            let rows = rule.format.decode(bytes);
            self.rows(rows, &frame, |run, json| run.document(json, topic));
        }
    }

    /// Blames the device that `frame` is enough to tell, if any.
    fn report(&mut self, outcome: Result<(), String>, frame: &Frame) {
        if let Err(reason) = outcome {
            let device = render_first(&self.rule.device, frame);
            self.out.reject(device.as_deref(), reason);
        }
    }

    /// Reads each decoded document as a message of its own: it has all names free, and fails alone.
    fn rows(
        &mut self,
        rows: Result<Vec<String>, String>,
        frame: &Frame,
        mut read: impl FnMut(&mut Self, &str) -> Result<(), String>,
    ) {
        let rows = match rows {
            Ok(rows) => rows,
            Err(reason) => return self.report(Err(reason), frame),
        };
        for (index, json) in rows.iter().enumerate() {
            if index > 0 {
                self.taken = Taken::default();
            }
            let outcome = read(self, json);
            self.report(outcome, frame);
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
            let read = |run: &mut Self, json: &str| {
                select(&rule.in_item, json, |json, hits| {
                    run.item(Frame {
                        item: Some(json),
                        in_item: hits.found(),
                        item_captures,
                        ..frame
                    })
                })?
            };
            let scalar = Scalar::from_raw(raw);
            let json = match (rule.embedding, &scalar) {
                (Some(_), Scalar::Null) => continue,
                (Some(embedding), _) => {
                    let bytes = embedding.decode(scalar.word());
                    let rows = bytes.and_then(|bytes| rule.format.decode(&bytes));
                    self.rows(rows, &frame, read);
                    continue;
                }
                (None, Scalar::Text(_)) if payload::is_container(scalar.word()) => scalar.word(),
                (None, _) => raw,
            };
            let outcome = read(self, json);
            self.report(outcome, &frame);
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

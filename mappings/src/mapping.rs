//! Compiled mappings.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use compact_str::CompactString;
use foldhash::HashMap;
use hibridge_interfaces::{Description, Statistics};
use jiff::tz::TimeZone;
use wildmatch::WildMatch;

use crate::control::{Awaited, Command, Control};
use crate::example::Example;
use crate::known::Known;
use crate::message::Poll;
use crate::rule::{Rule, Source};
use crate::topic::TopicTemplate;

/// Which devices of a mapping or profile are wanted, and what they are called.
#[derive(Debug, Default)]
pub(crate) struct Selection {
    pub only: Vec<WildMatch>,
    pub except: Vec<WildMatch>,
    pub aliases: HashMap<CompactString, CompactString>,
}

impl Selection {
    pub fn public<'a>(&'a self, native: &'a str) -> &'a str {
        if self.aliases.is_empty() {
            native
        } else {
            self.aliases
                .get(native)
                .map_or(native, CompactString::as_str)
        }
    }

    pub fn native<'a>(&'a self, public: &'a str) -> &'a str {
        self.aliases
            .iter()
            .find(|(_, alias)| *alias == public)
            .map_or(public, |(native, _)| native)
    }

    pub fn includes(&self, native: &str) -> bool {
        let matches = |glob: &WildMatch| glob.matches(native) || glob.matches(self.public(native));
        (self.only.is_empty() || self.only.iter().any(matches)) && !self.except.iter().any(matches)
    }
}

/// A family of devices, read by rules, by a coded protocol, or by both.
#[derive(Debug)]
pub(crate) struct Mapping {
    pub name: Arc<str>,
    pub selection: Selection,
    /// What all devices that the rules read have in common.
    pub description: Arc<Description>,
    pub zone: TimeZone,
    /// If not, a local time with no offset is of no use.
    pub trusts_zone: bool,
    pub rules: Vec<Rule>,
    pub ignored: Vec<TopicTemplate>,
    /// The topics of control and its replies, which a topic that spans levels must not take for devices.
    pub own_topics: Vec<TopicTemplate>,
    pub controls: Vec<Arc<Control>>,
    /// The controls that fields bring along.
    pub field_controls: HashMap<Arc<str>, Arc<Control>>,
    pub commands: Vec<Command>,
    /// The variables that `controls` and `commands` need from a device's messages.
    pub routed: Vec<Arc<str>>,
    /// The variable that is the device's id in every rule, and so needs no place in the route.
    pub id_variable: Option<Arc<str>>,
    /// The variables that hold topic levels.
    pub levels: Vec<Arc<str>>,
    pub examples: Vec<Example>,
    pub coded: Option<Coded>,
}

/// The options of a profile's protocol.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Coded {
    pub prefix: Option<String>,
    pub constants: BTreeMap<String, String>,
    pub expire_after: Option<Duration>,
    pub statistics: Option<Statistics>,
}

impl Mapping {
    /// The topics that replies to control come on.
    pub fn reply_topics(&self) -> impl Iterator<Item = &TopicTemplate> {
        let controls = self
            .controls
            .iter()
            .chain(self.field_controls.values())
            .map(|control| &control.sending);
        controls
            .chain(self.commands.iter().map(|command| &command.sending))
            .filter_map(|sending| match &sending.awaited {
                Some((
                    Awaited::Reply {
                        topic: Some((_, topic)),
                        ..
                    },
                    _,
                )) => Some(topic),
                _ => None,
            })
    }
}

/// A set of mappings and profiles, checked and ready for an [`Engine`](crate::Engine).
#[derive(Clone)]
pub struct Mappings {
    pub(crate) all: Arc<[Mapping]>,
    pub(crate) known: Arc<Known>,
}

impl Mappings {
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.all.iter().map(|mapping| &*mapping.name)
    }

    /// What the rules want fetched from the endpoint of this name.
    pub fn polls(&self, endpoint: &str) -> Vec<Poll> {
        let rules = self.all.iter().flat_map(|mapping| &mapping.rules);
        let mut polls: Vec<Poll> = rules
            .filter_map(|rule| match &rule.source {
                Source::Poll(poll)
                    if rule
                        .topics
                        .iter()
                        .any(|name| name.capture(endpoint, |_, _| ())) =>
                {
                    Some(poll.clone())
                }
                _ => None,
            })
            .collect();
        polls.sort_by(|a, b| {
            (&a.path, a.interval.is_none(), a.interval).cmp(&(
                &b.path,
                b.interval.is_none(),
                b.interval,
            ))
        });
        polls.dedup_by(|later, first| later.path == first.path);
        polls
    }
}

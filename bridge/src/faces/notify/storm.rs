//! Keeps a storm of events from burying a person in messages.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::Instant;

use crate::events::{Event, Level, State, one_line};

const MAX_GROUPS: usize = 20;
const NAMES_IN_GROUP: usize = 5;
const MAX_NAME_CHARS: usize = 80;

/// So many messages at once, and then one in each period.
#[derive(Clone, Debug)]
pub struct Allowance {
    burst: u32,
    period: Duration,
    left: u32,
    counted: Instant,
}

impl Allowance {
    pub fn new(burst: u32, period: Duration) -> Self {
        Self {
            burst,
            period,
            left: burst,
            counted: Instant::now(),
        }
    }

    pub fn left(&mut self) -> usize {
        while self.left < self.burst && self.counted.elapsed() >= self.period {
            self.left += 1;
            self.counted += self.period;
        }
        if self.left == self.burst {
            self.counted = Instant::now();
        }
        self.left as usize
    }

    pub fn spend(&mut self) {
        self.left = self.left.saturating_sub(1);
    }

    /// When the next message is earned.
    pub fn next(&self) -> Instant {
        self.counted + self.period
    }
}

/// Any number of events, in bounded space.
#[derive(Default)]
pub struct Digest {
    count: usize,
    gravest: Option<Level>,
    /// In the order of their last events, so that the end of the list is how things stand.
    groups: Vec<Group>,
    ungrouped: usize,
}

struct Group {
    key: (Arc<str>, Option<State>, Level),
    count: usize,
    names: Vec<String>,
    has_more_names: bool,
}

impl Digest {
    pub fn add(&mut self, event: &Event) {
        self.count += 1;
        self.gravest = self.gravest.max(Some(event.level));
        let key = (event.monitor.clone(), event.state, event.level);
        let mut group = match self.groups.iter().position(|group| group.key == key) {
            Some(index) => self.groups.remove(index),
            None => Group {
                key,
                count: 0,
                names: Vec::new(),
                has_more_names: false,
            },
        };
        group.count += 1;
        let name = short(
            event
                .device
                .as_ref()
                .or(event.subject.as_ref())
                .unwrap_or(&event.message),
        );
        if !group.names.contains(&name) {
            if group.names.len() < NAMES_IN_GROUP {
                group.names.push(name);
            } else {
                group.has_more_names = true;
            }
        }
        self.groups.push(group);
        if self.groups.len() > MAX_GROUPS {
            let least_grave = (0..self.groups.len()).min_by_key(|index| self.groups[*index].key.2);
            self.ungrouped += least_grave.map_or(0, |index| self.groups.remove(index).count);
        }
    }

    pub fn title(&self) -> String {
        format!(
            "[{}] {} events",
            self.gravest.unwrap_or_default().name(),
            self.count
        )
    }

    pub fn text(&self) -> String {
        let line = |group: &Group| {
            let (monitor, state, level) = &group.key;
            let state = state
                .map(|state| format!(" {}", state.name()))
                .unwrap_or_default();
            let more = if group.has_more_names {
                " and others"
            } else {
                ""
            };
            format!(
                "{} × [{}] {}{state}: {}{more}",
                group.count,
                level.name(),
                short(monitor),
                group.names.join(", ")
            )
        };
        let rest = (self.ungrouped > 0).then(|| format!("{} others", self.ungrouped));
        let lines = [format!("{}, the latest last:", self.title())]
            .into_iter()
            .chain(rest)
            .chain(self.groups.iter().map(line));
        lines.collect::<Vec<_>>().join("\n")
    }
}

fn short(text: &str) -> String {
    one_line(text).chars().take(MAX_NAME_CHARS).collect()
}

//! One thing that an operator should hear of.

use std::fmt;
use std::sync::Arc;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::access::{Right, Rights};

/// The longest text that an event keeps in any one place, in characters.
const MAX_TEXT_CHARS: usize = 1024;
const MAX_TAGS: usize = 32;

/// The event types of XEP-0337, from the least grave.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Debug,
    #[serde(alias = "informational")]
    Info,
    Notice,
    #[default]
    Warning,
    Error,
    Critical,
    Alert,
    Emergency,
}

impl Level {
    pub const ALL: [Self; 8] = [
        Self::Debug,
        Self::Info,
        Self::Notice,
        Self::Warning,
        Self::Error,
        Self::Critical,
        Self::Alert,
        Self::Emergency,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Debug => "debug",
            Self::Info => "info",
            Self::Notice => "notice",
            Self::Warning => "warning",
            Self::Error => "error",
            Self::Critical => "critical",
            Self::Alert => "alert",
            Self::Emergency => "emergency",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
#[schema(as = AlarmState)]
pub enum State {
    Raised,
    Cleared,
}

impl State {
    pub fn name(self) -> &'static str {
        match self {
            Self::Raised => "raised",
            Self::Cleared => "cleared",
        }
    }
}

/// This form is both stored and published.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize, ToSchema)]
#[serde(default)]
pub struct Event {
    /// Unique among all bridges, and the same in every delivery.
    pub id: String,
    /// Its place in this bridge's log.
    pub sequence: u64,
    #[schema(value_type = String, format = DateTime)]
    pub time: Timestamp,
    #[schema(value_type = String)]
    pub monitor: Arc<str>,
    /// Null for a relayed event that is no alarm.
    pub state: Option<State>,
    pub level: Level,
    pub message: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub device: Option<String>,
    /// What it concerns if that is no device, such as a connection.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub subject: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub field: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub value: Option<serde_json::Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub unit: Option<String>,
    /// The PubSub service that it was relayed from.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
    /// What else a relayed event said.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<Tag>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(as = EventTag)]
pub struct Tag {
    pub name: String,
    pub value: String,
}

impl Event {
    /// An event about none of our devices is for those who may read them all.
    pub fn is_visible_to(&self, rights: &Rights) -> bool {
        match (&self.device, &self.source) {
            (Some(device), None) => rights.allows(Right::Read, device),
            _ => rights.allows_all(Right::Read),
        }
    }

    pub fn to_json(&self) -> Vec<u8> {
        // Nothing in an event can fail to serialize.
        serde_json::to_vec(self).unwrap_or_default()
    }

    /// Cuts what devices and other servers wrote to a size that every way out can carry.
    pub(super) fn bound(&mut self) {
        self.tags.truncate(MAX_TAGS);
        let value = match &mut self.value {
            Some(serde_json::Value::String(text)) => Some(text),
            _ => None,
        };
        let optional = [
            &mut self.device,
            &mut self.subject,
            &mut self.field,
            &mut self.unit,
        ];
        let tags = self
            .tags
            .iter_mut()
            .flat_map(|tag| [&mut tag.name, &mut tag.value]);
        let texts = optional.into_iter().flatten().chain(tags).chain(value);
        texts.chain([&mut self.message]).for_each(shorten);
        if self.monitor.len() > MAX_TEXT_CHARS {
            let mut name = self.monitor.to_string();
            shorten(&mut name);
            self.monitor = name.into();
        }
    }
}

fn shorten(text: &mut String) {
    if let Some((end, _)) = text.char_indices().nth(MAX_TEXT_CHARS) {
        text.replace_range(end.., "…");
    }
}

/// Text as one line, so that a device cannot forge further lines or headers.
pub fn one_line(text: &str) -> String {
    text.replace(
        |c: char| c.is_control() || matches!(c, '\u{2028}' | '\u{2029}'),
        " ",
    )
}

/// One line for people: `[warning] too-hot raised: freezer: Temperature is 31 °C, above 30 °C`.
impl fmt::Display for Event {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "[{}] {}", self.level.name(), one_line(&self.monitor))?;
        if let Some(state) = self.state {
            write!(f, " {}", state.name())?;
        }
        if let Some(source) = &self.source {
            write!(f, " at {source}")?;
        }
        write!(f, ": {}", one_line(&self.message))
    }
}

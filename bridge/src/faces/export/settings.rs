//! The config's `export` section.

use std::num::NonZeroU64;

use serde::Deserialize;
use wildmatch::WildMatch;

use super::units::Units;
use crate::config::{ConfigPath, Interval};
use crate::links::{http, mqtt};

/// Leaves room for a device's id within the 65,535 bytes and 200 levels of a topic.
const MAX_PREFIX_BYTES: usize = 128;
const DEFAULT_HTTP_QUEUE: u64 = 100_000;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    mqtt: Option<Tree>,
    #[serde(default)]
    pub http: Vec<Target>,
    http_queue: Option<NonZeroU64>,
}

impl Settings {
    /// How many messages the HTTP export keeps for a server that is away.
    pub fn http_queue(&self) -> u64 {
        self.http_queue.map_or(DEFAULT_HTTP_QUEUE, NonZeroU64::get)
    }

    /// One for each HTTP target.
    pub fn clients(&self) -> anyhow::Result<Vec<http::Client>> {
        let mut clients = Vec::new();
        for (index, target) in self.http.iter().enumerate() {
            let name = target.name();
            anyhow::ensure!(
                self.http[..index].iter().all(|other| other.name() != name),
                "export.http: two entries are called {name}: give each a `name`"
            );
            let client = target.client();
            clients.push(client.map_err(|why| anyhow::anyhow!("export.http {name}: {why}"))?);
        }
        Ok(clients)
    }

    /// The tree with its broker named. With no broker at all there is nothing to export to.
    pub fn tree_on(&self, brokers: &mqtt::SettingsList) -> anyhow::Result<Option<Tree>> {
        let Some(mut tree) = self.mqtt.clone() else {
            return Ok(None);
        };
        let names: Vec<_> = brokers.iter().map(mqtt::Settings::name).collect();
        match (&tree.broker, names.first()) {
            (Some(name), _) => anyhow::ensure!(
                names.contains(name),
                "export.mqtt.broker is {name:?}, but the brokers are {names:?}"
            ),
            (None, Some(first)) => tree.broker = Some(first.clone()),
            (None, None) => {
                tracing::warn!("export.mqtt does nothing, as the config lists no broker");
                return Ok(None);
            }
        }
        Ok(Some(tree))
    }
}

/// Every device as retained topics.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tree {
    #[serde(default = "Prefix::of_bridge")]
    pub prefix: Prefix,
    /// The first one, if not named.
    pub broker: Option<String>,
    #[serde(default = "Selection::all")]
    pub devices: Selection,
    #[serde(default)]
    pub units: Units,
    /// The devices that whoever may publish to the broker can control.
    #[serde(default)]
    pub control: Selection,
    /// The devices to announce to Home Assistant.
    #[serde(default)]
    pub home_assistant: Selection,
    #[serde(default = "Prefix::of_home_assistant")]
    pub discovery_prefix: Prefix,
}

/// A URL that readings are posted to.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    /// Names its queue. The URL's origin, if not given.
    name: Option<String>,
    url: http::Address,
    auth: Option<http::Auth>,
    #[serde(default)]
    headers: http::Headers,
    ca_file: Option<ConfigPath>,
    timeout: Option<Interval>,
    #[serde(default = "Selection::all")]
    pub devices: Selection,
    #[serde(default)]
    pub units: Units,
}

impl Target {
    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.url.to_string())
    }

    fn client(&self) -> Result<http::Client, String> {
        http::Client::new(&http::Server {
            url: self.url.clone(),
            auth: self.auth.clone(),
            headers: self.headers.clone(),
            ca_file: self.ca_file.clone(),
            timeout: self.timeout,
        })
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Prefix(pub String);

impl Prefix {
    fn of_bridge() -> Self {
        Self("hibridge".to_owned())
    }

    fn of_home_assistant() -> Self {
        Self("homeassistant".to_owned())
    }
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let prefix = text.trim_end_matches('/');
        if mqtt::is_topic(prefix) && !prefix.starts_with('$') && prefix.len() <= MAX_PREFIX_BYTES {
            Ok(Self(prefix.to_owned()))
        } else {
            Err(format!(
                "{text:?} is no topic prefix: it has 1 to {MAX_PREFIX_BYTES} bytes, no + or #, \
                 and no leading $"
            ))
        }
    }
}

/// Some devices. The default is none.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(from = "WrittenSelection")]
pub struct Selection(Vec<WildMatch>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected true, false or a list of device globs")]
enum WrittenSelection {
    Every(bool),
    Globs(Vec<String>),
}

impl From<WrittenSelection> for Selection {
    fn from(written: WrittenSelection) -> Self {
        match written {
            WrittenSelection::Every(true) => Self::all(),
            WrittenSelection::Every(false) => Self::default(),
            WrittenSelection::Globs(globs) => {
                Self(globs.iter().map(|glob| WildMatch::new(glob)).collect())
            }
        }
    }
}

impl Selection {
    fn all() -> Self {
        Self(vec![WildMatch::new("*")])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, id: &str) -> bool {
        self.0.iter().any(|glob| glob.matches(id))
    }
}

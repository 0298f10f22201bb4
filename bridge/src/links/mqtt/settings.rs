//! The config's `mqtt` section.

use std::ops::Deref;

use anyhow::Context;
use hibridge_mappings::topic::is_filter;
use percent_encoding::percent_decode_str;
use serde::Deserialize;
use url::{Host, Url};

use crate::config::{ConfigPath, Interval, Secret};
use crate::links::tls;

const DEFAULT_KEEP_ALIVE_SECONDS: u16 = 30;

/// Every broker, each with a name of its own.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(try_from = "Vec<Settings>")]
pub struct SettingsList(Vec<Settings>);

impl TryFrom<Vec<Settings>> for SettingsList {
    type Error = String;

    fn try_from(brokers: Vec<Settings>) -> Result<Self, String> {
        for (index, broker) in brokers.iter().enumerate() {
            let name = broker.name();
            broker
                .check()
                .map_err(|why| format!("broker {name}: {why}"))?;
            if brokers[..index].iter().any(|other| other.name() == name) {
                return Err(format!("two brokers are called {name}: give each a `name`"));
            }
        }
        Ok(Self(brokers))
    }
}

impl Deref for SettingsList {
    type Target = [Settings];

    fn deref(&self) -> &[Settings] {
        &self.0
    }
}

impl SettingsList {
    /// Reads the certificates and keys, to find a fault in them before the first connect does.
    pub fn check_files(&self) -> anyhow::Result<()> {
        for broker in &self.0 {
            tls::client_config(broker.tls_files())
                .with_context(|| format!("broker {}", broker.name()))?;
        }
        Ok(())
    }

    /// The id for a broker of this list: within the 23 letters and digits that all must accept.
    pub fn client_id(&self, index: usize, instance: &str) -> String {
        let broker = &self[index];
        let own = instance.chars().filter(char::is_ascii_alphanumeric);
        let id = format!("hibridge{}", own.take(12).collect::<String>());
        let twin = |other: &&Settings| other.url.host == broker.url.host;
        match (&broker.client_id, self[..index].iter().filter(twin).count()) {
            (Some(given), _) => given.clone(),
            (None, 0) => id,
            (None, earlier) => format!("{id}x{earlier}"),
        }
    }
}

/// One broker.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub url: Address,
    name: Option<String>,
    username: Option<String>,
    password: Option<Secret>,
    client_id: Option<String>,
    #[serde(default)]
    pub(super) version: Protocol,
    ca_file: Option<ConfigPath>,
    cert_file: Option<ConfigPath>,
    key_file: Option<ConfigPath>,
    keep_alive: Option<Interval>,
    #[serde(default)]
    pub(super) clean_session: bool,
    /// Replaces the filters that the mappings need.
    pub(super) subscribe: Option<Vec<String>>,
}

impl Settings {
    pub fn from_url(url: &str) -> Result<Self, String> {
        serde_json::from_value(serde_json::json!({ "url": url })).map_err(|error| error.to_string())
    }

    /// What logs, metrics and stored routes call the broker.
    pub fn name(&self) -> String {
        let address = || format!("{}:{}", self.url.host, self.url.port);
        self.name.clone().unwrap_or_else(address)
    }

    pub(super) fn tls_files(&self) -> tls::Files<'_> {
        tls::Files {
            ca_file: self.ca_file.as_deref(),
            cert_file: self.cert_file.as_deref(),
            key_file: self.key_file.as_deref(),
        }
    }

    pub(super) fn keep_alive(&self) -> u16 {
        self.keep_alive.map_or(DEFAULT_KEEP_ALIVE_SECONDS, |time| {
            time.0.as_secs().try_into().unwrap_or(u16::MAX)
        })
    }

    pub(super) fn login(&self) -> Option<(&str, &str)> {
        let user = self.username.as_ref().or(self.url.username.as_ref());
        let password = self.password.as_ref().or(self.url.password.as_ref());
        Some((user?, password.map_or("", Secret::expose)))
    }

    fn check(&self) -> Result<(), String> {
        let files = self.tls_files();
        if !self.url.tls
            && files
                .ca_file
                .or(files.cert_file)
                .or(files.key_file)
                .is_some()
        {
            return Err("certificate files need an mqtts:// url".to_owned());
        }
        if self.login().is_none() && (self.password.is_some() || self.url.password.is_some()) {
            return Err("a password needs a username".to_owned());
        }
        if self.keep_alive() == 0 {
            return Err("keep_alive is 1s at the least".to_owned());
        }
        if [&self.name, &self.client_id].contains(&&Some(String::new())) {
            return Err("name and client_id cannot be empty".to_owned());
        }
        match self.subscribe.iter().flatten().find(|it| !is_filter(it)) {
            Some(filter) => Err(format!("{filter:?} is not a topic filter")),
            None => Ok(()),
        }
    }
}

#[derive(Debug, Clone, Copy, Default, Deserialize)]
#[serde(try_from = "String")]
pub(super) enum Protocol {
    /// MQTT 5 where the broker has it.
    #[default]
    Auto,
    V3,
    V5,
}

impl TryFrom<String> for Protocol {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match text.as_str() {
            "auto" => Ok(Self::Auto),
            "3.1.1" => Ok(Self::V3),
            "5" | "5.0" => Ok(Self::V5),
            _ => Err(format!("the version is auto, 3.1.1 or 5, not {text:?}")),
        }
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Address {
    pub host: String,
    pub port: u16,
    pub tls: bool,
    username: Option<String>,
    password: Option<Secret>,
}

impl TryFrom<String> for Address {
    /// Never quotes the URL, which may hold a password.
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        const FORM: &str = "a broker's url is mqtt://HOST[:PORT] or mqtts://HOST[:PORT]";
        let url = Url::parse(&text).map_err(|_| FORM)?;
        let (tls, usual_port) = match url.scheme() {
            "mqtt" | "tcp" => (false, 1883),
            "mqtts" | "ssl" | "tls" => (true, 8883),
            _ => return Err(FORM),
        };
        if !matches!(url.path(), "" | "/") || url.query().or(url.fragment()).is_some() {
            return Err(FORM);
        }
        let decoded = |part: &str| percent_decode_str(part).decode_utf8_lossy().into_owned();
        Ok(Self {
            host: match url.host().ok_or(FORM)? {
                Host::Ipv6(address) => address.to_string(),
                other => other.to_string(),
            },
            port: url.port().unwrap_or(usual_port),
            tls,
            username: Some(decoded(url.username())).filter(|name| !name.is_empty()),
            password: url.password().map(|password| decoded(password).into()),
        })
    }
}

//! The config's `notify`: who is told of which events.

use std::num::NonZeroU32;
use std::time::Duration;

use serde::Deserialize;
use wildmatch::WildMatch;
use xmpp_parsers::jid::{BareJid, FullJid, Jid};

use super::email;
use super::storm::Allowance;
use crate::config::{Interval, Parsed, Secret};
use crate::events::{Event, Level};
use crate::links::{http, mqtt};

pub(super) const NEEDS_XMPP: &str = "this needs the `xmpp` section";
pub(super) const NO_BROKER: &str = "`mqtt` has no such broker";

const MAX_TARGETS: usize = 64;
const DEFAULT_BURST: u32 = 5;
const DEFAULT_SUMMARY_EVERY: Duration = Duration::from_secs(60);
const DEFAULT_NICK: &str = "hibridge";

#[derive(Debug, Default, Deserialize)]
#[serde(try_from = "Option<Vec<Target>>")]
pub struct Settings(pub(super) Vec<Target>);

impl TryFrom<Option<Vec<Target>>> for Settings {
    type Error = String;

    fn try_from(targets: Option<Vec<Target>>) -> Result<Self, String> {
        let targets = targets.unwrap_or_default();
        if targets.len() > MAX_TARGETS {
            return Err(format!("`notify` has more than {MAX_TARGETS} entries"));
        }
        Ok(Self(targets))
    }
}

impl Settings {
    /// Checks what depends on other sections and on files, with no connection made.
    pub fn check(&self, has_xmpp: bool, brokers: &mqtt::SettingsList) -> anyhow::Result<()> {
        for (index, target) in self.0.iter().enumerate() {
            let problem = match &target.address {
                Address::Chat(_) | Address::Room { .. } => {
                    (!has_xmpp).then(|| NEEDS_XMPP.to_owned())
                }
                Address::Mqtt(Topic { broker, .. }) => {
                    let is_meant = |known: &mqtt::Settings| {
                        broker.as_ref().is_none_or(|name| *name == known.name())
                    };
                    (!brokers.iter().any(is_meant)).then(|| NO_BROKER.to_owned())
                }
                Address::Webhook(server) => http::Client::new(server).err(),
                Address::Email(mailer) => mailer.check().err().map(|error| error.to_string()),
            };
            if let Some(problem) = problem {
                anyhow::bail!("{}: {problem}", target.name(index));
            }
        }
        Ok(())
    }

    pub fn webhooks(&self) -> impl Iterator<Item = &http::Server> {
        self.0.iter().filter_map(|target| match &target.address {
            Address::Webhook(server) => Some(&**server),
            _ => None,
        })
    }

    pub fn mailers(&self) -> impl Iterator<Item = &email::Settings> {
        self.0.iter().filter_map(|target| match &target.address {
            Address::Email(mailer) => Some(&**mailer),
            _ => None,
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    jid: Option<Parsed<Jid>>,
    room: Option<Parsed<BareJid>>,
    nick: Option<String>,
    password: Option<Secret>,
    webhook: Option<http::Server>,
    mqtt: Option<Topic>,
    email: Option<email::Settings>,
    level: Option<Level>,
    monitors: Option<Vec<String>>,
    devices: Option<Vec<String>>,
    burst: Option<NonZeroU32>,
    summary_every: Option<Interval>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Topic {
    pub topic: String,
    pub broker: Option<String>,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub(super) struct Target {
    pub address: Address,
    pub filter: Filter,
    /// For people, who get a summary of a storm. Machines get every event.
    pub allowance: Option<Allowance>,
}

#[derive(Clone, Debug)]
pub(super) enum Address {
    Chat(Jid),
    Room {
        occupant: FullJid,
        password: Option<Secret>,
    },
    Webhook(Box<http::Server>),
    Mqtt(Topic),
    Email(Box<email::Settings>),
}

#[derive(Clone, Debug)]
pub(super) struct Filter {
    level: Level,
    monitors: Option<Vec<WildMatch>>,
    devices: Option<Vec<WildMatch>>,
}

impl TryFrom<Written> for Target {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        if written.room.is_none() && (written.nick.is_some() || written.password.is_some()) {
            return Err("`nick` and `password` go with `room`".into());
        }
        if let Some(Topic { topic, .. }) = written
            .mqtt
            .as_ref()
            .filter(|mqtt| !mqtt::is_topic(&mqtt.topic))
        {
            return Err(format!("{topic:?} is not a topic that can be published to"));
        }
        let nick = written.nick.as_deref().unwrap_or(DEFAULT_NICK);
        let occupant = written
            .room
            .map(|room| room.with_resource_str(nick))
            .transpose()
            .map_err(|_| format!("{nick:?} cannot be a nick"))?;
        let mut addresses = [
            written.jid.map(|jid| Address::Chat(jid.0)),
            occupant.map(|occupant| Address::Room {
                occupant,
                password: written.password,
            }),
            written.webhook.map(Box::new).map(Address::Webhook),
            written.mqtt.map(Address::Mqtt),
            written.email.map(Box::new).map(Address::Email),
        ]
        .into_iter()
        .flatten();
        let (Some(address), None) = (addresses.next(), addresses.next()) else {
            return Err("a `notify` entry names exactly one of `jid`, `room`, `webhook`, `mqtt` and `email`".into());
        };
        let is_machine = matches!(address, Address::Webhook(_) | Address::Mqtt(_));
        if is_machine && (written.burst.is_some() || written.summary_every.is_some()) {
            return Err(
                "`burst` and `summary_every` are for people: a webhook or a topic gets every event"
                    .into(),
            );
        }
        let allowance = Allowance::new(
            written.burst.map_or(DEFAULT_BURST, u32::from),
            written
                .summary_every
                .map_or(DEFAULT_SUMMARY_EVERY, |interval| interval.0),
        );
        let globs = |globs: Vec<String>| globs.iter().map(|glob| WildMatch::new(glob)).collect();
        let filter = Filter {
            level: written.level.unwrap_or(Level::Debug),
            monitors: written.monitors.map(globs),
            devices: written.devices.map(globs),
        };
        Ok(Self {
            address,
            filter,
            allowance: (!is_machine).then_some(allowance),
        })
    }
}

impl Target {
    /// What logs and metrics call the entry.
    pub fn name(&self, index: usize) -> String {
        format!("notify {} ({})", index + 1, self.address.kind())
    }
}

impl Address {
    fn kind(&self) -> &'static str {
        match self {
            Self::Chat(_) => "jid",
            Self::Room { .. } => "room",
            Self::Webhook(_) => "webhook",
            Self::Mqtt(_) => "mqtt",
            Self::Email(_) => "email",
        }
    }

    /// What an entry is known by from one run to the next. It holds no secret, and mending a
    /// password or a path leaves it, and so the events that wait, as they are.
    pub fn identity(&self) -> String {
        let place = match self {
            Self::Chat(jid) => jid.to_string(),
            Self::Room { occupant, .. } => occupant.to_bare().to_string(),
            Self::Webhook(server) => server.url.to_string(),
            Self::Mqtt(Topic { topic, .. }) => topic.clone(),
            Self::Email(settings) => settings.recipients(),
        };
        format!("{} {place}", self.kind())
    }
}

impl Filter {
    pub fn passes(&self, event: &Event) -> bool {
        let fits = |globs: &Option<Vec<WildMatch>>, text: Option<&str>| {
            globs.as_ref().is_none_or(|globs| {
                text.is_some_and(|text| globs.iter().any(|glob| glob.matches(text)))
            })
        };
        event.level >= self.level
            && fits(&self.monitors, Some(&event.monitor))
            && fits(&self.devices, event.device.as_deref())
    }
}

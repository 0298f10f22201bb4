//! The `remotes` section of the configuration.

use std::collections::BTreeMap;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use hibridge_interfaces::{Aggregate, Description, ParameterSpec, ParameterType, Statistics};
use serde::Deserialize;
use xmpp_parsers::jid::Jid;

use crate::config::Interval;

const DEFAULT_POLL: Duration = Duration::from_secs(30);
const SHORTEST_POLL: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(try_from = "Vec<Settings>")]
pub struct Remotes(Vec<Settings>);

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "Written")]
pub struct Settings {
    pub jid: Jid,
    /// The device's id, and the start of its nodes' ids.
    pub id: Arc<str>,
    pub poll: Duration,
    /// A node of the service or account at `jid` to follow, instead of asking a device.
    pub pubsub: Option<String>,
    /// What the config adds to all that the remote says of itself.
    pub description: Description,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    jid: String,
    id: Option<String>,
    poll: Option<Interval>,
    pubsub: Option<String>,
    #[serde(default)]
    parameters: BTreeMap<String, ParameterType>,
    statistics: Option<WrittenStatistics>,
    expire_after: Option<Interval>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenStatistics {
    period: Interval,
    functions: Vec<Aggregate>,
    #[serde(default)]
    fields: Vec<Arc<str>>,
}

impl TryFrom<Written> for Settings {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let jid = Jid::new(&written.jid)
            .map_err(|error| format!("`{}` is not a JID: {error}", written.jid))?;
        let id = written.id.unwrap_or_else(|| jid.to_bare().to_string());
        let poll = written.poll.map_or(DEFAULT_POLL, |interval| interval.0);
        if id.is_empty() {
            return Err("a remote's `id` is empty".into());
        }
        if poll < SHORTEST_POLL {
            return Err("`poll` must be at least 100ms".into());
        }
        if written.pubsub.is_some() && (jid.is_full() || !written.parameters.is_empty()) {
            return Err(
                "a remote with `pubsub` takes a `jid` without a resource, and no `parameters`"
                    .into(),
            );
        }
        let description = Description {
            parameters: written
                .parameters
                .into_iter()
                .map(|(name, kind)| ParameterSpec::new(name, kind))
                .collect(),
            statistics: written.statistics.map(
                |WrittenStatistics {
                     period,
                     functions,
                     fields,
                 }| Statistics {
                    period: period.0,
                    functions,
                    fields,
                },
            ),
            expire_after: written.expire_after.map(|interval| interval.0),
            ..Description::default()
        };
        Ok(Self {
            jid,
            id: id.into(),
            poll,
            pubsub: written.pubsub,
            description,
        })
    }
}

impl TryFrom<Vec<Settings>> for Remotes {
    type Error = String;

    fn try_from(remotes: Vec<Settings>) -> Result<Self, String> {
        for (index, remote) in remotes.iter().enumerate() {
            for other in &remotes[..index] {
                if other.id == remote.id {
                    return Err(format!("two remotes have the id `{}`", remote.id));
                }
                if (&other.jid, &other.pubsub) == (&remote.jid, &remote.pubsub) {
                    return Err(format!("{} is listed twice in `remotes`", remote.jid));
                }
            }
        }
        Ok(Self(remotes))
    }
}

impl Deref for Remotes {
    type Target = [Settings];

    fn deref(&self) -> &[Settings] {
        &self.0
    }
}

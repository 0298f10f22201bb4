//! The config's `cluster` section.

use std::fmt;

use async_nats::ServerAddr;
use bytesize::ByteSize;
use serde::Deserialize;

use super::shards::{Shards, WrittenShard};
use crate::config::{ConfigPath, Secret};
use crate::links::tls;

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct Settings {
    pub replica: Name,
    pub shards: Shards,
    pub(super) servers: Vec<ServerAddr>,
    pub(super) name: Name,
    pub(super) copies: Option<usize>,
    pub(super) log_size: ByteSize,
    pub(super) login: Login,
    ca_file: Option<ConfigPath>,
    cert_file: Option<ConfigPath>,
    key_file: Option<ConfigPath>,
}

#[derive(Clone, Debug)]
pub(super) enum Login {
    None,
    Password(String, Secret),
    Token(Secret),
    File(ConfigPath),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    nats: Vec<String>,
    replica: Name,
    name: Option<Name>,
    copies: Option<usize>,
    log_size: Option<ByteSize>,
    shard: Option<Name>,
    #[serde(default)]
    shards: Vec<WrittenShard>,
    username: Option<String>,
    password: Option<Secret>,
    token: Option<Secret>,
    credentials_file: Option<ConfigPath>,
    ca_file: Option<ConfigPath>,
    cert_file: Option<ConfigPath>,
    key_file: Option<ConfigPath>,
}

impl TryFrom<Written> for Settings {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let servers = written.nats.iter().enumerate().map(|(index, url)| match url.parse::<ServerAddr>() {
            Ok(server) if server.username().is_none() && !server.is_websocket() => Ok(server),
            // The URL is not repeated, since it may hold a password.
            _ => Err(format!("entry {} of `nats` is no URL such as nats://host:4222; a login has keys of its own", index + 1)),
        });
        let servers = servers.collect::<Result<Vec<_>, _>>()?;
        if servers.is_empty() {
            return Err("`nats` names no server".into());
        }
        if written
            .copies
            .is_some_and(|copies| !(1..=5).contains(&copies))
        {
            return Err("`copies` is from 1 to 5".into());
        }
        let login = match (
            written.username,
            written.password,
            written.token,
            written.credentials_file,
        ) {
            (None, None, None, None) => Login::None,
            (Some(user), Some(password), None, None) => Login::Password(user, password),
            (None, None, Some(token), None) => Login::Token(token),
            (None, None, None, Some(file)) => Login::File(file),
            _ => {
                return Err(
                    "give `username` with `password`, or `token`, or `credentials_file`".into(),
                );
            }
        };
        Ok(Self {
            replica: written.replica,
            shards: Shards::new(written.shard, written.shards)?,
            servers,
            name: written.name.unwrap_or_else(|| Name("hibridge".into())),
            copies: written.copies,
            log_size: written.log_size.unwrap_or(ByteSize::mib(256)),
            login,
            ca_file: written.ca_file,
            cert_file: written.cert_file,
            key_file: written.key_file,
        })
    }
}

impl Settings {
    /// `None` unless TLS is asked for.
    pub(super) fn tls_files(&self) -> Option<tls::Files<'_>> {
        let files = tls::Files {
            ca_file: self.ca_file.as_deref(),
            cert_file: self.cert_file.as_deref(),
            key_file: self.key_file.as_deref(),
        };
        let is_asked_for = files.ca_file.is_some()
            || files.cert_file.is_some()
            || self.servers.iter().any(ServerAddr::tls_required);
        if !is_asked_for && files.key_file.is_some() {
            tracing::warn!("cluster.key_file is not used without cluster.cert_file");
        }
        is_asked_for.then_some(files)
    }
}

/// Fit for a token of a NATS subject, a bucket's name and an XMPP resource. `_` is kept for joining names.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct Name(pub(super) String);

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        let fit = (1..=63).contains(&name.len())
            && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        if fit {
            Ok(Self(name))
        } else {
            Err(format!(
                "{name:?} must be 1 to 63 letters, digits and hyphens"
            ))
        }
    }
}

impl Name {
    pub fn as_str(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

//! The `xmpp` section of the configuration.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;
use std::time::Duration;

use serde::Deserialize;
use xmpp_parsers::jid::Jid;

use crate::config::{ConfigPath, Interval, Secret};

const DEFAULT_RESOURCE: &str = "hibridge";
const DEFAULT_KEEPALIVE: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "Written")]
pub struct Settings {
    pub account: Account,
    names_resource: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    jid: Option<String>,
    password: Option<Secret>,
    component: Option<String>,
    secret: Option<Secret>,
    server: Option<Server>,
    tls: Option<Tls>,
    ca_file: Option<ConfigPath>,
    keepalive: Option<Interval>,
}

/// Who we are and where the server is.
#[derive(Debug, Clone)]
pub struct Account {
    /// A full JID for a client, a domain for a component.
    pub jid: Jid,
    pub password: Secret,
    /// Found through DNS if absent.
    pub server: Option<Server>,
    pub tls: Option<Tls>,
    pub ca_file: Option<PathBuf>,
    /// The silence after which we ask whether the server is still there.
    pub keepalive: Duration,
    /// Set for a replica, which shares its account: the address to take if another has `jid`.
    pub spare_jid: Option<Jid>,
}

#[derive(Debug, Clone, Copy, PartialEq, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Tls {
    /// Upgrade a plain connection
    Starttls,
    /// TLS from the first byte
    Direct,
}

/// A host, perhaps with a port.
#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(try_from = "String")]
pub struct Server {
    pub host: String,
    pub port: Option<u16>,
}

impl Account {
    pub fn new(jid: Jid, password: Secret) -> Self {
        Self {
            jid,
            password,
            server: None,
            tls: None,
            ca_file: None,
            keepalive: DEFAULT_KEEPALIVE,
            spare_jid: None,
        }
    }

    /// The same account under a resource of its own, so as not to throw out a running bridge.
    /// A component has no resources.
    pub fn visiting(self) -> Self {
        let resource = format!("{DEFAULT_RESOURCE}-{:08x}", fastrand::u32(..));
        match self.jid.to_bare().with_resource_str(&resource) {
            Ok(jid) if !self.is_component() => Self {
                jid: jid.into(),
                ..self
            },
            _ => self,
        }
    }

    pub fn is_component(&self) -> bool {
        self.jid.node().is_none()
    }
}

impl Settings {
    /// Replicas are resources of one account, named after themselves unless the config says otherwise.
    pub fn for_replica(&self, name: &str) -> Account {
        let mut account = self.account.clone();
        if let Some(resource) = self.account.jid.resource() {
            let own = if self.names_resource {
                format!("{resource}-{name}")
            } else {
                name.to_owned()
            };
            account.spare_jid = account
                .jid
                .to_bare()
                .with_resource_str(&own)
                .ok()
                .map(Jid::from);
        }
        if !self.names_resource
            && let Some(own) = &account.spare_jid
        {
            account.jid = own.clone();
        }
        account
    }
}

impl TryFrom<Written> for Settings {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let names_resource = written.jid.as_ref().is_some_and(|jid| jid.contains('/'));
        let mut account = match (
            written.jid,
            written.password,
            written.component,
            written.secret,
        ) {
            (Some(jid), Some(password), None, None) => Account::new(client_jid(&jid)?, password),
            (None, None, Some(domain), Some(secret)) => {
                Account::new(component_jid(&domain)?, secret)
            }
            _ => {
                return Err(
                    "xmpp takes either `jid` and `password`, or `component` and `secret`".into(),
                );
            }
        };
        account.server = written.server;
        account.tls = written.tls;
        account.ca_file = written.ca_file.map(|path| path.0);
        account.keepalive = written
            .keepalive
            .map_or(DEFAULT_KEEPALIVE, |interval| interval.0);
        if account.keepalive < Duration::from_secs(1) {
            return Err("`keepalive` must be at least 1s".into());
        }
        if account.is_component() {
            if account.server.is_none() {
                return Err("a component needs `server`, such as 127.0.0.1:5347".into());
            }
            if account.tls == Some(Tls::Starttls) {
                return Err(
                    "components have no STARTTLS: use `tls: direct`, or leave `tls` out".into(),
                );
            }
        }
        Ok(Self {
            account,
            names_resource,
        })
    }
}

fn client_jid(text: &str) -> Result<Jid, String> {
    let jid = Jid::new(text).map_err(|error| format!("`{text}` is not a JID: {error}"))?;
    match (jid.node(), jid.resource()) {
        (None, _) => Err(format!(
            "`jid` needs a user name, as in bridge@{}",
            jid.domain()
        )),
        (Some(_), Some(_)) => Ok(jid),
        // A fixed resource keeps the bridge's address the same across restarts.
        (Some(_), None) => client_jid(&format!("{jid}/{DEFAULT_RESOURCE}")),
    }
}

fn component_jid(text: &str) -> Result<Jid, String> {
    Jid::new(text)
        .ok()
        .filter(|jid| jid.node().is_none() && jid.is_bare())
        .ok_or_else(|| {
            format!("`component` must be a domain, such as bridge.example.org, not `{text}`")
        })
}

impl FromStr for Server {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong = || format!("`{text}` is not a host or host:port");
        if text.parse::<std::net::Ipv6Addr>().is_ok() {
            return Ok(Self {
                host: text.to_owned(),
                port: None,
            });
        }
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') => {
                (host, Some(port.parse().map_err(|_| wrong())?))
            }
            _ => (text, None),
        };
        let host = ascii_host(host).ok_or_else(wrong)?;
        Ok(Self { host, port })
    }
}

impl TryFrom<String> for Server {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.port {
            Some(port) if self.host.contains(':') => write!(f, "[{}]:{port}", self.host),
            Some(port) => write!(f, "{}:{port}", self.host),
            None => f.write_str(&self.host),
        }
    }
}

/// A name as DNS and certificates spell it, or an address without brackets.
pub fn ascii_host(host: &str) -> Option<String> {
    Some(match url::Host::parse(host).ok()? {
        url::Host::Ipv6(address) => address.to_string(),
        other => other.to_string(),
    })
}

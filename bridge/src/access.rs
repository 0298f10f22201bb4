//! Who may do what. Whoever is not listed gets nothing.

use std::fmt;
use std::sync::Arc;

use serde::Deserialize;
use tokio::sync::watch;
use wildmatch::WildMatch;
use xmpp_parsers::jid::{BareJid, DomainPart};

use crate::config::Secret;

/// No right implies another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Right {
    Read,
    Control,
    Report,
    Admin,
}

/// One entry of the config's `access` list.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(try_from = "WrittenEntry")]
pub struct Entry {
    pub subject: Subject,
    allow: Vec<Right>,
    /// `None` is every device.
    devices: Option<Vec<WildMatch>>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Subject {
    Jid(BareJid),
    /// Every account of a domain.
    Domain(DomainPart),
    Token(TokenDigest),
}

/// Tokens are compared by digest, so the time that a comparison takes says nothing of them.
#[derive(Clone, PartialEq)]
pub struct TokenDigest([u8; 32]);

impl TokenDigest {
    fn of(token: &str) -> Self {
        let mut digest = [0; 32];
        digest.copy_from_slice(
            ring::digest::digest(&ring::digest::SHA256, token.as_bytes()).as_ref(),
        );
        Self(digest)
    }
}

impl fmt::Debug for TokenDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<token>")
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenEntry {
    jid: Option<String>,
    token: Option<Secret>,
    allow: Vec<Right>,
    // A `devices:` that was left blank must not mean every device.
    #[serde(default = "every_device")]
    devices: Vec<String>,
}

fn every_device() -> Vec<String> {
    vec!["*".into()]
}

impl TryFrom<WrittenEntry> for Entry {
    type Error = String;

    fn try_from(written: WrittenEntry) -> Result<Self, String> {
        let subject = match (written.jid, written.token) {
            (Some(jid), None) => match jid.strip_prefix("*@") {
                Some(domain) => {
                    DomainPart::new(domain).map(|domain| Subject::Domain(domain.into_owned()))
                }
                None => BareJid::new(&jid).map(Subject::Jid),
            }
            .ok()
            .filter(|_| !jid.trim_start_matches("*@").contains('*'))
            .ok_or_else(|| {
                format!(
                    "{jid:?} is neither a bare JID (user@domain, with no /resource) nor *@domain"
                )
            })?,
            (None, Some(token)) if token.expose().trim().is_empty() => {
                return Err("the token is empty".into());
            }
            (None, Some(token)) => Subject::Token(TokenDigest::of(token.expose().trim())),
            _ => return Err("an access entry names either a `jid` or a `token`".into()),
        };
        let every = written.devices.iter().any(|glob| glob == "*");
        let devices = (!every).then(|| {
            written
                .devices
                .iter()
                .map(|glob| WildMatch::new(glob))
                .collect()
        });
        Ok(Self {
            subject,
            allow: written.allow,
            devices,
        })
    }
}

impl Entry {
    pub fn grants(&self, right: Right) -> bool {
        self.allow.contains(&right)
    }

    pub fn covers_all_devices(&self) -> bool {
        self.devices.is_none()
    }

    fn covers(&self, id: &str) -> bool {
        self.devices
            .as_ref()
            .is_none_or(|globs| globs.iter().any(|glob| glob.matches(id)))
    }
}

/// The current access list.
#[derive(Clone)]
pub struct Access(watch::Sender<Arc<[Entry]>>);

impl Access {
    pub fn new(entries: Vec<Entry>) -> Self {
        Self(watch::Sender::new(entries.into()))
    }

    /// Takes effect at once, also on the [`Rights`] handed out before. Returns whether the list differs.
    pub fn replace(&self, entries: Vec<Entry>) -> bool {
        self.0.send_if_modified(|current| {
            let differs = **current != *entries;
            *current = entries.into();
            differs
        })
    }

    /// The list, for those who mirror it elsewhere, as rosters and PubSub affiliations do.
    pub fn watch(&self) -> watch::Receiver<Arc<[Entry]>> {
        self.0.subscribe()
    }

    pub fn for_jid(&self, jid: &BareJid) -> Rights {
        Rights(Holder::Listed {
            caller: Arc::new(Caller::Jid(jid.clone())),
            access: self.clone(),
        })
    }

    /// `None` if no entry has this token.
    pub fn for_token(&self, token: &str) -> Option<Rights> {
        let caller = Caller::Token(TokenDigest::of(token));
        let known = self
            .0
            .borrow()
            .iter()
            .any(|entry| caller.is(&entry.subject));
        known.then(|| {
            Rights(Holder::Listed {
                caller: Arc::new(caller),
                access: self.clone(),
            })
        })
    }
}

enum Caller {
    Jid(BareJid),
    Token(TokenDigest),
}

impl Caller {
    fn is(&self, subject: &Subject) -> bool {
        match (self, subject) {
            (Self::Jid(jid), Subject::Jid(listed)) => jid == listed,
            (Self::Jid(jid), Subject::Domain(domain)) => {
                jid.node().is_some() && jid.domain() == &**domain
            }
            (Self::Token(token), Subject::Token(listed)) => token == listed,
            _ => false,
        }
    }
}

/// What one caller may do. Each question is put to the list as it is now. Shown, it names the caller.
#[derive(Clone)]
pub struct Rights(Holder);

#[derive(Clone)]
enum Holder {
    Listed { caller: Arc<Caller>, access: Access },
    Bridge(&'static str),
}

impl Rights {
    /// Everything, for a part of the bridge that acts on the config's own word.
    pub fn of_bridge(part: &'static str) -> Self {
        Self(Holder::Bridge(part))
    }

    pub fn allows(&self, right: Right, device: &str) -> bool {
        self.any_entry(right, |entry| entry.covers(device))
    }

    /// Whether the caller has the right to some devices at least.
    pub fn allows_some(&self, right: Right) -> bool {
        self.any_entry(right, |_| true)
    }

    /// Whether the caller has the right to every device, as what concerns the whole bridge needs.
    pub fn allows_all(&self, right: Right) -> bool {
        self.any_entry(right, Entry::covers_all_devices)
    }

    fn any_entry(&self, right: Right, test: impl Fn(&Entry) -> bool) -> bool {
        match &self.0 {
            Holder::Bridge(_) => true,
            Holder::Listed { caller, access } => access
                .0
                .borrow()
                .iter()
                .any(|entry| caller.is(&entry.subject) && entry.grants(right) && test(entry)),
        }
    }
}

impl fmt::Display for Rights {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Holder::Bridge(part) => f.write_str(part),
            Holder::Listed { caller, access } => match &**caller {
                Caller::Jid(jid) => jid.fmt(f),
                Caller::Token(_) => match access
                    .0
                    .borrow()
                    .iter()
                    .position(|entry| caller.is(&entry.subject))
                {
                    Some(index) => write!(f, "the token of access entry {}", index + 1),
                    None => f.write_str("a withdrawn token"),
                },
            },
        }
    }
}

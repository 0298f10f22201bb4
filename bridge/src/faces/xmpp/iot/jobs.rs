//! Work that outlives its request: subscriptions, long readouts, queries and sniffers.
//!
//! A job ends when its caller replaces or cancels it, goes away, or loses the right to it.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::StreamExt;
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;
use xmpp_parsers::jid::{BareJid, Jid};
use xmpp_parsers::message::{Message, MessageType};
use xmpp_parsers::presence::{Presence, Type as PresenceType};
use xmpp_parsers::stanza_error::{DefinedCondition, StanzaError};

use super::inquiry::Inquiry;
use super::line::Line;
use super::pace::{Probe, is_unreachable};
use super::refusal::Refusal;
use crate::access::{Access, Right};
use crate::links::xmpp::Link;
use crate::tasks::Tasks;

const MAX_ID_BYTES: usize = 256;
/// The nodes that one account's jobs of one kind can name together.
const MAX_NODES_HELD: usize = 200_000;
/// Servers do not always say that a client has gone: many store its messages instead.
const PROBE_INTERVAL: Duration = Duration::from_secs(60);
const PROBES_AT_ONCE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum JobKind {
    Readout,
    Subscription,
    SourceSubscription,
    Query,
    Sniffer,
}

impl JobKind {
    /// How many one account can have, over all its resources.
    fn limit(self) -> usize {
        match self {
            Self::Subscription => 1024,
            Self::Readout => 256,
            Self::SourceSubscription | Self::Query | Self::Sniffer => 16,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Readout => "readout",
            Self::Subscription => "subscription",
            Self::SourceSubscription => "source_subscription",
            Self::Query => "query",
            Self::Sniffer => "sniffer",
        }
    }

    fn right(self) -> Right {
        match self {
            Self::Sniffer => Right::Admin,
            _ => Right::Read,
        }
    }

    fn gauge(self) -> metrics::Gauge {
        metrics::gauge!("hibridge_xmpp_jobs", "kind" => self.name())
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
struct Key {
    caller: Jid,
    kind: JobKind,
    id: String,
}

struct Running {
    ended: CancellationToken,
    nodes: usize,
}

#[derive(Default)]
struct Account {
    jobs: HashMap<Key, Running>,
    /// One for each resource that has a job that lasts.
    probes: HashMap<Jid, Probe>,
}

#[derive(Clone)]
pub struct Jobs {
    accounts: Arc<Mutex<HashMap<BareJid, Account>>>,
    link: Link,
    tasks: Tasks,
}

/// A place among the caller's jobs, which is given up when this is dropped.
pub struct Job {
    jobs: Jobs,
    key: Key,
    ended: CancellationToken,
    line: Line,
    answered: CancellationToken,
}

impl Jobs {
    pub fn start(access: &Access, link: &Link, tasks: &Tasks) -> Self {
        let jobs = Self {
            accounts: Arc::default(),
            link: link.clone(),
            tasks: tasks.clone(),
        };
        tasks.spawn_until_stopped(jobs.clone().watch_callers(access.clone()));
        tasks.spawn_until_stopped(jobs.clone().probe_callers());
        jobs
    }

    /// Takes the place of the caller's job of the same kind and id, if there is one.
    pub fn admit(
        &self,
        inquiry: &Inquiry,
        kind: JobKind,
        id: &str,
        nodes: usize,
    ) -> Result<Job, Refusal> {
        check_id(id)?;
        let (caller, ended) = (&inquiry.from, CancellationToken::new());
        let key = Key::new(caller, kind, id);
        let job = |key, ended| {
            kind.gauge().increment(1);
            let (line, answered) = (inquiry.line.clone(), inquiry.answered.clone());
            Job {
                jobs: self.clone(),
                key,
                ended,
                line,
                answered,
            }
        };
        // The replica that passed the request on keeps the count, and ends the job by hanging up.
        if inquiry.line.is_relayed() {
            return Ok(job(key, ended));
        }
        let mut accounts = self.accounts.lock();
        let jobs = &mut accounts.entry(caller.to_bare()).or_default().jobs;
        let others = jobs
            .iter()
            .filter(|(other, _)| other.kind == kind && **other != key);
        let (count, held) = others.fold((1, nodes), |(count, held), (_, job)| {
            (count + 1, held + job.nodes)
        });
        if count > kind.limit() || held > MAX_NODES_HELD {
            let (name, limit) = (kind.name().replace('_', " "), kind.limit());
            let text = format!(
                "no further {name} now: an account can have {limit}, naming {MAX_NODES_HELD} nodes in all"
            );
            return Err(Refusal::new(DefinedCondition::ResourceConstraint, text));
        }
        if let Some(replaced) = jobs.insert(
            key.clone(),
            Running {
                ended: ended.clone(),
                nodes,
            },
        ) {
            replaced.ended.cancel();
        }
        Ok(job(key, ended))
    }

    pub fn has(&self, caller: &Jid, kind: JobKind, id: &str) -> bool {
        let accounts = self.accounts.lock();
        let account = accounts.get(&caller.to_bare());
        account.is_some_and(|account| account.jobs.contains_key(&Key::new(caller, kind, id)))
    }

    /// Returns whether there was such a job.
    pub fn end(&self, caller: &Jid, kind: JobKind, id: &str) -> bool {
        let mut accounts = self.accounts.lock();
        let account = accounts.get_mut(&caller.to_bare());
        let job = account.and_then(|account| account.jobs.remove(&Key::new(caller, kind, id)));
        job.inspect(|job| job.ended.cancel()).is_some()
    }

    fn end_all(&self, caller: &Jid) {
        if let Some(account) = self.accounts.lock().get_mut(&caller.to_bare()) {
            account.end(|key| key.caller == *caller);
            account.probes.remove(caller);
        }
    }

    fn is_known(&self, caller: Option<&Jid>) -> bool {
        caller.is_some_and(|caller| self.accounts.lock().contains_key(&caller.to_bare()))
    }

    async fn watch_callers(self, access: Access) {
        let jobs = self.clone();
        let mut departures = self.link.presences(move |presence: &Presence| {
            presence.type_ == PresenceType::Unavailable && jobs.is_known(presence.from.as_ref())
        });
        let jobs = self.clone();
        let mut bounces = self.link.messages(move |message: &Message| {
            message.type_ == MessageType::Error && jobs.is_known(message.from.as_ref())
        });
        let mut rights = access.watch();
        loop {
            let gone = tokio::select! {
                Some(departure) = departures.recv() => departure.stanza.from,
                Some(bounce) = bounces.recv() => unreachable_sender(bounce.stanza),
                Ok(()) = rights.changed() => {
                    for (jid, account) in self.accounts.lock().iter_mut() {
                        let rights = access.for_jid(jid);
                        account.end(|key| !rights.allows_some(key.kind.right()));
                    }
                    None
                }
                else => return,
            };
            if let Some(caller) = gone {
                self.end_all(&caller);
            }
        }
    }

    async fn probe_callers(self) {
        loop {
            tokio::time::sleep(PROBE_INTERVAL).await;
            let mut probes = Vec::new();
            self.accounts.lock().retain(|_, account| {
                let has_job = |caller: &Jid| account.jobs.keys().any(|key| key.caller == *caller);
                account.probes.retain(|caller, _| has_job(caller));
                probes.extend(account.probes.clone());
                !account.jobs.is_empty()
            });
            let check = async |(caller, probe): (Jid, Probe)| {
                if probe.is_gone().await {
                    self.end_all(&caller);
                }
            };
            futures_util::stream::iter(probes)
                .for_each_concurrent(PROBES_AT_ONCE, check)
                .await;
        }
    }
}

/// Ids are repeated in every reply.
pub fn check_id(id: &str) -> Result<(), Refusal> {
    if id.len() > MAX_ID_BYTES {
        return Err(Refusal::bad_request(format!(
            "an id has {MAX_ID_BYTES} bytes at most"
        )));
    }
    Ok(())
}

fn unreachable_sender(bounce: Message) -> Option<Jid> {
    let mut errors = bounce.payloads.into_iter().flat_map(StanzaError::try_from);
    bounce
        .from
        .filter(|_| errors.any(|error| is_unreachable(&error)))
}

impl Key {
    fn new(caller: &Jid, kind: JobKind, id: &str) -> Self {
        Self {
            caller: caller.clone(),
            kind,
            id: id.to_owned(),
        }
    }
}

impl Account {
    fn end(&mut self, which: impl Fn(&Key) -> bool) {
        self.jobs
            .extract_if(|key, _| which(key))
            .for_each(|(_, job)| job.ended.cancel());
    }
}

impl Job {
    /// Runs `work` from when the request has been answered until the job ends.
    pub fn spawn(self, work: impl Future<Output = ()> + Send + 'static) {
        self.jobs.tasks.clone().spawn_until_stopped(async move {
            let lasts = matches!(
                self.key.kind,
                JobKind::Subscription | JobKind::SourceSubscription
            );
            let whole = async {
                self.answered.cancelled().await;
                if lasts && !self.line.is_relayed() {
                    self.keep_probing();
                }
                work.await;
                self.line.end().await;
            };
            tokio::select! {
                // Nothing more is sent once the caller has been told that the job is over.
                biased;
                () = self.ended.cancelled() => {}
                () = self.line.closed() => {}
                () = whole => {}
            }
            drop(self);
        });
    }

    /// The first probe, while the caller is surely there, learns whether it answers probes at all.
    fn keep_probing(&self) {
        let caller = &self.key.caller;
        let mut accounts = self.jobs.accounts.lock();
        let probes = &mut accounts.entry(caller.to_bare()).or_default().probes;
        if !probes.contains_key(caller) {
            let probe = Probe::new(&self.jobs.link, caller);
            probes.insert(caller.clone(), probe.clone());
            self.jobs
                .tasks
                .spawn_until_stopped(async move { _ = probe.is_gone().await });
        }
    }
}

impl Drop for Job {
    fn drop(&mut self) {
        self.key.kind.gauge().decrement(1);
        let mut accounts = self.jobs.accounts.lock();
        // A job that was ended from outside is out of the table, and its key may be another's now.
        if !self.ended.is_cancelled()
            && !self.line.is_relayed()
            && let Some(account) = accounts.get_mut(&self.key.caller.to_bare())
        {
            account.jobs.remove(&self.key);
        }
    }
}

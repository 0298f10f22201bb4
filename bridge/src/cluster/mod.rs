//! Replicas and shards on NATS JetStream. `docs/cluster.md` says how it behaves.
//!
//! Every batch goes through a shard's replicated log, which each replica applies to its own store.
//! JetStream alone decides the order of the log and who holds the lease.

pub mod calls;
mod control;
mod follower;
mod join;
mod lease;
mod nats;
mod outlet;
mod position;
mod probe;
mod publisher;
mod record;
mod rules;
mod settings;
mod shards;
mod snapshot;
mod term;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::stream::BoxStream;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};

pub use self::probe::probe;
pub use self::settings::{Name, Settings};
pub use self::shards::Shards;

use self::calls::{CallError, Frames};
use self::follower::Follower;
use self::lease::{ABANDONED, Lease};
use self::nats::Assets;
use self::position::{Identity, Position};
use self::publisher::{Proposal, Publisher};
use self::rules::Rules;
use crate::health::{self, Health, Link};
use crate::hub::{Batch, Hub};
use crate::tasks::Tasks;

/// Batches that can wait for the log before sources are made to wait.
const QUEUED_PROPOSALS: usize = 64;
const REPORT: Duration = Duration::from_millis(250);

#[derive(Clone)]
pub struct Cluster(Arc<Replica>);

struct Replica {
    settings: Settings,
    data_dir: PathBuf,
    /// Random for each start of the process.
    run: u64,
    client: async_nats::Client,
    health: Health,
    /// The hub itself, which only the log changes.
    local: Hub,
    rules: Rules,
    proposals: mpsc::Sender<Proposal>,
    /// Who waits for each of our records that has yet to be applied here, by its number.
    receipts: Mutex<VecDeque<(u64, Vec<oneshot::Sender<()>>)>>,
    /// Set once the store is known to belong to the log, and has caught up with it.
    joined: watch::Sender<Option<(Assets, Identity)>>,
    /// The newest record that we know JetStream to have.
    log_end: watch::Sender<u64>,
    /// As far as the log has been applied.
    term: watch::Sender<u64>,
    /// Until when the lease is ours.
    lease: watch::Sender<Option<Instant>>,
    is_acting: watch::Sender<bool>,
    standing: Mutex<Standing>,
}

#[derive(Default)]
struct Standing {
    caught_up: Option<Instant>,
    /// The lease moves only while JetStream has a quorum.
    lease_moved: Option<Instant>,
    holder: Option<String>,
    trouble: Option<String>,
}

impl Standing {
    fn is_caught_up(&self) -> bool {
        self.caught_up.is_some_and(|at| at.elapsed() < ABANDONED)
    }

    fn is_fresh(&self) -> bool {
        // The lease also stands still for a while when its holder dies.
        self.is_caught_up()
            && self
                .lease_moved
                .is_some_and(|at| at.elapsed() < ABANDONED + nats::TIMEOUT)
    }
}

impl Cluster {
    /// Joins in the background, so that what the store holds is served even while NATS is down.
    /// `tasks` must outlast all that submits to the hub.
    pub async fn start(
        settings: &Settings,
        data_dir: &Path,
        local: &Hub,
        health: &Health,
        tasks: &Tasks,
    ) -> anyhow::Result<Self> {
        let position = Position::load(local.store())?;
        let (proposals, queue) = mpsc::channel(QUEUED_PROPOSALS);
        let replica = Arc::new(Replica {
            settings: settings.clone(),
            data_dir: data_dir.into(),
            run: fastrand::u64(..),
            client: nats::connect(settings, health.link("nats")).await?,
            health: health.clone(),
            local: local.clone(),
            rules: Rules::default(),
            proposals,
            receipts: Mutex::default(),
            joined: watch::Sender::new(None),
            log_end: watch::Sender::new(0),
            term: watch::Sender::new(position.as_ref().map_or(0, |position| position.term)),
            lease: watch::Sender::new(None),
            is_acting: watch::Sender::new(false),
            standing: Mutex::default(),
        });
        replica
            .rules
            .applied(position.as_ref().map_or(0, |position| position.sequence), 0);
        local.add_rule(Box::new(replica.rules.clone())).await;
        metrics::gauge!("hibridge_cluster_holder").set(0);

        let filled = health.vital_link("replica");
        filled.down("catching up with the cluster");
        tasks.spawn_until_stopped(Follower::new(replica.clone(), filled).run(position));
        tasks.spawn_until_stopped(Publisher::new(replica.clone()).run(queue));
        tasks.spawn_until_stopped(report(replica.clone(), health.link("cluster")));
        let (mut lease, stopping) = (Lease::new(replica.clone()), tasks.stopping());
        tasks.spawn(async move {
            stopping.run_until_cancelled(lease.keep()).await;
            lease.release().await;
        });
        Ok(Self(replica))
    }

    /// A store that runs alone parts from the log that it followed, and must not pass for a replica of it later.
    pub async fn leave(hub: &Hub) -> anyhow::Result<()> {
        if Position::load(hub.store())?.is_some() {
            let mut batch = Batch::default();
            Position::delete(&mut batch);
            hub.submit(batch).await;
        }
        Ok(())
    }

    /// The hub for the work that every replica does.
    pub fn hub(&self) -> Hub {
        self.0.local.through(Arc::new(outlet::Handle {
            replica: self.0.clone(),
            term: None,
        }))
    }

    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    /// Whether this replica is doing the once-only work.
    pub fn acting(&self) -> watch::Receiver<bool> {
        self.0.is_acting.subscribe()
    }

    /// The replica that last held this shard's lease.
    pub fn holder(&self) -> Option<String> {
        self.0.standing.lock().holder.clone()
    }

    /// Calls a replica of `shard` that serves `name`.
    pub fn call(
        &self,
        shard: &Name,
        name: &str,
        request: Bytes,
    ) -> BoxStream<'static, Result<Bytes, CallError>> {
        calls::call(&self.0.client, self.0.subject(shard, name), request)
    }

    /// Answers the calls for `name` that come to this shard, until `tasks` stop.
    pub fn serve(
        &self,
        name: &str,
        tasks: &Tasks,
        answer: impl Fn(Bytes) -> Frames + Send + 'static,
    ) {
        calls::serve(
            &self.0.client,
            self.0.subject(self.0.settings.shards.own(), name),
            tasks,
            answer,
        );
    }
}

impl Replica {
    async fn joined(&self) -> (Assets, Identity) {
        let mut joined = self.joined.subscribe();
        loop {
            if let Some(joined) = &*joined.borrow_and_update() {
                return joined.clone();
            }
            _ = joined.changed().await;
        }
    }

    /// Forgets what was counted in a log that NATS has lost.
    fn begin_new_log(&self, position: &Position) {
        self.lease.send_replace(None);
        self.term.send_replace(position.term);
        self.log_end.send_replace(0);
        self.receipts.lock().clear();
        self.rules.renumber(position.sequence);
    }

    async fn propose(&self, proposal: Proposal) {
        if self.proposals.send(proposal).await.is_err() {
            crate::telemetry::dropped("hub", "shutting_down");
        }
    }

    fn take_receipts(&self, number: u64) -> Vec<oneshot::Sender<()>> {
        let mut receipts = self.receipts.lock();
        let index = receipts.iter().position(|(record, _)| *record == number);
        index
            .and_then(|index| receipts.remove(index))
            .map(|(_, waiting)| waiting)
            .unwrap_or_default()
    }

    /// A replica that cannot apply the log, or store it, must leave the lease to one that can.
    fn is_fit(&self) -> bool {
        let can_store = self
            .health
            .links()
            .iter()
            .any(|link| &*link.name == health::STORE && link.up);
        can_store && self.standing.lock().is_caught_up()
    }

    fn holds_lease(&self) -> bool {
        self.lease
            .borrow()
            .is_some_and(|until| Instant::now() < until)
    }

    fn subject(&self, shard: &Name, name: &str) -> String {
        format!("{}.{shard}.{name}", self.settings.name)
    }
}

async fn report(replica: Arc<Replica>, link: Link) {
    loop {
        tokio::time::sleep(REPORT).await;
        let is_taking_over = replica.holds_lease() && !*replica.is_acting.borrow();
        let standing = replica.standing.lock();
        match &standing.trouble {
            _ if is_taking_over => link.down("taking over"),
            _ if standing.is_fresh() => link.up(),
            Some(trouble) => link.down(trouble.clone()),
            None if standing.is_caught_up() => {
                link.down("no replica has renewed the lease; JetStream may have no quorum")
            }
            None => link.down("catching up with the log"),
        }
    }
}

//! The model in the middle. Sources hand it [`Batch`]es; faces see it through a [`View`].

mod admin;
mod apply;
mod change;
mod control;
mod device;
mod history;
mod identity;
mod order;
mod outlet;
mod records;
mod registry;
mod samples;
mod sniff;
mod statistics;
mod view;
mod watch;
mod writer;

use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};

use foldhash::HashMap;
use hibridge_interfaces::Catalogue;
use jiff::Timestamp;
use parking_lot::RwLock;
use serde::Deserialize;
use tokio::sync::{broadcast, mpsc, oneshot};

pub use self::admin::AdminError;
pub use self::apply::MAX_ID_BYTES;
pub use self::change::{Batch, Binding, Change, DeviceId, Document, Edit, Origin, Readings, Route};
pub use self::control::{Action, CONTROL_TIMEOUT, ControlError, Driver, Fault, Order, Target};
pub use self::device::Device;
pub use self::history::History;
pub use self::identity::IdentityField;
pub use self::order::{Place, Shift};
pub use self::outlet::Outlet;
pub use self::sniff::{Direction, Traffic};
pub use self::view::View;
pub use self::watch::{Event, Lagged, Notice, Rule, Watcher};

use self::apply::Applier;
use self::records::{OfflineUnseen, Records};
use self::registry::Registry;
use self::writer::{Job, Writer};
use crate::access::Rights;
use crate::health::Link;
use crate::statistics::Statistician;
use crate::store::{Store, Write};

/// Batches that can wait for the writer before sources are made to wait.
const QUEUED_BATCHES: usize = 16;

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub devices: usize,
}

impl Default for Limits {
    fn default() -> Self {
        Self { devices: 200_000 }
    }
}

#[derive(Clone)]
pub struct Hub {
    shared: Arc<Shared>,
    jobs: mpsc::Sender<Job>,
    outlet: Option<Arc<dyn Outlet>>,
}

struct Shared {
    registry: RwLock<Registry>,
    store: Store,
    statistician: Statistician,
    catalogue: Arc<Catalogue>,
    /// Made for the first watcher, since its ring takes most of a megabyte.
    notices: OnceLock<broadcast::Sender<Arc<Notice>>>,
    drivers: RwLock<HashMap<&'static str, Arc<dyn Driver>>>,
    sniffers: sniff::Sniffers,
}

impl Shared {
    fn watchers(&self) -> Option<&broadcast::Sender<Arc<Notice>>> {
        self.notices
            .get()
            .filter(|sender| sender.receiver_count() > 0)
    }
}

/// The hub has stopped, and the change may not have been stored.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the bridge is shutting down")]
pub struct Closed;

/// Resolves once its batch, and every batch before it, is durable. On a full disk it waits.
#[must_use]
pub struct Receipt(oneshot::Receiver<()>);

impl Future for Receipt {
    type Output = Result<(), Closed>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map_err(|_| Closed)
    }
}

impl Hub {
    /// Loads the devices and starts the writer, which reports the store's state on `link`.
    pub fn open(
        store: Store,
        catalogue: Arc<Catalogue>,
        limits: &Limits,
        link: Link,
    ) -> anyhow::Result<Self> {
        let mut cleanup = Write::default();
        let (records, devices) = Records::load(&store, &mut cleanup)?;
        let mut applier = Applier::new(
            catalogue.clone(),
            records,
            OfflineUnseen::load(&store)?,
            limits.devices,
        );
        applier.write = cleanup;
        let (mut registry, now) = (Registry::default(), Timestamp::now());
        devices
            .into_iter()
            .for_each(|device| applier.restore(&mut registry, device, now));

        let shared = Arc::new(Shared {
            registry: RwLock::new(registry),
            statistician: Statistician::new(store.clone()),
            store,
            catalogue,
            notices: OnceLock::new(),
            drivers: RwLock::default(),
            sniffers: sniff::Sniffers::default(),
        });
        let (jobs, queue) = mpsc::channel(QUEUED_BATCHES);
        let writer = Writer::new(shared.clone(), applier, link);
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .build()?;
        std::thread::Builder::new()
            .name("hub".into())
            .spawn(move || runtime.block_on(writer.run(queue)))?;
        Ok(Self {
            shared,
            jobs,
            outlet: None,
        })
    }

    /// Queues a batch that nobody waits for. It is committed within a fraction of a second.
    pub async fn submit(&self, batch: Batch) {
        self.enqueue(batch, None).await;
    }

    /// Queues a batch to be committed at once.
    pub async fn submit_durable(&self, batch: Batch) -> Receipt {
        let (committed, receipt) = oneshot::channel();
        // A refused job drops its sender, which the receipt reports.
        self.enqueue(batch, Some(committed)).await;
        Receipt(receipt)
    }

    async fn enqueue(&self, batch: Batch, committed: Option<oneshot::Sender<()>>) {
        if let Some(outlet) = &self.outlet {
            outlet.submit(batch, committed).await;
        } else if self
            .jobs
            .send(Job::Apply { batch, committed })
            .await
            .is_err()
        {
            crate::telemetry::dropped("hub", "shutting_down");
        }
    }

    /// Stable across restarts and different between data folders, but the same for all replicas of a cluster.
    pub fn instance_id(&self) -> &str {
        self.outlet
            .as_ref()
            .and_then(|outlet| outlet.instance_id())
            .unwrap_or(self.store().instance_id())
    }

    /// False for a device of another shard, whose changes are left to that one.
    pub fn keeps(&self, device: &str) -> bool {
        self.outlet
            .as_ref()
            .is_none_or(|outlet| outlet.keeps(device))
    }

    /// Whether this is a replica that may be behind the others.
    pub fn is_stale(&self) -> bool {
        self.outlet.as_ref().is_some_and(|outlet| outlet.is_stale())
    }

    pub fn view(&self, rights: Rights) -> View {
        View::new(self.clone(), rights)
    }

    pub fn catalogue(&self) -> &Arc<Catalogue> {
        &self.shared.catalogue
    }

    /// For reading documents. They are written through a [`Batch`] or a [`Rule`].
    pub fn store(&self) -> &Store {
        &self.shared.store
    }

    pub fn set_driver(&self, name: &'static str, driver: Arc<dyn Driver>) {
        self.shared.drivers.write().insert(name, driver);
    }

    pub fn clear_drivers(&self) {
        self.shared.drivers.write().clear();
    }

    /// The rule sees every batch submitted after this returns.
    pub async fn add_rule(&self, rule: Box<dyn Rule>) {
        match &self.outlet {
            Some(outlet) => outlet.add_rule(rule),
            None => _ = self.jobs.send(Job::AddRule(rule)).await,
        }
    }

    /// Has the rules ticked now, as when one was handed work from outside.
    pub async fn nudge(&self) {
        match &self.outlet {
            Some(outlet) => outlet.nudge(),
            None => _ = self.jobs.send(Job::Nudge).await,
        }
    }

    /// Resolves if the writer is gone.
    pub async fn stopped(&self) {
        self.jobs.closed().await;
    }

    /// Commits what is queued and stops the writer.
    pub async fn close(self) -> anyhow::Result<()> {
        let (done, outcome) = oneshot::channel();
        _ = self.jobs.send(Job::Close(done)).await;
        self.clear_drivers();
        outcome
            .await
            .map_err(|_| anyhow::anyhow!("the hub's writer has failed"))?
    }
}

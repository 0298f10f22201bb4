//! Monitors watch devices and the bridge itself, and raise and clear alarms in the event log.

mod alarms;
mod definition;
mod judge;
pub mod own;
mod rule;
mod threshold;
mod tuning;

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, mpsc, watch};

pub use self::alarms::gauge_alarms;
use self::alarms::{Active, Alarms};
pub use self::definition::Settings;
use self::rule::{Order, Watchman};
use self::tuning::Definitions;
pub use self::tuning::{Change, ChangeError, Summary};
use crate::access::{Right, Rights};
use crate::config::Config;
use crate::events::{Event, Log, Page};
use crate::hub::{Batch, Hub};

/// Orders that can wait for the hub's writer before their senders are made to wait.
const QUEUED_ORDERS: usize = 64;
const STORE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Clone)]
pub struct Monitors(Arc<Shared>);

struct Shared {
    hub: Hub,
    log: Log,
    active: Active,
    configured: Definitions,
    current: watch::Sender<Definitions>,
    orders: mpsc::Sender<Order>,
    /// Keeps changes in the same order in memory and in the store.
    changing: Mutex<()>,
}

impl Monitors {
    /// Loads the alarms and sets the monitors to work. Call it before any source starts.
    pub async fn open(hub: &Hub, config: &Config) -> anyhow::Result<Self> {
        config.monitors.check(hub.catalogue())?;
        let configured =
            Definitions::new(config.monitors.0.clone(), config.bridge_monitors.0.clone());
        let mut stale = Batch::default();
        let (current, definitions) =
            watch::channel(configured.with_stored_changes(hub.store(), &mut stale)?);
        let (log, recorder) = Log::open(hub, &config.events)?;
        let alarms = Alarms::load(hub.store(), recorder)?;
        let active = alarms.active.clone();
        let (orders, inbox) = mpsc::channel(QUEUED_ORDERS);
        let view = hub.view(Rights::of_bridge("the monitors"));
        hub.add_rule(Box::new(Watchman::new(view, alarms, definitions, inbox)))
            .await;
        hub.submit(stale).await;
        hub.nudge().await;
        Ok(Self(Arc::new(Shared {
            hub: hub.clone(),
            log,
            active,
            configured,
            current,
            orders,
            changing: Mutex::new(()),
        })))
    }

    pub fn log(&self) -> &Log {
        &self.0.log
    }

    /// The events that raised the standing alarms which the caller may see, newest first.
    pub fn alarms(
        &self,
        rights: &Rights,
        before: Option<u64>,
        limit: usize,
        keep: impl Fn(&Event) -> bool,
    ) -> Page {
        // Copied first, so that the hub's writer never waits for a filter.
        let all: Vec<_> = self
            .0
            .active
            .read()
            .range(..before.unwrap_or(u64::MAX))
            .map(|(_, event)| event.clone())
            .collect();
        let wanted = all
            .iter()
            .rev()
            .filter(|event| event.is_visible_to(rights) && keep(event));
        Page::of(
            wanted
                .take(limit.saturating_add(1))
                .map(|event| Event::clone(event))
                .collect(),
            limit,
        )
    }

    /// Every monitor. Their globs name devices, so a caller who may not read all of those gets `None`.
    pub fn list(&self, rights: &Rights) -> Option<Vec<Summary>> {
        let allowed = rights.allows_all(Right::Read) || rights.allows_all(Right::Admin);
        allowed.then(|| self.0.current.borrow().summaries().collect())
    }

    /// Changes a monitor for good, or with `None` returns it to what the config says.
    pub async fn change(
        &self,
        rights: &Rights,
        name: &str,
        change: Option<Change>,
    ) -> Result<Summary, ChangeError> {
        if !rights.allows_all(Right::Admin) {
            return Err(ChangeError::Forbidden);
        }
        let _in_turn = self.0.changing.lock().await;
        let (mut changed, mut batch) = (self.0.current.borrow().clone(), Batch::default());
        changed.change(&self.0.configured, name, change, &mut batch)?;
        let summary = changed.summaries().find(|summary| summary.name == name);
        self.0.current.send_replace(changed);
        tracing::info!("{rights} changed the monitor {name:?}");
        let store = async {
            self.0.hub.nudge().await;
            self.0.hub.submit_durable(batch).await.await
        };
        let stored = tokio::time::timeout(STORE_TIMEOUT, store).await;
        summary
            .filter(|_| matches!(stored, Ok(Ok(()))))
            .ok_or(ChangeError::NotStored)
    }

    /// Logs events from elsewhere, and in the same commit stores `value` under `key` in `table`.
    pub async fn relay(
        &self,
        events: Vec<Event>,
        table: &'static str,
        key: String,
        value: Vec<u8>,
    ) {
        self.order(Order::Relay {
            events,
            table,
            key,
            value,
        })
        .await;
    }

    async fn order(&self, order: Order) {
        let is_first = self.0.orders.capacity() == QUEUED_ORDERS;
        if self.0.orders.send(order).await.is_ok() && is_first {
            self.0.hub.nudge().await;
        }
    }
}

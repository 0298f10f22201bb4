//! Where a cluster comes between the hub's handle and its writer.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use jiff::Timestamp;
use tokio::sync::oneshot;

use super::writer::Job;
use super::{Batch, Closed, ControlError, Hub, Order, Rule};

/// Takes what would go to the writer. Batches come back through [`Hub::apply_logged`].
pub trait Outlet: Send + Sync {
    fn submit(&self, batch: Batch, committed: Option<oneshot::Sender<()>>) -> BoxFuture<'_, ()>;

    fn add_rule(&self, rule: Box<dyn Rule>);

    fn nudge(&self);

    /// Whether this replica's own drivers are the ones to use.
    fn sends_control(&self) -> bool;

    fn relay(&self, orders: Vec<Order>) -> BoxFuture<'static, Result<(), ControlError>>;

    fn keeps(&self, device: &str) -> bool;

    fn is_stale(&self) -> bool;

    fn instance_id(&self) -> Option<&str>;
}

impl Hub {
    /// A handle on the same devices whose changes go through `outlet`.
    pub fn through(&self, outlet: Arc<dyn Outlet>) -> Self {
        Self {
            outlet: Some(outlet),
            ..self.clone()
        }
    }

    /// Applies a batch as of `time`, and calls `then` on the writer before anything else is applied.
    pub async fn apply_logged(
        &self,
        batch: Batch,
        time: Timestamp,
        committed: Vec<oneshot::Sender<()>>,
        then: impl FnOnce() + Send + 'static,
    ) {
        _ = self
            .jobs
            .send(Job::Logged {
                batch,
                time,
                committed,
                then: Box::new(then),
            })
            .await;
    }

    /// Runs `work` between two batches, after all that are queued.
    pub async fn on_writer<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Closed> {
        let (done, outcome) = oneshot::channel();
        _ = self
            .jobs
            .send(Job::Call(Box::new(move || _ = done.send(work()))))
            .await;
        outcome.await.map_err(|_| Closed)
    }
}

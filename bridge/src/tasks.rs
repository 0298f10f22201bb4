//! Groups of long-running tasks that stop together.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

#[derive(Clone, Default)]
pub struct Tasks {
    tracker: TaskTracker,
    stopping: CancellationToken,
    panicked: CancellationToken,
    allowed: Option<Arc<dyn Fn() -> bool + Send + Sync>>,
}

impl Tasks {
    /// A group that asks `allowed` before every step of every task, and ends at the first no.
    pub fn while_allowed(allowed: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        Self {
            allowed: Some(Arc::new(allowed)),
            ..Self::default()
        }
    }

    /// For a task that runs on a thread of its own.
    pub fn fenced<F: Future<Output = ()>>(&self, task: F) -> impl Future<Output = ()> + use<F> {
        let (allowed, stopping, mut task) = (self.allowed.clone(), self.stopping(), Box::pin(task));
        std::future::poll_fn(move |context| {
            if allowed.as_ref().is_some_and(|allowed| !allowed()) {
                stopping.cancel();
                return Poll::Ready(());
            }
            task.as_mut().poll(context)
        })
    }

    /// Runs a task that watches [`stopping`](Self::stopping) itself, to finish its work in hand.
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        let (panicked, task) = (self.panicked.clone(), self.fenced(task));
        self.tracker.spawn(async move {
            if AssertUnwindSafe(task).catch_unwind().await.is_err() {
                panicked.cancel();
            }
        });
    }

    /// Runs a task that serves one caller, so that its panic need not end the bridge.
    pub fn spawn_isolated(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.tracker.spawn(self.fenced(task));
    }

    /// Runs a task that is simply dropped when the group stops.
    pub fn spawn_until_stopped(&self, task: impl Future<Output = ()> + Send + 'static) {
        self.spawn(self.stopping().run_until_cancelled_owned(task).map(drop));
    }

    /// Cancelled when the group is to stop.
    pub fn stopping(&self) -> CancellationToken {
        self.stopping.clone()
    }

    /// Resolves if a task has panicked. A bridge that lacks a part must exit rather than look well.
    pub async fn panicked(&self) {
        self.panicked.cancelled().await;
    }

    pub async fn stop(&self, patience: Duration) {
        self.stopping.cancel();
        self.tracker.close();
        if tokio::time::timeout(patience, self.tracker.wait())
            .await
            .is_err()
        {
            tracing::warn!(
                "{} tasks did not finish in {patience:?}",
                self.tracker.len()
            );
        }
    }
}

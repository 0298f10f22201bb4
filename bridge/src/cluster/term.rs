//! One spell of holding the lease.

use std::sync::Arc;
use std::time::Instant;

use tokio::sync::oneshot;

use super::nats::TIMEOUT;
use super::outlet::Handle;
use super::position::Identity;
use super::publisher::Proposal;
use super::{Cluster, Replica, control, snapshot};
use crate::hub::{Batch, Hub};
use crate::tasks::Tasks;

pub struct Term {
    /// What is submitted through it is void once a later term has begun.
    pub hub: Hub,
    replica: Arc<Replica>,
    identity: Identity,
    number: u64,
    /// The rules, which outlast the work that feeds them.
    rules: Tasks,
}

impl Cluster {
    /// Waits until this replica holds the lease and has applied all that former holders wrote.
    pub async fn next_term(&self) -> Term {
        let replica = &self.0;
        loop {
            _ = replica
                .lease
                .subscribe()
                .wait_for(|until| until.is_some_and(|until| Instant::now() < until))
                .await;
            let number = *replica.term.borrow() + 1;
            let (committed, receipt) = oneshot::channel();
            replica
                .propose(Proposal {
                    term: number,
                    takeover: true,
                    committed: Some(committed),
                    ..Proposal::default()
                })
                .await;
            let is_accepted = receipt.await.is_ok();
            let identity = replica
                .joined
                .borrow()
                .as_ref()
                .map(|(_, identity)| identity.clone());
            if let Some(identity) = identity.filter(|_| is_accepted && replica.holds_lease()) {
                tracing::info!("this replica holds the lease, in term {number}");
                let handle = Handle {
                    replica: replica.clone(),
                    term: Some((number, identity.instance.clone())),
                };
                return Term {
                    hub: replica.local.through(Arc::new(handle)),
                    replica: replica.clone(),
                    identity,
                    number,
                    rules: fenced(replica, number),
                };
            }
        }
    }
}

impl Term {
    /// A group for once-only work. Its tasks are not run for one more step once the lease has
    /// lapsed, which is what stops a holder that wakes from a long pause.
    pub fn tasks(&self) -> Tasks {
        fenced(&self.replica, self.number)
    }

    /// Sets the rules to work and takes control from the other replicas. Call it once the once-only work has started.
    pub fn begin(&self, tasks: &Tasks) {
        let (replica, number, stopping) = (self.replica.clone(), self.number, tasks.stopping());
        self.rules.spawn_until_stopped(async move {
            // Rules whose writes were refused know what the log does not, so they cannot go on.
            let _ends_the_term = stopping.drop_guard();
            _ = replica.rules.clone().run(replica, number).await;
        });
        tasks.spawn_until_stopped(snapshot::trim(self.replica.clone(), self.identity.clone()));
        control::serve(&self.replica, self.hub.clone(), tasks);
        self.replica.is_acting.send_replace(true);
        metrics::gauge!("hibridge_cluster_holder").set(1);
    }

    /// Gives what has been submitted a moment to reach the log and the rules.
    pub async fn flush(&self) {
        if self.replica.holds_lease() {
            let flush = async {
                if self
                    .hub
                    .submit_durable(Batch::default())
                    .await
                    .await
                    .is_ok()
                {
                    self.replica.rules.drained().await;
                }
            };
            _ = tokio::time::timeout(TIMEOUT, flush).await;
        }
    }

    /// Resolves when the lease has lapsed or another replica has taken over.
    pub async fn ended(&self) {
        let lapsed = async {
            while let Some(until) =
                { *self.replica.lease.borrow() }.filter(|until| Instant::now() < *until)
            {
                tokio::time::sleep_until(until.into()).await;
            }
        };
        let mut term = self.replica.term.subscribe();
        tokio::select! {
            () = lapsed => {}
            _ = term.wait_for(|term| *term != self.number) => {}
        }
    }
}

fn fenced(replica: &Arc<Replica>, number: u64) -> Tasks {
    let replica = replica.clone();
    Tasks::while_allowed(move || replica.holds_lease() && *replica.term.borrow() == number)
}

impl Drop for Term {
    fn drop(&mut self) {
        self.replica.is_acting.send_replace(false);
        self.rules.stopping().cancel();
        self.replica.rules.dismiss();
        self.hub.clear_drivers();
        metrics::gauge!("hibridge_cluster_holder").set(0);
        tracing::info!("this replica's term {} is over", self.number);
    }
}

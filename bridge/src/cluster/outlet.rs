//! The way from a [`Hub`](crate::hub::Hub) handle into the cluster.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::sync::oneshot;

use super::Replica;
use super::control::Relayed;
use super::publisher::Proposal;
use crate::hub::{Batch, ControlError, Order, Outlet, Rule};

pub struct Handle {
    pub replica: Arc<Replica>,
    /// For the once-only work of one term: its number, and the cluster's instance id.
    pub term: Option<(u64, String)>,
}

impl Outlet for Handle {
    fn submit(&self, batch: Batch, committed: Option<oneshot::Sender<()>>) -> BoxFuture<'_, ()> {
        let term = self.term.as_ref().map_or(0, |(term, _)| *term);
        self.replica
            .propose(Proposal {
                batch,
                term,
                committed,
                ..Proposal::default()
            })
            .boxed()
    }

    fn add_rule(&self, rule: Box<dyn Rule>) {
        self.replica.rules.add(rule);
    }

    fn nudge(&self) {
        self.replica.rules.nudge();
    }

    fn sends_control(&self) -> bool {
        self.replica.holds_lease() && (self.term.is_some() || *self.replica.is_acting.borrow())
    }

    fn relay(&self, orders: Vec<Order>) -> BoxFuture<'static, Result<(), ControlError>> {
        if self.term.is_some() {
            return std::future::ready(Err(ControlError::Unavailable(
                "this replica has just lost its lease".into(),
            )))
            .boxed();
        }
        Relayed::new(orders).send(self.replica.clone()).boxed()
    }

    fn keeps(&self, device: &str) -> bool {
        self.replica.settings.shards.keeps(device)
    }

    fn is_stale(&self) -> bool {
        !self.replica.standing.lock().is_fresh()
    }

    fn instance_id(&self) -> Option<&str> {
        self.term.as_ref().map(|(_, instance)| instance.as_str())
    }
}

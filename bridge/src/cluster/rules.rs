//! The hub's rules in a cluster. They run on the lease's holder, and what they write goes through the log.
//!
//! Every replica keeps the notices that the log does not yet show the rules to have seen, so a new
//! holder goes on exactly where the last one's writes end.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::Replica;
use super::publisher::Proposal;
use crate::hub::{Batch, Closed, Notice, Rule};
use crate::store::Write;

const MAX_BACKLOG: usize = 65_536;
/// How many notices the other replicas are left to keep while the rules write nothing.
const REPORT_AFTER: usize = 2048;
const TICK: Duration = Duration::from_secs(1);
/// The shortest time between two rounds, so that a busy hub is not interrupted for each record.
const PAUSE: Duration = Duration::from_millis(5);

#[derive(Clone, Default)]
pub struct Rules(Arc<Shared>);

#[derive(Default)]
struct Shared {
    state: Mutex<State>,
    work: Notify,
}

#[derive(Default)]
struct State {
    /// Each notice with the record that caused it.
    backlog: VecDeque<(u64, Notice)>,
    /// How many of the backlog this holder's rules have seen.
    seen: usize,
    applied: u64,
    rules: Vec<Box<dyn Rule>>,
    nudged: bool,
}

impl State {
    fn pop(&mut self) {
        self.backlog.pop_front();
        self.seen = self.seen.saturating_sub(1);
    }
}

impl Rule for Rules {
    fn observe(&mut self, notice: &Notice, _: &mut Write) {
        let state = &mut *self.0.state.lock();
        if state.backlog.len() == MAX_BACKLOG {
            if state.seen == 0 && !state.rules.is_empty() {
                crate::telemetry::dropped("cluster", "rules_behind");
            }
            state.pop();
        }
        state.backlog.push_back((state.applied + 1, notice.clone()));
    }

    fn tick(&mut self, _: Timestamp, _: &mut Write) {}

    fn committed(&mut self) {}
}

impl Rules {
    /// Called on the hub's writer after each record.
    pub fn applied(&self, sequence: u64, observed: u64) {
        let state = &mut *self.0.state.lock();
        state.applied = sequence;
        while state
            .backlog
            .front()
            .is_some_and(|(cause, _)| *cause <= observed)
        {
            state.pop();
        }
        if state.seen < state.backlog.len() {
            self.0.work.notify_one();
        }
    }

    /// Counts the backlog as caused by the record with which a new log begins.
    pub fn renumber(&self, sequence: u64) {
        let state = &mut *self.0.state.lock();
        state.applied = sequence;
        state
            .backlog
            .iter_mut()
            .for_each(|(cause, _)| *cause = sequence + 1);
    }

    /// Resolves once the log shows the rules to have seen every notice.
    pub async fn drained(&self) {
        while !self.0.state.lock().backlog.is_empty() {
            self.nudge();
            tokio::time::sleep(PAUSE).await;
        }
    }

    pub fn add(&self, rule: Box<dyn Rule>) {
        self.0.state.lock().rules.push(rule);
    }

    pub fn nudge(&self) {
        self.0.state.lock().nudged = true;
        self.0.work.notify_one();
    }

    /// Drops the rules of a term that is over.
    pub fn dismiss(&self) {
        let state = &mut *self.0.state.lock();
        (state.rules, state.seen) = Default::default();
    }

    /// Runs the rules for one term. They see nothing new until what they last wrote is durable.
    pub async fn run(self, replica: Arc<Replica>, term: u64) -> Result<(), Closed> {
        let mut ticked = Instant::now();
        loop {
            _ = tokio::time::timeout(
                TICK.saturating_sub(ticked.elapsed()),
                self.0.work.notified(),
            )
            .await;
            let (rules, is_due) = (self.clone(), ticked.elapsed() >= TICK);
            if is_due {
                ticked = Instant::now();
            }
            // On the writer, so that the devices which a rule looks up are never ahead of its notices.
            let Some((batch, observed)) =
                replica.local.on_writer(move || rules.round(is_due)).await?
            else {
                tokio::time::sleep(PAUSE).await;
                continue;
            };
            let (committed, receipt) = oneshot::channel();
            replica
                .propose(Proposal {
                    batch,
                    term,
                    observed,
                    committed: Some(committed),
                    ..Proposal::default()
                })
                .await;
            receipt.await.map_err(|_| Closed)?;
            self.0
                .state
                .lock()
                .rules
                .iter_mut()
                .for_each(|rule| rule.committed());
        }
    }

    /// What to append to the log, if anything, and the last record that the rules have seen.
    fn round(&self, is_due: bool) -> Option<(Batch, u64)> {
        let State {
            backlog,
            seen,
            applied,
            rules,
            nudged,
        } = &mut *self.0.state.lock();
        // It was queued in a term that is over.
        if rules.is_empty() {
            return None;
        }
        let mut write = Write::default();
        for (_, notice) in backlog.range(*seen..) {
            rules
                .iter_mut()
                .for_each(|rule| rule.observe(notice, &mut write));
        }
        *seen = backlog.len();
        let is_due = std::mem::take(nudged) || is_due;
        if is_due {
            rules
                .iter_mut()
                .for_each(|rule| rule.tick(Timestamp::now(), &mut write));
        }
        let is_worth_a_record = !write.is_empty() || *seen >= REPORT_AFTER || (is_due && *seen > 0);
        is_worth_a_record.then(|| (Batch::from(write), *applied))
    }
}

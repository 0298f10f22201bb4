//! The one thread that changes devices and writes to the store.

use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::sync::{mpsc, oneshot};

use super::Shared;
use super::apply::Applier;
use super::change::{Batch, Change};
use super::watch::Rule;
use crate::health::Link;

/// How long data that nobody waits for can stay uncommitted.
const COMMIT_DELAY: Duration = Duration::from_millis(200);
const TICK: Duration = Duration::from_secs(1);
/// Commit early past this much, to bound memory.
const COMMIT_BYTES: usize = 1 << 20;
/// While commits fail, values stay fresh until this much waits; then intake stops.
const MAX_UNCOMMITTED_BYTES: usize = 16 << 20;
const MAX_WAITERS: usize = 4096;

pub(super) enum Job {
    Apply {
        batch: Batch,
        committed: Option<oneshot::Sender<()>>,
    },
    Logged {
        batch: Batch,
        time: Timestamp,
        committed: Vec<oneshot::Sender<()>>,
        then: Box<dyn FnOnce() + Send>,
    },
    Call(Box<dyn FnOnce() + Send>),
    AddRule(Box<dyn Rule>),
    Nudge,
    Close(oneshot::Sender<anyhow::Result<()>>),
}

pub(super) struct Writer {
    shared: Arc<Shared>,
    applier: Applier,
    rules: Vec<Box<dyn Rule>>,
    link: Link,
    waiters: Vec<oneshot::Sender<()>>,
    uncommitted_bytes: usize,
    commit_at: Option<Instant>,
    tick_at: Instant,
    failing: bool,
    maintenance_due: bool,
    samples: metrics::Counter,
}

impl Writer {
    pub fn new(shared: Arc<Shared>, applier: Applier, link: Link) -> Self {
        link.up();
        Self {
            shared,
            applier,
            rules: Vec::new(),
            link,
            waiters: Vec::new(),
            uncommitted_bytes: 0,
            commit_at: None,
            tick_at: Instant::now() + TICK,
            failing: false,
            maintenance_due: false,
            samples: metrics::counter!("hibridge_samples_total"),
        }
    }

    /// Blocks in the store, so it needs a thread and a runtime of its own.
    pub async fn run(mut self, mut jobs: mpsc::Receiver<Job>) {
        let mut taken = Vec::new();
        loop {
            let wake = self
                .commit_at
                .map_or(self.tick_at, |commit| commit.min(self.tick_at));
            if self.failing
                && (self.uncommitted_bytes > MAX_UNCOMMITTED_BYTES
                    || self.waiters.len() > MAX_WAITERS)
            {
                std::thread::sleep(wake.saturating_duration_since(Instant::now()));
            } else if !self.maintenance_due || !jobs.is_empty() {
                let capacity = jobs.max_capacity();
                if tokio::time::timeout_at(wake.into(), jobs.recv_many(&mut taken, capacity)).await
                    == Ok(0)
                {
                    return;
                }
            }
            for job in taken.drain(..) {
                match job {
                    Job::Apply { batch, committed } => {
                        self.apply(batch, Timestamp::now());
                        self.waiters.extend(committed);
                    }
                    Job::Logged {
                        batch,
                        time,
                        committed,
                        then,
                    } => {
                        self.apply(batch, time);
                        self.waiters.extend(committed);
                        then();
                    }
                    Job::Call(work) => work(),
                    Job::AddRule(rule) => self.rules.push(rule),
                    Job::Nudge => self.tick_at = Instant::now(),
                    Job::Close(done) => {
                        let outcome = self.commit();
                        drop(self);
                        _ = done.send(outcome);
                        return;
                    }
                }
            }
            if Instant::now() >= self.tick_at {
                self.tick();
                metrics::gauge!("hibridge_queue_depth", "queue" => "hub").set(jobs.len() as f64);
            }
            self.commit_if_due();
            self.maintain_if_due();
        }
    }

    fn apply(&mut self, batch: Batch, now: Timestamp) {
        self.applier.observed = self.is_observed();
        let shared = self.shared.clone();
        let mut registry = shared.registry.write();
        registry.prefetch(batch.changes.iter().map(Change::device));
        for change in batch.changes {
            self.applier.apply(&mut registry, change, now);
        }
        for document in batch.documents {
            match document.value {
                Some(value) => self
                    .applier
                    .write
                    .put(&document.table, &document.key, &value),
                None => self.applier.write.delete(&document.table, &document.key),
            }
        }
        // Staged under the lock, so that whoever sees a value finds it in history too.
        self.stage();
        drop(registry);
        self.samples
            .increment(std::mem::take(&mut self.applier.samples));
        self.tell();
    }

    fn tick(&mut self) {
        let now = Timestamp::now();
        self.tick_at = Instant::now() + TICK;
        self.applier.observed = self.is_observed();
        let mut registry = self.shared.registry.write();
        self.applier.expire(&mut registry, now);
        metrics::gauge!("hibridge_devices").set(registry.len() as f64);
        drop(registry);
        self.rules
            .iter_mut()
            .for_each(|rule| rule.tick(now, &mut self.applier.write));
        self.tell();
        self.waiters.retain(|waiter| !waiter.is_closed());
        self.maintenance_due = true;
    }

    fn tell(&mut self) {
        let watchers = self.shared.watchers();
        for notice in self.applier.notices.drain(..) {
            self.rules
                .iter_mut()
                .for_each(|rule| rule.observe(&notice, &mut self.applier.write));
            if let Some(watchers) = watchers {
                _ = watchers.send(Arc::new(notice));
            }
        }
        self.stage();
    }

    fn is_observed(&self) -> bool {
        self.rules.iter().any(|rule| rule.wants_notices()) || self.shared.watchers().is_some()
    }

    fn stage(&mut self) {
        let write = &mut self.applier.write;
        if !write.is_empty() {
            self.uncommitted_bytes += write.len_bytes();
            self.shared.store.stage(write);
            self.commit_at
                .get_or_insert_with(|| Instant::now() + COMMIT_DELAY);
        }
    }

    fn commit_if_due(&mut self) {
        let urgent =
            !self.failing && (!self.waiters.is_empty() || self.uncommitted_bytes > COMMIT_BYTES);
        if !urgent && self.commit_at.is_none_or(|at| Instant::now() < at) {
            return;
        }
        let outcome = self.commit();
        self.failing = outcome.is_err();
        match outcome {
            Ok(()) => {
                self.link.up();
                self.sweep();
            }
            Err(error) => {
                self.link.down(format!(
                    "{error:#}; nothing is acknowledged until a write succeeds"
                ));
                self.commit_at = Some(Instant::now() + TICK);
            }
        }
    }

    fn commit(&mut self) -> anyhow::Result<()> {
        if self.commit_at.is_some() {
            let started = Instant::now();
            self.shared.store.commit()?;
            metrics::histogram!("hibridge_commit_seconds").record(started.elapsed());
            (self.commit_at, self.uncommitted_bytes) = (None, 0);
            self.rules.iter_mut().for_each(|rule| rule.committed());
            self.maintenance_due = true;
        }
        self.waiters
            .drain(..)
            .for_each(|waiter| _ = waiter.send(()));
        Ok(())
    }

    fn sweep(&mut self) {
        let Applier { records, write, .. } = &mut self.applier;
        if let Err(error) = records.sweep(&self.shared.store, write) {
            maintenance_failed(&error);
        }
        self.stage();
    }

    fn maintain_if_due(&mut self) {
        if self.maintenance_due {
            self.maintenance_due =
                self.shared
                    .store
                    .maintain(Timestamp::now())
                    .unwrap_or_else(|error| {
                        maintenance_failed(&error.into());
                        false
                    });
        }
    }
}

fn maintenance_failed(error: &anyhow::Error) {
    metrics::counter!("hibridge_maintenance_failures_total").increment(1);
    tracing::error!("the store's maintenance failed: {error:#}");
}

//! Applies the log to this replica's hub.
//!
//! Records come as the server repeats them, and what that misses is fetched by number. A JetStream
//! consumer would be state on one server, slow to be missed and impossible to replace without a quorum.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, bail};
use async_nats::header::NATS_SEQUENCE;
use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::Timestamp;

use super::lease::ABANDONED;
use super::nats::{Assets, Unreachable};
use super::position::{Position, Verdict};
use super::record::Decoder;
use super::{Replica, join, snapshot};
use crate::health::Link;

const CHECK: Duration = Duration::from_secs(1);
/// How long a record that is known to be stored gets to arrive by itself.
const DELIVERY: Duration = Duration::from_millis(50);
const PARALLEL_FETCHES: usize = 16;

pub struct Follower {
    replica: Arc<Replica>,
    decoder: Decoder,
    /// Up once the store has caught up, or is as good as it can get for now.
    filled: Link,
}

impl Follower {
    pub fn new(replica: Arc<Replica>, filled: Link) -> Self {
        Self {
            replica,
            decoder: Decoder::default(),
            filled,
        }
    }

    pub async fn run(mut self, mut position: Option<Position>) {
        let (started, is_member) = (Instant::now(), position.is_some());
        loop {
            let Err(error) = self.follow(&mut position).await;
            // A member that starts while JetStream is down serves what it has, marked as stale.
            if is_member && started.elapsed() > ABANDONED && error.is::<Unreachable>() {
                self.filled.up();
            }
            self.replica.standing.lock().trouble = Some(format!("{error:#}"));
            tokio::time::sleep(CHECK / 2).await;
        }
    }

    async fn follow(&mut self, position: &mut Option<Position>) -> anyhow::Result<Infallible> {
        let replica = self.replica.clone();
        let assets = Assets::open(&replica.client, &replica.settings)
            .await
            .context(Unreachable)?;
        let position = join::join(&replica, &assets, position).await?;
        let former = replica
            .joined
            .borrow()
            .as_ref()
            .map(|(_, identity)| identity.log.clone());
        if former.is_some_and(|log| log != position.identity.log) {
            replica.begin_new_log(position);
        }
        let mut stored = replica
            .client
            .subscribe(assets.stored_subject.clone())
            .await?;
        self.catch_up(&assets, position).await?;
        self.filled.up();
        replica
            .joined
            .send_replace(Some((assets.clone(), position.identity.clone())));

        let mut log_end = replica.log_end.subscribe();
        let mut check = tokio::time::interval(CHECK);
        check.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            let applied = position.sequence;
            let overdue = async {
                _ = log_end.wait_for(|end| *end > applied).await;
                tokio::time::sleep(DELIVERY).await;
            };
            tokio::select! {
                message = stored.next() => {
                    let message = message.context("the connection to NATS is closed")?;
                    let sequence = message.headers.as_ref().and_then(|headers| headers.get(NATS_SEQUENCE)?.as_str().parse::<u64>().ok());
                    match sequence {
                        Some(sequence) if sequence <= applied => {}
                        Some(sequence) if sequence == applied + 1 => self.apply(position, &message.payload).await?,
                        _ => self.catch_up(&assets, position).await?,
                    }
                }
                _ = check.tick() => self.catch_up(&assets, position).await?,
                () = overdue => self.catch_up(&assets, position).await?,
            }
        }
    }

    async fn catch_up(&mut self, assets: &Assets, position: &mut Position) -> anyhow::Result<()> {
        let asked = Instant::now();
        let state = assets.log.get_info().await.context(Unreachable)?.state;
        metrics::gauge!("hibridge_cluster_log_bytes").set(state.bytes as f64);
        if state.last_sequence < position.sequence {
            bail!(
                "the log ends at record {}, but this store has applied {}",
                state.last_sequence,
                position.sequence
            );
        }
        if state.first_sequence > position.sequence + 1 {
            self.filled
                .down("fetching a snapshot, since the log has been trimmed past this store");
            match snapshot::restore(&self.replica, assets, &position.identity).await? {}
        }
        // From the leader, which has just answered. A direct get may go to a server that is silent or behind.
        let fetches = stream::iter(position.sequence + 1..=state.last_sequence)
            .map(|sequence| assets.log.get_raw_message(sequence));
        let mut records = fetches.buffered(PARALLEL_FETCHES);
        while let Some(record) = records
            .try_next()
            .await
            .context("a record of the log cannot be fetched")?
        {
            self.apply(position, &record.payload).await?;
        }
        self.replica.local.on_writer(|| ()).await?;
        let standing = &mut *self.replica.standing.lock();
        (standing.caught_up, standing.trouble) = (Some(asked), None);
        Ok(())
    }

    async fn apply(&mut self, position: &mut Position, record: &[u8]) -> anyhow::Result<()> {
        // Skipping it would leave this replica quietly different from the others.
        let (header, mut batch) = self.decoder.decode(record).with_context(|| {
            format!("record {} of the log cannot be read", position.sequence + 1)
        })?;
        let time = Timestamp::from_microsecond(header.microseconds)?;
        let verdict = position.advance(&header);
        let mut receipts = if header.writer == self.replica.run {
            self.replica.take_receipts(header.number)
        } else {
            Vec::new()
        };
        if verdict == Verdict::Deposed && !header.takeover {
            crate::telemetry::dropped("cluster", "former_holder");
        }
        if verdict != Verdict::Apply {
            (batch, receipts) = Default::default();
        }
        position.save(&mut batch);
        self.replica
            .term
            .send_if_modified(|term| std::mem::replace(term, position.term) != position.term);
        let (rules, sequence) = (self.replica.rules.clone(), position.sequence);
        let observed = if verdict == Verdict::Apply {
            header.observed
        } else {
            0
        };
        self.replica
            .local
            .apply_logged(batch, time, receipts, move || {
                rules.applied(sequence, observed)
            })
            .await;
        metrics::gauge!("hibridge_cluster_applied").set(sequence as f64);
        Ok(())
    }
}

//! Appends this replica's batches to the log, in order, and tries until JetStream has each.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hibridge_interfaces::Value;
use jiff::Timestamp;
use tokio::sync::{mpsc, oneshot};

use super::Replica;
use super::record::{Encoder, Header};
use crate::hub::{Batch, Change};
use crate::telemetry::dropped;

const RETRY: Duration = Duration::from_millis(200);
/// Data that nobody waits for gathers this long, since a record costs each server a write.
const GATHER: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Proposal {
    pub batch: Batch,
    pub term: u64,
    pub takeover: bool,
    pub observed: u64,
    /// Told once this replica has applied and committed the batch. Dropped if the term is over.
    pub committed: Option<oneshot::Sender<()>>,
}

pub struct Publisher {
    replica: Arc<Replica>,
    encoder: Encoder,
    header: Header,
    receipts: Vec<oneshot::Sender<()>>,
}

impl Publisher {
    pub fn new(replica: Arc<Replica>) -> Self {
        let header = Header {
            writer: replica.run,
            ..Header::default()
        };
        Self {
            replica,
            encoder: Encoder::default(),
            header,
            receipts: Vec::new(),
        }
    }

    pub async fn run(mut self, mut proposals: mpsc::Receiver<Proposal>) {
        while let Some(first) = proposals.recv().await {
            let gathered = tokio::time::Instant::now() + GATHER;
            let mut next = Some(first);
            while let Some(proposal) = next {
                self.add(proposal).await;
                next = match self.receipts.is_empty() {
                    true if tokio::time::Instant::now() < gathered => {
                        tokio::time::timeout_at(gathered, proposals.recv())
                            .await
                            .ok()
                            .flatten()
                    }
                    true => None,
                    false => proposals.try_recv().ok(),
                };
            }
            self.publish().await;
        }
    }

    async fn add(
        &mut self,
        Proposal {
            batch,
            term,
            takeover,
            observed,
            committed,
        }: Proposal,
    ) {
        // Half of what a server takes, so that the item which fills a record has room as well.
        let full = self.replica.client.max_payload() / 2;
        // A crash between two records would leave half a batch, so each batch starts with room.
        let is_crowded = self.encoder.bytes() > full / 2;
        if is_crowded || term != self.header.term || takeover || self.header.takeover {
            self.publish().await;
        }
        (self.header.term, self.header.takeover) = (term, takeover);
        for change in batch.changes {
            if self.replica.settings.shards.keeps(change.device()) {
                self.publish_if_past(full.saturating_sub(text_bytes(&change)))
                    .await;
                self.encoder.change(change);
            }
        }
        for document in batch.documents {
            self.publish_if_past(full.saturating_sub(document.value.as_ref().map_or(0, Vec::len)))
                .await;
            self.encoder.document(document);
        }
        self.header.observed = self.header.observed.max(observed);
        self.receipts.extend(committed);
    }

    async fn publish_if_past(&mut self, bytes: usize) {
        if self.encoder.bytes() > bytes {
            self.publish().await;
        }
    }

    async fn publish(&mut self) {
        if self.encoder.is_empty() && self.receipts.is_empty() {
            return;
        }
        let (assets, _) = self.replica.joined().await;
        self.header.number += 1;
        self.header.microseconds = Timestamp::now().as_microsecond();
        let mut record = Bytes::from(self.encoder.finish(self.header));
        if record.len() > self.replica.client.max_payload() {
            tracing::error!(
                "a change of {} bytes is larger than the NATS servers' max_payload, and is lost",
                record.len()
            );
            dropped("cluster", "too_large");
            record = self.encoder.finish(self.header).into();
        }
        self.replica
            .receipts
            .lock()
            .push_back((self.header.number, std::mem::take(&mut self.receipts)));
        self.header.observed = 0;
        let started = Instant::now();
        loop {
            match async {
                assets
                    .jetstream
                    .publish(assets.append_subject.clone(), record.clone())
                    .await?
                    .await
            }
            .await
            {
                Ok(stored) => {
                    self.replica.log_end.send_if_modified(|end| {
                        std::mem::replace(end, stored.sequence.max(*end)) < stored.sequence
                    });
                    return metrics::histogram!("hibridge_cluster_append_seconds")
                        .record(started.elapsed());
                }
                Err(error) => tracing::debug!("the log took no record: {error}"),
            }
            tokio::time::sleep(RETRY).await;
        }
    }
}

/// What can make one change large. It then gets a record of its own, and takes no other with it if it is too large.
fn text_bytes(change: &Change) -> usize {
    let Change::Readings(message) = change else {
        return 0;
    };
    let length = |value: &Value| match value {
        Value::String(text) | Value::Enum(text) => text.len(),
        _ => 0,
    };
    message
        .readings
        .iter()
        .map(|reading| length(&reading.value))
        .sum()
}

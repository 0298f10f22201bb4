//! A durable queue of bounded length. A [`Rule`](crate::hub::Rule) appends to it in the commit of
//! the change that gave cause, and each reader follows at its own pace.

use std::ops::ControlFlow;
use std::time::Duration;

use tokio::sync::watch;

use crate::hub::{Batch, Hub};
use crate::store::{StoreError, Write};

/// Holds each queue's last sequence number, and how far each of its readers has come.
const POSITIONS: &str = "queue_positions";
const READ_RETRY: Duration = Duration::from_secs(5);

/// An item and its sequence number. Numbers start at 1 and leave no gaps.
pub type Item = (u64, Vec<u8>);

#[derive(Clone)]
pub struct Queue {
    hub: Hub,
    table: &'static str,
    last_at_open: u64,
    durable: watch::Receiver<u64>,
}

/// The writing end, for a rule to own.
pub struct Appender {
    table: &'static str,
    capacity: u64,
    first: u64,
    last: u64,
    durable: watch::Sender<u64>,
}

/// One reader's place, which survives a restart.
pub struct Cursor {
    queue: Queue,
    key: String,
    done: u64,
}

impl Queue {
    /// Opens the queue in `table`. It keeps the newest `capacity` items, read or not.
    pub fn open(
        hub: &Hub,
        table: &'static str,
        capacity: u64,
    ) -> Result<(Self, Appender), StoreError> {
        let last = position(hub, table)?.unwrap_or(0);
        let (sender, durable) = watch::channel(last);
        let queue = Self {
            hub: hub.clone(),
            table,
            last_at_open: last,
            durable,
        };
        let first = queue
            .read(0, 1)?
            .first()
            .map_or(last + 1, |(sequence, _)| (last + 1).min(*sequence));
        Ok((
            queue,
            Appender {
                table,
                capacity,
                first,
                last,
                durable: sender,
            },
        ))
    }

    /// The number of the newest durable item.
    pub fn last(&self) -> u64 {
        *self.durable.borrow()
    }

    /// Follows [`last`](Self::last).
    pub fn watch(&self) -> watch::Receiver<u64> {
        self.durable.clone()
    }

    /// Up to `limit` durable items that follow `after`. Blocks briefly.
    pub fn read(&self, after: u64, limit: usize) -> Result<Vec<Item>, StoreError> {
        let mut items = Vec::new();
        self.hub.store().scan(
            self.table,
            &after.saturating_add(1).to_be_bytes(),
            |key, value| {
                items.extend(number(key).map(|sequence| (sequence, value.to_vec())));
                if items.len() < limit {
                    ControlFlow::Continue(())
                } else {
                    ControlFlow::Break(())
                }
            },
        )?;
        Ok(items)
    }

    /// Like [`read`](Self::read), but waits until there is an item. Cancel-safe.
    pub async fn wait(&self, after: u64, limit: usize) -> Vec<Item> {
        loop {
            if self
                .durable
                .clone()
                .wait_for(|last| *last > after)
                .await
                .is_err()
            {
                return std::future::pending().await;
            }
            let queue = self.clone();
            match tokio::task::spawn_blocking(move || queue.read(after, limit)).await {
                Ok(Ok(items)) if !items.is_empty() => return items,
                Ok(Err(error)) => tracing::warn!("cannot read the {} queue: {error}", self.table),
                _ => {}
            }
            tokio::time::sleep(READ_RETRY).await;
        }
    }

    /// The reader called `name`. A new one starts with what was appended since the queue was opened.
    pub async fn cursor(&self, name: &str) -> Result<Cursor, StoreError> {
        let key = format!("{}/{name}", self.table);
        let known = position(&self.hub, &key)?;
        let mut cursor = Cursor {
            queue: self.clone(),
            key,
            done: known.unwrap_or(self.last_at_open),
        };
        if known.is_none() {
            cursor.advance(cursor.done).await;
        }
        Ok(cursor)
    }
}

impl Appender {
    /// The number that the next item gets.
    pub fn next_sequence(&self) -> u64 {
        self.last + 1
    }

    pub fn push(&mut self, item: &[u8], write: &mut Write) {
        self.last += 1;
        write.put(self.table, &self.last.to_be_bytes(), item);
        write.put(POSITIONS, self.table.as_bytes(), &self.last.to_be_bytes());
        // Two at a time, so that a lowered capacity is reached without one huge commit.
        for _ in 0..2 {
            if self.last - self.first >= self.capacity.max(1) {
                write.delete(self.table, &self.first.to_be_bytes());
                self.first += 1;
            }
        }
    }

    /// Lets readers see what was pushed. Call it from [`Rule::committed`](crate::hub::Rule::committed).
    pub fn committed(&self) {
        self.durable
            .send_if_modified(|durable| std::mem::replace(durable, self.last) != self.last);
    }
}

impl Cursor {
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// The number of the last item that is done with.
    pub fn position(&self) -> u64 {
        self.done
    }

    /// Waits for items that are not done with, the same ones until [`advance`](Self::advance). Cancel-safe.
    pub async fn pending(&mut self, limit: usize) -> Vec<Item> {
        let items = self.queue.wait(self.done, limit).await;
        let overrun = items.first().map_or(0, |(first, _)| first - self.done - 1);
        if overrun > 0 {
            tracing::warn!(
                "{}: {overrun} items were pushed out before they could be delivered",
                self.key
            );
            let labels = [("stage", self.queue.table), ("reason", "queue_full")];
            metrics::counter!("hibridge_dropped_total", &labels).increment(overrun);
            self.done += overrun;
        }
        items
    }

    /// Marks all up to `sequence` as done with. A crash in the next moment can bring them back.
    pub async fn advance(&mut self, sequence: u64) {
        self.done = sequence;
        let mut batch = Batch::default();
        batch.put(POSITIONS, self.key.as_bytes(), sequence.to_be_bytes());
        // The commit starts at once, and delivery need not wait for it.
        drop(self.queue.hub.submit_durable(batch).await);
    }
}

fn position(hub: &Hub, key: &str) -> Result<Option<u64>, StoreError> {
    Ok(hub
        .store()
        .get(POSITIONS, key.as_bytes())?
        .and_then(|bytes| number(&bytes)))
}

/// No queue counts to half the range, so a larger number is damage, and could overflow.
fn number(bytes: &[u8]) -> Option<u64> {
    i64::from_be_bytes(bytes.try_into().ok()?).try_into().ok()
}

#[cfg(test)]
mod tests {
    use hibridge_interfaces::Catalogue;

    use super::*;
    use crate::health::Health;
    use crate::store::Store;

    #[tokio::test]
    async fn a_damaged_position_costs_no_new_item() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), &Default::default()).unwrap();
        let (catalogue, link) = (Catalogue::standard(), Health::default().link("store"));
        let hub = Hub::open(store, catalogue.into(), &Default::default(), link).unwrap();
        let commit = |write: &mut Write| {
            hub.store().stage(write);
            hub.store().commit().unwrap();
        };
        for (table, position) in [("behind", 2), ("beyond", u64::MAX)] {
            let mut write = Write::default();
            write.put(table, &9_u64.to_be_bytes(), b"old");
            write.put(POSITIONS, table.as_bytes(), &position.to_be_bytes());
            commit(&mut write);
            let (queue, mut appender) = Queue::open(&hub, table, 3).unwrap();
            let sequence = appender.next_sequence();
            appender.push(b"new", &mut write);
            commit(&mut write);
            let kept = [(sequence, b"new".into()), (9, b"old".into())];
            assert_eq!(queue.read(0, 5).unwrap(), kept);
        }
    }
}

//! How far a store has followed the log. It is committed with each record, so none is applied twice.

use serde::{Deserialize, Serialize};

use super::record::Header;
use crate::hub::Batch;
use crate::store::Store;

const TABLE: &str = "cluster";
const KEY: &[u8] = b"position";
/// Runs of replicas whose retries are still recognized.
const WRITERS: usize = 64;

/// What tells one log from another under the same name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Identity {
    pub log: String,
    /// Takes the place of the store's own id, so that all replicas share one MQTT session.
    pub instance: String,
    /// The log continues a snapshot, and does not hold all data even before it is trimmed.
    pub seeded: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Position {
    pub identity: Identity,
    pub sequence: u64,
    pub term: u64,
    /// Each writer's last record, the most recent writer last.
    writers: Vec<(u64, u64)>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    Apply,
    /// A retry of a record that had arrived after all.
    Repeat,
    /// From a holder whose term is over, or a takeover that lost its race.
    Deposed,
}

impl Position {
    pub fn start(identity: Identity) -> Self {
        Self {
            identity,
            sequence: 0,
            term: 0,
            writers: Vec::new(),
        }
    }

    pub fn load(store: &Store) -> anyhow::Result<Option<Self>> {
        Ok(store
            .get(TABLE, KEY)?
            .map(|json| serde_json::from_slice(&json))
            .transpose()?)
    }

    pub fn save(&self, batch: &mut Batch) {
        batch.put(TABLE, KEY, serde_json::to_vec(self).unwrap_or_default());
    }

    pub fn delete(batch: &mut Batch) {
        batch.delete(TABLE, KEY);
    }

    /// Moves past the next record. Every replica comes to the same verdict on it.
    pub fn advance(&mut self, header: &Header) -> Verdict {
        self.sequence += 1;
        if self
            .writers
            .iter()
            .any(|&(writer, last)| writer == header.writer && header.number <= last)
        {
            return Verdict::Repeat;
        }
        self.writers.retain(|&(writer, _)| writer != header.writer);
        self.writers.push((header.writer, header.number));
        self.writers
            .drain(..self.writers.len().saturating_sub(WRITERS));
        match header.term {
            term if header.takeover && term == self.term + 1 => self.term = term,
            _ if header.takeover => return Verdict::Deposed,
            term if term != 0 && term != self.term => return Verdict::Deposed,
            _ => {}
        }
        Verdict::Apply
    }
}

//! Staging and committing.

use std::path::PathBuf;

use compact_str::CompactString;

use super::Shared;
use super::engine::Operation;
use super::error::Result;
use super::journal::{self, Entry, Record};
use super::point::{Point, Sample, SeriesId};

/// Commits stop while less than this is free, which leaves room to restart and to delete history.
pub const RESERVE_BYTES: u64 = 2 << 20;
/// About what a sample takes in the journal.
const SAMPLE_BYTES: usize = 16;

/// Changes that are committed together.
#[derive(Default)]
pub struct Write {
    entries: Vec<Entry>,
    documents: Vec<Operation>,
    bytes: usize,
}

impl Write {
    /// Adds a sample to history. With `latest` it also becomes the series' latest value.
    pub fn append(&mut self, series: SeriesId, sample: &Sample, latest: bool) {
        let point = Point::new(sample);
        self.bytes += SAMPLE_BYTES + point.text().len();
        self.entries.push(Entry::Append {
            series,
            point,
            latest,
        });
    }

    /// Forgets a series for good: its latest value and its history.
    pub fn drop_series(&mut self, series: SeriesId) {
        self.bytes += SAMPLE_BYTES;
        self.entries.push(Entry::Drop(series));
    }

    pub fn put(&mut self, table: &str, key: &[u8], value: &[u8]) {
        self.document(Operation::put(
            &super::document_table(table),
            key,
            value.into(),
        ));
    }

    pub fn delete(&mut self, table: &str, key: &[u8]) {
        self.document(Operation::delete(&super::document_table(table), key));
    }

    fn document(&mut self, operation: Operation) {
        self.bytes += operation.len_bytes();
        self.documents.push(operation);
    }

    /// The table, key and value of each put, and of each delete with no value.
    pub fn into_documents(self) -> impl Iterator<Item = (CompactString, Vec<u8>, Option<Vec<u8>>)> {
        let parts = self.documents.into_iter().filter_map(Operation::into_parts);
        parts.map(|(table, key, value)| (table[super::DOCUMENTS.len()..].into(), key, value))
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.documents.is_empty()
    }

    /// About how much this adds to a commit.
    pub fn len_bytes(&self) -> usize {
        self.bytes
    }
}

/// What memory has and the disk has not yet.
#[derive(Default)]
pub(super) struct Staged {
    record: Record,
    next_record: u64,
    pub operations: Vec<Operation>,
    /// Segment files to delete once the manifest without them is durable.
    pub obsolete: Vec<PathBuf>,
}

impl Staged {
    pub fn starting_at(next_record: u64) -> Self {
        Self {
            next_record,
            ..Self::default()
        }
    }

    /// Returns the number of entries.
    pub fn stage(&mut self, shared: &Shared, write: &mut Write) -> usize {
        let count = write.entries.len();
        self.operations.append(&mut write.documents);
        write.bytes = 0;
        let mut contents = shared.contents.write();
        let watches = shared.watches.lock();
        for entry in write.entries.drain(..) {
            if let Entry::Append { series, point, .. } = &entry {
                watches.appended(*series, point.time);
            }
            self.record.push(&entry);
            contents.apply(entry);
        }
        count
    }

    pub fn commit(&mut self, shared: &Shared) -> Result<()> {
        if self.record.bytes.is_empty() && self.operations.is_empty() {
            return Ok(());
        }
        if self.obsolete.is_empty() {
            let bytes = self.record.bytes.len()
                + self
                    .operations
                    .iter()
                    .map(Operation::len_bytes)
                    .sum::<usize>();
            shared
                .folder
                .require_room(RESERVE_BYTES + 2 * bytes as u64)?;
        }
        if !self.record.bytes.is_empty() {
            let record = std::mem::take(&mut self.record).bytes;
            self.operations.push(Operation::put(
                journal::TABLE,
                &self.next_record.to_be_bytes(),
                record,
            ));
            self.next_record += 1;
        }
        shared.engine.commit(&self.operations)?;
        self.operations = Vec::new();
        for path in self.obsolete.drain(..) {
            if let Err(error) = std::fs::remove_file(&path) {
                tracing::warn!("cannot delete {}: {error}", path.display());
            }
        }
        Ok(())
    }
}

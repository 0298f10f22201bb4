//! Ordered tables of bytes with atomic, durable commits. Only this file knows that it is redb.

use std::fs::File;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use compact_str::CompactString;
use parking_lot::RwLock;
use redb::backends::InMemoryBackend;
use redb::{
    Builder, Database, DatabaseError, ReadOnlyTable, ReadableDatabase, ReadableTable,
    StorageBackend, TableDefinition, TableError,
};

use super::error::{At, Result, StoreError};

/// The operating system caches the file as well, so this need only hold the trees' upper pages.
const CACHE_BYTES: usize = 512 << 10;
const GATE_EXTENSION: &str = "lock";

type Bytes = &'static [u8];

pub struct Operation {
    table: CompactString,
    action: Action,
}

enum Action {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
    Clear,
}

impl Operation {
    pub fn put(table: &str, key: &[u8], value: Vec<u8>) -> Self {
        Self {
            table: table.into(),
            action: Action::Put(key.into(), value),
        }
    }

    pub fn delete(table: &str, key: &[u8]) -> Self {
        Self {
            table: table.into(),
            action: Action::Delete(key.into()),
        }
    }

    pub fn clear(table: &str) -> Self {
        Self {
            table: table.into(),
            action: Action::Clear,
        }
    }

    /// Its table, its key and what it puts there, if it is about one key.
    pub fn into_parts(self) -> Option<(CompactString, Vec<u8>, Option<Vec<u8>>)> {
        match self.action {
            Action::Put(key, value) => Some((self.table, key, Some(value))),
            Action::Delete(key) => Some((self.table, key, None)),
            Action::Clear => None,
        }
    }

    pub fn len_bytes(&self) -> usize {
        match &self.action {
            Action::Put(key, value) => key.len() + value.len(),
            Action::Delete(key) => key.len(),
            Action::Clear => 0,
        }
    }
}

pub struct Engine {
    path: PathBuf,
    /// Empty while the file cannot be opened again after a failed commit.
    database: RwLock<Option<Database>>,
    /// Locked while the file is written, so that another process can copy it in between.
    gate: Option<File>,
}

/// Holds a gate shut.
struct Shut<'a>(&'a File);

impl<'a> Shut<'a> {
    /// Goes on without the lock if it cannot be had: a backup checks its copy anyway.
    fn new(gate: Option<&'a File>) -> Option<Self> {
        gate.filter(|gate| gate.lock().is_ok()).map(Self)
    }
}

impl Drop for Shut<'_> {
    fn drop(&mut self) {
        _ = self.0.unlock();
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        let _shut = Shut::new(self.gate.as_ref());
        *self.database.get_mut() = None;
    }
}

impl Engine {
    pub fn create(path: &Path) -> Result<Self> {
        Self::gated(path, |builder| builder.create(path))
    }

    pub fn open(path: &Path) -> Result<Self> {
        Self::gated(path, |builder| builder.open(path))
    }

    fn gated(
        path: &Path,
        open: impl FnOnce(&Builder) -> Result<Database, DatabaseError>,
    ) -> Result<Self> {
        let gate_path = path.with_extension(GATE_EXTENSION);
        let gate = File::options()
            .create(true)
            .append(true)
            .open(&gate_path)
            .at(&gate_path)?;
        let shut = Shut::new(Some(&gate));
        let database = RwLock::new(Some(open_checked(path, open)?));
        drop(shut);
        Ok(Self {
            path: path.into(),
            database,
            gate: Some(gate),
        })
    }

    /// Opens a copy of the file at `path`, in memory.
    pub fn of_copy(path: &Path, bytes: &[u8]) -> Result<Self> {
        let memory = InMemoryBackend::new();
        let filled = memory
            .set_len(bytes.len() as u64)
            .and_then(|()| memory.write(0, bytes));
        filled.map_err(|error| StoreError::damaged(path, error))?;
        let database = open_checked(path, |builder| builder.create_with_backend(memory))?;
        Ok(Self {
            path: path.into(),
            database: RwLock::new(Some(database)),
            gate: None,
        })
    }

    /// Runs `work` while no process writes to the file at `path`.
    pub fn between_commits<T>(path: &Path, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let gate = File::open(path.with_extension(GATE_EXTENSION)).ok();
        if let Some(gate) = &gate {
            gate.lock_shared().at(path)?;
        }
        work()
    }

    pub fn damaged(&self, table: &str) -> StoreError {
        StoreError::damaged(&self.path, format!("its table \"{table}\" cannot be read"))
    }

    /// All or nothing. After an error it is unknown which, so the caller repeats the operations.
    pub fn commit(&self, operations: &[Operation]) -> Result<()> {
        let _shut = Shut::new(self.gate.as_ref());
        if self.database.read_recursive().is_none() {
            self.reopen()?;
        }
        let result = self.with(|database| apply(database, operations));
        if result.is_err() {
            // redb refuses all work after an I/O error, reads included, until it is opened again.
            _ = self.reopen();
        }
        result
    }

    fn reopen(&self) -> Result<()> {
        let mut database = self.database.write();
        *database = None;
        *database = Some(open_checked(&self.path, |builder| {
            builder.open(&self.path)
        })?);
        Ok(())
    }

    pub fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.with(|database| {
            let Some(table) = read_table(database, table)? else {
                return Ok(None);
            };
            Ok(table.get(key)?.map(|value| value.value().to_vec()))
        })
    }

    pub fn scan(
        &self,
        table: &str,
        from: &[u8],
        mut visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        self.with(|database| {
            let Some(table) = read_table(database, table)? else {
                return Ok(());
            };
            for row in table.range(from..)? {
                let (key, value) = row?;
                if visit(key.value(), value.value()).is_break() {
                    break;
                }
            }
            Ok(())
        })
    }

    /// Visits a whole table; `None` from `read` means that a row is damaged.
    pub fn scan_checked(
        &self,
        table: &str,
        mut read: impl FnMut(&[u8], &[u8]) -> Option<()>,
    ) -> Result<()> {
        let mut outcome = Some(());
        self.scan(table, &[], |key, value| {
            outcome = read(key, value);
            outcome.map_or(ControlFlow::Break(()), ControlFlow::Continue)
        })?;
        outcome.ok_or_else(|| self.damaged(table))
    }

    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, redb::Error>) -> Result<T> {
        // Recursive, since a scan's visitor may look something up.
        let database = self.database.read_recursive();
        database
            .as_ref()
            .ok_or(redb::Error::PreviousIo)
            .and_then(work)
            .map_err(|error| explain(&self.path, error))
    }
}

/// Verifies every checksum, which redb's reads do not. History is elsewhere, so the file is small.
fn open_checked(
    path: &Path,
    open: impl FnOnce(&Builder) -> Result<Database, DatabaseError>,
) -> Result<Database> {
    let mut builder = Builder::new();
    builder
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(true);
    match std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| open(&builder))) {
        Ok(opened) => opened.map_err(|error| explain(path, error.into())),
        Err(_) => Err(StoreError::damaged(path, "its structure is broken")),
    }
}

fn definition(table: &str) -> TableDefinition<'_, Bytes, Bytes> {
    TableDefinition::new(table)
}

fn read_table(
    database: &Database,
    table: &str,
) -> Result<Option<ReadOnlyTable<Bytes, Bytes>>, redb::Error> {
    match database.begin_read()?.open_table(definition(table)) {
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        opened => Ok(Some(opened?)),
    }
}

fn apply(database: &Database, operations: &[Operation]) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    // Opening a table costs more than a row does. The sort is stable, so each table's order holds.
    let mut operations: Vec<_> = operations.iter().collect();
    operations.sort_by(|left, right| left.table.cmp(&right.table));
    for group in operations.chunk_by(|left, right| left.table == right.table) {
        let definition = definition(&group[0].table);
        let mut table = transaction.open_table(definition)?;
        for operation in group {
            match &operation.action {
                Action::Put(key, value) => drop(table.insert(key.as_slice(), value.as_slice())?),
                Action::Delete(key) => drop(table.remove(key.as_slice())?),
                Action::Clear => {
                    transaction.delete_table(table)?;
                    table = transaction.open_table(definition)?;
                }
            }
        }
    }
    Ok(transaction.commit()?)
}

fn explain(path: &Path, error: redb::Error) -> StoreError {
    match error {
        redb::Error::DatabaseAlreadyOpen => StoreError::InUse(path.into()),
        redb::Error::Corrupted(detail) => StoreError::damaged(path, detail),
        redb::Error::Io(cause) if cause.kind() == std::io::ErrorKind::NotFound => {
            StoreError::damaged(path, "it is missing")
        }
        redb::Error::Io(cause) => StoreError::io(path, cause),
        other => StoreError::io(path, std::io::Error::other(other.to_string())),
    }
}

//! The embedded store: documents, latest values and history. `docs/storage.md` has the format.
//!
//! A commit appends one record to a journal. Later the journal is folded into a compressed,
//! immutable segment file, and small segments are merged into larger ones. All calls block.

mod backup;
mod chunk;
mod engine;
mod error;
mod folder;
mod head;
mod history;
mod journal;
mod latest;
mod manifest;
mod merge;
mod point;
mod recover;
mod retention;
mod segment;
#[cfg(test)]
mod tests;
mod upkeep;
mod watch;
mod wire;
mod writer;

use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;

use compact_str::{CompactString, format_compact};
use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};

pub use self::backup::{Restore, Snapshot};
use self::engine::Engine;
use self::error::Result;
pub use self::error::StoreError;
use self::folder::Folder;
use self::head::Head;
pub use self::history::History;
use self::journal::Entry;
use self::manifest::Manifest;
pub use self::point::{Sample, SeriesId};
pub use self::retention::Settings;
use self::segment::Segment;
use self::upkeep::Upkeep;
pub use self::watch::Watch;
use self::watch::Watches;
use self::writer::Staged;
pub use self::writer::Write;

const DROPPED_TABLE: &str = "dropped";
const DOCUMENTS: &str = "doc/";

/// Callers' tables are kept apart from the store's own.
fn document_table(name: &str) -> CompactString {
    format_compact!("{DOCUMENTS}{name}")
}

#[derive(Clone)]
pub struct Store(Arc<Shared>);

struct Shared {
    engine: Engine,
    contents: RwLock<Contents>,
    /// Taken before `contents`.
    writer: Mutex<(Staged, Upkeep)>,
    /// Taken after `contents`.
    watches: Mutex<Watches>,
    /// Last, so that its lock outlasts the open files.
    folder: Folder,
}

/// All history, as readers see it.
#[derive(Default)]
struct Contents {
    head: Head,
    /// In the order in which their points arrived.
    segments: Vec<Arc<Segment>>,
    dropped: foldhash::HashSet<SeriesId>,
    /// Those of `dropped` that only the journal knows of.
    newly_dropped: Vec<SeriesId>,
    expired_before: i64,
}

impl Contents {
    fn apply(&mut self, entry: Entry) {
        match entry {
            Entry::Append { series, .. } if self.dropped.contains(&series) => {}
            Entry::Append {
                series,
                point,
                latest,
            } => self.head.push(series, point, latest),
            Entry::Drop(series) => {
                self.head.forget(series);
                if self.dropped.insert(series) {
                    self.newly_dropped.push(series);
                }
            }
        }
    }
}

impl Shared {
    fn report_size(&self) {
        let contents = self.contents.read();
        let summaries = contents.segments.iter().map(|segment| &segment.summary);
        let (bytes, points) = summaries.fold((0, 0), |sum, summary| {
            (sum.0 + summary.bytes, sum.1 + summary.points)
        });
        let state = self
            .folder
            .path
            .join(folder::STATE_FILE)
            .metadata()
            .map_or(0, |file| file.len());
        metrics::gauge!("hibridge_store_bytes", "part" => "history").set(bytes as f64);
        metrics::gauge!("hibridge_store_bytes", "part" => "state").set(state as f64);
        metrics::gauge!("hibridge_store_compressed_samples").set(points as f64);
    }
}

impl Store {
    /// Opens the store in the data folder `dir`, and creates both if need be.
    pub fn open(dir: &Path, settings: &Settings) -> Result<Self> {
        let folder = Folder::open(dir)?;
        let engine = Engine::open(&folder.path.join(folder::STATE_FILE))?;
        let mut manifest = Manifest::load(&engine)?;
        let (contents, next_record) = recover::recover(&folder.path, &engine, &mut manifest)?;
        let shared = Shared {
            engine,
            contents: RwLock::new(contents),
            watches: Mutex::default(),
            writer: Mutex::new((
                Staged::starting_at(next_record),
                Upkeep::new(manifest, settings),
            )),
            folder,
        };
        shared.report_size();
        Ok(Self(Arc::new(shared)))
    }

    /// Random, and fixed when the data folder is created. A backup does not carry it.
    pub fn instance_id(&self) -> &str {
        &self.0.folder.instance
    }

    /// For each series, in order, the last sample that was appended as its latest.
    pub fn latest(&self) -> Result<Vec<(SeriesId, Sample)>> {
        let _no_fold_meanwhile = self.0.writer.lock();
        let contents = self.0.contents.read();
        let head = &contents.head;
        let mut samples = Vec::new();
        let mut readable = true;
        let mut add = |series, point: point::Point| match point.into_sample() {
            Some(sample) => samples.push((series, sample)),
            None => readable = false,
        };
        latest::scan(&self.0.engine, |series, point| {
            if !contents.dropped.contains(&series) && head.latest(series).is_none() {
                add(series, point);
            }
        })?;
        for series in head.series() {
            if let Some(point) = head.latest(series) {
                add(series, point);
            }
        }
        if !readable {
            return Err(self.0.engine.damaged("latest"));
        }
        samples.sort_unstable_by_key(|(series, _)| *series);
        Ok(samples)
    }

    /// Drains `write` into the next commit. [`Self::history`] sees its samples at once.
    pub fn stage(&self, write: &mut Write) {
        let (staged, upkeep) = &mut *self.0.writer.lock();
        upkeep.arrivals += staged.stage(&self.0, write);
    }

    /// Makes all that is staged durable, atomically. After a failure it stays staged.
    pub fn commit(&self) -> Result<()> {
        self.0.writer.lock().0.commit(&self.0)
    }

    /// Does one short step of folding, merging or retention, and says whether more is due.
    ///
    /// Call it after every commit and about once a second; it is cheap when there is nothing to do.
    /// It may commit what is staged. After an error nothing is lost, and it rests for some seconds.
    pub fn maintain(&self, now: Timestamp) -> Result<bool> {
        let (staged, upkeep) = &mut *self.0.writer.lock();
        upkeep.step(&self.0, staged, now.as_microsecond())
    }

    /// The samples from `from` to `to`, both included, oldest first.
    pub fn history(
        &self,
        series: SeriesId,
        from: Option<Timestamp>,
        to: Option<Timestamp>,
    ) -> History {
        let from = from.map_or(i64::MIN, |time| time.as_microsecond());
        let to = to.map_or(i64::MAX, |time| time.as_microsecond());
        History::new(self.clone(), series, from, to)
    }

    /// Notes from now on what is appended to `series`.
    pub fn watch(&self, series: SeriesId) -> Watch {
        Watch::new(self.clone(), series)
    }

    /// Samples before this time have expired.
    pub fn horizon(&self) -> Timestamp {
        Timestamp::from_microsecond(self.0.contents.read().expired_before).unwrap_or(Timestamp::MIN)
    }

    /// A committed document.
    pub fn get(&self, table: &str, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.0.engine.get(&document_table(table), key)
    }

    /// Visits committed documents in the order of their keys, starting at `from_key`.
    pub fn scan(
        &self,
        table: &str,
        from_key: &[u8],
        visit: impl FnMut(&[u8], &[u8]) -> ControlFlow<()>,
    ) -> Result<()> {
        self.0.engine.scan(&document_table(table), from_key, visit)
    }
}

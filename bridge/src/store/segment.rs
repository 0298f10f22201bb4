//! A segment: a file of chunks, ordered by series and time, that never changes once written.
//!
//! It is a row of blocks, then an index of the blocks. Each ends in its CRC-32.

use std::fs::File;
use std::io::Write as _;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use super::chunk;
use super::error::{At, Result, StoreError};
use super::point::{Point, SeriesId};
use super::wire::{self, Reader};

pub const EXTENSION: &str = "segment";
const BLOCK_BYTES: usize = 16 << 10;
/// Written out in pieces of this size.
const BUFFER_BYTES: usize = 128 << 10;
/// Synced this often, so that no single step waits for a whole large file.
const SYNC_BYTES: u64 = 4 << 20;

/// The order of a segment: series, then time.
pub type Key = (SeriesId, i64);

/// What the manifest knows of a segment.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct Summary {
    /// Names the file.
    pub id: u64,
    /// Segments with a lower rank hold points that arrived earlier.
    pub rank: u64,
    /// How many merges its points have been through.
    pub level: u32,
    pub points: u64,
    pub oldest: i64,
    pub newest: i64,
    pub index_at: u64,
    pub bytes: u64,
}

impl Summary {
    pub fn file_name(&self) -> String {
        name_of(self.id)
    }
}

fn name_of(id: u64) -> String {
    format!("{id:010}.{EXTENSION}")
}

/// The id in a segment's file name. Another spelling of the number is someone else's file.
pub fn id_of(file_name: &str) -> Option<u64> {
    let id = file_name.split_once('.')?.0.parse().ok()?;
    (name_of(id) == file_name).then_some(id)
}

/// The segment files in a folder, listed or not.
pub fn files(folder: &Path) -> Result<Vec<(u64, PathBuf)>> {
    let mut files = Vec::new();
    for entry in folder.read_dir().at(folder)? {
        let entry = entry.at(folder)?;
        files.extend(
            entry
                .file_name()
                .to_str()
                .and_then(id_of)
                .map(|id| (id, entry.path())),
        );
    }
    Ok(files)
}

struct Block {
    first: Key,
    end: u64,
}

pub struct Segment {
    pub summary: Summary,
    pub path: PathBuf,
    pub file: File,
    /// Read on first use, so that starting does not depend on the size of history.
    index: OnceLock<Vec<Block>>,
}

impl Segment {
    pub fn open(folder: &Path, summary: Summary) -> std::io::Result<Self> {
        let file = File::open(folder.join(summary.file_name()))?;
        Ok(Self::of_file(folder, summary, file))
    }

    pub fn of_file(folder: &Path, summary: Summary, file: File) -> Self {
        Self {
            path: folder.join(summary.file_name()),
            summary,
            file,
            index: OnceLock::new(),
        }
    }

    fn damaged(&self, detail: &str) -> StoreError {
        StoreError::damaged(&self.path, detail)
    }

    fn read_checked(&self, start: u64, end: u64, bytes: &mut Vec<u8>) -> Result<()> {
        bytes.resize(end.saturating_sub(start) as usize, 0);
        self.file.read_exact_at(bytes, start).at(&self.path)?;
        match bytes.split_last_chunk() {
            Some((body, sum)) if crc32fast::hash(body) == u32::from_le_bytes(*sum) => {
                bytes.truncate(body.len());
                Ok(())
            }
            _ => Err(self.damaged(&format!("wrong checksum at byte {start}"))),
        }
    }

    fn index(&self) -> Result<&[Block]> {
        if let Some(index) = self.index.get() {
            return Ok(index);
        }
        // The manifest's and the index's numbers must not decide what is allocated.
        if self.summary.bytes > self.file.metadata().at(&self.path)?.len() {
            return Err(self.damaged("it ends too early"));
        }
        let mut bytes = Vec::new();
        self.read_checked(self.summary.index_at, self.summary.bytes, &mut bytes)?;
        let mut input = Reader(&bytes);
        let mut index = Vec::new();
        while !input.is_empty() {
            let mut block = || {
                Some(Block {
                    first: (input.unsigned()?, input.signed()?),
                    end: input.unsigned().filter(|end| *end <= self.summary.bytes)?,
                })
            };
            index.push(block().ok_or_else(|| self.damaged("unreadable index"))?);
        }
        index.shrink_to_fit();
        Ok(self.index.get_or_init(|| index))
    }
}

/// Reads the chunks of a segment that may hold keys from `first` to `last`.
pub struct Chunks {
    segment: Arc<Segment>,
    first: Key,
    last: Key,
    next_block: usize,
    block: Vec<u8>,
    unread: usize,
    series: SeriesId,
}

impl Chunks {
    pub fn new(segment: Arc<Segment>, first: Key, last: Key) -> Result<Self> {
        let next_block = segment
            .index()?
            .partition_point(|block| block.first < first)
            .saturating_sub(1);
        Ok(Self {
            segment,
            first,
            last,
            next_block,
            block: Vec::new(),
            unread: 0,
            series: 0,
        })
    }

    pub fn all(segment: Arc<Segment>) -> Result<Self> {
        Self::new(segment, (0, i64::MIN), (u64::MAX, i64::MAX))
    }

    /// Checks the sum of every block.
    pub fn verify(mut self) -> Result<()> {
        while self.read_block()? {}
        Ok(())
    }

    /// Decodes the next chunk into `points` and names its series.
    pub fn next(&mut self, points: &mut Vec<Point>) -> Result<Option<SeriesId>> {
        while self.unread > 0 || self.read_block()? {
            let mut input = Reader(&self.block[self.block.len() - self.unread..]);
            let (step, bytes) = input
                .unsigned()
                .zip(input.bytes())
                .ok_or_else(|| self.segment.damaged("unreadable block"))?;
            self.unread = input.0.len();
            self.series = self.series.wrapping_add(step);
            if self.series > self.last.0 {
                break;
            }
            if self.series >= self.first.0 {
                chunk::decode(bytes, points)
                    .ok_or_else(|| self.segment.damaged("unreadable chunk"))?;
                return Ok(Some(self.series));
            }
        }
        Ok(None)
    }

    fn read_block(&mut self) -> Result<bool> {
        let index = self.segment.index()?;
        let Some(block) = index
            .get(self.next_block)
            .filter(|block| block.first <= self.last)
        else {
            return Ok(false);
        };
        let start = self
            .next_block
            .checked_sub(1)
            .map_or(0, |before| index[before].end);
        self.segment
            .read_checked(start, block.end, &mut self.block)?;
        self.next_block += 1;
        self.unread = self.block.len();
        self.series = 0;
        Ok(true)
    }
}

/// Deletes a file that was never finished.
struct Unfinished(Option<PathBuf>);

impl Drop for Unfinished {
    fn drop(&mut self) {
        if let Some(path) = &self.0 {
            // What stays is swept up at the next start.
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Writes a segment from points that come in its order.
pub struct Builder {
    summary: Summary,
    path: PathBuf,
    file: File,
    unfinished: Unfinished,
    series: SeriesId,
    points: Vec<Point>,
    text_bytes: usize,
    chunk: Vec<u8>,
    block: Vec<u8>,
    block_series: SeriesId,
    index: Vec<u8>,
    buffer: Vec<u8>,
    synced: u64,
}

impl Builder {
    pub fn create(folder: &Path, id: u64, rank: u64, level: u32) -> Result<Self> {
        let summary = Summary {
            id,
            rank,
            level,
            oldest: i64::MAX,
            newest: i64::MIN,
            ..Summary::default()
        };
        let path = folder.join(summary.file_name());
        Ok(Self {
            file: File::create_new(&path).at(&path)?,
            unfinished: Unfinished(Some(path.clone())),
            summary,
            path,
            series: 0,
            points: Vec::new(),
            text_bytes: 0,
            chunk: Vec::new(),
            block: Vec::new(),
            block_series: 0,
            index: Vec::new(),
            buffer: Vec::new(),
            synced: 0,
        })
    }

    pub fn push(&mut self, series: SeriesId, point: Point) -> Result<()> {
        let full = self.points.len() == chunk::MAX_POINTS || self.text_bytes > BLOCK_BYTES;
        if full
            || series != self.series
            || self
                .points
                .first()
                .is_some_and(|first| first.shape() != point.shape())
        {
            self.end_chunk()?;
            self.series = series;
        }
        self.text_bytes += point.text().len();
        self.points.push(point);
        Ok(())
    }

    fn end_chunk(&mut self) -> Result<()> {
        let (Some(first), Some(last)) = (self.points.first(), self.points.last()) else {
            return Ok(());
        };
        self.summary.oldest = self.summary.oldest.min(first.time);
        self.summary.newest = self.summary.newest.max(last.time);
        self.summary.points += self.points.len() as u64;
        if self.block.is_empty() {
            wire::put_unsigned(&mut self.index, self.series);
            wire::put_signed(&mut self.index, first.time);
            self.block_series = 0;
        }
        self.chunk.clear();
        chunk::encode(&self.points, &mut self.chunk);
        wire::put_unsigned(&mut self.block, self.series - self.block_series);
        wire::put_bytes(&mut self.block, &self.chunk);
        self.block_series = self.series;
        self.points.clear();
        self.text_bytes = 0;
        if self.block.len() >= BLOCK_BYTES {
            self.end_block()?;
        }
        Ok(())
    }

    fn end_block(&mut self) -> Result<()> {
        if self.block.is_empty() {
            return Ok(());
        }
        self.seal_block();
        wire::put_unsigned(&mut self.index, self.summary.bytes);
        if self.buffer.len() >= BUFFER_BYTES {
            self.file.write_all(&self.buffer).at(&self.path)?;
            self.buffer.clear();
            if self.summary.bytes - self.synced >= SYNC_BYTES {
                self.file.sync_data().at(&self.path)?;
                self.synced = self.summary.bytes;
            }
        }
        Ok(())
    }

    fn seal_block(&mut self) {
        let sum = crc32fast::hash(&self.block);
        self.block.extend_from_slice(&sum.to_le_bytes());
        self.summary.bytes += self.block.len() as u64;
        self.buffer.append(&mut self.block);
    }

    /// Makes the file durable. Without points there is no file.
    pub fn finish(mut self, folder: &Path) -> Result<Option<Arc<Segment>>> {
        self.end_chunk()?;
        self.end_block()?;
        if self.summary.points == 0 {
            return Ok(None);
        }
        self.summary.index_at = self.summary.bytes;
        self.block = std::mem::take(&mut self.index);
        self.seal_block();
        self.file.write_all(&self.buffer).at(&self.path)?;
        self.file.sync_all().at(&self.path)?;
        super::folder::sync(folder)?;
        let segment = Segment::open(folder, self.summary).at(&self.path)?;
        self.unfinished.0 = None;
        Ok(Some(Arc::new(segment)))
    }
}

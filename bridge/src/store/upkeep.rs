//! The work between commits: folding the journal into a segment, merging segments, and retention.

use std::collections::HashSet;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::engine::Operation;
use super::error::{Result, StoreError};
use super::manifest::Manifest;
use super::merge::{Merge, Run};
use super::retention::{self, Clock, PORTIONS, Settings};
use super::segment::{Builder, Chunks, Segment};
use super::writer::{RESERVE_BYTES, Staged};
use super::{DROPPED_TABLE, Shared, journal, latest};

/// The journal is folded at this many points, or at two for each of its series if that is more.
const FOLD_POINTS: usize = 100_000;
const FOLD_INTERVAL: Duration = Duration::from_secs(3600);
const MERGE_SEGMENTS: usize = 8;
const MAX_SEGMENT_BYTES: u64 = 256 << 20;
/// A merge step takes this many points, and this many more for each that arrived since the last.
const STEP_POINTS: usize = 16_384;
const STEP_POINTS_PER_ARRIVAL: usize = 6;
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(5);

/// A merge under way.
struct Rewrite {
    inputs: Vec<Arc<Segment>>,
    merge: Merge,
    output: Builder,
}

pub struct Upkeep {
    max_age: Option<Duration>,
    max_bytes: u64,
    manifest: Manifest,
    rewrite: Option<Rewrite>,
    /// Left as they are, for someone to rescue.
    damaged: HashSet<PathBuf>,
    /// Points staged since the last step.
    pub arrivals: usize,
    stepped: Instant,
    folded: Instant,
    /// When the manifest, and with it the clock, was last staged.
    saved: Option<Instant>,
    failed: Option<Instant>,
}

impl Upkeep {
    pub fn new(manifest: Manifest, settings: &Settings) -> Self {
        Self {
            max_age: settings.max_age.as_ref().map(|age| age.0),
            max_bytes: settings.max_size.as_u64(),
            manifest,
            rewrite: None,
            damaged: HashSet::new(),
            arrivals: 0,
            stepped: Instant::now(),
            folded: Instant::now(),
            saved: None,
            failed: None,
        }
    }

    /// Does one short piece of work, and says whether more may be due.
    pub fn step(&mut self, shared: &Shared, staged: &mut Staged, now: i64) -> Result<bool> {
        let elapsed = std::mem::replace(&mut self.stepped, Instant::now()).elapsed();
        let expired_before = self.manifest.clock.advance(now, elapsed, self.max_age);
        shared.contents.write().expired_before = expired_before;
        if self
            .failed
            .is_some_and(|failed| failed.elapsed() < PAUSE_AFTER_FAILURE)
        {
            return Ok(false);
        }
        let result = self.work(shared, staged, expired_before);
        let failed_before =
            std::mem::replace(&mut self.failed, result.is_err().then(Instant::now)).is_some();
        match &result {
            // A log line every few seconds would only fill the disk further.
            Err(StoreError::Full(_)) if failed_before => return Ok(false),
            Err(StoreError::Damaged { path, .. }) => _ = self.damaged.insert(path.clone()),
            _ => {}
        }
        result
    }

    fn work(&mut self, shared: &Shared, staged: &mut Staged, expired_before: i64) -> Result<bool> {
        let budget = STEP_POINTS + STEP_POINTS_PER_ARRIVAL * std::mem::take(&mut self.arrivals);
        let surplus = self.surplus(shared, expired_before);
        if !surplus.is_empty() {
            self.rewrite
                .take_if(|rewrite| rewrite.inputs.iter().any(|input| contains(&surplus, input)));
            self.replace(shared, staged, &surplus, None, false)?;
        }
        // Otherwise a restart after a quiet time would look like a leap of the clock.
        let patience = self.max_age.map_or(FOLD_INTERVAL, |age| {
            FOLD_INTERVAL.min(Clock::tolerance(age) / 4)
        });
        if self.saved.is_none_or(|saved| saved.elapsed() > patience) {
            staged.commit(shared)?;
            self.save(shared, staged)?;
        }
        let folding = self.fold_is_due(shared);
        if folding {
            self.fold(shared, staged, expired_before)?;
        }
        let rewrite = match self.rewrite.take() {
            None => self.plan_rewrite(shared, expired_before)?,
            under_way => under_way,
        };
        let Some(rewrite) = rewrite else {
            return Ok(folding);
        };
        self.advance(shared, staged, rewrite, budget, expired_before)?;
        Ok(true)
    }

    /// The segments that have expired whole, and the oldest of those beyond the size limit.
    fn surplus(&self, shared: &Shared, expired_before: i64) -> Vec<Arc<Segment>> {
        let mut kept_bytes = 0;
        let contents = shared.contents.read();
        let surplus = contents.segments.iter().rev().filter(|segment| {
            if segment.summary.newest < expired_before {
                return true;
            }
            let newest = kept_bytes == 0;
            kept_bytes += segment.summary.bytes;
            !newest && kept_bytes > self.max_bytes
        });
        surplus.cloned().collect()
    }

    fn fold_is_due(&self, shared: &Shared) -> bool {
        let contents = shared.contents.read();
        let weight = contents.head.weight() + contents.newly_dropped.len();
        // A point that compresses badly takes about 8 bytes, and a fold must fit a portion.
        let portion =
            usize::try_from(self.max_bytes / u64::from(PORTIONS) / 8).unwrap_or(usize::MAX);
        let interval = self.max_age.map_or(FOLD_INTERVAL, |age| {
            (age / PORTIONS).clamp(Duration::from_secs(1), FOLD_INTERVAL)
        });
        weight
            >= FOLD_POINTS
                .min(portion)
                .max(2 * contents.head.series_count())
            || weight > 0 && self.folded.elapsed() >= interval
    }

    /// Moves the journal's points into a new segment and the table of latest values.
    pub fn fold(
        &mut self,
        shared: &Shared,
        staged: &mut Staged,
        expired_before: i64,
    ) -> Result<()> {
        // A segment must hold nothing whose documents could still be lost.
        staged.commit(shared)?;
        let contents = shared.contents.read();
        let head = &contents.head;
        let id = self.next_id();
        let mut output = Builder::create(&shared.folder.path, id, id, 0)?;
        let mut changed = contents.newly_dropped.clone();
        for series in head.series() {
            let points = head.points(series, expired_before).collect();
            let mut merge = Merge::new(vec![Run::recent(series, points)]);
            while let Some((_, point)) = merge.next()? {
                output.push(series, point)?;
            }
            changed.extend(head.latest(series).map(|_| series));
        }
        changed.sort_unstable();
        let mut operations =
            latest::update(&shared.engine, &changed, |series| head.latest(series))?;
        operations.extend(
            contents
                .newly_dropped
                .iter()
                .map(|series| Operation::put(DROPPED_TABLE, &series.to_be_bytes(), Vec::new())),
        );
        operations.push(Operation::clear(journal::TABLE));
        drop(contents);
        let segment = output.finish(&shared.folder.path)?;
        staged.operations.append(&mut operations);
        self.folded = Instant::now();
        self.replace(shared, staged, &[], segment, true)
    }

    fn next_id(&mut self) -> u64 {
        self.manifest.next_segment += 1;
        self.manifest.next_segment - 1
    }

    /// Starts to rewrite a segment of which a portion has expired, or to merge small neighbours.
    fn plan_rewrite(&mut self, shared: &Shared, expired_before: i64) -> Result<Option<Rewrite>> {
        let contents = shared.contents.read();
        let sound =
            |segment: &Segment| self.damaged.is_empty() || !self.damaged.contains(&segment.path);
        let overdue = expired_before.saturating_sub(
            self.max_age
                .map_or(0, |age| retention::micros(age / PORTIONS)),
        );
        let stale = contents
            .segments
            .iter()
            .filter(|segment| segment.summary.oldest < overdue && sound(segment));
        let large = (self.max_bytes / u64::from(PORTIONS)).min(MAX_SEGMENT_BYTES) / 2;
        let small = |segment: &Segment| segment.summary.bytes < large && sound(segment);
        let rows = contents.segments.chunk_by(|left, right| {
            left.summary.level == right.summary.level && small(left) && small(right)
        });
        // Intake needs the room more. A large merge that lacks it must not hold up the small ones.
        let fits = |inputs: &&[Arc<Segment>]| {
            let bytes: u64 = inputs.iter().map(|input| input.summary.bytes).sum();
            let room = shared.folder.require_room(2 * RESERVE_BYTES + bytes);
            room.is_ok()
        };
        let inputs = stale
            .map(std::slice::from_ref)
            .chain(rows.filter_map(|row| worth_merging(row, large)))
            .find(fits);
        let Some(inputs) = inputs.map(<[_]>::to_vec) else {
            return Ok(None);
        };
        drop(contents);

        let runs = inputs
            .iter()
            .map(|input| Run::stored(Chunks::all(input.clone())?));
        let merge = Merge::new(runs.collect::<Result<_>>()?);
        let first = &inputs[0].summary;
        let output = Builder::create(
            &shared.folder.path,
            self.next_id(),
            first.rank,
            first.level + u32::from(inputs.len() > 1),
        )?;
        Ok(Some(Rewrite {
            inputs,
            merge,
            output,
        }))
    }

    fn advance(
        &mut self,
        shared: &Shared,
        staged: &mut Staged,
        mut rewrite: Rewrite,
        budget: usize,
        expired_before: i64,
    ) -> Result<()> {
        let contents = shared.contents.read();
        for _ in 0..budget {
            let Some((series, point)) = rewrite.merge.next()? else {
                drop(contents);
                let segment = rewrite.output.finish(&shared.folder.path)?;
                return self.replace(shared, staged, &rewrite.inputs, segment, false);
            };
            if point.time >= expired_before && !contents.dropped.contains(&series) {
                rewrite.output.push(series, point)?;
            }
        }
        self.rewrite = Some(rewrite);
        Ok(())
    }

    /// Swaps segments, for readers at once and on disk with the first commit that succeeds.
    fn replace(
        &mut self,
        shared: &Shared,
        staged: &mut Staged,
        old: &[Arc<Segment>],
        new: Option<Arc<Segment>>,
        folded: bool,
    ) -> Result<()> {
        let listed = &mut self.manifest.segments;
        listed.retain(|summary| old.iter().all(|segment| segment.summary.id != summary.id));
        listed.extend(new.iter().map(|segment| segment.summary.clone()));
        listed.sort_by_key(|summary| summary.rank);
        staged
            .obsolete
            .extend(old.iter().map(|segment| segment.path.clone()));

        let mut contents = shared.contents.write();
        contents.segments.retain(|segment| !contains(old, segment));
        contents.segments.extend(new);
        contents
            .segments
            .sort_by_key(|segment| segment.summary.rank);
        if folded {
            contents.head.clear();
            contents.newly_dropped = Vec::new();
        }
        drop(contents);
        self.save(shared, staged)
    }

    fn save(&mut self, shared: &Shared, staged: &mut Staged) -> Result<()> {
        staged.operations.push(self.manifest.operation());
        self.saved = Some(Instant::now());
        shared.report_size();
        staged.commit(shared)
    }
}

fn contains(segments: &[Arc<Segment>], wanted: &Arc<Segment>) -> bool {
    segments.iter().any(|segment| Arc::ptr_eq(segment, wanted))
}

/// The start of a row of small segments, once they are many enough or together `large`.
fn worth_merging(row: &[Arc<Segment>], large: u64) -> Option<&[Arc<Segment>]> {
    let mut bytes = 0;
    let last = row.iter().enumerate().position(|(index, segment)| {
        bytes += segment.summary.bytes;
        index + 1 == MERGE_SEGMENTS || index > 0 && bytes >= large
    })?;
    Some(&row[..=last])
}

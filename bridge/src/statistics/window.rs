//! A sliding window over one series that is kept up to date without reading it all again.
//!
//! Only the samples at its two ends are in memory. Those between are summarized in buckets, and a
//! bucket is read back from the store when the window's start reaches it.

use std::collections::VecDeque;

use jiff::Timestamp;

use super::summary::{Number, Summary, UNUSABLE};
use super::tally::Tally;
use crate::store::{StoreError, Watch};

const BUCKET_SAMPLES: usize = 64;
/// So many of the newest samples stay loose, so that a slightly late one finds its place.
const LOOSE_SAMPLES: usize = 16;
/// Reading more than this at once may take long.
const QUICK_SAMPLES: usize = 200;

type Timed<N> = (Timestamp, N);

struct Bucket<N: Number> {
    from: Timestamp,
    to: Timestamp,
    summary: Summary<N>,
}

pub struct Window<N: Number> {
    watch: Watch,
    /// `None` until it has been read, and after a failed read.
    start: Option<Timestamp>,
    front: VecDeque<Timed<N>>,
    buckets: VecDeque<Bucket<N>>,
    back: VecDeque<Timed<N>>,
    /// Samples up to this time have left `back`.
    sealed: Timestamp,
    pub tally: Option<Tally<N>>,
}

impl<N: Number> Window<N> {
    pub fn new(watch: Watch, tally: bool) -> Self {
        Self {
            watch,
            start: None,
            front: VecDeque::new(),
            buckets: VecDeque::new(),
            back: VecDeque::new(),
            sealed: Timestamp::MIN,
            tally: tally.then(Tally::new),
        }
    }

    /// Makes it hold the samples from `start` on, and says whether they may have changed.
    pub fn slide(&mut self, start: Timestamp) -> Result<bool, StoreError> {
        let change = self.watch.take_change();
        let in_step = self.start.take().is_some_and(|before| before <= start)
            && change.is_none_or(|time| time > self.sealed);
        let expired = if in_step { self.expire(start)? } else { None };
        match (expired, change) {
            (None, _) => self.read_afresh(start)?,
            (Some(_), Some(time)) => self.read_from(time.max(start))?,
            (Some(_), None) => {}
        }
        self.start = Some(start);
        Ok(expired != Some(false) || change.is_some())
    }

    /// The figures of all samples, and the time of the newest.
    pub fn summary(&self) -> Option<(Summary<N>, Timestamp)> {
        let loose = |(_, number): &Timed<N>| Summary::of(*number);
        let buckets = self.buckets.iter().map(|bucket| bucket.summary);
        let summary = self
            .front
            .iter()
            .map(loose)
            .chain(buckets)
            .chain(self.back.iter().map(loose))
            .reduce(Summary::then)?;
        Some((
            summary,
            self.back.back().map_or(self.sealed, |(time, _)| *time),
        ))
    }

    pub fn bytes(&self) -> usize {
        (self.front.capacity() + self.back.capacity()) * size_of::<Timed<N>>()
            + self.buckets.capacity() * size_of::<Bucket<N>>()
            + self.tally.as_ref().map_or(0, Tally::bytes)
    }

    fn samples(
        &self,
        from: Timestamp,
        to: Option<Timestamp>,
    ) -> impl Iterator<Item = Result<Timed<N>, StoreError>> + use<N> {
        self.watch
            .history(from, to)
            .filter_map(|sample| match sample {
                Ok(sample) if sample.quality.intersects(UNUSABLE) => None,
                Ok(sample) => Some(Ok((sample.time, N::read(&sample.value)?))),
                Err(error) => Some(Err(error)),
            })
    }

    /// Says whether any sample left, or `None` if the store no longer has what a bucket summarized.
    fn expire(&mut self, start: Timestamp) -> Result<Option<bool>, StoreError> {
        let mut any = false;
        loop {
            any |= drop_before(start, &mut self.front, &mut self.tally);
            let Some(bucket) = self.buckets.front().filter(|bucket| bucket.from < start) else {
                break;
            };
            if self.tally.is_some() || bucket.to >= start {
                self.front = self
                    .samples(bucket.from, Some(bucket.to))
                    .collect::<Result<_, _>>()?;
                if self.front.len() != bucket.summary.count {
                    return Ok(None);
                }
            }
            self.buckets.pop_front();
            any = true;
        }
        Ok(Some(
            drop_before(start, &mut self.back, &mut self.tally) || any,
        ))
    }

    fn read_afresh(&mut self, start: Timestamp) -> Result<(), StoreError> {
        self.front.clear();
        self.buckets.clear();
        self.back.clear();
        self.sealed = Timestamp::MIN;
        self.tally = self.tally.is_some().then(Tally::new);
        self.read_from(start)
    }

    fn read_from(&mut self, from: Timestamp) -> Result<(), StoreError> {
        while let Some(&(_, number)) = self.back.back().filter(|(time, _)| *time >= from) {
            self.back.pop_back();
            if let Some(tally) = &mut self.tally {
                tally.remove(number);
            }
        }
        let mut samples = self.samples(from, None).peekable();
        self.take_in(samples.by_ref().take(QUICK_SAMPLES))?;
        match samples.peek() {
            Some(_) => super::patiently(|| self.take_in(samples)),
            None => Ok(()),
        }
    }

    fn take_in(
        &mut self,
        samples: impl Iterator<Item = Result<Timed<N>, StoreError>>,
    ) -> Result<(), StoreError> {
        for sample in samples {
            let (time, number) = sample?;
            if let Some(tally) = &mut self.tally {
                tally.add(number);
            }
            self.back.push_back((time, number));
            self.seal();
        }
        Ok(())
    }

    /// Makes a bucket of the oldest loose samples, but never parts two that have the same time.
    fn seal(&mut self) {
        let count = self.back.len().saturating_sub(LOOSE_SAMPLES);
        if count < BUCKET_SAMPLES || self.back[count - 1].0 == self.back[count].0 {
            return;
        }
        let (from, to) = (self.back[0].0, self.back[count - 1].0);
        let summary = self
            .back
            .drain(..count)
            .map(|(_, number)| Summary::of(number))
            .reduce(Summary::then);
        self.buckets
            .extend(summary.map(|summary| Bucket { from, to, summary }));
        self.sealed = to;
    }
}

fn drop_before<N: Number>(
    start: Timestamp,
    samples: &mut VecDeque<Timed<N>>,
    tally: &mut Option<Tally<N>>,
) -> bool {
    let count = samples.iter().take_while(|(time, _)| *time < start).count();
    for (_, number) in samples.drain(..count) {
        if let Some(tally) = tally {
            tally.remove(number);
        }
    }
    count > 0
}

//! A device's stored samples, merged over its fields.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::sync::Arc;

use hibridge_interfaces::{Field, FieldSpec};
use jiff::Timestamp;

use super::view::View;
use crate::store::{self, Sample, StoreError};

/// Oldest first; samples of one instant come in the order of the device's series. It reads the
/// disk, so drive it from a blocking thread.
pub struct History {
    series: Vec<(Arc<FieldSpec>, store::History, Option<Sample>)>,
    heads: BinaryHeap<Reverse<(Timestamp, usize)>>,
    /// Series whose next sample has yet to be read.
    spent: Vec<usize>,
}

impl View {
    /// The samples of the fields that `keep` picks, `from` and `to` included.
    pub fn history(
        &self,
        id: &str,
        mut keep: impl FnMut(&FieldSpec) -> bool,
        from: Option<Timestamp>,
        to: Option<Timestamp>,
    ) -> Option<History> {
        let device = self.get(id)?;
        let kept: Vec<_> = device.series().filter(|(_, spec)| keep(spec)).collect();
        let read = |series| {
            self.hub
                .store()
                .history(series, from, to)
                .one_of(kept.len())
        };
        let series: Vec<_> = kept
            .iter()
            .map(|&(series, spec)| (spec.clone(), read(series), None))
            .collect();
        Some(History {
            spent: (0..series.len()).collect(),
            heads: BinaryHeap::new(),
            series,
        })
    }
}

impl Iterator for History {
    type Item = Result<Field, StoreError>;

    fn next(&mut self) -> Option<Self::Item> {
        while let Some(index) = self.spent.pop() {
            let (_, samples, head) = &mut self.series[index];
            match samples.next() {
                Some(Ok(sample)) => self.heads.push(Reverse((head.insert(sample).time, index))),
                Some(Err(error)) => return Some(Err(error)),
                None => {}
            }
        }
        let Reverse((_, index)) = self.heads.pop()?;
        self.spent.push(index);
        let (spec, _, head) = &mut self.series[index];
        let Sample {
            time,
            value,
            quality,
            ..
        } = head.take()?;
        Some(Ok(Field {
            spec: spec.clone(),
            value,
            quality,
            time,
        }))
    }
}

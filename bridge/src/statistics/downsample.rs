//! Thins history out for charts: one row for each field and span of time.

use std::collections::VecDeque;
use std::f64::consts::TAU;
use std::sync::Arc;

use hibridge_interfaces::{Field, Value};
use jiff::Timestamp;

use super::figures;
use super::summary::{UNUSABLE, tidy};
use crate::store::StoreError;

/// Spans of `step` microseconds, of which one begins at `origin`.
#[derive(Clone, Copy)]
pub struct Grid {
    pub origin: i64,
    pub step: std::num::NonZeroU64,
}

impl Grid {
    fn start_of_span(self, time: Timestamp) -> Timestamp {
        let time = i128::from(time.as_microsecond());
        let start = time - (time - i128::from(self.origin)).rem_euclid(self.step.get().into());
        Timestamp::from_nanosecond(start * 1000).unwrap_or(Timestamp::MIN)
    }
}

/// A sample, or what stands for those of a span.
pub struct Row {
    /// Of a span: its start, and the mean of numbers or else the last value.
    pub field: Field,
    pub count: Option<u64>,
    pub range: Option<(Value, Value)>,
}

impl From<Field> for Row {
    fn from(field: Field) -> Self {
        Self {
            field,
            count: None,
            range: None,
        }
    }
}

struct Span {
    last: Field,
    count: u64,
    range: Option<(Value, Value)>,
    mean: f64,
    /// For a direction: a full circle, and the sum of the samples as vectors.
    compass: Option<(f64, [f64; 2])>,
}

impl Span {
    fn new(field: &Field) -> Self {
        let numeric = field.spec.field_type.is_numeric();
        Self {
            last: field.clone(),
            count: 0,
            range: numeric.then(|| (field.value.clone(), field.value.clone())),
            mean: 0.0,
            compass: figures::turn(&field.spec).map(|turn| (turn, [0.0; 2])),
        }
    }

    fn add(&mut self, field: Field) {
        self.count += 1;
        if let (Some((min, max)), Some(number)) = (&mut self.range, field.value.as_f64()) {
            if is_less(&field.value, min) {
                min.clone_from(&field.value);
            } else if is_less(max, &field.value) {
                max.clone_from(&field.value);
            }
            self.mean += number / self.count as f64 - self.mean / self.count as f64;
            if let Some((turn, [east, north])) = &mut self.compass {
                let (sine, cosine) = (number / *turn * TAU).sin_cos();
                *east += sine;
                *north += cosine;
            }
        }
        self.last = field;
    }

    fn into_row(self, time: Timestamp) -> Row {
        let value = match (&self.range, self.compass) {
            (Some((min, max)), _) if min == max => min.clone(),
            (Some(_), Some((turn, [east, north]))) => {
                Value::Quantity(super::tally::compass(east.atan2(north) / TAU * turn, turn))
            }
            (Some(_), None) => Value::Quantity(tidy(self.mean, 0.0)),
            (None, _) => self.last.value,
        };
        Row {
            field: Field {
                value,
                time,
                ..self.last
            },
            count: Some(self.count),
            range: self.range,
        }
    }
}

fn is_less(left: &Value, right: &Value) -> bool {
    match (left, right) {
        (Value::Int64(left), Value::Int64(right)) => left < right,
        _ => left.as_f64() < right.as_f64(),
    }
}

/// `samples` come oldest first, and so do the rows. A span without samples has no row.
pub fn downsample(
    samples: impl Iterator<Item = Result<Field, StoreError>>,
    grid: Grid,
) -> impl Iterator<Item = Result<Row, StoreError>> {
    let usable = |sample: &Result<Field, _>| {
        !sample
            .as_ref()
            .is_ok_and(|field| field.quality.intersects(UNUSABLE))
    };
    let mut samples = samples.filter(usable).peekable();
    let mut rows = VecDeque::new();
    std::iter::from_fn(move || {
        let (mut spans, mut start) = (Vec::<Span>::new(), None);
        while rows.is_empty()
            && let Some(sample) = samples.next_if(|sample| {
                let Ok(field) = sample else { return true };
                let own = grid.start_of_span(field.time);
                *start.get_or_insert(own) == own
            })
        {
            let field = match sample {
                Ok(field) => field,
                Err(error) => return Some(Err(error)),
            };
            let known = spans
                .iter()
                .position(|span| Arc::ptr_eq(&span.last.spec, &field.spec));
            let index = known.unwrap_or_else(|| {
                spans.push(Span::new(&field));
                spans.len() - 1
            });
            spans[index].add(field);
        }
        rows.extend(
            spans
                .into_iter()
                .filter_map(|span| Some(span.into_row(start?))),
        );
        rows.pop_front().map(Ok)
    })
}

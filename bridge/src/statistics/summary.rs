//! Figures of a run of numbers, of which those of neighbouring runs can be joined.

use std::ops::{Add, Sub};

use hibridge_interfaces::{Quality, Value};

/// A sample with one of these is no measurement.
pub const UNUSABLE: Quality = Quality::MISSING.union(Quality::ERROR);
/// A meter that falls below this share of its last reading has restarted from zero.
/// A smaller fall is rounding, or energy fed back.
const RESET_SHARE: f64 = 0.9;

/// Floats, or integers that stay exact.
pub trait Number: Copy + PartialOrd + Send + 'static {
    type Total: Copy + Default + Send + Add<Output = Self::Total> + Sub<Output = Self::Total>;

    fn read(value: &Value) -> Option<Self>;
    fn real(self) -> f64;
    fn total(self) -> Self::Total;
    fn value(self) -> Value;
    /// `scale` is the magnitude of the numbers that were added.
    fn total_value(total: Self::Total, scale: f64) -> Value;
}

impl Number for f64 {
    type Total = f64;

    fn read(value: &Value) -> Option<Self> {
        value.as_f64().filter(|number| number.is_finite())
    }

    fn real(self) -> f64 {
        self
    }

    fn total(self) -> f64 {
        self
    }

    fn value(self) -> Value {
        Value::Quantity(self)
    }

    fn total_value(total: f64, scale: f64) -> Value {
        Value::Quantity(tidy(total, scale))
    }
}

impl Number for i64 {
    type Total = i128;

    fn read(value: &Value) -> Option<Self> {
        match value {
            Value::Int32(number) => Some((*number).into()),
            Value::Int64(number) => Some(*number),
            _ => None,
        }
    }

    fn real(self) -> f64 {
        self as f64
    }

    fn total(self) -> i128 {
        self.into()
    }

    fn value(self) -> Value {
        Value::Int64(self)
    }

    fn total_value(total: i128, _: f64) -> Value {
        total
            .try_into()
            .map_or(Value::Quantity(total as f64), Value::Int64)
    }
}

/// Rounds away the noise of binary arithmetic on numbers as large as `scale`, so that
/// 12345.7 - 12345.6 is 0.1.
pub fn tidy(number: f64, scale: f64) -> f64 {
    const DIGITS: f64 = 13.0;
    let decimals = DIGITS - scale.max(number.abs()).log10().ceil();
    if !(0.0..=22.0).contains(&decimals) {
        return number;
    }
    let power = 10f64.powi(decimals as i32);
    // Adding zero turns -0 into 0.
    (number * power).round() / power + 0.0
}

#[derive(Clone, Copy)]
pub struct Summary<N: Number> {
    pub count: usize,
    first: N,
    last: N,
    pub min: N,
    pub max: N,
    pub sum: N::Total,
    /// What a meter with these readings has counted.
    pub consumption: N::Total,
    pub mean: f64,
    /// Summed squares of the distances from the mean, which unlike plain squares do not cancel out.
    squares: f64,
}

impl<N: Number> Summary<N> {
    pub fn of(number: N) -> Self {
        Self {
            count: 1,
            first: number,
            last: number,
            min: number,
            max: number,
            sum: number.total(),
            consumption: N::Total::default(),
            mean: number.real(),
            squares: 0.0,
        }
    }

    pub fn then(self, later: Self) -> Self {
        let count = self.count + later.count;
        let share = later.count as f64 / count as f64;
        let distance = later.mean - self.mean;
        let reset = (0.0..RESET_SHARE * self.last.real()).contains(&later.first.real());
        let step = if reset {
            later.first.total()
        } else {
            later.first.total() - self.last.total()
        };
        Self {
            count,
            first: self.first,
            last: later.last,
            min: if later.min < self.min {
                later.min
            } else {
                self.min
            },
            max: if later.max > self.max {
                later.max
            } else {
                self.max
            },
            sum: self.sum + later.sum,
            consumption: self.consumption + step + later.consumption,
            mean: self.mean + distance * share,
            squares: self.squares + later.squares + distance * distance * share * self.count as f64,
        }
    }

    /// Of the population, so that a single sample has one.
    pub fn deviation(&self) -> f64 {
        (self.squares / self.count as f64).sqrt()
    }

    pub fn scale(&self) -> f64 {
        self.min.real().abs().max(self.max.real().abs())
    }
}

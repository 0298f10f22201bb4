//! The arithmetic of units.

/// A result is moved onto a decimal of this many digits if only rounding errors part the two.
const TIDY_DIGITS: i32 = 13;
const ROUNDING_ERROR: f64 = 4.0 * f64::EPSILON;
/// Powers of ten up to this one are exact doubles.
const EXACT_POWER: i32 = 22;

/// What dimensions are made of.
///
/// Beyond the SI's own these keep apart what must never be converted: degrees and per cent, or
/// watts and volt-amperes.
#[derive(Clone, Copy)]
pub(super) enum Base {
    Length,
    Mass,
    Time,
    Current,
    Temperature,
    Amount,
    Light,
    Angle,
    Information,
    Apparent,
    Reactive,
    Level,
    Dose,
}

const BASES: usize = Base::Dose as usize + 1;

/// The exponent of each [`Base`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Dimension([i8; BASES]);

impl Dimension {
    pub(super) const NONE: Self = Self([0; BASES]);

    pub(super) const fn with(mut self, base: Base, exponent: i8) -> Self {
        self.0[base as usize] += exponent;
        self
    }
}

/// How a value becomes one in the dimension's reference unit, before the factor applies.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Scale {
    Linear,
    /// The unit's value at the melting point of ice.
    Temperature(f64),
    Decibel,
}

#[derive(Clone, Copy)]
pub(super) struct Measure {
    pub(super) dimension: Dimension,
    pub(super) factor: f64,
    pub(super) scale: Scale,
}

impl Measure {
    pub(super) const ONE: Self = Self {
        dimension: Dimension::NONE,
        factor: 1.0,
        scale: Scale::Linear,
    };

    /// The measure of differences. Decibels have none.
    pub(super) fn linear(self) -> Option<Self> {
        (self.scale != Scale::Decibel).then_some(Self {
            scale: Scale::Linear,
            ..self
        })
    }

    /// `self` times `other` raised to `exponent`.
    pub(super) fn times(mut self, other: Self, exponent: i8) -> Option<Self> {
        let other = other.linear()?;
        for (own, other) in self.dimension.0.iter_mut().zip(other.dimension.0) {
            *own = own.checked_add(other.checked_mul(exponent)?)?;
        }
        let power = other.factor.powi(i32::from(exponent).abs());
        self.factor = if exponent < 0 {
            self.factor / power
        } else {
            self.factor * power
        };
        self.factor.is_normal().then_some(self)
    }

    pub(super) fn convert(&self, value: f64, to: &Self) -> Option<f64> {
        if self.dimension != to.dimension {
            return None;
        }
        let scaled = |value: f64| {
            let result = value * self.factor / to.factor;
            tidy(result, result)
        };
        let result = match (self.scale, to.scale) {
            (from, onto) if from == onto && self.factor == to.factor => value,
            (Scale::Temperature(from), Scale::Temperature(onto)) => {
                sum(scaled(sum(value, -from)), onto)
            }
            (Scale::Decibel, Scale::Decibel) => sum(value, decibels(scaled(1.0))),
            (Scale::Decibel, _) => scaled(10f64.powf(value / 10.0)),
            (_, Scale::Decibel) => decibels(scaled(value)),
            _ => scaled(value),
        };
        result.is_finite().then_some(result)
    }
}

fn decibels(ratio: f64) -> f64 {
    let level = 10.0 * ratio.log10();
    tidy(level, level)
}

fn sum(a: f64, b: f64) -> f64 {
    tidy(a + b, a.abs().max(b.abs()))
}

/// Removes the noise that binary arithmetic on numbers of the size `magnitude` has left in `value`.
fn tidy(value: f64, magnitude: f64) -> f64 {
    if !magnitude.is_normal() {
        return value;
    }
    let decimals = TIDY_DIGITS - 1 - magnitude.abs().log10().floor() as i32;
    if decimals.abs() > EXACT_POWER {
        return value;
    }
    let power = 10f64.powi(decimals.abs());
    let rounded = if decimals < 0 {
        (value / power).round() * power
    } else {
        (value * power).round() / power
    };
    if (rounded - value).abs() <= magnitude.abs() * ROUNDING_ERROR {
        // Adding zero turns -0 into 0.
        rounded + 0.0
    } else {
        value
    }
}

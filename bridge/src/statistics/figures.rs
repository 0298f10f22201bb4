//! Turns a window into fields, named as the catalogue says.

use std::sync::Arc;

use hibridge_interfaces::{Aggregate, Field, FieldSpec, FieldType, Quality, Unit, Value};
use jiff::Timestamp;

use super::summary::{Number, tidy};
use super::window::Window;
use crate::store::{StoreError, Watch};

/// Words in the name of a field that tell a direction from another angle, such as a tilt.
const DIRECTION_WORDS: [&str; 6] = [
    "direction",
    "dir",
    "heading",
    "bearing",
    "azimuth",
    "course",
];

/// The aggregates of one series.
pub trait Figures: Send {
    /// The fields for the window from `start` on; none if it is empty.
    fn fields(&mut self, start: Timestamp) -> Result<&[Field], StoreError>;
    fn bytes(&self) -> usize;
}

pub fn new(watch: Watch, base: &FieldSpec, functions: &[Aggregate]) -> Box<dyn Figures> {
    match base.field_type {
        FieldType::Int32 | FieldType::Int64 => {
            Box::new(Computed::<i64>::new(watch, base, functions))
        }
        _ => Box::new(Computed::<f64>::new(watch, base, functions)),
    }
}

/// The field that `function` makes of `base`. History makes none: it is the field itself, earlier.
fn spec(base: &FieldSpec, function: Aggregate) -> Option<FieldSpec> {
    let total = if base.field_type == FieldType::Quantity {
        FieldType::Quantity
    } else {
        FieldType::Int64
    };
    let field_type = match function {
        Aggregate::History => return None,
        Aggregate::Min | Aggregate::Max => base.field_type,
        Aggregate::Sum | Aggregate::Consumption => total,
        Aggregate::Average | Aggregate::Mean | Aggregate::Median | Aggregate::StdDev => {
            FieldType::Quantity
        }
    };
    Some(FieldSpec {
        unit: base.unit.clone(),
        categories: function.categories(),
        ..FieldSpec::new(function.field_name(&base.name), field_type)
    })
}

/// A full circle in the field's unit, if the field is a direction.
pub fn turn(base: &FieldSpec) -> Option<f64> {
    let name = base.name.to_lowercase();
    let has = |wanted: &str| {
        name.split(|letter: char| !letter.is_alphabetic())
            .any(|word| word == wanted)
    };
    let direction = DIRECTION_WORDS.into_iter().any(has)
        || name.contains("direction")
        || name.contains("winddir");
    if !direction || has("variation") {
        return None;
    }
    match &base.unit {
        Some(unit) => Unit::lenient("°").convert(360.0, unit),
        None => name.contains("wind").then_some(360.0),
    }
}

struct Computed<N: Number> {
    window: Window<N>,
    turn: Option<f64>,
    specs: Vec<(Aggregate, Arc<FieldSpec>)>,
    fields: Vec<Field>,
}

impl<N: Number> Computed<N> {
    fn new(watch: Watch, base: &FieldSpec, functions: &[Aggregate]) -> Self {
        let turn = turn(base);
        let wanted = Aggregate::ALL
            .into_iter()
            .filter(|function| functions.contains(function));
        Self {
            window: Window::new(
                watch,
                turn.is_some() || functions.contains(&Aggregate::Median),
            ),
            turn,
            specs: wanted
                .filter_map(|function| Some((function, Arc::new(spec(base, function)?))))
                .collect(),
            fields: Vec::new(),
        }
    }

    fn compute(&mut self) {
        self.fields.clear();
        let Some((summary, time)) = self.window.summary() else {
            return;
        };
        let tally = self.window.tally.as_ref();
        let bearings = self
            .turn
            .zip(tally)
            .map(|(turn, tally)| tally.bearings(summary.count, turn));
        let real = |number| Value::Quantity(tidy(number, summary.scale()));
        let value = |function| {
            Some(match (function, &bearings) {
                (Aggregate::History, _) => return None,
                (Aggregate::Sum, _) => N::total_value(summary.sum, summary.scale()),
                (Aggregate::Consumption, _) => N::total_value(summary.consumption, summary.scale()),
                (Aggregate::Min, Some(Some(bearings))) => bearings.min.value(),
                (Aggregate::Max, Some(Some(bearings))) => bearings.max.value(),
                (Aggregate::Min, _) => summary.min.value(),
                (Aggregate::Max, _) => summary.max.value(),
                (Aggregate::Average | Aggregate::Mean, Some(bearings)) => {
                    Value::Quantity(bearings.as_ref()?.mean)
                }
                (Aggregate::Median, Some(bearings)) => Value::Quantity(bearings.as_ref()?.median),
                (Aggregate::StdDev, Some(bearings)) => {
                    Value::Quantity(bearings.as_ref()?.deviation)
                }
                (Aggregate::Average | Aggregate::Mean, None) => real(summary.mean),
                (Aggregate::Median, None) => real(tally?.median(summary.count)?),
                (Aggregate::StdDev, None) => real(summary.deviation()),
            })
        };
        let fields = self
            .specs
            .iter()
            .filter_map(|(function, spec)| field(spec, value(*function)?, time));
        self.fields.extend(fields);
    }
}

fn field(spec: &Arc<FieldSpec>, value: Value, time: Timestamp) -> Option<Field> {
    let (spec, value) = match (spec.field_type, value) {
        (_, Value::Quantity(number)) if !number.is_finite() => return None,
        (FieldType::Int32, Value::Int64(number)) => {
            (spec.clone(), Value::Int32(number.try_into().ok()?))
        }
        (field_type, value) if field_type == value.field_type() => (spec.clone(), value),
        // A total beyond 64 bits.
        (_, value) => (
            Arc::new(FieldSpec {
                field_type: value.field_type(),
                ..FieldSpec::clone(spec)
            }),
            value,
        ),
    };
    Some(Field {
        spec,
        value,
        quality: Quality::AUTOMATIC_READOUT,
        time,
    })
}

impl<N: Number> Figures for Computed<N> {
    fn fields(&mut self, start: Timestamp) -> Result<&[Field], StoreError> {
        if self.window.slide(start)? {
            self.compute();
        }
        Ok(&self.fields)
    }

    fn bytes(&self) -> usize {
        size_of::<Self>()
            + self.window.bytes()
            + self.specs.len() * (2 * size_of::<Field>() + size_of::<FieldSpec>())
    }
}

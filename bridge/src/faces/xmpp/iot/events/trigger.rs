//! Whether a field has changed enough for an event.

use hibridge_interfaces::stanza::events::Trigger;
use hibridge_interfaces::{Field, Value};

/// Lets 0.3 − 0.2 reach a step of 0.1, which in binary it falls just short of.
const TOLERANCE: f64 = 1e-9;

/// A `baseline` takes the place of `before`. A change of exactly the step counts: the
/// specification's own example watches a boolean with `by='1'`.
pub fn fires(
    trigger: Option<&Trigger>,
    baseline: Option<f64>,
    before: Option<&Field>,
    now: &Field,
) -> bool {
    let change = match (baseline.zip(number(&now.value)), before) {
        (Some((baseline, number)), _) => Some(number - baseline),
        (None, Some(before)) if before.spec.unit != now.spec.unit => return true,
        (None, Some(before)) if before.value == now.value => return false,
        (None, Some(before)) => difference(&before.value, &now.value),
        (None, None) => return true,
    };
    let Some(change) = change else {
        return true;
    };
    let steps = trigger.map_or([None; 3], |trigger| [trigger.by, trigger.up, trigger.down]);
    let reached = |(step, change): (&Option<f64>, f64)| {
        step.is_some_and(|step| change > 0.0 && change >= step * (1.0 - TOLERANCE))
    };
    match steps {
        [None, None, None] => change != 0.0,
        _ => steps
            .iter()
            .zip([change.abs(), change, -change])
            .any(reached),
    }
}

fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Bool(on) => Some(f64::from(u8::from(*on))),
        Value::Duration(duration) => Some(duration.as_secs_f64()),
        other => other.as_f64(),
    }
}

fn difference(before: &Value, now: &Value) -> Option<f64> {
    match (before, now) {
        // As doubles, large neighbours would be equal.
        (Value::Int64(before), Value::Int64(now)) => {
            Some((i128::from(*now) - i128::from(*before)) as f64)
        }
        _ => Some(number(now)? - number(before)?),
    }
}

//! What a device's template pays, in Jinja's fuel, beyond what Jinja asks.
//!
//! Jinja charges a list for its slots and not for what is in them, and a lazy one such as
//! `[1] * 100000000` for nothing. So a value can be far larger than its price, and to print or
//! compare it is one step that never ends. Three rules close that:
//!
//! 1. Whenever a value is fetched or computed, it is [weighed](weigh): paid for at its full size,
//!    and replaced by a plain copy. A step that is linear in its operands is then paid for.
//! 2. A filter or a method may be quadratic, and pays [a toll](toll) for that.
//! 3. Where a number sets the size of a result, the result is paid for before it is made.

use minijinja::value::{Kwargs, Tuple, ValueKind};
use minijinja::{Environment, Error, ErrorKind, State, Value};

/// Filters that `program` puts into each template.
pub(super) const WEIGH: &str = "<weigh>";
pub(super) const TOLL: &str = "<toll>";

/// Jinja's own rates.
const BYTES_PER_FUEL: usize = 64;
const BYTES_PER_ITEM: usize = 32;
/// How many bytes can be compared or scanned for the price of making one.
const SCANS_PER_BYTE: usize = 64;
const MAX_DEPTH: usize = 32;

pub(super) fn install(environment: &mut Environment) {
    environment.add_filter(WEIGH, weigh);
    environment.add_filter(TOLL, toll);
    environment.add_filter("batch", batch);
    environment.add_filter("tojson", tojson);
    environment.set_unknown_method_callback(method);
    // A namespace can hold itself, and a group is not the same once it is copied. The other two
    // print more than their operands weigh.
    environment.remove_global("namespace");
    environment.remove_filter("groupby");
    environment.remove_global("debug");
    environment.remove_filter("pprint");
}

fn pay(state: &State, bytes: usize) -> Result<(), Error> {
    state.consume_fuel(bytes.div_ceil(BYTES_PER_FUEL) as u64)
}

/// The size of values, with each part counted as often as it occurs.
#[derive(Default)]
struct Weight {
    items: usize,
    bytes: usize,
    longest_text: usize,
}

impl Weight {
    /// Adds `value` and copies it, paying part by part, so that it stops with the fuel.
    fn add(&mut self, state: &State, value: &Value, depth: usize) -> Result<Value, Error> {
        if depth > MAX_DEPTH {
            let detail = format!("a value is nested more than {MAX_DEPTH} deep");
            return Err(Error::new(ErrorKind::InvalidOperation, detail));
        }
        let text = value.as_str().map_or(0, str::len);
        let unpaid = self.bytes % BYTES_PER_FUEL + BYTES_PER_ITEM + text;
        state.consume_fuel((unpaid / BYTES_PER_FUEL) as u64)?;
        self.items += 1;
        self.bytes += BYTES_PER_ITEM + text;
        self.longest_text = self.longest_text.max(text);

        let mut add = |part: &Value| self.add(state, part, depth + 1);
        match value.kind() {
            ValueKind::Seq | ValueKind::Iterable => {
                let mut items = Vec::new();
                for item in value.try_iter()?.checked() {
                    items.push(add(&item?)?);
                }
                Ok(if value.is_tuple() {
                    Tuple::from(items).into()
                } else {
                    items.into()
                })
            }
            ValueKind::Map => {
                let pairs = value.as_object().and_then(|map| map.try_iter_pairs());
                let mut copies = Vec::new();
                for (key, item) in pairs.into_iter().flatten() {
                    copies.push((add(&key)?, add(&item)?));
                }
                Ok(Value::from_pairs(copies))
            }
            _ => Ok(value.clone()),
        }
    }
}

/// The copy has nothing lazy in it, which could hide work behind a few items.
fn weigh(state: &State, value: &Value) -> Result<Value, Error> {
    Weight::default().add(state, value, 0)
}

/// Takes the subject and the arguments of a call as a list, and gives that back. The call may go
/// through its arguments for each part of its subject, as `trim` and `map` do, or through one text
/// for each item, as `max` does.
fn toll(state: &State, operands: &Value) -> Result<Value, Error> {
    let (mut subject, mut arguments) = (Weight::default(), Weight::default());
    for (place, operand) in operands.try_iter()?.enumerate() {
        let weight = if place == 0 {
            &mut subject
        } else {
            &mut arguments
        };
        weight.add(state, &operand, 0)?;
    }
    let across = subject.bytes.saturating_mul(arguments.bytes);
    let within = subject.items.saturating_mul(subject.longest_text);
    pay(state, across.saturating_add(within) / SCANS_PER_BYTE)?;
    Ok(operands.clone())
}

/// Python's methods on strings, lists and dictionaries.
fn method(
    state: &mut State,
    value: &Value,
    name: &str,
    arguments: &[Value],
) -> Result<Value, Error> {
    if let (Some(text), "format") = (value.as_str(), name) {
        for field in text.split('{').skip(1) {
            pay(state, widest(field))?;
        }
    }
    minijinja_contrib::pycompat::unknown_method_callback(state, value, name, arguments)
}

/// The largest width or precision of a field such as `0:>8.2f} and so on`.
fn widest(field: &str) -> usize {
    // Any character may be the filler, so the first `}` need not be the end.
    let mut ends = field.match_indices('}').map(|(at, _)| at);
    let end = ends.find(|at| !field[at + 1..].starts_with(['<', '>', '^', '=']));
    let numbers = field[..end.unwrap_or(field.len())].split(|c: char| !c.is_ascii_digit());
    numbers
        .filter(|digits| !digits.is_empty())
        .map(|digits| digits.parse().unwrap_or(usize::MAX))
        .max()
        .unwrap_or(0)
}

/// Jinja's filter, which does not charge for the room that it takes.
fn batch(state: &State, value: Value, count: usize, filler: Option<Value>) -> Result<Value, Error> {
    pay(state, count.saturating_mul(BYTES_PER_ITEM))?;
    minijinja::filters::batch(state, value, count, filler)
}

/// Jinja's filter, but on one line whatever indent is asked for: the JSON means the same.
fn tojson(value: &Value, _indent: Option<Value>, kwargs: Kwargs) -> Result<Value, Error> {
    let _: Option<Value> = kwargs.get("indent")?;
    minijinja::filters::tojson(value, Some(false.into()), kwargs)
}

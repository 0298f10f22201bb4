//! Makes a device's template pay for text before it is built.
//!
//! Jinja charges for a result afterwards, and only its own filters look ahead. That is too late
//! for `'{:2000000000}'.format(1)`, or for a list that holds itself twice, forty times over.

use std::fmt::{self, Write};

use minijinja::value::Kwargs;
use minijinja::{Error, ErrorKind, State, Value};

/// Jinja's own rate.
const BYTES_PER_FUEL: usize = 64;

fn pay(state: &State, bytes: usize) -> Result<(), Error> {
    state.consume_fuel((bytes / BYTES_PER_FUEL) as u64)
}

/// Counts text, and stops it when the fuel is spent.
struct Meter<'a, F> {
    pay: &'a F,
    bytes: usize,
}

impl<F: Fn(usize) -> Result<(), Error>> Write for Meter<'_, F> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        let unpaid = self.bytes % BYTES_PER_FUEL + text.len();
        self.bytes += text.len();
        (self.pay)(unpaid).map_err(|_| fmt::Error)
    }
}

/// Pays for `value` as text, and gives that text's length.
fn measure(state: &State, value: &Value) -> Result<usize, Error> {
    let pay = &|bytes| pay(state, bytes);
    let mut meter = Meter { pay, bytes: 0 };
    write!(meter, "{value}").map_err(|_| ErrorKind::OutOfFuel)?;
    Ok(meter.bytes)
}

/// Python's methods on strings, lists and dictionaries.
pub(super) fn method(
    state: &mut State,
    value: &Value,
    name: &str,
    arguments: &[Value],
) -> Result<Value, Error> {
    if let (Some(text), "format" | "join") = (value.as_str(), name) {
        let mut longest = 0;
        for argument in arguments {
            longest = longest.max(measure(state, argument)?);
        }
        for field in text.split('{').skip(1).filter(|_| name == "format") {
            pay(state, longest.max(BYTES_PER_FUEL))?;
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

/// Home Assistant's filter.
pub(super) fn to_json(state: &State, value: &Value) -> Result<String, Error> {
    measure(state, value)?;
    Ok(serde_json::to_string(value).unwrap_or_default())
}

/// Jinja's filter, but on one line whatever indent is asked for: the JSON means the same.
pub(super) fn tojson(
    state: &State,
    value: &Value,
    _indent: Option<Value>,
    kwargs: Kwargs,
) -> Result<Value, Error> {
    let _: Option<Value> = kwargs.get("indent")?;
    measure(state, value)?;
    minijinja::filters::tojson(value, Some(false.into()), kwargs)
}

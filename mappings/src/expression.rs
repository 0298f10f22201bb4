//! Jinja expressions, with a bound on their cost.

use std::fmt;
use std::sync::LazyLock;

use base64::Engine;
use minijinja::value::{Serde, ValueKind};
use minijinja::{Environment, Error, ErrorKind, Value};

use crate::number::{Decimal, Number, denoise};
use crate::scalar::Scalar;

/// About the number of instructions that one evaluation may take.
const FUEL: u64 = 20_000;
const MAX_RECURSION: usize = 32;
const MAX_SOURCE_BYTES: usize = 4096;
const MAX_PIECES: usize = 400;

pub(crate) fn environment() -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_fuel(Some(FUEL));
    environment.set_recursion_limit(MAX_RECURSION);
    environment
}

static ENVIRONMENT: LazyLock<Environment<'static>> = LazyLock::new(|| {
    let mut environment = environment();
    environment.add_filter("base64", |value: Value| {
        let bytes = match value.as_bytes() {
            Some(bytes) => bytes.to_vec(),
            None => value
                .try_iter()?
                .map(u8::try_from)
                .collect::<Result<_, _>>()?,
        };
        Ok::<_, Error>(base64::engine::general_purpose::STANDARD.encode(bytes))
    });
    environment.add_filter("unhex", |text: &str| {
        crate::format::unhex(text)
            .map(Value::from_bytes)
            .map_err(|cause| Error::new(ErrorKind::InvalidOperation, cause))
    });
    environment
});

pub(crate) struct Expression {
    source: String,
    compiled: minijinja::Expression<'static, 'static>,
    /// The names that it uses, Jinja's own functions aside.
    pub variables: Vec<String>,
}

impl fmt::Debug for Expression {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.source)
    }
}

fn cause(error: &Error) -> String {
    error.detail().map_or_else(
        || error.kind().to_string(),
        |detail| format!("{}: {detail}", error.kind()),
    )
}

/// Jinja itself would notice only when a message comes.
fn unknown_filter(source: &str) -> Option<&str> {
    let is_quoted = |before: &str| before.matches(['"', '\'']).count() % 2 == 1;
    let names = source
        .match_indices('|')
        .filter(|(bar, _)| !is_quoted(&source[..*bar]));
    let mut names = names.filter_map(|(bar, _)| {
        source[bar + 1..]
            .trim_start()
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .next()
    });
    names.find(|name| {
        ENVIRONMENT
            .empty_state()
            .apply_filter(name, &[])
            .is_err_and(|error| error.kind() == ErrorKind::UnknownFilter)
    })
}

impl Expression {
    pub fn compile(source: &str) -> Result<Self, String> {
        if source.len() > MAX_SOURCE_BYTES {
            return Err(format!(
                "an expression has at most {MAX_SOURCE_BYTES} bytes"
            ));
        }
        // The compiler recurses once for each operator of a chain.
        if source
            .split(|c: char| !c.is_alphanumeric() && c != '_')
            .count()
            > MAX_PIECES
        {
            return Err(format!(
                "an expression has at most {MAX_PIECES} words and signs"
            ));
        }
        let source = source.trim();
        let source = source
            .strip_prefix("{{")
            .and_then(|inside| inside.strip_suffix("}}"))
            .unwrap_or(source)
            .trim();
        let compiled = ENVIRONMENT
            .compile_expression_owned(source.to_owned())
            .map_err(|error| format!("`{source}`: {}", cause(&error)))?;
        if let Some(filter) = unknown_filter(source) {
            return Err(format!("there is no filter `{filter}`"));
        }
        let mut variables = Vec::from_iter(compiled.undeclared_variables(false));
        variables.retain(|name| !ENVIRONMENT.globals().any(|(global, _)| global == name));
        variables.sort_unstable();
        Ok(Self {
            source: source.to_owned(),
            compiled,
            variables,
        })
    }

    pub fn has_quoted_text(&self) -> bool {
        self.source.contains(['"', '\''])
    }

    pub fn evaluate(&self, variable: impl Fn(&str) -> Option<Value>) -> Result<Value, String> {
        let context = Value::from_pairs(
            self.variables
                .iter()
                .filter_map(|name| Some((name.as_str(), variable(name)?))),
        );
        self.compiled
            .eval(context)
            .map_err(|error| format!("`{}`: {}", self.source, cause(&error)))
    }
}

/// Captured text as JSON: a number if it is written as one, so that `007` stays text.
pub(crate) fn typed_text(text: &str) -> serde_json::Value {
    text.parse::<serde_json::Number>()
        .ok()
        .filter(|number| number.to_string() == text)
        .map_or_else(|| text.into(), Into::into)
}

pub(crate) fn from_json(value: &serde_json::Value) -> Value {
    Serde(value).into()
}

fn from_number(number: Number) -> Value {
    match number {
        Number::Integer(value) => value.into(),
        Number::Real(value) => value.into(),
    }
}

/// With `numbers`, text that is a number and nothing else becomes one.
pub(crate) fn from_scalar(scalar: &Scalar, numbers: Option<Decimal>) -> Value {
    if let Some(Ok((number, ""))) = numbers.map(|decimal| scalar.number(decimal)) {
        return from_number(number);
    }
    match scalar {
        Scalar::Null => ().into(),
        Scalar::Bool(value) => (*value).into(),
        Scalar::Number(text) => Number::plain(text).map_or(().into(), from_number),
        Scalar::Text(_) => scalar.word().into(),
        Scalar::Nested(json) => {
            serde_json::from_str(json).map_or(().into(), |tree| from_json(&tree))
        }
    }
}

pub(crate) fn to_scalar(value: &Value) -> Scalar<'static> {
    match value.kind() {
        ValueKind::Undefined | ValueKind::None => Scalar::Null,
        ValueKind::Bool => Scalar::Bool(value.is_true()),
        ValueKind::Number if value.is_integer() => Scalar::Number(value.to_string().into()),
        ValueKind::Number => match f64::try_from(value.clone()) {
            Ok(real) if real.is_finite() => {
                Scalar::Number(denoise(real, real.abs()).to_string().into())
            }
            _ => Scalar::Null,
        },
        ValueKind::String => Scalar::Text(value.to_string().into()),
        _ => serde_json::to_string(value).map_or(Scalar::Null, |json| Scalar::Nested(json.into())),
    }
}

//! Jinja with Home Assistant's own filters.

use std::collections::HashMap;

use minijinja::value::{Kwargs, Rest, Serde, ValueKind, ValueOrKwargs};
use minijinja::{Environment, Error, ErrorKind, Value};

use super::fuel;
use super::program::Program;
use crate::scalar::{is_placeholder, quote};

/// About the most memory that compiled templates take.
const MAX_COMPILED_BYTES: usize = 16 << 20;
/// What each of them takes besides its text and its steps.
const ENTRY_BYTES: usize = 512;

pub(super) struct Templates {
    environment: Environment<'static>,
    /// By source. A refusal is kept too, so that it is not worked out for each message.
    compiled: HashMap<String, Result<Program, String>>,
    compiled_bytes: usize,
}

/// A string, a number or a boolean as a number. What is missing is an error even where the template
/// gives a default, which would turn no reading into 0.
fn number(value: &Value, default: Option<&Value>) -> Result<Value, Error> {
    let text = value.as_str().map(str::trim);
    if value.is_undefined() || value.is_none() || text.is_some_and(is_placeholder) {
        return Err(Error::from(ErrorKind::UndefinedError));
    }
    let parsed = match (value.kind(), text) {
        (ValueKind::Number, _) => Some(value.clone()),
        (ValueKind::Bool, _) => Some(Value::from(i64::from(value.is_true()))),
        (_, Some(text)) => text
            .parse::<i64>()
            .map(Value::from)
            .or_else(|_| text.parse::<f64>().map(Value::from))
            .ok(),
        _ => None,
    };
    // A default other than a number, such as none or 'unknown', invents nothing.
    let harmless = default.filter(|default| !default.is_number()).cloned();
    parsed.or(harmless).ok_or_else(|| {
        Error::new(
            ErrorKind::InvalidOperation,
            match text {
                Some(text) => format!("{} is not a number", quote(text)),
                None => format!("a {} is not a number", value.kind()),
            },
        )
    })
}

fn real(value: &Value) -> Result<f64, Error> {
    f64::try_from(number(value, None)?)
}

/// A number without its fraction. One beyond the integers stays as it is, and is not cut to fit.
fn whole(real: f64) -> Value {
    if real.abs() < i64::MAX as f64 {
        Value::from(real as i64)
    } else {
        Value::from(real)
    }
}

fn float(value: &Value, arguments: Rest<ValueOrKwargs>) -> Result<Value, Error> {
    let number = number(
        value,
        arguments
            .first()
            .map(|first| &**first)
            .filter(|first| !first.is_kwargs()),
    )?;
    Ok(f64::try_from(number.clone()).map_or(number, Value::from))
}

fn int(
    value: &Value,
    default: Option<Value>,
    base: Option<u32>,
    kwargs: Kwargs,
) -> Result<Value, Error> {
    let _: Option<Value> = kwargs.get("default")?;
    let base = base
        .or(kwargs.get("base")?)
        .filter(|base| (2..=36).contains(base) && *base != 10);
    if let Some((text, base)) = value.as_str().zip(base) {
        let digits = text.trim().trim_start_matches("0x");
        return i64::from_str_radix(digits, base)
            .map(Value::from)
            .map_err(|error| Error::new(ErrorKind::InvalidOperation, error.to_string()));
    }
    let number = number(value, default.as_ref())?;
    Ok(if number.is_integer() || !number.is_number() {
        number
    } else {
        whole(real(&number)?)
    })
}

fn round(
    value: &Value,
    precision: Option<i32>,
    method: Option<&str>,
    _default: Option<Value>,
    kwargs: Kwargs,
) -> Result<Value, Error> {
    let (precision, method) = (
        precision.or(kwargs.get("precision")?),
        method.or(kwargs.get("method")?),
    );
    let (number, precision) = (number(value, None)?, precision.unwrap_or(0).clamp(-15, 15));
    if number.is_integer() && precision == 0 && method != Some("half") {
        return Ok(number);
    }
    let real = real(&number)?;
    let factor = 10f64.powi(precision);
    let rounded = match method {
        Some("floor") => (real * factor).floor() / factor,
        Some("ceil") => (real * factor).ceil() / factor,
        Some("half") => (real * 2.0).round_ties_even() / 2.0,
        _ => (real * factor).round_ties_even() / factor,
    };
    Ok(if precision == 0 && method != Some("half") {
        whole(rounded)
    } else {
        Value::from(rounded)
    })
}

fn is_number(value: &Value) -> bool {
    real(value).is_ok_and(f64::is_finite)
}

fn iif(condition: &Value, yes: Option<Value>, no: Option<Value>) -> Result<Value, Error> {
    if condition.is_undefined() {
        return Err(Error::from(ErrorKind::UndefinedError));
    }
    Ok(if condition.is_true() {
        yes.unwrap_or(true.into())
    } else {
        no.unwrap_or(false.into())
    })
}

fn is_defined(value: Value) -> Result<Value, Error> {
    if value.is_undefined() {
        Err(Error::from(ErrorKind::UndefinedError))
    } else {
        Ok(value)
    }
}

fn from_json(text: &str) -> Result<Value, Error> {
    let json = crate::payload::json(text.as_bytes())
        .map_err(|reason| Error::new(ErrorKind::InvalidOperation, reason))?;
    Ok(Value::from(Serde(&json)))
}

fn to_json(value: &Value) -> Result<String, Error> {
    serde_json::to_string(value)
        .map_err(|error| Error::new(ErrorKind::InvalidOperation, error.to_string()))
}

impl Templates {
    pub fn new() -> Self {
        let mut environment = crate::expression::environment();
        environment.set_undefined_behavior(minijinja::UndefinedBehavior::Lenient);
        environment.set_auto_escape_callback(|_| minijinja::AutoEscape::None);
        environment.set_debug(false);
        fuel::install(&mut environment);
        environment.add_filter("float", float);
        environment.add_function("float", float);
        environment.add_filter("int", int);
        environment.add_function("int", int);
        environment.add_filter("round", round);
        environment.add_filter("is_number", is_number);
        environment.add_function("is_number", is_number);
        environment.add_test("is_number", is_number);
        environment.add_filter("iif", iif);
        environment.add_function("iif", iif);
        environment.add_filter("is_defined", is_defined);
        environment.add_filter("from_json", from_json);
        environment.add_filter("to_json", to_json);
        environment.add_filter("multiply", |value: &Value, factor: f64| {
            real(value).map(|real| real * factor)
        });
        environment.add_filter("add", |value: &Value, term: f64| {
            real(value).map(|real| real + term)
        });
        environment.add_filter("bitwise_and", |bits: i64, mask: i64| bits & mask);
        environment.add_filter("bitwise_or", |bits: i64, mask: i64| bits | mask);
        Self {
            environment,
            compiled: HashMap::new(),
            compiled_bytes: 0,
        }
    }

    /// The variables of a value template.
    pub fn received(text: &str) -> Value {
        let json = crate::payload::json(text.as_bytes())
            .map_or(Value::UNDEFINED, |json| Value::from(Serde(&json)));
        Value::from_pairs([("value", Value::from(text)), ("value_json", json)])
    }

    /// Renders a value template. What it looks for may be missing from the message: that gives `None`.
    pub fn read(&mut self, source: &str, variables: &Value) -> Result<Option<String>, String> {
        if !self.compiled.contains_key(source) {
            if self.compiled_bytes >= MAX_COMPILED_BYTES {
                self.compiled.clear();
                self.compiled_bytes = 0;
            }
            let program = Program::compile(source).map_err(explain);
            self.compiled_bytes +=
                ENTRY_BYTES + source.len() + program.as_ref().map_or(0, Program::bytes);
            self.compiled.insert(source.to_owned(), program);
        }
        let program = self.compiled[source].as_ref().map_err(String::clone)?;
        let lacks_operand = |detail: &str| {
            // A detail that starts with a quote is about a value that is there.
            !detail.starts_with('"') && (detail.contains("undefined") || detail.contains("none"))
        };
        match program.render(&self.environment, variables.clone()) {
            Ok(text) => Ok(Some(text)),
            Err(error)
                if error.kind() == ErrorKind::UndefinedError
                    || error.detail().is_some_and(lacks_operand) =>
            {
                Ok(None)
            }
            Err(error) => Err(explain(error)),
        }
    }

    /// Renders a command template with those of its variables that have a value.
    pub fn write(
        &self,
        source: &str,
        variables: [(&'static str, Option<&serde_json::Value>); 3],
    ) -> Result<String, String> {
        let variables = Value::from_pairs(
            variables
                .into_iter()
                .filter_map(|(name, value)| Some((name, Value::from(Serde(value?))))),
        );
        Program::compile(source)
            .and_then(|program| program.render(&self.environment, variables))
            .map(|text| text.trim().to_owned())
            .map_err(explain)
    }
}

fn explain(error: Error) -> String {
    match (error.kind(), error.detail()) {
        (ErrorKind::OutOfFuel, _) => {
            "the template fails: it takes too many steps or handles too much data".to_owned()
        }
        // A detail can quote a value of any size.
        (kind, Some(detail)) => format!("the template fails: {kind} ({detail:.200})"),
        (kind, None) => format!("the template fails: {kind}"),
    }
}

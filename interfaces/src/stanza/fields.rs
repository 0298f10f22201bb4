//! One field of sensor data, and the category flags that requests share with it.

use std::sync::Arc;

use jiff::Timestamp;
use minidom::Element;

use super::{Dialect, ParseError, Tag, read};
use crate::text::excerpt;
use crate::{Categories, Field, FieldSpec, FieldType, Quality, Unit, Value};

const TYPES: [(FieldType, &str, &str); 10] = [
    (FieldType::Quantity, "q", "numeric"),
    (FieldType::Bool, "b", "boolean"),
    (FieldType::String, "s", "string"),
    (FieldType::Enum, "e", "enum"),
    (FieldType::Int32, "i", "int"),
    (FieldType::Int64, "l", "long"),
    (FieldType::Date, "d", "date"),
    (FieldType::DateTime, "dt", "dateTime"),
    (FieldType::Duration, "dr", "duration"),
    (FieldType::Time, "t", "time"),
];

const CATEGORIES: [(Categories, &str, &str); 6] = [
    (Categories::MOMENTARY, "m", "momentary"),
    (Categories::PEAK, "p", "peak"),
    (Categories::STATUS, "s", "status"),
    (Categories::COMPUTED, "c", "computed"),
    (Categories::IDENTITY, "i", "identity"),
    (Categories::HISTORICAL, "h", "historicalOther"),
];

const QUALITIES: [(Quality, &str, &str); 14] = [
    (Quality::MISSING, "ms", "missing"),
    (Quality::IN_PROGRESS, "pr", "inProgress"),
    (Quality::AUTOMATIC_ESTIMATE, "ae", "automaticEstimate"),
    (Quality::MANUAL_ESTIMATE, "me", "manualEstimate"),
    (Quality::MANUAL_READOUT, "mr", "manualReadout"),
    (Quality::AUTOMATIC_READOUT, "ar", "automaticReadout"),
    (Quality::TIME_OFFSET, "of", "timeOffset"),
    (Quality::WARNING, "w", "warning"),
    (Quality::ERROR, "er", "error"),
    (Quality::SIGNED, "so", "signed"),
    (Quality::INVOICED, "iv", "invoiced"),
    (Quality::END_OF_SERIES, "eos", "endOfSeries"),
    (Quality::POWER_FAILURE, "pf", "powerFailure"),
    (Quality::INVOICE_CONFIRMED, "ic", "invoiceConfirmed"),
];

fn with_categories(tag: Tag, categories: Categories, dialect: Dialect) -> Tag {
    CATEGORIES
        .iter()
        .fold(tag, |tag, &(category, short, long)| {
            tag.flag(dialect.word(short, long), categories.contains(category))
        })
}

/// Writes the categories that a request asks for.
pub(super) fn with_wanted(tag: Tag, categories: Categories, dialect: Dialect) -> Tag {
    if categories.is_all() {
        return tag.flag("all", true);
    }
    let every_period = dialect == Dialect::Xsf && categories.contains(Categories::HISTORICAL);
    with_categories(tag, categories, dialect).flag("historical", every_period)
}

pub(super) fn parse_categories(
    element: &Element,
    dialect: Dialect,
) -> Result<Categories, ParseError> {
    if read::flag(element, "all")? {
        return Ok(Categories::all());
    }
    let mut categories = Categories::empty();
    for (category, short, long) in CATEGORIES {
        categories.set(category, read::flag(element, dialect.word(short, long))?);
    }
    // XEP-0323 has a flag for each period of history.
    for ((_, name), _) in element.attrs() {
        if name.starts_with("historical") && read::flag(element, name)? {
            categories |= Categories::HISTORICAL;
        }
    }
    Ok(categories)
}

/// slixmpp drops the types that XEP-0323 gained late, so they go as ones that it reads. The text
/// of the value is the same, and a 64-bit integer keeps every digit.
fn xsf_type(field_type: FieldType) -> FieldType {
    match field_type {
        FieldType::Int32 | FieldType::Int64 => FieldType::Quantity,
        FieldType::Date | FieldType::Duration | FieldType::Time => FieldType::String,
        other => other,
    }
}

pub(super) fn to_element(field: &Field, controllable: bool, dialect: Dialect) -> Element {
    let spec = &field.spec;
    let field_type = field.value.field_type();
    let field_type = dialect.word(field_type, xsf_type(field_type));
    let name = TYPES
        .iter()
        .find(|(known, ..)| *known == field_type)
        .map_or("s", |&(_, short, long)| dialect.word(short, long));
    let tag = Tag::new(name, dialect.sensor_data())
        .attr(dialect.word("n", "name"), &spec.name)
        .attr(dialect.word("v", "value"), field.value.to_string())
        .flag(dialect.word("ctr", "writable"), controllable);
    let unit = spec.unit.as_ref().map_or("", |unit| unit.symbol());
    let tag = match (field_type, dialect) {
        (FieldType::Quantity, Dialect::Xsf) => tag.attr("unit", unit),
        (FieldType::Quantity, _) => tag.non_empty("u", unit),
        // Integers have no unit in the schema, but a count of Wh must not pass for one of kWh.
        (FieldType::Int32 | FieldType::Int64, _) if !unit.is_empty() => {
            tag.child(Tag::new("x", dialect.sensor_data()).attr("u", unit))
        }
        (FieldType::Enum, _) => tag.attr(
            dialect.word("t", "dataType"),
            spec.enum_type.as_deref().unwrap_or_default(),
        ),
        _ => tag,
    };
    let tag = with_categories(tag, spec.categories, dialect);
    let flagged = QUALITIES.iter().fold(tag, |tag, &(quality, short, long)| {
        tag.flag(dialect.word(short, long), field.quality.contains(quality))
    });
    flagged.build()
}

/// The field, and whether a control parameter has its name.
pub(super) fn parse(
    element: &Element,
    time: Timestamp,
    dialect: Dialect,
) -> Result<(Field, bool), ParseError> {
    let (field_type, ..) = TYPES
        .into_iter()
        .find(|&(_, short, long)| element.name() == dialect.word(short, long))
        .or_else(|| (element.name() == "timeSpan").then_some((FieldType::Duration, "", "")))
        .ok_or_else(|| ParseError::unexpected(element))?;
    let name = read::required(element, dialect.word("n", "name"))?;
    let text = read::required(element, dialect.word("v", "value"))?;
    let value = Value::parse(field_type, text).map_err(|_| {
        ParseError::bad_value(element, &excerpt(name), text, field_type.expectation())
    })?;

    let given = |name| element.attr(name).filter(|text| !text.is_empty());
    let mut spec = FieldSpec::new(name, field_type);
    spec.categories = parse_categories(element, dialect)?;
    let annotated = read::named(element, "x").find_map(|extension| extension.attr("u"));
    spec.unit = given(dialect.word("u", "unit"))
        .or(annotated)
        .map(Unit::lenient);
    spec.enum_type = given(dialect.word("t", "dataType")).map(Arc::from);
    let mut quality = Quality::empty();
    for (flag, short, long) in QUALITIES {
        quality.set(flag, read::flag(element, dialect.word(short, long))?);
    }
    let field = Field {
        spec: Arc::new(spec),
        value,
        quality,
        time,
    };
    Ok((field, read::flag(element, dialect.word("ctr", "writable"))?))
}

//! Parameters as data forms (XEP-0004), with validation (XEP-0122), layout (XEP-0141),
//! colours (XEP-0331) and the marks of XEP-0336.

use std::sync::Arc;

use jiff::SignedDuration;
use minidom::Element;

use super::{Dialect, ParseError, Tag, read};
use crate::{ParameterSpec, ParameterType, Unit, Value};

pub const NAMESPACE: &str = "jabber:x:data";
const VALIDATION: &str = "http://jabber.org/protocol/xdata-validate";
const LAYOUT: &str = "http://jabber.org/protocol/xdata-layout";
const DYNAMIC: &str = "urn:xmpp:xdata:dynamic";

/// Forms have no place for a unit, so a field's description begins with this and the symbol.
const UNIT_PREFIX: &str = "Unit: ";
/// The page for the parameters that belong to no group.
const GENERAL_PAGE: &str = "General";
/// Fields that a form's machinery adds. They are no parameters.
const BOOKKEEPING: [&str; 2] = ["FORM_TYPE", "xdd session"];

const DATATYPES: [(ParameterType, &str); 16] = [
    (ParameterType::Bool, "xs:boolean"),
    (ParameterType::Color, "xdc:Color"),
    (ParameterType::Date, "xs:date"),
    (ParameterType::DateTime, "xs:dateTime"),
    (ParameterType::Double, "xs:double"),
    (ParameterType::Duration, "xs:duration"),
    (ParameterType::Int32, "xs:int"),
    (ParameterType::Int64, "xs:long"),
    (ParameterType::String, "xs:string"),
    (ParameterType::Time, "xs:time"),
    // The rest are only read.
    (ParameterType::Color, "xdc:ColorAlpha"),
    (ParameterType::Double, "xs:decimal"),
    (ParameterType::Double, "xs:float"),
    (ParameterType::Int32, "xs:byte"),
    (ParameterType::Int32, "xs:short"),
    (ParameterType::Int64, "xs:integer"),
];

/// A form to fill in.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Form {
    pub title: String,
    pub fields: Vec<FormField>,
}

/// One parameter in a form.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct FormField {
    pub spec: ParameterSpec,
    pub value: Option<String>,
    pub required: bool,
    /// Asks the client to submit the field only if the user edits it.
    pub not_same: bool,
    /// Why the value that was submitted is refused.
    pub error: Option<String>,
}

impl Form {
    pub fn new(title: impl Into<String>, fields: Vec<FormField>) -> Self {
        Self {
            title: title.into(),
            fields,
        }
    }

    /// Each group gets a page. With a dialect, its fields also carry the control protocol's mark.
    pub fn to_element(&self, control: Option<Dialect>) -> Element {
        let mut pages: Vec<(&str, Vec<&str>)> = Vec::new();
        for FormField { spec, .. } in &self.fields {
            let label = spec.group.as_deref().unwrap_or(GENERAL_PAGE);
            match pages.iter_mut().find(|(page, _)| *page == label) {
                Some((_, names)) => names.push(&spec.name),
                None => pages.push((label, vec![&spec.name])),
            }
        }
        let reference = |name| Tag::new("fieldref", LAYOUT).attr("var", name);
        let pages = pages.into_iter().map(|(label, names)| {
            let page = Tag::new("page", LAYOUT).attr("label", label);
            page.children(names.into_iter().map(reference))
        });
        Tag::new("x", NAMESPACE)
            .attr("type", "form")
            .child(Tag::new("title", NAMESPACE).text(&self.title))
            .children(pages)
            .children(self.fields.iter().map(|field| field.tag(control)))
            .build()
    }

    /// Reads the parameters that a form offers, leaving out what is hidden, fixed or read-only.
    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        if !element.is("x", NAMESPACE) {
            return Err(ParseError::new(element, "expected a data form"));
        }
        let fields = read::named(element, "field").filter_map(FormField::parse);
        let title = child_text(element, "title").unwrap_or_default();
        Ok(Self::new(title, fields.collect()))
    }
}

impl FormField {
    pub fn new(spec: ParameterSpec, value: Option<String>) -> Self {
        Self {
            spec,
            value,
            required: false,
            not_same: false,
            error: None,
        }
    }

    fn tag(&self, control: Option<Dialect>) -> Tag {
        let spec = &self.spec;
        let widget = match spec.parameter_type {
            ParameterType::Bool => "boolean",
            _ if !spec.options.is_empty() => "list-single",
            _ => "text-single",
        };
        let leaf = |name, text: &str| Tag::new(name, NAMESPACE).text(text);
        let unit = spec
            .unit
            .as_ref()
            .map(|unit| format!("{UNIT_PREFIX}{}", unit.symbol()));
        let option = |option: &Arc<str>| {
            let tag = Tag::new("option", NAMESPACE).attr("label", option);
            tag.child(leaf("value", option))
        };
        let group = control.zip(spec.group.as_ref()).map(|(dialect, group)| {
            Tag::new(dialect.word("pGroup", "parameterGroup"), dialect.control())
                .attr(dialect.word("n", "name"), group)
        });
        Tag::new("field", NAMESPACE)
            .attr("var", &spec.name)
            .attr("type", widget)
            .attr("label", spec.label.as_ref().unwrap_or(&spec.name))
            .children(unit.map(|unit| leaf("desc", &unit)))
            .children(self.required.then(|| leaf("required", "")))
            .children(self.value.iter().map(|value| leaf("value", value)))
            .children(spec.options.iter().map(option))
            .child(validation(spec))
            .children(self.not_same.then(|| Tag::new("notSame", DYNAMIC)))
            .children(
                self.error
                    .iter()
                    .map(|error| Tag::new("error", DYNAMIC).text(error)),
            )
            .children(group)
    }

    fn parse(field: &Element) -> Option<Self> {
        let name = field.attr("var")?;
        let widget = field.attr("type").unwrap_or_default();
        if matches!(widget, "hidden" | "fixed") || field.has_child("readOnly", DYNAMIC) {
            return None;
        }
        let validation = field.get_child("validate", VALIDATION);
        let datatype = validation.and_then(|validation| validation.attr("datatype"));
        let options: Vec<Arc<str>> = read::named(field, "option")
            .filter_map(|option| child_text(option, "value").map(Arc::from))
            .collect();
        let parameter_type = match DATATYPES.iter().find(|(_, known)| Some(*known) == datatype) {
            _ if widget == "boolean" => ParameterType::Bool,
            None | Some((ParameterType::String, _)) if !options.is_empty() => ParameterType::Enum,
            Some(&(parameter_type, _)) => parameter_type,
            None => ParameterType::String,
        };

        let mut spec = ParameterSpec::new(name, parameter_type);
        // An open list only suggests its numbers.
        let is_open = validation.is_some_and(|rules| rules.has_child("open", VALIDATION));
        if !is_open || parameter_type == ParameterType::Enum {
            spec.options = options;
        }
        if let Some(range) = validation.and_then(|rules| rules.get_child("range", VALIDATION)) {
            // Ranges of dates and times have no place in a parameter: the device checks them.
            let bound = |name| match Value::parse(parameter_type.field_type(), range.attr(name)?) {
                Ok(Value::Duration(duration)) => Some(duration.as_secs_f64()),
                other => other.ok()?.as_f64(),
            };
            (spec.min, spec.max) = (bound("min"), bound("max"));
        }
        spec.label = field
            .attr("label")
            .filter(|label| *label != name)
            .map(Arc::from);
        spec.unit = child_text(field, "desc")
            .and_then(|text| text.strip_prefix(UNIT_PREFIX).map(Unit::lenient));
        spec.group = (field.children())
            .find(|child| matches!(child.name(), "pGroup" | "parameterGroup"))
            .and_then(|group| group.attr("n").or(group.attr("name")))
            .map(Arc::from);
        Some(Self {
            spec,
            value: value(field),
            required: field.has_child("required", NAMESPACE),
            not_same: field.has_child("notSame", DYNAMIC),
            error: field.get_child("error", DYNAMIC).map(Element::text),
        })
    }
}

fn validation(spec: &ParameterSpec) -> Tag {
    let datatype = DATATYPES
        .iter()
        .find(|(known, _)| *known == spec.parameter_type)
        .map_or("xs:string", |(_, datatype)| datatype);
    let bound = |bound: f64, inwards: fn(f64) -> f64| match spec.parameter_type {
        ParameterType::Int32 | ParameterType::Int64 => Some(inwards(bound).to_string()),
        ParameterType::Duration => Some(SignedDuration::try_from_secs_f64(bound).ok()?.to_string()),
        _ => Some(bound.to_string()),
    };
    let method = match (spec.min, spec.max) {
        (None, None) => Tag::new("basic", VALIDATION),
        (min, max) => Tag::new("range", VALIDATION)
            .optional("min", min.and_then(|min| bound(min, f64::ceil)))
            .optional("max", max.and_then(|max| bound(max, f64::floor))),
    };
    Tag::new("validate", VALIDATION)
        .attr("datatype", datatype)
        .child(method)
}

fn child_text(parent: &Element, name: &str) -> Option<String> {
    parent.get_child(name, NAMESPACE).map(Element::text)
}

/// The lines of a field's value, joined.
fn value(field: &Element) -> Option<String> {
    let lines: Vec<_> = read::named(field, "value").map(Element::text).collect();
    (!lines.is_empty()).then(|| lines.join("\n"))
}

/// A filled-in form, from names and values.
pub fn submission<N, V>(values: impl IntoIterator<Item = (N, V)>) -> Element
where
    N: AsRef<str>,
    V: AsRef<str>,
{
    let field = |(name, value)| {
        let value = Tag::new("value", NAMESPACE).text(value);
        Tag::new("field", NAMESPACE).attr("var", name).child(value)
    };
    Tag::new("x", NAMESPACE)
        .attr("type", "submit")
        .children(values.into_iter().map(field))
        .build()
}

/// The names and values in a filled-in form. A field with no `<value/>` was left alone.
pub fn parse_submission(form: &Element) -> Result<Vec<(String, String)>, ParseError> {
    if !form.is("x", NAMESPACE) || form.attr("type") != Some("submit") {
        return Err(ParseError::new(form, "expected a data form of type submit"));
    }
    let filled = read::named(form, "field").filter_map(|field| {
        let name = field
            .attr("var")
            .filter(|name| !BOOKKEEPING.contains(name))?;
        Some((name.to_owned(), value(field)?))
    });
    Ok(filled.collect())
}

//! Setting control parameters, and asking for their [form](super::form).

use minidom::Element;

use super::{Dialect, NodeRef, ParseError, Protocol, Tag, form, read};
use crate::{ParameterSpec, ParameterType, Value};

const TYPES: [(ParameterType, &str, &str); 11] = [
    (ParameterType::Bool, "b", "boolean"),
    (ParameterType::Color, "cl", "color"),
    (ParameterType::Date, "d", "date"),
    (ParameterType::DateTime, "dt", "dateTime"),
    (ParameterType::Double, "db", "double"),
    (ParameterType::Duration, "dr", "duration"),
    (ParameterType::Int32, "i", "int"),
    (ParameterType::Int64, "l", "long"),
    (ParameterType::String, "s", "string"),
    (ParameterType::Time, "t", "time"),
    // XEP-0325 has no enumerations.
    (ParameterType::Enum, "e", "string"),
];

/// A value for one parameter. It stays text, since only the parameter can say if it is valid.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Setting {
    pub name: String,
    pub text: String,
    /// The type that the sender gave it. A value from a form has none.
    pub parameter_type: Option<ParameterType>,
    /// The name of the enumeration, if the value is of one.
    pub enum_type: String,
}

impl Setting {
    pub fn new(spec: &ParameterSpec, value: &Value) -> Self {
        Self {
            parameter_type: Some(spec.parameter_type),
            enum_type: spec.enum_type.as_deref().unwrap_or_default().to_owned(),
            ..Self::untyped(&*spec.name, value.to_string())
        }
    }

    /// A value that travels in a submitted form.
    pub fn untyped(name: impl Into<String>, text: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            text: text.into(),
            parameter_type: None,
            enum_type: String::new(),
        }
    }

    fn parse(element: &Element, dialect: Dialect) -> Result<Self, ParseError> {
        let (parameter_type, ..) = TYPES
            .into_iter()
            .find(|&(_, short, long)| element.name() == dialect.word(short, long))
            .ok_or_else(|| ParseError::new(element, "this is no type of control parameter"))?;
        let name = read::required(element, dialect.word("n", "name"))?;
        let text = read::required(element, dialect.word("v", "value"))?;
        // The schemas have no unit here, but to ignore one would set a wrong value.
        let text = match element.attr(dialect.word("u", "unit")) {
            None | Some("") => text.to_owned(),
            Some(unit) => format!("{text} {unit}"),
        };
        Ok(Self {
            parameter_type: Some(parameter_type),
            enum_type: read::text(element, "t"),
            ..Self::untyped(name, text)
        })
    }

    fn tag(&self, dialect: Dialect) -> Option<Tag> {
        let (_, short, long) = TYPES
            .into_iter()
            .find(|(known, ..)| Some(*known) == self.parameter_type)?;
        let name = dialect.word(short, long);
        let tag = Tag::new(name, dialect.control())
            .attr(dialect.word("n", "name"), &self.name)
            .attr(dialect.word("v", "value"), &self.text);
        Some(tag.optional("t", (name == "e").then_some(&self.enum_type)))
    }
}

/// `<set/>`, sent in an IQ `set`: every setting, for every node.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Set {
    pub nodes: Vec<NodeRef>,
    pub settings: Vec<Setting>,
}

impl Set {
    pub fn new(nodes: Vec<NodeRef>, settings: Vec<Setting>) -> Self {
        Self { nodes, settings }
    }

    /// An unknown child is an error: carrying out the rest would be half of what was asked.
    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        let dialect = read::expect(element, "set", Protocol::Control)?;
        let mut set = Self::new(NodeRef::parse_all(element, dialect)?, Vec::new());
        for child in element.children() {
            if child.is("x", form::NAMESPACE) {
                let values = form::parse_submission(child)?.into_iter();
                set.settings
                    .extend(values.map(|(name, text)| Setting::untyped(name, text)));
            } else if child.name() != dialect.word("nd", "node") {
                set.settings.push(Setting::parse(child, dialect)?);
            }
        }
        Ok(set)
    }

    pub fn to_element(&self, dialect: impl Into<Dialect>) -> Element {
        let dialect = dialect.into();
        let untyped: Vec<_> = (self.settings.iter())
            .filter(|setting| setting.parameter_type.is_none())
            .map(|setting| (&setting.name, &setting.text))
            .collect();
        naming("set", &self.nodes, dialect)
            .children(
                self.settings
                    .iter()
                    .filter_map(|setting| setting.tag(dialect)),
            )
            .children((!untyped.is_empty()).then(|| form::submission(untyped)))
            .build()
    }
}

fn naming(name: &'static str, nodes: &[NodeRef], dialect: Dialect) -> Tag {
    let namespace = dialect.control();
    Tag::new(name, namespace).children(nodes.iter().map(|node| node.tag(namespace, dialect)))
}

/// The result of a [`Set`]: what was set. An empty list means all that was asked.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct SetResult {
    pub nodes: Vec<NodeRef>,
    pub parameters: Vec<String>,
}

impl SetResult {
    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        let dialect = read::dialect(element, Protocol::Control)?;
        read::expect(
            element,
            dialect.word("resp", "setResponse"),
            Protocol::Control,
        )?;
        // Early versions of XEP-0325 report a failure inside a result.
        if let Some(code) = element.attr("responseCode").filter(|code| *code != "OK") {
            return Err(ParseError::bad_value(element, "responseCode", code, "OK"));
        }
        let names = read::named(element, dialect.word("p", "parameter")).map(|parameter| {
            read::required(parameter, dialect.word("n", "name")).map(str::to_owned)
        });
        Ok(Self {
            nodes: NodeRef::parse_all(element, dialect)?,
            parameters: names.collect::<Result<_, _>>()?,
        })
    }

    pub fn to_element(&self, dialect: impl Into<Dialect>) -> Element {
        let dialect = dialect.into();
        let parameter = |name| {
            Tag::new(dialect.word("p", "parameter"), dialect.control())
                .attr(dialect.word("n", "name"), name)
        };
        naming(dialect.word("resp", "setResponse"), &self.nodes, dialect)
            // XEP-0325 has dropped the code, but slixmpp gives its caller nothing else to go by.
            .optional("responseCode", dialect.word(None, Some("OK")))
            .children(self.parameters.iter().map(parameter))
            .build()
    }
}

/// `<paramError/>`, a child of a stanza error that says what is wrong with one parameter.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParamError {
    pub name: String,
    pub text: String,
}

impl ParamError {
    pub fn parse(element: &Element) -> Result<Self, ParseError> {
        read::expect(element, "paramError", Protocol::Control)?;
        // The authors' server writes `n` where their schema has `var`.
        let name = element
            .attr("n")
            .map_or_else(|| read::required(element, "var"), Ok)?;
        Ok(Self {
            name: name.to_owned(),
            text: element.text(),
        })
    }

    pub fn to_element(&self, dialect: impl Into<Dialect>) -> Element {
        Tag::new("paramError", dialect.into().control())
            .attr("var", &self.name)
            .text(&self.text)
            .build()
    }
}

/// `<getForm/>`, sent in an IQ `get` and answered by a [`Form`](form::Form).
pub fn get_form(nodes: &[NodeRef], dialect: impl Into<Dialect>) -> Element {
    naming("getForm", nodes, dialect.into()).build()
}

pub fn parse_get_form(element: &Element) -> Result<Vec<NodeRef>, ParseError> {
    NodeRef::parse_all(
        element,
        read::expect(element, "getForm", Protocol::Control)?,
    )
}

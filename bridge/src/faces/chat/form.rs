//! The data forms (XEP-0004) of the ad-hoc commands.

use hibridge_interfaces::stanza::form::{Form, FormField, NAMESPACE};
use hibridge_interfaces::stanza::{Tag, original_text};
use hibridge_interfaces::{ParameterSpec, ParameterType};
use minidom::Element;

use super::listing::Page;

/// A required line of text, or one of `options` if there are any.
pub fn field(name: &str, label: &str, options: impl IntoIterator<Item = String>) -> FormField {
    let mut spec = ParameterSpec::new(name, ParameterType::String);
    spec.label = Some(label.into());
    spec.options = options.into_iter().map(Into::into).collect();
    let mut field = FormField::new(spec, None);
    field.required = true;
    field
}

pub fn optional(mut field: FormField, value: Option<String>) -> FormField {
    (field.required, field.value) = (false, value);
    field
}

pub fn question(title: impl Into<String>, fields: Vec<FormField>) -> Element {
    let mut form = Form::new(title, fields).to_element(None);
    // A form of a few fields is clearer without a tab around it.
    while form.remove_child("page", minidom::NSChoice::Any).is_some() {}
    form
}

pub fn table(page: &Page) -> Element {
    let tag = |name| Tag::new(name, NAMESPACE);
    let field = |column: &str| tag("field").attr("var", column.to_lowercase());
    let heading = |column: &&str| {
        field(column)
            .attr("label", column)
            .attr("type", "text-single")
    };
    let item = |row: &Vec<String>| {
        let cells = page.columns.iter().zip(row);
        tag("item")
            .children(cells.map(|(column, text)| field(column).child(tag("value").text(text))))
    };
    tag("x")
        .attr("type", "result")
        .child(tag("title").text(&page.title))
        .child(tag("reported").children(page.columns.iter().map(heading)))
        .children(page.rows.iter().map(item))
        .build()
}

/// What was filled in.
#[derive(Default)]
pub struct Answers(pub Vec<(String, String)>);

impl Answers {
    pub fn raw(&self, name: &str) -> Option<&str> {
        self.0
            .iter()
            .find(|(field, _)| field == name)
            .map(|(_, text)| text.as_str())
    }

    /// Empty if it was left out.
    pub fn text(&self, name: &str) -> String {
        original_text(self.raw(name).unwrap_or_default())
    }
}

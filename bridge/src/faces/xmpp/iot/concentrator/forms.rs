//! Checking a submitted form against the one that was offered.

use std::sync::Arc;

use hibridge_interfaces::stanza::form::Form;
use hibridge_interfaces::{Input, Value};
use xmpp_parsers::stanza_error::DefinedCondition;

use super::Call;
use crate::faces::xmpp::iot::refusal::{Refusal, shortened};

/// The submitted values, by name. `None` is a field that was emptied.
pub type Filled = Vec<(Arc<str>, Option<Value>)>;

/// On failure the refusal holds the form again, with what was entered and what is wrong with it.
pub fn check(call: &Call, mut form: Form) -> Result<Filled, Refusal> {
    let (mut filled, mut problems) = (Filled::new(), Vec::new());
    for (name, text) in call.asked.form.iter().flatten() {
        let Some(field) = form
            .fields
            .iter_mut()
            .find(|field| *field.spec.name == **name)
        else {
            return Err(Refusal::bad_request(format!(
                "the form has no field {name:?}"
            )));
        };
        if filled.iter().any(|(known, _)| *known == field.spec.name) {
            return Err(Refusal::bad_request(format!(
                "the field {name:?} is given twice"
            )));
        }
        field.value = Some(shortened(text));
        let value =
            (!text.trim().is_empty()).then(|| field.spec.accept(&Input::Text(text.clone())));
        let value = value
            .transpose()
            .inspect_err(|error| field.error = Some(error.to_string()));
        filled.push((field.spec.name.clone(), value.unwrap_or_default()));
    }
    for field in &mut form.fields {
        let is_given = filled
            .iter()
            .any(|(name, value)| *name == field.spec.name && value.is_some());
        if field.required && !is_given {
            field
                .error
                .get_or_insert_with(|| "a value is required".into());
        }
        problems.extend(
            field
                .error
                .iter()
                .map(|error| format!("{}: {error}", field.spec.name)),
        );
    }
    if problems.is_empty() {
        return Ok(filled);
    }
    let refusal = Refusal::new(DefinedCondition::NotAcceptable, problems.join("; "));
    Err(refusal.with_details([form.to_element(None)]))
}

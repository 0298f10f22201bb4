//! Setting parameters and running commands.

use std::time::Duration;

use hibridge_interfaces::stanza::NodeRef;
use hibridge_interfaces::stanza::concentrator::Operation;
use hibridge_interfaces::stanza::control::{Set, SetResult, Setting};
use hibridge_interfaces::{FieldSpec, FieldType, Input, ParameterSpec, ParameterType};
use serde_json::Value as Json;
use tokio::time::Instant;
use xmpp_parsers::stanza_error::DefinedCondition;

use super::browse::about;
use super::{Error, Peer};
use crate::links::xmpp::{Kind, RequestError, stanza_error};

impl Peer {
    /// With `guessed` types, whole numbers are offered as each numeric type in turn, for as long
    /// as the device says that it has no such parameter, and so has done nothing.
    pub async fn set(
        &self,
        node: Option<&NodeRef>,
        mut settings: Vec<Setting>,
        guessed: bool,
        timeout: Duration,
    ) -> Result<(), Error> {
        let deadline = Instant::now() + timeout;
        let mut others = [ParameterType::Int32, ParameterType::Int64].into_iter();
        let whole: Vec<_> = (0..settings.len())
            .filter(|&index| {
                let Setting {
                    parameter_type,
                    text,
                    ..
                } = &settings[index];
                guessed
                    && *parameter_type == Some(ParameterType::Double)
                    && text.parse::<i64>().is_ok()
            })
            .collect();
        loop {
            let set = Set::new(node.into_iter().cloned().collect(), settings.clone());
            match (self.set_once(&set, deadline).await, others.next()) {
                (Err(error), Some(other)) if !whole.is_empty() && is_unknown_parameter(&error) => {
                    whole
                        .iter()
                        .for_each(|&index| settings[index].parameter_type = Some(other));
                }
                (outcome, _) => return outcome,
            }
        }
    }

    async fn set_once(&self, set: &Set, deadline: Instant) -> Result<(), Error> {
        let dialect = self.control.ok_or(Error::Unsupported("control"))?;
        let timeout = deadline.saturating_duration_since(Instant::now());
        let Some(answer) = self
            .link
            .request(&self.jid, Kind::Set, set.to_element(dialect), timeout)
            .await?
        else {
            return Ok(());
        };
        // A result can still say that the device did less than it was asked.
        if let Some(code) = answer.attr("responseCode").filter(|code| *code != "OK") {
            let words = answer
                .children()
                .find(|child| child.name() == "error")
                .map(|error| error.text());
            return Err(refusal(words.unwrap_or_else(|| code.to_owned())));
        }
        let done = SetResult::parse(&answer).unwrap_or_default().parameters;
        match set
            .settings
            .iter()
            .find(|setting| !done.is_empty() && !done.contains(&setting.name))
        {
            Some(left) => Err(refusal(format!(
                "the device set {}, but not {}",
                done.join(", "),
                left.name
            ))),
            None => Ok(()),
        }
    }

    /// `form` is `None` for a command without parameters.
    pub async fn execute(
        &self,
        node: &NodeRef,
        command: &str,
        form: Option<Vec<(String, String)>>,
        timeout: Duration,
    ) -> Result<(), Error> {
        let mut request = about(Operation::ExecuteNodeCommand, node);
        (request.command, request.form) = (command.to_owned(), form);
        self.link
            .request(
                &self.jid,
                Kind::Set,
                request.to_element(self.family()?),
                timeout,
            )
            .await?;
        Ok(())
    }
}

fn refusal(words: String) -> Error {
    RequestError::Refused(Box::new(stanza_error(
        DefinedCondition::UndefinedCondition,
        words,
    )))
    .into()
}

fn is_unknown_parameter(error: &Error) -> bool {
    let Error::Request(RequestError::Refused(error)) = error else {
        return false;
    };
    error
        .other
        .as_ref()
        .is_some_and(|detail| detail.attr("responseCode") == Some("NotFound"))
}

/// The parameter that a device without a form is likeliest to have: like its field of that name.
pub fn parameter_like(field: &FieldSpec) -> ParameterSpec {
    let kind = ParameterType::ALL
        .into_iter()
        .find(|kind| *kind != ParameterType::Color && kind.field_type() == field.field_type)
        .unwrap_or(ParameterType::String);
    let mut spec = ParameterSpec::new(field.name.clone(), kind);
    spec.unit = field
        .unit
        .clone()
        .filter(|_| field.field_type == FieldType::Quantity);
    spec.enum_type.clone_from(&field.enum_type);
    spec
}

/// The same, going by the value where there is no such field.
pub fn guess_parameter(name: &str, field: Option<&FieldSpec>, input: &Input) -> ParameterSpec {
    let kind = match (field, input) {
        (Some(field), _) => return parameter_like(field),
        (None, Input::Typed(value)) => {
            return parameter_like(&FieldSpec::new(name, value.field_type()));
        }
        (None, Input::Json(Json::Bool(_))) => ParameterType::Bool,
        (None, Input::Json(Json::Number(number))) => number_type(&number.to_string()),
        (None, Input::Text(text)) if text.parse::<bool>().is_ok() => ParameterType::Bool,
        (None, Input::Text(text)) if text.parse::<f64>().is_ok_and(f64::is_finite) => {
            number_type(text)
        }
        _ => ParameterType::String,
    };
    ParameterSpec::new(name, kind)
}

/// A double, unless it would lose digits as one.
fn number_type(text: &str) -> ParameterType {
    match text.parse::<i64>() {
        Ok(whole) if whole.unsigned_abs() > 1 << f64::MANTISSA_DIGITS => ParameterType::Int64,
        _ => ParameterType::Double,
    }
}

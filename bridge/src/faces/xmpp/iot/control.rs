//! Setting parameters, by typed values or through their form.

use std::sync::Arc;

use hibridge_interfaces::stanza::control::{self, ParamError, Set, SetResult, Setting};
use hibridge_interfaces::stanza::form::{Form, FormField};
use hibridge_interfaces::stanza::{Dialect, Tag};
use hibridge_interfaces::{Input, ParameterSpec, ParameterType, Unit, Value};
use minidom::Element;
use xmpp_parsers::stanza_error::DefinedCondition;

use super::inquiry::Inquiry;
use super::refusal::{Refusal, shortened};
use super::{Outcome, nodes};
use crate::access::Right;
use crate::hub::{ControlError, Device, Fault, View};

const MAX_SETTINGS: usize = 256;
/// Each node gets a copy of every setting, and this bounds the copies.
const MAX_SET_BYTES: usize = 64 << 20;
/// About what a copy takes beside its name and text.
const SETTING_BYTES: usize = 128;
const MAX_PARAM_ERRORS: usize = 32;

pub async fn set(request: &Inquiry, dialect: Dialect) -> Outcome {
    let outcome = async {
        request.require(Right::Control)?;
        request.require_set()?;
        carry_out(&request.view, &request.payload, dialect).await
    };
    match outcome.await {
        Ok(result) => Ok(Some(result.to_element(dialect))),
        Err(refusal) if dialect == Dialect::Xsf => Err(with_response_code(refusal)),
        Err(refusal) => Err(refusal),
    }
}

async fn carry_out(view: &View, payload: &Element, dialect: Dialect) -> Result<SetResult, Refusal> {
    let set = Set::parse(payload)?;
    check_size(&set)?;
    let (mut targets, mut faults) = (Vec::new(), Vec::new());
    let mut parameters = Vec::new();
    for device in nodes::each(view, &set.nodes, nodes::controllable)? {
        let mut inputs = Vec::new();
        for setting in &set.settings {
            let parameter = setting.name.clone();
            match input(setting, device.parameter(&parameter)) {
                Ok(Some(input)) => inputs.push((parameter, input)),
                Ok(None) => {}
                Err(message) => faults.push(Fault {
                    device: device.id.clone(),
                    parameter,
                    message,
                }),
            }
        }
        parameters = inputs.iter().map(|(name, _)| name.clone()).collect();
        targets.push((device.id.clone(), inputs));
    }
    let outcome = match faults.is_empty() {
        true => view.control(targets).await,
        false => Err(ControlError::Invalid(faults)),
    };
    match outcome {
        // To XEP-0325, a list says that only a part was done.
        Ok(()) if dialect == Dialect::Xsf => Ok(SetResult::default()),
        Ok(()) => Ok(SetResult {
            nodes: set.nodes,
            parameters,
        }),
        Err(error) => Err(with_param_errors(view, &error, dialect)),
    }
}

fn check_size(set: &Set) -> Result<(), Refusal> {
    if set.settings.len() > MAX_SETTINGS {
        return Err(Refusal::bad_request(format!(
            "one request can set {MAX_SETTINGS} parameters at most"
        )));
    }
    let size = |setting: &Setting| SETTING_BYTES + setting.name.len() + setting.text.len();
    let for_each_node: usize = set.settings.iter().map(size).sum();
    if for_each_node.saturating_mul(set.nodes.len()) > MAX_SET_BYTES {
        return Err(Refusal::bad_request(
            "these values are too much for so many nodes; set fewer at a time",
        ));
    }
    Ok(())
}

/// `None` for a form's field that was left blank.
fn input(setting: &Setting, spec: Option<&ParameterSpec>) -> Result<Option<Input>, String> {
    let text = || Input::Text(setting.text.clone());
    let Some(claimed) = setting.parameter_type else {
        return Ok(spec
            .is_none_or(|spec| is_filled_in(spec, &setting.text))
            .then(text));
    };
    let is_numeric = |kind: ParameterType| kind.field_type().is_numeric();
    // A number with a unit, which no element of the protocol is made for.
    let is_quantity = (is_numeric(claimed) || claimed == ParameterType::String)
        && spec.is_some_and(|spec| is_numeric(spec.parameter_type))
        && matches!(Unit::split_quantity(&setting.text), Some((_, Some(_))));
    if is_quantity {
        return Ok(Some(text()));
    }
    let value =
        Value::parse(claimed.field_type(), &setting.text).map_err(|error| error.to_string())?;
    Ok(Some(Input::Typed(value)))
}

/// Clients submit the fields that the user left blank. Only a free text can be meant to be empty.
fn is_filled_in(spec: &ParameterSpec, text: &str) -> bool {
    !text.trim().is_empty()
        || (spec.parameter_type == ParameterType::String && spec.options.is_empty())
}

fn with_param_errors(view: &View, error: &ControlError, dialect: Dialect) -> Refusal {
    let mut refusal = Refusal::from(error);
    let ControlError::Invalid(faults) = error else {
        return refusal;
    };
    let is_unknown = |fault: &Fault| {
        view.controllable(&fault.device)
            .is_ok_and(|device| device.parameter(&fault.parameter).is_none())
    };
    if faults.iter().all(is_unknown) {
        refusal.condition = DefinedCondition::ItemNotFound;
    }
    refusal.with_details(faults.iter().take(MAX_PARAM_ERRORS).map(|fault| {
        let (name, text) = (shortened(&fault.parameter), shortened(&fault.message));
        ParamError { name, text }.to_element(dialect)
    }))
}

/// slixmpp follows an early XEP-0325, and calls back only for an error that holds `<setResponse/>`.
fn with_response_code(mut refusal: Refusal) -> Refusal {
    let code = match refusal.condition {
        DefinedCondition::ItemNotFound => "NotFound",
        DefinedCondition::Forbidden => "InsufficientPrivileges",
        DefinedCondition::BadRequest => "FormError",
        _ => "OtherError",
    };
    let namespace = Dialect::Xsf.control();
    let response = Tag::new("setResponse", namespace).attr("responseCode", code);
    refusal.beside.push(
        response
            .child(Tag::new("error", namespace).text(&refusal.text))
            .build(),
    );
    refusal
}

/// The parameters that all the nodes have, with the first node's values.
pub fn form(request: &Inquiry, dialect: Dialect) -> Outcome {
    request.require(Right::Control)?;
    let named = control::parse_get_form(&request.payload)?;
    let devices = nodes::each(&request.view, &named, nodes::controllable)?;
    let first = &devices[0];
    let field = |spec: &ParameterSpec| {
        let value = readable_value(&request.view, &first.id, spec);
        let mut field = FormField::new(spec.clone(), value);
        // Or a form left open would undo, on being submitted, whatever had changed since.
        field.not_same = true;
        field
    };
    let shared = first.parameters().filter(|spec| {
        devices
            .iter()
            .all(|device| device.parameter(&spec.name) == Some(spec))
    });
    let form = Form::new(title(&devices), shared.map(field).collect());
    Ok(Some(form.to_element(Some(dialect))))
}

pub fn title(devices: &[Arc<Device>]) -> String {
    match devices {
        [device] => device.id.to_string(),
        several => format!("{} nodes", several.len()),
    }
}

/// What a form may show as a parameter's value: to control is not to read.
pub fn readable_value(view: &View, id: &str, spec: &ParameterSpec) -> Option<String> {
    present_value(&*view.get(id)?, spec)
}

/// The value of the field of the same name, as the parameter would take it.
pub fn present_value(device: &Device, spec: &ParameterSpec) -> Option<String> {
    let field = device.field(&spec.name)?;
    let input = match &field.spec.unit {
        Some(unit) if spec.unit.is_some() => Input::Text(format!("{} {unit}", field.value)),
        _ => Input::Typed(field.value.clone()),
    };
    spec.accept(&input).ok().map(|value| value.to_string())
}

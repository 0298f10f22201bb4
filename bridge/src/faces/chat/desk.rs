//! What people can ask for, whichever way they ask.

use std::sync::Arc;

use hibridge_interfaces::{Field, Input, ParameterSpec, ParameterType, Value};
use jiff::Timestamp;
use tokio::sync::watch;

use super::files::Files;
use super::listing::Listing;
use super::{Outcome, Refusal};
use crate::hub::{ControlError, Device, View};
use crate::monitors::Monitors;

pub struct Desk {
    /// Empty in a cluster while another replica has them.
    pub monitors: watch::Receiver<Option<Monitors>>,
    pub files: Files,
}

pub fn device(view: &View, id: &str) -> Outcome<Arc<Device>> {
    view.get(id)
        .ok_or_else(|| ControlError::NotFound(id.into()).into())
}

pub fn matches(view: &View, text: &str) -> impl Iterator<Item = Arc<Device>> + Send + use<> {
    let text = text.trim().to_lowercase();
    view.all().filter(move |device| device.is_found_by(&text))
}

pub fn search(view: &View, text: &str) -> Listing {
    let row = |device: Arc<Device>| {
        vec![
            device.id.to_string(),
            state(&device).into(),
            name(&device).unwrap_or_default(),
        ]
    };
    Listing::new(
        "Devices",
        &["Device", "State", "Name"],
        matches(view, text).map(row),
    )
}

pub fn name(device: &Device) -> Option<String> {
    device.field("Name").map(|name| name.value.to_string())
}

fn state(device: &Device) -> &'static str {
    if device.online { "online" } else { "offline" }
}

pub fn read(view: &View, id: &str) -> Outcome<Listing> {
    let device = device(view, id)?;
    let row = |field: &Field| vec![field.spec.name.to_string(), shown(field), ago(field.time)];
    let rows: Vec<_> = device.fields().map(row).collect();
    Ok(Listing::new(
        format!("{id} is {}", state(&device)),
        &["Field", "Value", "Age"],
        rows.into_iter(),
    ))
}

pub fn statistics(view: &View, id: &str) -> Outcome<Listing> {
    let (view, device) = (view.clone(), device(view, id)?);
    let settings = device
        .statistics()
        .ok_or_else(|| Refusal(format!("the mapping of {id:?} asks for no statistics")))?;
    let title = format!(
        "{id} over the last {:#}",
        jiff::SignedDuration::try_from(settings.period)?
    );
    let fields = std::iter::once_with(move || view.statistics(&device)).flatten();
    let rows = fields.map(|mut field| {
        if let Value::Quantity(number) = &mut field.value {
            // Nobody reads thirteen digits in a chat.
            let decimals = (3.0 - number.abs().log10().floor()).clamp(2.0, 20.0) as usize;
            *number = format!("{number:.decimals$}").parse().unwrap_or(*number);
        }
        vec![field.spec.name.to_string(), shown(&field)]
    });
    Ok(Listing::new(title, &["Field", "Value"], rows))
}

fn shown(field: &Field) -> String {
    match &field.spec.unit {
        Some(unit) => format!("{} {}", field.value, unit.symbol()),
        None => field.value.to_string(),
    }
}

/// An age needs no time zone, and the reader's is unknown.
pub fn ago(time: Timestamp) -> String {
    match Timestamp::now().duration_since(time).as_secs().max(0) {
        seconds @ ..120 => format!("{seconds} s ago"),
        seconds @ ..7200 => format!("{} min ago", seconds / 60),
        seconds @ ..172_800 => format!("{} h ago", seconds / 3600),
        seconds => format!("{} days ago", seconds / 86_400),
    }
}

/// What can be set and run on a device.
pub fn controls(view: &View, id: &str) -> Outcome<Listing> {
    let device = view.controllable(id)?;
    let parameters = device
        .parameters()
        .map(|spec| vec![format!("set {}", spec.name), accepted(spec)]);
    let commands = device.commands().map(|command| {
        let arguments: Vec<_> = command
            .parameters
            .iter()
            .map(|spec| format!("{}=<{}>", spec.name, accepted(spec)))
            .collect();
        vec![format!("run {}", command.name), arguments.join("; ")]
    });
    let rows: Vec<_> = parameters.chain(commands).collect();
    Ok(Listing::new(
        format!("Controls of {id}"),
        &["Control", "Takes"],
        rows.into_iter(),
    ))
}

fn accepted(spec: &ParameterSpec) -> String {
    let values = match (spec.min, spec.max) {
        _ if !spec.options.is_empty() => spec.options.join(" | "),
        _ if spec.parameter_type == ParameterType::Bool => "on | off".into(),
        (Some(min), Some(max)) => format!("{min} to {max}"),
        _ => spec.parameter_type.to_string(),
    };
    spec.unit
        .as_ref()
        .map_or(values.clone(), |unit| format!("{values} {}", unit.symbol()))
}

pub async fn set(
    view: &View,
    id: &str,
    parameter: &str,
    value: &str,
) -> Result<String, ControlError> {
    view.control(vec![(
        id.into(),
        vec![(parameter.into(), Input::Text(value.into()))],
    )])
    .await?;
    Ok(format!("Done: {parameter} of {id} is set to {value}."))
}

pub async fn run(
    view: &View,
    id: &str,
    command: &str,
    arguments: Vec<(String, String)>,
) -> Result<String, ControlError> {
    view.command(
        id,
        command,
        arguments
            .into_iter()
            .map(|(name, text)| (name, Input::Text(text)))
            .collect(),
    )
    .await?;
    Ok(format!("Done: {command} was sent to {id}."))
}

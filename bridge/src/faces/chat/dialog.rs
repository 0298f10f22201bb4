//! The steps of each ad-hoc command: what it asks, and what it does with the answers.

use hibridge_interfaces::stanza::form::FormField;
use minidom::Element;

use super::desk::{self, Desk};
use super::files::DEFAULT_PERIOD;
use super::form::{self, Answers};
use super::listing::Listing;
use super::{Outcome, Refusal, monitors};
use crate::access::Right;
use crate::faces::xmpp::{device_id, readable_value};
use crate::hub::{ControlError, Device, View};
use crate::monitors::Summary;

/// With more devices than this, one is searched for before it is picked.
const MAX_CHOICES: usize = 50;
const RUN_PREFIX: &str = "Run: ";

#[derive(Clone, Copy, PartialEq)]
pub enum Command {
    Search,
    Read,
    Control,
    Statistics,
    History,
    Photo,
    Alarms,
    Monitor,
}

impl Command {
    /// Each with its node and its name in a menu.
    pub const ALL: [(Self, &str, &str); 8] = [
        (Self::Search, "search", "Search devices"),
        (Self::Read, "read", "Read a device"),
        (Self::Control, "control", "Control a device"),
        (Self::Statistics, "statistics", "Statistics of a device"),
        (Self::History, "history", "Download history"),
        (Self::Photo, "photo", "Camera image"),
        (Self::Alarms, "alarms", "Active alarms"),
        (Self::Monitor, "monitor", "Change a monitor"),
    ];

    pub fn is_for(self, desk: &Desk, view: &View) -> bool {
        match self {
            Self::Control => view.rights().allows_some(Right::Control),
            Self::Monitor => view.rights().allows_all(Right::Admin),
            Self::Photo => desk.files.has_camera_for(view),
            _ => view.rights().allows_some(Right::Read),
        }
    }
}

/// What a session waits for.
#[derive(Clone)]
pub enum Question {
    SearchText,
    Device(Command),
    Camera,
    /// One control at a time: clients submit every field of a form, touched or not, and an unticked
    /// box would switch something off.
    Control {
        device: String,
    },
    Value {
        device: String,
        parameter: String,
    },
    Arguments {
        device: String,
        command: String,
    },
    Period {
        device: String,
    },
    Monitor,
    MonitorSettings(Box<Summary>),
}

impl Question {
    /// Whether its answer is the last.
    pub fn is_last(&self) -> bool {
        matches!(
            self,
            Self::Camera
                | Self::Value { .. }
                | Self::Arguments { .. }
                | Self::Period { .. }
                | Self::MonitorSettings(_)
        )
    }
}

pub enum Step {
    Ask(Question, Element),
    /// Nothing was done, and the same question stands.
    Again(Refusal),
    List(Listing),
    Done(String),
    File(String),
}

pub struct Dialog<'a> {
    pub desk: &'a Desk,
    pub view: &'a View,
}

fn ask(question: Question, title: impl Into<String>, fields: Vec<FormField>) -> Step {
    Step::Ask(question, form::question(title, fields))
}

impl Dialog<'_> {
    pub async fn begin(&self, command: Command) -> Outcome<Step> {
        Ok(match command {
            Command::Search => {
                let text = form::field("text", "Part of an id or name; empty for all", []);
                ask(
                    Question::SearchText,
                    "Search devices",
                    vec![form::optional(text, None)],
                )
            }
            Command::Alarms => Step::List(self.desk.alarms(self.view)?),
            Command::Photo => ask(
                Question::Camera,
                "Which camera?",
                vec![form::field(
                    "device",
                    "Camera",
                    self.desk.files.cameras(self.view),
                )],
            ),
            Command::Monitor => {
                let names = self
                    .desk
                    .summaries(self.view)?
                    .into_iter()
                    .map(|monitor| monitor.name);
                ask(
                    Question::Monitor,
                    "Which monitor?",
                    vec![form::field("monitor", "Monitor", names)],
                )
            }
            _ => self.ask_device(command, "").await?,
        })
    }

    pub async fn answer(&self, question: &Question, answers: Answers) -> Outcome<Step> {
        let (desk, view) = (self.desk, self.view);
        Ok(match question {
            Question::SearchText => Step::List(desk::search(view, &answers.text("text"))),
            Question::Device(command) => {
                let id = device_id(view, answers.raw("device").unwrap_or_default());
                self.with_device(*command, id.to_string()).await?
            }
            Question::Camera => Step::File(desk.files.photo(view, &answers.text("device")).await?),
            Question::Control { device } => {
                ask_value(view, &*view.controllable(device)?, &answers.text("control"))
            }
            Question::Value { device, parameter } => match answers.raw("value") {
                Some(value) => controlled(desk::set(view, device, parameter, value).await)?,
                None => Step::Again(Refusal::new("give a value")),
            },
            Question::Arguments { device, command } => {
                let given = answers
                    .0
                    .into_iter()
                    .filter(|(_, text)| !text.is_empty())
                    .collect();
                controlled(desk::run(view, device, command, given).await)?
            }
            Question::Period { device } => {
                let period = answers.raw("period").filter(|text| !text.trim().is_empty());
                match period.unwrap_or(DEFAULT_PERIOD).parse() {
                    Ok(period) => {
                        let field = Some(answers.text("field")).filter(|name| !name.is_empty());
                        Step::File(
                            desk.files
                                .history(view, device, field.as_deref(), period)
                                .await?,
                        )
                    }
                    Err(why) => Step::Again(Refusal(why)),
                }
            }
            Question::Monitor => {
                let name = answers.text("monitor");
                let monitor = desk
                    .summaries(view)?
                    .into_iter()
                    .find(|monitor| monitor.name == name);
                monitor.map_or_else(
                    || Step::Again(Refusal(format!("there is no monitor {name:?}"))),
                    ask_settings,
                )
            }
            Question::MonitorSettings(monitor) => match monitors::form_change(monitor, &answers) {
                Ok(change) => desk.change_monitor(view, &monitor.name, change).await,
                Err(refusal) => Err(refusal),
            }
            .map_or_else(Step::Again, Step::Done),
        })
    }

    /// Offers the devices that match `text`, or asks for more text if they are too many.
    async fn ask_device(&self, command: Command, text: &str) -> Outcome<Step> {
        let view = self.view.clone();
        let found = desk::matches(&view, text).filter(move |device| match command {
            Command::Control => view.may_control(&device.id) && !controls(device).is_empty(),
            Command::Statistics => device.statistics().is_some(),
            _ => true,
        });
        let ids = move || {
            found
                .take(MAX_CHOICES + 1)
                .map(|device| device.id.to_string())
                .collect::<Vec<_>>()
        };
        let ids = tokio::task::spawn_blocking(ids).await?;
        let field = match ids.len() {
            0 if !text.is_empty() => {
                return Ok(Step::Again(Refusal(format!("no device matches {text:?}"))));
            }
            1..=MAX_CHOICES => form::field("device", "Device", ids),
            _ => form::field("device", "A device's id, or a part of it", []),
        };
        Ok(ask(Question::Device(command), "Which device?", vec![field]))
    }

    async fn with_device(&self, command: Command, id: String) -> Outcome<Step> {
        let view = self.view;
        let Some(device) = view.get(&id).or_else(|| view.controllable(&id).ok()) else {
            return self.ask_device(command, &id).await;
        };
        Ok(match command {
            Command::Control => match &controls(&*view.controllable(&id)?)[..] {
                [] => return Err(Refusal(format!("{id:?} has nothing to control"))),
                [only] => ask_value(view, &device, only),
                several => ask(
                    Question::Control { device: id.clone() },
                    id,
                    vec![form::field("control", "Control", several.to_vec())],
                ),
            },
            Command::History => {
                let period = form::optional(
                    form::field("period", "The last", []),
                    Some(DEFAULT_PERIOD.into()),
                );
                let names = desk::device(view, &id)?
                    .fields()
                    .map(|field| field.spec.name.to_string())
                    .collect::<Vec<_>>();
                let field = form::optional(form::field("field", "Only this field", names), None);
                ask(
                    Question::Period { device: id.clone() },
                    format!("History of {id}"),
                    vec![period, field],
                )
            }
            Command::Statistics => Step::List(desk::statistics(view, &id)?),
            _ => Step::List(desk::read(view, &id)?),
        })
    }
}

/// A value that was refused can be corrected. After any other outcome nothing is sent again.
fn controlled(outcome: Result<String, ControlError>) -> Outcome<Step> {
    match outcome {
        Err(error @ ControlError::Invalid(_)) => Ok(Step::Again(error.into())),
        outcome => Ok(Step::Done(outcome?)),
    }
}

fn controls(device: &Device) -> Vec<String> {
    let commands = device
        .commands()
        .map(|command| format!("{RUN_PREFIX}{}", command.name));
    device
        .parameters()
        .map(|spec| spec.name.to_string())
        .chain(commands)
        .collect()
}

fn ask_value(view: &View, device: &Device, control: &str) -> Step {
    let id = device.id.to_string();
    if let Some(spec) = device.parameter(control) {
        let current = readable_value(view, &id, spec);
        let mut spec = spec.clone();
        spec.label.get_or_insert_with(|| control.into());
        spec.name = "value".into();
        let mut field = FormField::new(spec, current);
        field.required = true;
        return ask(
            Question::Value {
                device: id.clone(),
                parameter: control.into(),
            },
            id,
            vec![field],
        );
    }
    match device
        .commands()
        .find(|command| control.strip_prefix(RUN_PREFIX) == Some(&command.name))
    {
        Some(command) => {
            let fields = command
                .parameters
                .iter()
                .map(|spec| FormField::new(spec.clone(), None))
                .collect();
            let title = format!("Run {} on {id}?", command.name);
            ask(
                Question::Arguments {
                    device: id,
                    command: command.name.to_string(),
                },
                title,
                fields,
            )
        }
        None => Step::Again(Refusal(format!("{id:?} has no control {control:?}"))),
    }
}

fn ask_settings(monitor: Summary) -> Step {
    let (title, fields) = (monitor.name.clone(), monitors::form_fields(&monitor));
    ask(Question::MonitorSettings(Box::new(monitor)), title, fields)
}

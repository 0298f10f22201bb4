//! Alarms and monitors: showing them, and reading changes to their settings.

use hibridge_interfaces::stanza::form::FormField;
use hibridge_interfaces::{FieldType, ParameterSpec, ParameterType, Value};

use super::desk::{Desk, ago};
use super::form::Answers;
use super::listing::{Listing, Row};
use super::{Outcome, Refusal};
use crate::events::Level;
use crate::hub::View;
use crate::monitors::{Change, Monitors, Summary};

/// Alarms are fetched this many at a time.
const ALARM_BATCH: usize = 100;
pub const KEYS: &str = "enabled, level, threshold, clear, for or period";

impl Desk {
    fn running_monitors(&self) -> Outcome<Monitors> {
        self.monitors.borrow().clone().ok_or_else(|| {
            Refusal::new("the monitors run on another replica just now; ask that one, or try again")
        })
    }

    pub fn alarms(&self, view: &View) -> Outcome<Listing> {
        let (monitors, rights) = (self.running_monitors()?, view.rights().clone());
        let mut before = Some(u64::MAX);
        let batches = std::iter::from_fn(move || {
            let page = monitors.alarms(&rights, Some(before?), ALARM_BATCH, |_| true);
            before = page.next;
            Some(page.events)
        });
        let rows = batches.flatten().map(|event| {
            vec![
                event.monitor.to_string(),
                event.message,
                event.level.name().into(),
                ago(event.time),
            ]
        });
        Ok(Listing::new(
            "Active alarms",
            &["Monitor", "Message", "Level", "Raised"],
            rows,
        ))
    }

    pub fn summaries(&self, view: &View) -> Outcome<Vec<Summary>> {
        self.running_monitors()?
            .list(view.rights())
            .ok_or_else(|| Refusal::new("this needs the read right for all devices"))
    }

    pub fn monitors(&self, view: &View) -> Outcome<Listing> {
        let row = |monitor: Summary| -> Row { vec![monitor.name.clone(), describe(&monitor)] };
        Ok(Listing::new(
            "Monitors",
            &["Monitor", "Settings"],
            self.summaries(view)?.into_iter().map(row),
        ))
    }

    /// `None` returns the monitor to what the config says.
    pub async fn change_monitor(
        &self,
        view: &View,
        name: &str,
        change: Option<Change>,
    ) -> Outcome<String> {
        let monitor = self
            .running_monitors()?
            .change(view.rights(), name, change)
            .await?;
        Ok(format!("Done: {name} is now: {}.", describe(&monitor)))
    }
}

fn describe(monitor: &Summary) -> String {
    let condition = [
        monitor.field.as_deref(),
        Some(monitor.condition),
        monitor.threshold.as_deref(),
    ];
    let mut parts = vec![
        condition
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" "),
    ];
    for (key, value) in [
        ("clear", &monitor.clear),
        ("for", &monitor.hold),
        ("period", &monitor.period),
    ] {
        parts.extend(value.iter().map(|value| format!("{key} {value}")));
    }
    parts.push(monitor.level.name().into());
    parts.push(
        if monitor.enabled {
            "enabled"
        } else {
            "disabled"
        }
        .into(),
    );
    parts.join(", ")
}

/// Reads a monitor's settings, named as in [`KEYS`]. `none` takes an optional one away.
pub fn change<'a>(settings: impl IntoIterator<Item = (&'a str, &'a str)>) -> Outcome<Change> {
    let mut change = Change::default();
    for (key, text) in settings {
        let text = text.trim();
        let optional = || {
            Some(
                if text.eq_ignore_ascii_case("none") {
                    ""
                } else {
                    text
                }
                .to_owned(),
            )
        };
        match key {
            "enabled" => {
                change.enabled = Some(Value::parse(FieldType::Bool, text)? == Value::Bool(true))
            }
            "level" => {
                let level = Level::ALL
                    .into_iter()
                    .find(|level| level.name().eq_ignore_ascii_case(text));
                change.level = Some(level.ok_or_else(|| {
                    Refusal(format!(
                        "a level is one of {}",
                        Level::ALL.map(Level::name).join(", ")
                    ))
                })?);
            }
            "threshold" => change.threshold = Some(text.into()),
            "period" => change.period = Some(text.into()),
            "clear" => change.clear = optional(),
            "for" => change.hold = optional(),
            _ => {
                return Err(Refusal(format!(
                    "a monitor has no setting {key:?}; it has {KEYS}"
                )));
            }
        }
    }
    Ok(change)
}

/// The key, label and value of each setting that the monitor has.
fn settings(monitor: &Summary) -> Vec<(&'static str, &'static str, String)> {
    let or_none = |text: &Option<String>| text.clone().unwrap_or_else(|| "none".into());
    let mut settings = vec![
        ("enabled", "Enabled", monitor.enabled.to_string()),
        ("level", "Level", monitor.level.name().into()),
    ];
    if let Some(threshold) = &monitor.threshold {
        settings.push(("threshold", monitor.condition, threshold.clone()));
        settings.push(("clear", "Clears at", or_none(&monitor.clear)));
    }
    settings.push(("for", "Raised after", or_none(&monitor.hold)));
    settings.extend(
        monitor
            .period
            .clone()
            .map(|period| ("period", "Checked every", period)),
    );
    settings
}

pub fn form_fields(monitor: &Summary) -> Vec<FormField> {
    let reset = (
        "reset",
        "Return to the config's settings",
        false.to_string(),
    );
    let field = |(key, label, value): (&str, &str, String)| {
        let mut spec = ParameterSpec::new(
            key,
            if matches!(key, "enabled" | "reset") {
                ParameterType::Bool
            } else {
                ParameterType::String
            },
        );
        spec.label = Some(label.into());
        if key == "level" {
            spec.options = Level::ALL.map(|level| level.name().into()).into();
        }
        FormField::new(spec, Some(value))
    };
    settings(monitor)
        .into_iter()
        .chain([reset])
        .map(field)
        .collect()
}

/// What a submitted form changes; `None` for a reset. Only what the user edited counts, so the
/// rest goes on following the config.
pub fn form_change(monitor: &Summary, answers: &Answers) -> Outcome<Option<Change>> {
    let is_true = |text: &str| matches!(text, "1" | "true");
    if answers.raw("reset").is_some_and(is_true) {
        return Ok(None);
    }
    let edited = settings(monitor)
        .into_iter()
        .filter_map(|(key, _, before)| {
            let now = answers.raw(key)?;
            let same = if key == "enabled" {
                is_true(now) == monitor.enabled
            } else {
                now == before
            };
            (!same).then_some((key, now))
        });
    change(edited).map(Some)
}

//! Commands typed into a chat.

use super::desk::{self, Desk};
use super::files::DEFAULT_PERIOD;
use super::listing::Listing;
use super::{Outcome, Refusal, monitors};
use crate::hub::View;

const QUOTES: [char; 4] = ['"', '“', '”', '„'];
/// More words than this are never tried as one name.
const MAX_NAME_WORDS: usize = 32;

const HELP: &str = "\
» Commands
devices [text]: list or search devices
read <device>: its latest values
stats <device>: its statistics
history <device> [period]: its samples as a CSV file, such as: history kitchen 7d
photo <camera>: a still image
controls <device>: what can be set and run
set <device> <parameter> <value>: such as: set hall Lamp on
run <device> <command> [name=value; ...]
alarms: the active alarms
monitors: the monitors and their settings
monitor <name> on | off | reset | <setting> <value>: such as: monitor too-hot threshold 32 °C
more: the next page of a list
A name with spaces may be put in quotes.";

pub enum Reply {
    Text(String),
    List(Listing),
    File(String),
    More,
    NotUnderstood,
}

/// Carries out one line. If it is `late`, its sender may have given up, so it changes nothing.
pub async fn obey(desk: &Desk, view: &View, line: &str, late: bool) -> Outcome<Reply> {
    let (verb, rest) = first_word(line);
    let verb = verb.trim_start_matches(['/', '!']).to_lowercase();
    let whole = || match unquoted(rest) {
        "" => Err(Refusal(format!(
            "`{verb}` needs a name after it; try `help`"
        ))),
        name => Ok(name),
    };
    Ok(match &*verb {
        "help" | "?" => Reply::Text(HELP.into()),
        "more" | "next" => Reply::More,
        "devices" | "search" | "list" => Reply::List(desk::search(view, unquoted(rest))),
        "read" => Reply::List(desk::read(view, whole()?)?),
        "stats" | "statistics" => Reply::List(desk::statistics(view, whole()?)?),
        "controls" => Reply::List(desk::controls(view, whole()?)?),
        "alarms" => Reply::List(desk.alarms(view)?),
        "monitors" => Reply::List(desk.monitors(view)?),
        "photo" => Reply::File(desk.files.photo(view, whole()?).await?),
        "history" => Reply::File(history(desk, view, whole().and(Ok(rest))?).await?),
        "set" | "run" | "monitor" if late => {
            return Err(Refusal(format!(
                "`{line}` arrived late, so it was not carried out"
            )));
        }
        "set" => Reply::Text(set(view, rest).await?),
        "run" => Reply::Text(run(view, rest).await?),
        "monitor" => Reply::Text(monitor(desk, view, rest).await?),
        _ => Reply::NotUnderstood,
    })
}

fn first_word(text: &str) -> (&str, &str) {
    let text = text.trim();
    text.split_once(char::is_whitespace)
        .map_or((text, ""), |(word, rest)| (word, rest.trim_start()))
}

fn unquoted(text: &str) -> &str {
    text.strip_prefix(QUOTES)
        .and_then(|inner| inner.strip_suffix(QUOTES))
        .unwrap_or(text)
}

/// Each way to read a name from the start of `text`, shortest first, with what follows it.
fn names(text: &str) -> Vec<(&str, &str)> {
    if let Some((name, rest)) = text
        .strip_prefix(QUOTES)
        .and_then(|inner| inner.split_once(QUOTES))
    {
        return vec![(name, rest.trim_start())];
    }
    let ends = text
        .match_indices(char::is_whitespace)
        .map(|(end, _)| end)
        .chain([text.len()]);
    let splits = ends
        .map(|end| text.split_at(end))
        .filter(|(name, _)| name.ends_with(|last: char| !last.is_whitespace()));
    splits
        .take(MAX_NAME_WORDS)
        .map(|(name, rest)| (name, rest.trim_start()))
        .collect()
}

/// Reads `<device> <control> <rest>`. Where it could mean two things, it means neither.
fn target<'a>(
    view: &View,
    text: &'a str,
    controls: impl Fn(&crate::hub::Device) -> Vec<String>,
) -> Outcome<(&'a str, String, &'a str)> {
    let mut refusal = Refusal::new("name a device that exists; try `devices` or `help`");
    let mut readings = Vec::new();
    for (id, rest) in names(text) {
        let device = match view.controllable(id) {
            Ok(device) => device,
            Err(crate::hub::ControlError::NotFound(_)) => continue,
            Err(error) => {
                refusal = error.into();
                continue;
            }
        };
        refusal = Refusal(format!("{id:?} has no such control; try `controls {id}`"));
        let known = controls(&device);
        for (name, rest) in names(rest) {
            let exact = known.iter().any(|control| control == name);
            let fits = |control: &&String| {
                if exact {
                    *control == name
                } else {
                    control.to_lowercase() == name.to_lowercase()
                }
            };
            readings.extend(
                known
                    .iter()
                    .filter(fits)
                    .map(|control| (id, control.clone(), rest)),
            );
        }
    }
    match (readings.pop(), readings.is_empty()) {
        (Some(reading), true) => Ok(reading),
        (Some(_), false) => Err(Refusal::new(
            "that can be read in more than one way; put each name in quotes",
        )),
        (None, _) => Err(refusal),
    }
}

async fn set(view: &View, text: &str) -> Outcome<String> {
    let (id, parameter, value) = target(view, text, |device| {
        device
            .parameters()
            .map(|spec| spec.name.to_string())
            .collect()
    })?;
    if value.is_empty() {
        return Err(Refusal(format!("give a value after {parameter}")));
    }
    Ok(desk::set(view, id, &parameter, unquoted(value)).await?)
}

async fn run(view: &View, text: &str) -> Outcome<String> {
    let (id, command, arguments) = target(view, text, |device| {
        device
            .commands()
            .map(|spec| spec.name.to_string())
            .collect()
    })?;
    let argument = |pair: &str| {
        let (name, value) = pair
            .split_once('=')
            .ok_or_else(|| Refusal::new("write arguments as name=value; name=value"))?;
        Ok((name.trim().to_owned(), unquoted(value.trim()).to_owned()))
    };
    let mut quoted = false;
    let pairs = arguments.split(|letter| {
        quoted ^= QUOTES.contains(&letter);
        letter == ';' && !quoted
    });
    let arguments = pairs
        .filter(|pair| !pair.trim().is_empty())
        .map(argument)
        .collect::<Outcome<_>>()?;
    Ok(desk::run(view, id, &command, arguments).await?)
}

async fn history(desk: &Desk, view: &View, text: &str) -> Outcome<String> {
    let known = names(text)
        .into_iter()
        .rfind(|(id, _)| view.get(id).is_some());
    let (id, period) = known.unwrap_or((unquoted(text), ""));
    let period = if period.is_empty() {
        DEFAULT_PERIOD
    } else {
        period
    };
    desk.files
        .history(view, id, None, period.parse().map_err(Refusal)?)
        .await
}

async fn monitor(desk: &Desk, view: &View, text: &str) -> Outcome<String> {
    let summaries = desk.summaries(view)?;
    let known = names(text)
        .into_iter()
        .rfind(|(name, _)| summaries.iter().any(|monitor| monitor.name == *name));
    let (name, rest) =
        known.ok_or_else(|| Refusal::new("name a monitor that exists; try `monitors`"))?;
    let (key, value) = first_word(rest);
    let change = match (&*key.to_lowercase(), value) {
        ("reset", "") => None,
        ("on" | "off", "") => Some(monitors::change([("enabled", key)])?),
        (_, "") => {
            return Err(Refusal(format!(
                "say on, off, reset, or one of {} with a value",
                monitors::KEYS
            )));
        }
        (key, value) => Some(monitors::change([(key, unquoted(value))])?),
    };
    desk.change_monitor(view, name, change).await
}

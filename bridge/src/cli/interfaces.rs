//! `hibridge interfaces`: searches the catalogue.

use std::path::PathBuf;

use anyhow::{Context, anyhow, bail};
use hibridge_interfaces::{Catalogue, Enumeration, Interface, Member, Unit, Value};
use serde::Serialize;

use crate::config::{self, ConfigPath};

/// More matches than this are listed one to a line.
const SHOWN_IN_FULL: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// An id, or words to find in ids and in the names of fields, parameters and commands
    words: Vec<String>,
    /// Also read this file of your own interfaces
    #[arg(short, long, value_name = "FILE")]
    file: Vec<PathBuf>,
    /// Print every fact as JSON
    #[arg(long)]
    json: bool,
    /// Convert a quantity instead, as in: --convert "86 °F" °C
    #[arg(long, num_args = 2, value_names = ["QUANTITY", "UNIT"], allow_hyphen_values = true, exclusive = true)]
    convert: Vec<String>,
}

#[derive(Default, Serialize)]
struct Matches<'a> {
    interfaces: Vec<&'a Interface>,
    aggregates: Vec<&'a Interface>,
    enumerations: Vec<&'a Enumeration>,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let text = match &args.convert[..] {
        [quantity, unit] => convert(quantity, unit)?,
        _ => search(args)?,
    };
    super::print(&format!("{text}\n"))
}

fn convert(quantity: &str, target: &str) -> anyhow::Result<String> {
    let known = |symbol: &str| {
        Unit::parse(symbol).map_err(|error| match error.suggestion() {
            Some(symbol) => anyhow!("{error}; did you mean {symbol}?"),
            None => error.into(),
        })
    };
    let Some((number, Some(from))) = Unit::split_quantity(quantity) else {
        bail!("{quantity:?} is not a number and a unit, such as \"86 °F\"");
    };
    let (from, to) = (known(from.symbol())?, known(target)?);
    let result = from
        .convert(number, &to)
        .with_context(|| format!("cannot convert {quantity} to {to}"))?;
    Ok(format!("{} {to}", Value::Quantity(result)))
}

fn search(args: &Args) -> anyhow::Result<String> {
    let files: Vec<_> = args.file.iter().cloned().map(ConfigPath).collect();
    let catalogue = config::catalogue(&files)?;
    let matches = find(&catalogue, &args.words);
    let interfaces = [&matches.interfaces[..], &matches.aggregates[..]].concat();
    let count = interfaces.len() + matches.enumerations.len();
    if args.json {
        return Ok(serde_json::to_string_pretty(&matches)?);
    }
    if count == 0 {
        let query = args.words.join(" ");
        let hint = catalogue
            .suggest(&query)
            .map(|name| format!("; did you mean {name}?"));
        bail!(
            "nothing in the catalogue matches {query:?}{}",
            hint.unwrap_or_default()
        );
    }
    let full = count <= SHOWN_IN_FULL;
    let interfaces = interfaces
        .into_iter()
        .map(if full { details } else { overview });
    let enumerations = matches
        .enumerations
        .iter()
        .map(|e| format!("{:30} one of {}", e.name, e.values.join(", ")));
    Ok(interfaces
        .chain(enumerations)
        .collect::<Vec<_>>()
        .join(if full { "\n\n" } else { "\n" }))
}

fn find<'a>(catalogue: &'a Catalogue, words: &[String]) -> Matches<'a> {
    if let [id] = words
        && let Some(interface) = catalogue.get(id)
    {
        return Matches {
            interfaces: vec![interface],
            ..Matches::default()
        };
    }
    let has_words = |text: String| {
        words
            .iter()
            .all(|word| text.to_lowercase().contains(&word.to_lowercase()))
    };
    let wanted = |interface: &&Interface| {
        let summary = interface.summary.as_deref().unwrap_or_default();
        has_words(format!(
            "{} {summary} {}",
            interface.id,
            part_names(interface).join(" ")
        ))
    };
    let mut interfaces: Vec<_> = catalogue.interfaces().filter(wanted).collect();
    interfaces.sort_by_key(|interface| &interface.name);
    Matches {
        interfaces,
        aggregates: catalogue.aggregates().filter(wanted).collect(),
        enumerations: catalogue
            .enumerations()
            .filter(|e| has_words(format!("{} {}", e.id, e.values.join(" "))))
            .collect(),
    }
}

fn part_names(interface: &Interface) -> Vec<&str> {
    let members = interface
        .fields
        .iter()
        .chain(&interface.parameters)
        .map(|member| &*member.name);
    let mut names = Vec::new();
    for name in members.chain(interface.commands.iter().map(|command| &*command.name)) {
        if !names.contains(&name) {
            names.push(name);
        }
    }
    names
}

fn overview(interface: &Interface) -> String {
    let mut names = part_names(interface);
    if names.len() > SHOWN_IN_FULL {
        names.splice(SHOWN_IN_FULL.., ["…"]);
    }
    format!("{:30} {}", interface.name, names.join("; "))
        .trim_end()
        .to_owned()
}

fn details(interface: &Interface) -> String {
    let mut lines = vec![format!("{}  ({})", interface.name, interface.id)];
    lines.extend(
        interface
            .summary
            .iter()
            .map(|summary| format!("  {summary}")),
    );
    lines.extend(interface.fields.iter().map(|field| member("field", field)));
    lines.extend(
        interface
            .parameters
            .iter()
            .map(|parameter| member("parameter", parameter)),
    );
    for command in &interface.commands {
        let kind = if command.query { "query" } else { "command" };
        lines.push(format!(
            "  {kind:11}{:28} {}",
            command.name,
            usage(command.mandatory)
        ));
        lines.extend(
            command
                .parameters
                .iter()
                .map(|parameter| member("  with", parameter)),
        );
    }
    lines.join("\n")
}

fn member(kind: &str, member: &Member) -> String {
    let mut facts = vec![
        usage(member.mandatory).to_owned(),
        member.member_type.to_string(),
    ];
    facts.extend(member.categories.names().map(String::from));
    facts.extend(member.unit.iter().map(|unit| format!("in {unit}")));
    facts.extend(
        (!member.dimensions.is_empty())
            .then(|| format!("any unit of {}", member.dimensions.join(" or "))),
    );
    facts.extend(member.min.map(|min| format!("min {min}")));
    facts.extend(member.max.map(|max| format!("max {max}")));
    facts.extend(member.accumulated.then(|| "a running total".into()));
    facts.extend(
        (!member.options.is_empty()).then(|| format!("one of {}", member.options.join(" | "))),
    );
    format!("  {kind:11}{:28} {}", member.name, facts.join(", "))
}

fn usage(mandatory: bool) -> &'static str {
    if mandatory { "mandatory" } else { "optional" }
}

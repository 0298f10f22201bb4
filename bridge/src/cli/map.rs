//! `hibridge map`

use std::ffi::OsString;
use std::fmt::Write as _;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use hibridge_interfaces::Catalogue;
use hibridge_mappings::{Channel, Engine, MAX_PAYLOAD_BYTES, Message, Profile};
use jiff::Timestamp;

use super::print;
use crate::config::Config;
use crate::sources::mapped::trial::Trial;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("source").required(true).multiple(true))]
pub struct Args {
    /// The config whose mappings and profiles to try
    #[arg(
        short,
        long,
        env = "HIBRIDGE_CONFIG",
        value_name = "FILE",
        group = "source"
    )]
    config: Option<PathBuf>,
    /// A mapping file or folder to try instead
    #[arg(short, long, value_name = "FILE", group = "source")]
    mapping: Vec<PathBuf>,
    /// A shipped profile to try instead
    #[arg(long, value_name = "NAME", value_parser = Profile::named, group = "source")]
    profile: Vec<Profile>,
    /// The MQTT topic
    #[arg(value_name = "TOPIC", required_unless_present = "topic")]
    bare_topic: Option<String>,
    /// The payload; by default standard input
    #[arg(value_name = "PAYLOAD", allow_negative_numbers = true)]
    bare_payload: Option<OsString>,
    /// The topic, as mosquitto_pub takes it
    #[arg(short, long, conflicts_with = "bare_topic")]
    topic: Option<String>,
    /// The payload, as an option
    #[arg(
        short,
        long,
        conflicts_with = "bare_payload",
        allow_hyphen_values = true
    )]
    payload: Option<OsString>,
    /// The payload is written in hexadecimal
    #[arg(long)]
    hex: bool,
    /// The topic is a webhook's path, after /ingest/
    #[arg(long)]
    webhook: bool,
    /// The topic is an endpoint's name, and the payload its reply to this path
    #[arg(long, value_name = "PATH", conflicts_with = "webhook")]
    poll: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = args.config.as_deref().map(Config::load).transpose()?;
    let mut files = super::check::files_of(config.as_ref())?;
    if !args.mapping.is_empty() || !args.profile.is_empty() {
        (files.paths, files.profiles) = (args.mapping, args.profile);
    }
    let mut engine = Engine::new(files.load()?);

    let mut payload = Vec::new();
    match args
        .payload
        .or(args.bare_payload)
        .filter(|payload| payload != "-")
    {
        Some(given) => payload = given.into_encoded_bytes(),
        None => {
            _ = std::io::stdin()
                .take(MAX_PAYLOAD_BYTES as u64 + 1)
                .read_to_end(&mut payload)
                .context("standard input")?
        }
    }
    if args.hex {
        payload = hibridge_mappings::unhex(&String::from_utf8_lossy(&payload))
            .map_err(|error| anyhow::anyhow!("the payload is {error}"))?;
    }
    let channel = match &args.poll {
        Some(path) => Channel::Poll { path },
        None if args.webhook => Channel::Webhook,
        None => Channel::Mqtt,
    };
    let topic = args.topic.or(args.bare_topic).unwrap_or_default();
    let topic = topic
        .strip_prefix("/ingest/")
        .filter(|_| args.webhook)
        .unwrap_or(&topic);
    let message = Message {
        channel,
        topic,
        payload: &payload,
        retained: false,
        arrival: Timestamp::now(),
    };
    let trial = Trial::run(&mut engine, &message, &files.catalogue);
    print(&if args.json {
        serde_json::to_string_pretty(&trial)? + "\n"
    } else {
        for_people(&trial, &files.catalogue)?
    })?;
    ensure!(trial.yields_something(), "the message yields nothing");
    Ok(())
}

fn for_people(trial: &Trial, catalogue: &Catalogue) -> Result<String, std::fmt::Error> {
    let mut text = String::new();
    for device in &trial.devices {
        let mapping = device
            .mapping
            .as_ref()
            .map(|name| format!(", by the mapping {name}"))
            .unwrap_or_default();
        writeln!(text, "device {:?}{mapping}", device.id)?;
        let mut rows = Vec::new();
        for field in &device.fields {
            let unit = field
                .unit
                .as_ref()
                .map(|unit| format!(" {unit}"))
                .unwrap_or_default();
            let time = field
                .time
                .map(|time| format!(" at {time}"))
                .unwrap_or_default();
            rows.push((
                field.name.as_str(),
                format!("{}{unit} ({}){time}", field.value, field.field_type),
            ));
        }
        let interfaces: Vec<&str> = device
            .interfaces
            .iter()
            .map(|id| catalogue.get(id).map_or(id.as_str(), |known| &known.name))
            .collect();
        rows.extend(device.online.map(|online| ("online", online.to_string())));
        rows.extend([
            ("interfaces", interfaces.join(", ")),
            ("parameters", device.parameters.join(", ")),
        ]);
        let width = rows
            .iter()
            .map(|(name, _)| name.chars().count())
            .max()
            .unwrap_or(0);
        for (name, value) in rows.iter().filter(|(_, value)| !value.is_empty()) {
            writeln!(text, "  {name:width$}  {value}")?;
        }
    }
    if trial.remembered {
        writeln!(
            text,
            "the message holds metadata, which is kept for later messages"
        )?;
    }
    trial
        .rejected
        .iter()
        .try_for_each(|reason| writeln!(text, "rejected: {reason}"))?;
    trial
        .notes
        .iter()
        .try_for_each(|note| writeln!(text, "note: {note}"))?;
    // Device text must not reach a terminal as escape sequences.
    Ok(text.replace(|c: char| c.is_control() && c != '\n', "\u{fffd}"))
}

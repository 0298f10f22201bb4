//! `hibridge learn`

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, anyhow, ensure};
use hibridge_mappings::{Draft, Engine, Match, Message, Output, topic};
use jiff::Timestamp;

use super::check::files_of;
use super::{counted, print};
use crate::config::{Config, Interval};
use crate::links::mqtt;

#[derive(clap::Args)]
pub struct Args {
    /// The config whose broker to listen to. What its mappings and profiles read is left out
    #[arg(
        short,
        long,
        env = "HIBRIDGE_CONFIG",
        value_name = "FILE",
        required_unless_present = "broker"
    )]
    config: Option<PathBuf>,
    /// A broker's URL, or its name in the config; by default the config's first
    #[arg(short, long, visible_alias = "url", value_name = "URL")]
    broker: Option<String>,
    /// The topics to listen to. Write {id} for the level that names the device: 'lab/{id}/#'
    #[arg(short, long, default_value = "#", value_name = "FILTER")]
    topic: String,
    /// How long to listen; Ctrl-C ends it sooner
    #[arg(short, long, default_value = "30s", value_parser = duration)]
    duration: Duration,
    /// Stop after this many messages
    #[arg(short = 'n', long, value_name = "N")]
    count: Option<usize>,
}

fn duration(text: &str) -> Result<Duration, String> {
    text.parse().map(Duration::from_secs).or_else(|_| {
        text.parse::<Interval>()
            .map(|interval| interval.0)
            .map_err(|error| error.to_string())
    })
}

pub fn run(args: Args) -> anyhow::Result<()> {
    let config = args.config.as_deref().map(Config::load).transpose()?;
    let mut configured = config.iter().flat_map(|config| config.mqtt.iter());
    let broker = match &args.broker {
        Some(url) if url.contains("://") => mqtt::Settings::from_url(url).map_err(anyhow::Error::msg)?,
        Some(name) => configured.find(|broker| broker.name() == *name).cloned().with_context(|| {
            format!("no configured broker is called {name:?}; a URL looks like mqtt://localhost:1883")
        })?,
        None => configured.next().cloned().context("the config has no broker; name one with --broker")?,
    };
    let filter = args.topic.replace("{id}", "+");
    ensure!(
        topic::is_filter(&filter) && !filter.contains('{'),
        "{:?} is not a topic filter such as lab/# or lab/{{id}}/#",
        args.topic
    );
    let files = files_of(config.as_ref())?;
    let mut engine = Engine::new(files.load()?);
    let mut draft = Draft::new(
        files.catalogue,
        args.topic.split('/').position(|level| level == "{id}"),
    );
    let export = config
        .as_ref()
        .and_then(|config| config.export.tree_on(&config.mqtt).ok()?);
    let own_output = export.map(|export| format!("{}/#", export.prefix.0));

    let (mut heard, mut mapped) = (0, 0);
    super::block_on(async {
        let interrupted = super::interrupted()?;
        let mut messages = mqtt::listen(&broker, vec![filter.clone()])
            .await
            .map_err(|error| anyhow!("{}: {error}", broker.name()))?;
        eprintln!(
            "listening to {filter} on {} for {:?}",
            broker.name(),
            args.duration
        );
        let listen = async {
            while args.count.is_none_or(|count| heard < count)
                && let Some(received) = messages.recv().await
            {
                heard += 1;
                let message = Message::mqtt(&received.topic, &received.payload, Timestamp::now());
                let is_own = own_output
                    .as_ref()
                    .is_some_and(|filter| topic::filter_matches(filter, message.topic));
                if is_own || engine.read(&message, &mut Output::default()) == Match::Full {
                    mapped += 1;
                } else {
                    draft.observe(&message);
                }
            }
        };
        tokio::select! {
            _ = tokio::time::timeout(args.duration, listen) => {}
            () = interrupted => {}
        }
        Ok(())
    })?;
    eprintln!(
        "heard {}, of which the config already covers {mapped}",
        counted(heard, "message")
    );
    print(&draft.yaml().context(
        "no new message held a value; listen longer with --duration, or to other topics",
    )?)
}

//! `hibridge xmpp read` and `watch`.

use std::time::Duration;

use anyhow::{Context, bail, ensure};
use hibridge_interfaces::stanza::NodeRef;
use hibridge_interfaces::stanza::events::{Subscribe, Trigger};
use hibridge_interfaces::stanza::sensor::{Data, Entry, Reply, Request};
use hibridge_interfaces::{Categories, Value};
use jiff::Timestamp;
use tokio::time::{MissedTickBehavior, interval, sleep};
use xmpp_parsers::presence::Presence;

use super::Target;
use super::output::{Output, Table};
use crate::config::Interval;
use crate::links::xmpp::Link;
use crate::links::xmpp::iot::{PRESENT, Peer, portions, subscription_id};

const HEADING: [&str; 4] = ["TIME", "NODE", "FIELD", "VALUE"];
/// Subscribing again finds out whether the device is still there, and mends a restart.
const RENEW_EVERY: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct Selection {
    #[command(flatten)]
    pub target: Target,
    /// Only this field; may be repeated
    #[arg(short, long = "field", value_name = "NAME")]
    fields: Vec<String>,
    /// Only this category: momentary, peak, status, computed, identity or historical; may be repeated
    #[arg(long = "category", value_name = "NAME", value_parser = category)]
    categories: Vec<Categories>,
}

#[derive(clap::Args)]
pub struct ReadArgs {
    #[command(flatten)]
    pub selection: Selection,
    /// Read history from this time: RFC 3339, or a length such as 24h for so long ago
    #[arg(long, value_name = "TIME", value_parser = time)]
    from: Option<Timestamp>,
    /// Read history up to this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    to: Option<Timestamp>,
}

#[derive(clap::Args)]
pub struct WatchArgs {
    #[command(flatten)]
    pub selection: Selection,
    /// How often to read a device that offers no subscription
    #[arg(long, value_name = "INTERVAL", default_value = "5s")]
    poll: Interval,
}

fn category(word: &str) -> Result<Categories, String> {
    Categories::from_word(word).ok_or_else(|| {
        format!(
            "the categories are {}",
            Categories::all().names().collect::<Vec<_>>().join(", ")
        )
    })
}

fn time(text: &str) -> Result<Timestamp, String> {
    let ago = || {
        Timestamp::now()
            .checked_sub(text.parse::<Interval>().ok()?.0)
            .ok()
    };
    text.parse()
        .ok()
        .or_else(ago)
        .ok_or_else(|| "write 2026-01-31T12:00:00Z, or a length such as 24h".to_owned())
}

impl Selection {
    fn categories(&self, usual: Categories) -> Categories {
        if self.categories.is_empty() {
            usual
        } else {
            self.categories.iter().copied().collect()
        }
    }

    /// The nodes of each request: those named, or else all of a concentrator's.
    async fn groups(&self, peer: &Peer) -> anyhow::Result<Vec<Vec<NodeRef>>> {
        let mut nodes = self.target.named_nodes(peer).await;
        if nodes.is_empty() {
            nodes.extend(
                peer.nodes()
                    .await?
                    .into_iter()
                    .filter(|info| info.readable)
                    .map(|info| info.node),
            );
        }
        Ok(if nodes.is_empty() {
            vec![nodes]
        } else {
            portions(&nodes).map(<[_]>::to_vec).collect()
        })
    }

    fn request(&self, nodes: &[NodeRef], usual: Categories) -> Request {
        let mut request = Request::new("", self.categories(usual));
        (request.nodes, request.fields) = (nodes.to_vec(), self.fields.clone());
        request
    }

    /// Some devices send more than was asked for.
    fn entries<'a>(
        &'a self,
        data: &'a Data,
    ) -> impl Iterator<Item = (Option<&'a NodeRef>, &'a Entry)> {
        data.skipped
            .iter()
            .for_each(|error| eprintln!("warning: {error}"));
        let entries = data
            .nodes
            .iter()
            .flat_map(|data| data.entries.iter().map(|entry| (data.node.as_ref(), entry)));
        entries.filter(|(_, entry)| match entry {
            Entry::Field { field, .. } => {
                self.fields.is_empty() || self.fields.iter().any(|name| **name == *field.spec.name)
            }
            Entry::Error { .. } => true,
        })
    }
}

pub async fn read(peer: &Peer, args: &ReadArgs, output: Output) -> anyhow::Result<()> {
    let ReadArgs {
        selection,
        from,
        to,
    } = args;
    let usual = if from.is_some() || to.is_some() {
        Categories::HISTORICAL
    } else {
        PRESENT
    };
    let mut table = output.table(&HEADING);
    let (mut values, mut errors) = (0, 0);
    let reading = async {
        for nodes in selection.groups(peer).await? {
            let mut request = selection.request(&nodes, usual);
            (request.from, request.to) = (*from, *to);
            let mut readout = peer.read(request).await?;
            while let Some(data) = readout.next().await? {
                for (node, entry) in selection.entries(&data) {
                    *if matches!(entry, Entry::Field { .. }) {
                        &mut values
                    } else {
                        &mut errors
                    } += 1;
                    table.add_entry(node, entry)?;
                }
            }
        }
        anyhow::Ok(())
    };
    let outcome = reading.await;
    table.flush()?;
    outcome?;
    ensure!(values > 0 || errors == 0, "the device gave only errors");
    if values == 0 {
        eprintln!("There are no such readings.");
    }
    Ok(())
}

/// Prints an entry only when it differs from the last of its node and name.
struct Changes<'a> {
    selection: &'a Selection,
    table: Table,
    last: foldhash::HashMap<(Option<NodeRef>, String), Value>,
}

impl Changes<'_> {
    fn print(&mut self, data: &Data) -> anyhow::Result<()> {
        for (node, entry) in self.selection.entries(data) {
            let (name, value) = match entry {
                Entry::Field { field, .. } => (field.spec.name.to_string(), field.value.clone()),
                Entry::Error { text, .. } => (String::new(), Value::String(text.as_str().into())),
            };
            if self.last.insert((node.cloned(), name), value.clone()) != Some(value) {
                self.table.add_entry(node, entry)?;
            }
        }
        Ok(self.table.flush()?)
    }
}

pub async fn watch(
    link: &Link,
    peer: &Peer,
    args: &WatchArgs,
    output: Output,
) -> anyhow::Result<()> {
    let interrupted = crate::cli::interrupted()?;
    let groups = args.selection.groups(peer).await?;
    let changes = Changes {
        selection: &args.selection,
        table: output.table(&HEADING),
        last: Default::default(),
    };
    // The server then tells the device when we go, however we go, and it ends our subscriptions.
    link.send(
        Presence::available()
            .with_priority(-1)
            .with_to(peer.jid.clone()),
    )
    .await?;
    let watching = async {
        match peer.events {
            Some(_) => subscribe(peer, &groups, changes).await,
            None => poll(peer, &groups, args.poll.0, changes).await,
        }
    };
    tokio::select! {
        () = interrupted => Ok(()),
        outcome = watching => outcome.with_context(|| format!("cannot watch {}", peer.jid)),
    }
}

async fn poll(
    peer: &Peer,
    groups: &[Vec<NodeRef>],
    period: Duration,
    mut changes: Changes<'_>,
) -> anyhow::Result<()> {
    let mut tick = interval(period);
    tick.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tick.tick().await;
        for nodes in groups {
            let mut readout = peer.read(changes.selection.request(nodes, PRESENT)).await?;
            while let Some(data) = readout.next().await? {
                changes.print(&data)?;
            }
        }
    }
}

async fn subscribe(
    peer: &Peer,
    groups: &[Vec<NodeRef>],
    mut changes: Changes<'_>,
) -> anyhow::Result<()> {
    let selection = changes.selection;
    let mut inbox = peer.events();
    let renew = async {
        loop {
            for (number, nodes) in groups.iter().enumerate() {
                let mut subscription =
                    Subscribe::new(subscription_id(number), selection.categories(PRESENT));
                subscription.nodes.clone_from(nodes);
                subscription.fields = selection.fields.iter().map(Trigger::new).collect();
                subscription.immediately = true;
                if let Err(error) = peer.subscribe(&subscription).await {
                    return error;
                }
            }
            sleep(RENEW_EVERY).await;
        }
    };
    let print = async {
        while let Some(received) = inbox.recv().await {
            for reply in received.stanza.payloads.iter().flat_map(Reply::parse) {
                changes.print(&reply.data)?;
            }
        }
        bail!("the connection was closed")
    };
    tokio::select! {
        error = renew => Err(error.into()),
        outcome = print => outcome,
    }
}

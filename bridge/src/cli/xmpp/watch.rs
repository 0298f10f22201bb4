//! `hibridge xmpp watch`.

use std::time::Duration;

use anyhow::{Context, bail};
use hibridge_interfaces::Value;
use hibridge_interfaces::stanza::NodeRef;
use hibridge_interfaces::stanza::events::{Subscribe, Trigger};
use hibridge_interfaces::stanza::sensor::{Data, Entry, Reply};
use tokio::time::{MissedTickBehavior, interval, sleep};
use xmpp_parsers::presence::Presence;

use super::output::{Output, Table};
use super::read::{HEADING, Selection};
use crate::config::Interval;
use crate::links::xmpp::Link;
use crate::links::xmpp::iot::{PRESENT, Peer, subscription_id};

/// Subscribing again finds out whether the device is still there, and mends a restart.
const RENEW_EVERY: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    pub selection: Selection,
    /// How often to read a device that offers no subscription
    #[arg(long, value_name = "INTERVAL", default_value = "5s")]
    poll: Interval,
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

pub async fn watch(link: &Link, peer: &Peer, args: &Args, output: Output) -> anyhow::Result<()> {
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

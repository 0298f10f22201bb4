//! `hibridge xmpp`: a client for any XMPP IoT device.

mod browse;
mod login;
mod output;
mod read;
mod set;
mod watch;

use anyhow::{Context, anyhow};
use clap::Subcommand;
use hibridge_interfaces::stanza::NodeRef;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::presence::Presence;

use self::output::Output;
use crate::links::xmpp::Link;
use crate::links::xmpp::iot::{Locator, Peer};

#[derive(clap::Args)]
pub struct Args {
    #[command(subcommand)]
    command: Command,
    /// Print one JSON object a line, instead of a table
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    login: login::Args,
}

#[derive(Subcommand)]
enum Command {
    /// List a concentrator's nodes, or show what a device or a node offers
    Browse(Target),
    /// Read fields, or their history
    Read(read::Args),
    /// Set control parameters
    Set(set::Args),
    /// Print readings as they change, until Ctrl-C
    Watch(watch::Args),
}

#[derive(clap::Args)]
struct Target {
    /// The device or concentrator. Without a resource, its presence must tell which one
    #[arg(value_name = "DEVICE")]
    device: Jid,
    /// A node of a concentrator; may be repeated
    #[arg(short, long = "node", value_name = "ID")]
    nodes: Vec<String>,
    /// The nodes' data source, where their ids alone are not enough
    #[arg(long, value_name = "ID", requires = "nodes")]
    source: Option<String>,
    /// The nodes' partition
    #[arg(long, value_name = "ID", requires = "nodes")]
    partition: Option<String>,
}

impl Target {
    async fn named_nodes(&self, peer: &Peer) -> Vec<NodeRef> {
        let source = match &self.source {
            Some(source) => source.clone(),
            None if self.nodes.is_empty() || peer.is_hibridge => String::new(),
            // Other concentrators need a source. If they will not list any, they may do without.
            None => peer
                .sources()
                .await
                .unwrap_or_default()
                .into_iter()
                .next()
                .unwrap_or_default(),
        };
        let partition = self.partition.clone().unwrap_or_default();
        let node = |id: &String| NodeRef {
            id: id.clone(),
            source: source.clone(),
            partition: partition.clone(),
        };
        self.nodes.iter().map(node).collect()
    }
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    super::block_on(async {
        let link = Link::connect(args.login.account()?)
            .await
            .context("cannot log in")?;
        let outcome = visit(args, &link).await;
        link.close().await;
        // A reader such as `head` has seen enough.
        outcome.or_else(|error| match error.downcast_ref::<std::io::Error>() {
            Some(io) if io.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
            _ => Err(error),
        })
    })
}

async fn visit(args: &Args, link: &Link) -> anyhow::Result<()> {
    let target = match &args.command {
        Command::Browse(target) => target,
        Command::Read(args) => &args.selection.target,
        Command::Set(args) => &args.target,
        Command::Watch(args) => &args.selection.target,
    };
    let peer = find(link, &target.device).await?;
    let output = Output { json: args.json };
    match &args.command {
        Command::Browse(target) => browse::browse(&peer, target, output).await,
        Command::Read(args) => read::read(&peer, args, output).await,
        Command::Set(args) => set::set(&peer, args, output).await,
        Command::Watch(args) => watch::watch(link, &peer, args, output).await,
    }
}

/// Leaves the roster alone, unless only presence can tell the resource.
pub(super) async fn find(link: &Link, device: &Jid) -> anyhow::Result<Peer> {
    if device.is_full() || device.node().is_none() {
        return Peer::discover(link, device)
            .await
            .map_err(|error| match error.is_unreachable() {
                true => anyhow!("{device} is offline: {error}"),
                false => anyhow!("{device}: {error}"),
            });
    }
    let mut locator = Locator::new(link, device);
    // With a negative priority, the account's messages do not come here.
    link.send(Presence::available().with_priority(-1)).await?;
    locator.ask().await;
    locator
        .discover()
        .await
        .map_err(|error| anyhow!(locator.explain(&error)))
}

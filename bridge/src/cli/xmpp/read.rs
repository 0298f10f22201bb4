//! `hibridge xmpp read`, and the choice of readings that `watch` shares.

use anyhow::ensure;
use hibridge_interfaces::Categories;
use hibridge_interfaces::stanza::NodeRef;
use hibridge_interfaces::stanza::sensor::{Data, Entry, Request};
use jiff::Timestamp;

use super::Target;
use super::output::Output;
use crate::config::Interval;
use crate::links::xmpp::iot::{PRESENT, Peer, portions};

pub const HEADING: [&str; 4] = ["TIME", "NODE", "FIELD", "VALUE"];

#[derive(clap::Args)]
pub struct Selection {
    #[command(flatten)]
    pub target: Target,
    /// Only this field; may be repeated
    #[arg(short, long = "field", value_name = "NAME")]
    pub fields: Vec<String>,
    /// Only this category: momentary, peak, status, computed, identity or historical; may be repeated
    #[arg(long = "category", value_name = "NAME", value_parser = category)]
    categories: Vec<Categories>,
}

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    #[command(flatten)]
    pub selection: Selection,
    /// Read history from this time: RFC 3339, or a length such as 24h for so long ago
    #[arg(long, value_name = "TIME", value_parser = time)]
    from: Option<Timestamp>,
    /// Read history up to this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    to: Option<Timestamp>,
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
    pub fn categories(&self, usual: Categories) -> Categories {
        if self.categories.is_empty() {
            usual
        } else {
            self.categories.iter().copied().collect()
        }
    }

    /// The nodes of each request: those named, or else all of a concentrator's.
    pub async fn groups(&self, peer: &Peer) -> anyhow::Result<Vec<Vec<NodeRef>>> {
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

    pub fn request(&self, nodes: &[NodeRef], usual: Categories) -> Request {
        let mut request = Request::new("", self.categories(usual));
        (request.nodes, request.fields) = (nodes.to_vec(), self.fields.clone());
        request
    }

    /// Some devices send more than was asked for.
    pub fn entries<'a>(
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

pub async fn read(peer: &Peer, args: &Args, output: Output) -> anyhow::Result<()> {
    let Args {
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
                    match entry {
                        Entry::Field { .. } => values += 1,
                        Entry::Error { .. } => errors += 1,
                    }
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

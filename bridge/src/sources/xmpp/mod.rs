//! Other people's XMPP devices: those that `remotes` names, and those that report unasked.

mod control;
mod mirror;
mod nodes;
mod pubsub;
mod remote;
mod reports;
mod samples;
mod settings;

use std::collections::HashMap;
use std::sync::Arc;

use self::remote::Remote;
use self::reports::Reports;
pub use self::reports::pass_on_reports;
pub use self::settings::Remotes;
use crate::access::{Access, Rights};
use crate::cluster::Cluster;
use crate::health::Health;
use crate::hub::{Batch, Change, Hub};
use crate::links::xmpp::Link;
use crate::tasks::Tasks;

/// The driver of remotes' devices. Each binding is named by its remote's id.
pub const DRIVER: &str = "xmpp";

/// Call it before the link connects, so that no stanza is missed. A shard with no link of its own
/// still takes the reports that another passes on.
pub fn start(
    settings: &Remotes,
    link: Option<&Link>,
    hub: &Hub,
    access: &Access,
    cluster: Option<&Cluster>,
    health: &Health,
    tasks: &Tasks,
) {
    let mut remotes = HashMap::new();
    for (index, settings) in settings.iter().enumerate() {
        let is_kept = cluster.is_none_or(|cluster| cluster.settings().shards.keeps(&settings.id));
        let Some(link) = link.filter(|_| is_kept) else {
            continue;
        };
        if link.is_own(&settings.jid) && settings.pubsub.is_none() {
            tracing::warn!(
                "the remote {} is this bridge itself, and is left out",
                settings.jid
            );
            continue;
        }
        // Its id is a device's name, which metrics must not hold.
        let health = health.optional_link(&format!("remote-{}", index + 1));
        let remote = Remote::new(settings.clone(), link.clone(), hub.clone(), health);
        remotes.insert(settings.id.clone(), Arc::new(remote));
    }
    let orphans = restore(&remotes, hub);
    let reports = Reports::new(settings, remotes.clone(), hub, access);
    match (cluster, link) {
        (Some(cluster), _) => reports.serve(cluster, tasks),
        (None, Some(link)) => reports.receive(link, tasks),
        (None, None) => {}
    }
    for remote in remotes.values() {
        tasks.spawn_until_stopped(remote.clone().run());
    }
    hub.set_driver(DRIVER, Arc::new(control::Driver(remotes)));
    let hub = hub.clone();
    tasks.spawn_until_stopped(async move { hub.submit(orphans).await });
}

/// Hands stored devices back to their remotes. Those that no remote is left for go offline.
fn restore(remotes: &HashMap<Arc<str>, Arc<Remote>>, hub: &Hub) -> Batch {
    let mut orphans = Batch::default();
    for device in hub.view(Rights::of_bridge("remotes")).all() {
        for origin in device
            .origins()
            .iter()
            .filter(|origin| &*origin.binding.driver == DRIVER)
        {
            match remotes.get(&origin.binding.name) {
                Some(remote) => remote.nodes.lock().restore(&device, origin),
                None if device.online && device.origins().len() == 1 => {
                    orphans.changes.push(Change::Availability {
                        device: device.id.clone(),
                        online: false,
                    });
                }
                None => {}
            }
        }
    }
    orphans
}

fn dropped(reason: &'static str) {
    crate::telemetry::dropped("remote", reason);
}

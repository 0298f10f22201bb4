//! The XMPP link, and what a cluster adds to it.

use super::Daemon;
use crate::links::xmpp::{Link, Settings};
use crate::sources;
use crate::tasks::Tasks;

impl Daemon {
    pub(super) fn xmpp_link(
        &self,
        settings: &Settings,
        work: &Tasks,
    ) -> (Link, impl Future<Output = ()> + use<>) {
        let account = match self.cluster.as_ref().map(|cluster| cluster.settings()) {
            None => settings.account.clone(),
            Some(own) if own.shards.is_split() => {
                settings.for_replica(&format!("{}.{}", own.shards.own(), own.replica))
            }
            Some(own) => settings.for_replica(own.replica.as_str()),
        };
        let (link, connection) = Link::new(account);
        if let Some(cluster) = &self.cluster {
            sources::xmpp::pass_on_reports(
                &self.config.remotes,
                &link,
                &self.access,
                cluster,
                work,
            );
            // What is sent to the bare JID, such as a chat command, must reach one replica only.
            let (link, mut acting) = (link.clone(), cluster.acting());
            let is_first = cluster.settings().shards.is_first();
            link.preferred().send_replace(false);
            work.spawn_until_stopped(async move {
                acting.mark_changed();
                while acting.changed().await.is_ok() {
                    link.preferred().send_replace(is_first && *acting.borrow());
                }
            });
        }
        (link, connection)
    }
}

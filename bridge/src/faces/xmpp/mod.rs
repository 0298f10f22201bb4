//! The XMPP face: every device as a node behind one JID.

mod allowance;
mod disco;
mod iot;
mod lane;
mod presence;
mod request;
mod router;

use std::sync::Arc;

pub use self::request::{Answer, Handler, Request, refuse};
use crate::access::Access;
use crate::hub::Hub;
use crate::links::xmpp::Link;
use crate::tasks::Tasks;

/// Everything that answers IQs, besides service discovery and its kin.
fn handlers(link: &Link, hub: &Hub, access: &Access, tasks: &Tasks) -> Vec<Arc<dyn Handler>> {
    vec![Arc::new(iot::Iot::start(hub, access, link, tasks))]
}

/// Call it before the link connects, so that no stanza is missed.
pub fn start(link: &Link, hub: &Hub, access: &Access, tasks: &Tasks) -> anyhow::Result<()> {
    let directory = disco::Directory::new(handlers(link, hub, access, tasks), link.is_component());
    let presence = presence::Subscriptions::load(link, hub, access, directory.caps())?;
    tasks.spawn(presence.run(tasks.stopping()));
    router::start(directory, link, hub, access, tasks);
    Ok(())
}

fn dropped(reason: &'static str) {
    crate::telemetry::dropped("xmpp", reason);
}

//! The XMPP face: every device as a node behind one JID.

mod allowance;
mod disco;
mod ids;
mod iot;
mod lane;
mod presence;
mod request;
mod router;

use std::sync::Arc;

pub use self::ids::device_id;
pub use self::iot::readable_value;
pub use self::request::{Answer, Handler, Items, Request, refuse};
use crate::access::Access;
use crate::cluster::Cluster;
use crate::hub::Hub;
use crate::links::xmpp::Link;
use crate::tasks::Tasks;

/// Call it before the link connects, so that no stanza is missed. `handlers` answer further IQs.
pub fn start(
    mut handlers: Vec<Arc<dyn Handler>>,
    link: &Link,
    hub: &Hub,
    access: &Access,
    cluster: Option<&Cluster>,
    tasks: &Tasks,
) -> anyhow::Result<()> {
    let iot = iot::Service::start(hub, access, link, cluster, tasks);
    handlers.push(Arc::new(iot));
    let directory = disco::Directory::new(handlers, link.is_component());
    let presence = presence::Subscriptions::load(link, hub, access, directory.caps())?;
    tasks.spawn(presence.run(tasks.stopping()));
    router::start(directory, link, hub, access, tasks);
    Ok(())
}

fn dropped(reason: &'static str) {
    crate::telemetry::dropped("xmpp", reason);
}

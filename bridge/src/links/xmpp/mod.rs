//! The connection to an XMPP server, as a client or as an XEP-0114 component.
//!
//! A [`Link`] is the handle. Behind it one task logs in, moves stanzas and reconnects.
//! Stanzas are in `jabber:client` on this side of the link, whichever the mode.

mod acks;
mod component;
mod dial;
mod framer;
mod handle;
mod inbox;
pub mod iot;
mod liveness;
mod login;
mod roster;
mod route;
mod session;
mod settings;
mod stanza;
mod supervisor;
mod wire;
pub mod xml;

pub use handle::{Link, RequestError, SendError, State};
pub use inbox::{Inbox, Received};
pub use settings::{Account, Server, Settings, Tls};
pub use stanza::{Call, Caller, Kind, condition_name, describe_error, error_in, stanza_error};

use crate::health::Health;
use crate::tasks::Tasks;

/// The largest stanza that we send. Servers commonly end a stream at 256 KiB.
pub const MAX_STANZA_BYTES: usize = 240 * 1024;

/// Keeps the link connected, and its health known, until the tasks stop.
pub fn start(
    link: &Link,
    connection: impl Future<Output = ()> + Send + 'static,
    health: &Health,
    tasks: &Tasks,
) {
    let (health, mut state) = (health.link("xmpp"), link.state());
    tasks.spawn_until_stopped(async move {
        while state.changed().await.is_ok() {
            match &*state.borrow_and_update() {
                State::Online { .. } => health.up(),
                State::Suspended { reason } | State::Offline { reason } => health.down(reason),
            }
        }
    });
    let (link, stopping) = (link.clone(), tasks.stopping());
    tasks.spawn(connection);
    tasks.spawn(async move {
        stopping.cancelled().await;
        link.close().await;
    });
}

fn dropped(reason: &'static str) {
    crate::telemetry::dropped("xmpp", reason);
}

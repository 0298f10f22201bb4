//! How the hub tells others what has changed.

use std::sync::Arc;

use hibridge_interfaces::Field;
use jiff::Timestamp;
use smallvec::SmallVec;
use tokio::sync::broadcast;

use super::device::Device;
use crate::access::{Right, Rights};
use crate::store::Write;

/// How far a watcher can fall behind before it is told that it lags.
pub const WATCH_BACKLOG: usize = 16_384;

#[derive(Clone, Debug)]
pub struct Notice {
    /// The device just after the event, or just before its removal.
    pub device: Arc<Device>,
    pub event: Event,
}

#[derive(Clone, Debug)]
#[expect(
    clippy::large_enum_variant,
    reason = "nearly every event is the large one"
)]
pub enum Event {
    /// Followed by its first `Readings`.
    Added,
    Readings {
        /// The new latest values, changed or not.
        fields: SmallVec<[Field; 4]>,
        /// Samples older than the latest, which went into history alone.
        late: Vec<Field>,
    },
    /// `device.online` has changed.
    Availability,
    /// Its interfaces, parameters, set of fields, identity or place have changed.
    Described,
    /// It was moved one place among its siblings.
    Moved(super::Shift),
    Removed,
}

/// Notices about the devices that one caller may read. They can precede the commit.
pub struct Watcher {
    pub(super) notices: broadcast::Receiver<Arc<Notice>>,
    pub(super) rights: Rights,
}

/// The watcher was too slow and missed this many notices. The devices themselves have the current state.
#[derive(Clone, Copy, Debug)]
pub struct Lagged(pub u64);

impl Watcher {
    /// Cancel-safe.
    pub async fn recv(&mut self) -> Result<Arc<Notice>, Lagged> {
        loop {
            match self.notices.recv().await {
                Ok(notice) if self.rights.allows(Right::Read, &notice.device.id) => {
                    return Ok(notice);
                }
                Ok(_) => {}
                Err(broadcast::error::RecvError::Lagged(missed)) => {
                    metrics::counter!("hibridge_dropped_total", "stage" => "watch", "reason" => "slow_reader").increment(missed);
                    return Err(Lagged(missed));
                }
                Err(broadcast::error::RecvError::Closed) => std::future::pending().await,
            }
        }
    }
}

/// Runs on the hub's writer, so it misses nothing and what it writes commits with the change
/// that caused it. It may read through a [`View`](super::View), and must never wait.
pub trait Rule: Send {
    /// Notices cost time, so a rule with nothing to watch can decline them.
    fn wants_notices(&self) -> bool {
        true
    }

    fn observe(&mut self, notice: &Notice, write: &mut Write);

    /// Called about once a second, and after [`Hub::nudge`](super::Hub::nudge).
    fn tick(&mut self, now: Timestamp, write: &mut Write);

    /// All that was written so far is durable.
    fn committed(&mut self);
}

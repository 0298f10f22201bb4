//! A live view of one device's raw traffic.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::sync::broadcast;

use super::Hub;
use super::admin::AdminError;
use super::change::DeviceId;
use super::view::View;

const BACKLOG: usize = 64;
const MAX_SHOWN_BYTES: usize = 8 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Received,
    Sent,
}

#[derive(Debug)]
pub struct Traffic {
    pub time: Timestamp,
    pub direction: Direction,
    /// The topic, path or JID.
    pub place: String,
    /// Cut to a few kilobytes.
    pub payload: Vec<u8>,
}

#[derive(Default)]
pub(super) struct Sniffers {
    any: AtomicBool,
    by_device: Mutex<HashMap<DeviceId, broadcast::Sender<Arc<Traffic>>>>,
}

impl Hub {
    /// Cheap enough to ask for every message.
    pub fn is_sniffed(&self) -> bool {
        self.shared.sniffers.any.load(Ordering::Relaxed)
    }

    /// Shows a message to those who sniff its device. It must hold no credentials.
    pub fn show_traffic(&self, device: &str, direction: Direction, place: &str, payload: &[u8]) {
        if !self.is_sniffed() {
            return;
        }
        let mut by_device = self.shared.sniffers.by_device.lock();
        by_device.retain(|_, sniffers| sniffers.receiver_count() > 0);
        self.shared
            .sniffers
            .any
            .store(!by_device.is_empty(), Ordering::Relaxed);
        if let Some(sniffers) = by_device.get(device) {
            let payload = payload[..payload.len().min(MAX_SHOWN_BYTES)].to_vec();
            _ = sniffers.send(Arc::new(Traffic {
                time: Timestamp::now(),
                direction,
                place: place.into(),
                payload,
            }));
        }
    }
}

impl View {
    /// Raw traffic can hold more than the mapped fields, so this needs `admin`.
    pub fn sniff(&self, id: &str) -> Result<broadcast::Receiver<Arc<Traffic>>, AdminError> {
        self.administer(id)?;
        let sniffers = &self.hub.shared.sniffers;
        let mut by_device = sniffers.by_device.lock();
        sniffers.any.store(true, Ordering::Relaxed);
        Ok(by_device
            .entry(id.into())
            .or_insert_with(|| broadcast::Sender::new(BACKLOG))
            .subscribe())
    }
}

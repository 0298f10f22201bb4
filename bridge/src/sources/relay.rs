//! How sources treat input that a bridge has put out, so that no config can make a loop.

use crate::hub::Change;

/// The route entry of a device that was read from other bridges' output. It lists them.
pub const VIA: &str = "@via";

/// What a message is, by the look of it.
pub enum Screened {
    Input,
    /// Input that has passed through these bridges.
    Relayed(String),
    /// The bridge's own business, and no input.
    Taken,
}

impl Screened {
    /// Notes the bridges on the changes that the message gave.
    pub fn mark(&self, changes: &mut [Change]) {
        let Self::Relayed(via) = self else { return };
        for change in changes {
            if let Change::Readings(readings) = change {
                readings.origin.route.set(VIA, via);
            }
        }
    }
}

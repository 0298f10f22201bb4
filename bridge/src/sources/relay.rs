//! How sources treat input that a bridge has put out, so that no config can make a loop.

use crate::hub::{Change, Device};

/// The route entry of a device that was read from other bridges' output. It lists them.
pub const VIA: &str = "@via";
pub const ID_LENGTH: usize = 12;

/// What a bridge goes by in the lists: the start of its instance id.
pub fn bridge_id(instance: &str) -> String {
    let letters = instance.chars().filter(char::is_ascii_alphanumeric);
    letters.take(ID_LENGTH).collect()
}

/// The other bridges that a device was read through, over MQTT, HTTP or XMPP.
pub fn relays(device: &Device) -> impl Iterator<Item = &str> {
    let lists = device.origins().iter().filter_map(|it| it.route.get(VIA));
    lists.flat_map(|list| list.split_terminator(','))
}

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

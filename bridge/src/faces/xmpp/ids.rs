//! Device ids that come back with pictures for the characters that XML cannot carry.

use hibridge_interfaces::stanza::original_text;

use crate::hub::{DeviceId, View};

/// The id that a caller means, whether or not such a device exists.
pub fn device_id(view: &View, shown: &str) -> DeviceId {
    let original = original_text(shown);
    // An id can also hold the pictures themselves.
    let is_literal = || {
        view.get(shown).is_some()
            || view.controllable(shown).is_ok()
            || view.administer(shown).is_ok()
    };
    if original == shown || is_literal() {
        shown.into()
    } else {
        original.into()
    }
}

//! Where devices come from.

pub mod http;
pub mod mapped;
pub mod mqtt;
pub mod relay;
pub mod xmpp;

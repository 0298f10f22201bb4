//! Connections to other systems. Sources and faces share them.

pub mod backoff;
pub mod http;
pub mod mqtt;
pub mod tls;
pub mod xmpp;

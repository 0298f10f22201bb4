//! Connections to other systems. Sources and faces share them.

pub mod tls;

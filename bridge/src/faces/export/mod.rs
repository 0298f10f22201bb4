//! Every device on one MQTT tree, and readings posted to HTTP servers.

mod settings;

pub use self::settings::Settings;

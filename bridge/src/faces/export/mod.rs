//! Every device on one MQTT tree, and readings posted to HTTP servers.

mod commands;
mod gate;
mod home_assistant;
pub mod http;
mod json;
mod settings;
mod topics;
mod tree;
mod units;

use std::sync::Arc;

use anyhow::Context as _;
use tokio::sync::mpsc;

use self::commands::{Command, MAX_COMMANDS};
use self::gate::Gate;
pub use self::settings::Settings;
use self::settings::Tree;
use self::topics::BridgeId;
use crate::access::Rights;
use crate::hub::{Device, Hub, Origin, View};
use crate::links::mqtt::{Brokers, Link, SettingsList};
use crate::sources::mqtt::Tenant;
use crate::sources::relay::Screened;
use crate::sources::{relay, xmpp};
use crate::tasks::Tasks;

/// The MQTT export, before the brokers are connected: they need its will and its filters.
pub struct MqttExport {
    gate: Arc<Gate>,
    commands: mpsc::Receiver<Command>,
}

impl MqttExport {
    pub fn new(
        settings: &Settings,
        brokers: &SettingsList,
        instance: &str,
    ) -> anyhow::Result<Self> {
        let (sender, commands) = mpsc::channel(MAX_COMMANDS);
        let gate = Gate {
            bridge: BridgeId::new(instance),
            tree: settings.tree_on(brokers)?,
            commands: sender,
        };
        let gate = Arc::new(gate);
        Ok(Self { gate, commands })
    }

    pub fn tenant(&self) -> Arc<dyn Tenant> {
        self.gate.clone()
    }

    /// Knows the HTTP export's bodies, should they come to a webhook.
    pub fn body_screen(&self) -> impl Fn(&[u8]) -> Screened + Send + Sync + use<> {
        let bridge = self.gate.bridge.clone();
        move |body| bridge.screen("", body)
    }

    pub fn start(self, hub: &Hub, brokers: &Brokers, tasks: &Tasks) -> anyhow::Result<()> {
        let Some(tree) = self.gate.tree.clone() else {
            return Ok(());
        };
        let link = brokers.get(tree.broker.as_deref());
        let context = Arc::new(Context {
            link: link.context("the export's broker has not started")?.clone(),
            tree,
            bridge: self.gate.bridge.clone(),
            view: hub.view(Rights::of_bridge("the MQTT export")),
        });
        tasks.spawn_until_stopped(tree::Mirror::load(context.clone(), hub.clone())?.run());
        tasks.spawn_until_stopped(commands::run(context, self.commands));
        Ok(())
    }
}

/// What the parts of the MQTT export share.
struct Context {
    tree: Tree,
    bridge: BridgeId,
    link: Link,
    view: View,
}

impl Context {
    /// A device that is read from another bridge's export is set there, or commands could circle.
    fn controls(&self, device: &Device) -> bool {
        let is_copy = |origin: &Origin| {
            &*origin.binding.driver != xmpp::DRIVER && origin.route.get(relay::VIA).is_some()
        };
        self.tree.control.has(&device.id) && !device.origins().iter().any(is_copy)
    }
}

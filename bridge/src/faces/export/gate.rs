//! The export's share of what comes from the brokers.

use tokio::sync::mpsc;

use super::commands::Command;
use super::settings::Tree;
use super::topics::{self, BridgeId, Place};
use crate::links::mqtt::{Message, Publication};
use crate::sources::mqtt::Tenant;
use crate::sources::relay::Screened;
use crate::telemetry;

pub struct Gate {
    pub(super) bridge: BridgeId,
    /// The tree, with its broker named.
    pub(super) tree: Option<Tree>,
    pub(super) commands: mpsc::Sender<Command>,
}

impl Gate {
    fn tree_on(&self, broker: &str) -> Option<&Tree> {
        let tree = self.tree.as_ref();
        tree.filter(|tree| tree.broker.as_deref() == Some(broker))
    }

    /// Passes a command on, or says why not.
    fn command(&self, broker: &str, id: &str, message: &Message) -> Result<(), &'static str> {
        if self.tree_on(broker).is_none_or(|it| it.control.is_empty()) {
            Err("control_off")
        } else if message.retained || message.delayed || message.payload.is_empty() {
            Err("stale_command")
        } else if topics::trail_of(&message.topic, &message.payload).is_some() {
            Err("own_output")
        } else {
            let command = Command::new(id, message);
            self.commands.try_send(command).map_err(|_| "busy")
        }
    }
}

impl Tenant for Gate {
    fn will(&self, broker: &str) -> Option<Publication> {
        let topic = topics::status(&self.tree_on(broker)?.prefix.0);
        Some(Publication::new(topic, topics::OFFLINE).retained())
    }

    fn filters(&self, broker: &str) -> Vec<String> {
        let tree = self.tree_on(broker).filter(|it| !it.control.is_empty());
        Vec::from_iter(tree.map(|tree| format!("{}/+/{}", tree.prefix.0, topics::SET)))
    }

    /// On every broker, as two of them may be one, or mirror each other.
    fn screen(&self, broker: &str, message: &Message) -> Screened {
        let tree = self.tree.as_ref();
        let refusal = match tree.and_then(|tree| topics::locate(&tree.prefix.0, &message.topic)) {
            Some(Place::Set(id)) => self.command(broker, &id, message).err(),
            Some(Place::Output) => Some("own_output"),
            None => return self.bridge.screen(&message.topic, &message.payload),
        };
        if let Some(reason) = refusal {
            telemetry::dropped("export", reason);
        }
        Screened::Taken
    }
}

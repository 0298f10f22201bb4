//! Publish-subscribe (XEP-0060) on the server's own service: events and readings out, events in.

mod audience;
mod events;
mod ledger;
pub mod log_item;
mod node;
mod readings;
mod relay;
mod seen;

use std::sync::Arc;

use serde::Deserialize;
use xmpp_parsers::jid::Jid;

use self::audience::Audience;
use self::ledger::Ledger;
use self::node::Service;
use crate::access::{Access, Rights};
use crate::config::Parsed;
use crate::health::Health;
use crate::hub::Hub;
use crate::links::xmpp::Link;
use crate::monitors::Monitors;
use crate::tasks::Tasks;

const DEFAULT_EVENTS_NODE: &str = "hibridge/events";
const MAX_RELAYS: usize = 64;

#[derive(Debug, Deserialize)]
#[serde(try_from = "Written")]
pub struct Settings(Written);

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    /// Where we publish. Without it we only relay.
    service: Option<Parsed<Jid>>,
    events_node: Option<String>,
    readings: Option<readings::Settings>,
    #[serde(default)]
    relay: Vec<relay::Settings>,
}

impl Settings {
    /// Where the bridge publishes.
    pub fn service(&self) -> Option<&Jid> {
        self.0.service.as_deref()
    }
}

impl Written {
    fn events_node(&self) -> &str {
        self.events_node.as_deref().unwrap_or(DEFAULT_EVENTS_NODE)
    }

    fn uses(&self, node: &str) -> bool {
        node == self.events_node() || self.readings.iter().any(|readings| readings.covers(node))
    }
}

impl TryFrom<Written> for Settings {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let publishes = written.events_node.is_some() || written.readings.is_some();
        let is_own = |relay: &relay::Settings| {
            Some(&relay.service) == written.service.as_ref() && relay.node == written.events_node()
        };
        if written.service.is_none() && (publishes || written.relay.is_empty()) {
            Err("name the PubSub `service`, such as pubsub.example.org".into())
        } else if written.events_node().is_empty()
            || written.relay.iter().any(|relay| relay.node.is_empty())
        {
            Err("a node's name is empty".into())
        } else if written
            .readings
            .as_ref()
            .is_some_and(|readings| readings.could_name(written.events_node()))
        {
            Err("`events_node` lies under the prefix of `readings`, where a device could take its name".into())
        } else if written.relay.iter().any(is_own) {
            Err("`relay` names the bridge's own events node".into())
        } else if written.relay.len() > MAX_RELAYS {
            Err(format!("`relay` has more than {MAX_RELAYS} entries"))
        } else {
            Ok(Self(written))
        }
    }
}

/// Call it before the link connects, so that no notification is missed.
pub async fn start(
    Settings(settings): &Settings,
    link: &Link,
    hub: &Hub,
    access: &Access,
    monitors: &Monitors,
    health: &Health,
    tasks: &Tasks,
) -> anyhow::Result<()> {
    for (index, source) in settings.relay.iter().enumerate() {
        let state = health.optional_link(&format!("relay {}", index + 1));
        tasks.spawn_until_stopped(relay::Relay::new(source, link, hub, monitors, state)?.run());
    }
    let Some(Parsed(jid)) = &settings.service else {
        return Ok(());
    };
    let service = Service::new(
        link.clone(),
        jid.clone(),
        Audience::start(link, access, tasks),
    );
    let outbox = monitors.log().outbox("pubsub", "pubsub").await?;
    let publisher = events::Publisher::new(
        service.clone(),
        settings.events_node(),
        outbox,
        hub.instance_id(),
    );
    tasks.spawn_until_stopped(publisher.run(health.optional_link("pubsub")));
    let ledger = Arc::new(Ledger::load(hub)?);
    let mut disused = ledger.nodes();
    disused.retain(|(service, node)| service != jid || !settings.uses(node));
    tasks.spawn_until_stopped({
        let (ledger, service) = (ledger.clone(), service.clone());
        async move { ledger.retire(&service, disused).await }
    });
    if let Some(readings) = &settings.readings {
        let view = hub.view(Rights::of_bridge("pubsub"));
        tasks.spawn_until_stopped(readings::run(
            readings.clone(),
            service,
            ledger,
            view,
            health.optional_link("pubsub readings"),
        ));
    }
    Ok(())
}

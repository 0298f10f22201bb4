//! Sensor data that devices send unasked, where `access` gives them `report`.

use std::sync::Arc;

use compact_str::format_compact;
use hibridge_interfaces::Description;
use hibridge_interfaces::stanza::sensor::Data;
use minidom::Element;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::message::{Message, MessageType};

use super::dropped;
use super::remote::Remote;
use super::samples::{self, Converter};
use crate::access::{Access, Right, Rights};
use crate::hub::{Batch, Binding, DeviceId, Hub, Origin, Route};
use crate::links::xmpp::Link;
use crate::links::xmpp::iot::{Locator, is_answer};

const DRIVER: &str = "xmpp-report";

struct Reports {
    remotes: Vec<Arc<Remote>>,
    hub: Hub,
    access: Access,
    origin: Origin,
    converter: Converter,
}

pub fn receive(
    remotes: Vec<Arc<Remote>>,
    link: &Link,
    hub: &Hub,
    access: &Access,
) -> impl Future<Output = ()> + use<> {
    let rights = access.clone();
    let mut inbox = link.messages(move |message| {
        let is_report = !matches!(message.type_, MessageType::Error | MessageType::Groupchat)
            && message.payloads.iter().any(is_unasked_data);
        is_report
            && message
                .from
                .as_ref()
                .is_some_and(|from| rights.for_jid(&from.to_bare()).allows_some(Right::Report))
    });
    let binding = Binding {
        driver: DRIVER.into(),
        name: DRIVER.into(),
        description: Description::default(),
    };
    let mut reports = Reports {
        remotes,
        hub: hub.clone(),
        access: access.clone(),
        origin: Origin {
            binding: Arc::new(binding),
            route: Route::default(),
            parent: None,
        },
        converter: Converter::default(),
    };
    async move {
        while let Some(received) = inbox.recv().await {
            reports.take(received.stanza).await;
        }
    }
}

fn is_unasked_data(payload: &Element) -> bool {
    samples::is_data(payload) && !is_answer(payload)
}

fn may_report(rights: &Rights, device: &str) -> bool {
    let allowed = rights.allows(Right::Report, device);
    if !allowed {
        dropped("forbidden");
    }
    allowed
}

impl Reports {
    async fn take(&mut self, message: Message) {
        let Some(from) = message.from else { return };
        let rights = self.access.for_jid(&from.to_bare());
        for payload in message
            .payloads
            .iter()
            .filter(|payload| is_unasked_data(payload))
        {
            let data = samples::parse(payload);
            samples::count_skipped(&data);
            let is_sender = |remote: &&Arc<Remote>| {
                remote.settings.pubsub.is_none() && Locator::covers(&remote.settings.jid, &from)
            };
            match self.remotes.iter().find(is_sender) {
                Some(remote) => under_remote(remote, data, &rights).await,
                None => self.under_jid(&from, data, &rights).await,
            }
        }
    }

    /// The sender's JID begins each id, so that nobody can report as another's device.
    async fn under_jid(&mut self, from: &Jid, data: Data, rights: &Rights) {
        let (account, mut batch) = (from.to_bare(), Batch::default());
        for data in data.nodes {
            let device = match data.node {
                Some(node) => format_compact!("{account}/{}", node.id),
                None => DeviceId::from(account.as_str()),
            };
            if may_report(rights, &device) {
                self.converter
                    .add(&mut batch, &device, &self.origin, data.entries, false);
            }
        }
        self.hub.submit(batch).await;
    }
}

async fn under_remote(remote: &Remote, data: Data, rights: &Rights) {
    let take = remote.update(|nodes, batch| {
        for data in data.nodes {
            let node = data.node.clone().unwrap_or_default();
            if may_report(rights, &nodes.device_id(&node))
                && let Some(key) = nodes.admit(&node)
            {
                nodes.record(&key, data, false, batch);
            }
        }
    });
    take.await;
}

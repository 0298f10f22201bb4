//! Carries the outbox to the events node, in order, each event on the server's acknowledgement.

use std::convert::Infallible;
use std::time::Duration;

use super::log_item;
use super::node::{Node, Service, is_unfit};
use crate::events::{Event, Outbox};
use crate::health;
use crate::links::backoff::Backoff;
use crate::links::xmpp::RequestError;

/// How often an idle node is looked after.
const CHECK_EVERY: Duration = Duration::from_secs(10);
/// An event is given up when a node in good order has refused it this often.
const MAX_REFUSALS: u32 = 3;

const OPTIONS: &[(&str, &str)] = &[
    ("pubsub#persist_items", "1"),
    ("pubsub#max_items", "max"),
    ("pubsub#deliver_payloads", "1"),
    // Servers keep these for a subscriber who is away, and drop headlines.
    ("pubsub#notification_type", "normal"),
    ("pubsub#send_last_published_item", "never"),
];

pub struct Publisher {
    service: Service,
    node: Node,
    outbox: Outbox,
    instance: String,
    backoff: Backoff,
    /// Of the first event in the outbox.
    refusals: u32,
}

impl Publisher {
    pub fn new(service: Service, node: &str, outbox: Outbox, instance: &str) -> Self {
        Self {
            service,
            node: Node {
                name: node.to_owned(),
                device: None,
                options: OPTIONS,
            },
            outbox,
            instance: instance.to_owned(),
            backoff: Backoff::new(Duration::from_millis(250), CHECK_EVERY),
            refusals: 0,
        }
    }

    pub async fn run(mut self, state: health::Link) {
        let link = self.service.link.clone();
        loop {
            let session = link.session_after(0).await;
            let serve = async {
                let Err(error) = self.serve(&state).await;
                state.down(self.service.explain(&error));
                tokio::time::sleep(self.backoff.next_delay()).await;
            };
            tokio::select! {
                () = serve => {}
                _ = link.session_after(session) => {}
            }
        }
    }

    async fn serve(&mut self, state: &health::Link) -> Result<Infallible, RequestError> {
        let mut changes = self.service.audience.changes();
        self.service.discover().await?;
        self.service.prepare(&self.node).await?;
        if !self.outbox.has_pending() {
            state.up();
        }
        // The first events may have arrived without our hearing of it. Sent again they would replace
        // their items, but subscribers would be told twice.
        let mut in_doubt = true;
        loop {
            let events = tokio::select! {
                events = self.outbox.pending() => events,
                () = changes.next() => Vec::new(),
                () = tokio::time::sleep(CHECK_EVERY) => Vec::new(),
            };
            self.service.check(&self.node).await?;
            for event in events {
                if changes.are_waiting() {
                    break;
                }
                in_doubt = in_doubt && self.service.has_item(&self.node, &event.id).await?;
                if !in_doubt {
                    self.publish(&event).await?;
                }
                self.refusals = 0;
                self.outbox.delivered(event.sequence).await;
            }
            self.backoff.reset();
            state.up();
        }
    }

    async fn publish(&mut self, event: &Event) -> Result<(), RequestError> {
        match self
            .service
            .publish(
                &self.node,
                &event.id,
                log_item::write(event, &self.instance),
            )
            .await
        {
            Err(error) if is_unfit(&error) => {
                self.refusals += 1;
                if self.refusals < MAX_REFUSALS {
                    return Err(error);
                }
                tracing::error!(
                    "{} refuses event {} for good: {error}",
                    self.service.jid,
                    event.sequence
                );
                crate::telemetry::dropped("pubsub", "refused");
                self.backoff.reset();
                Ok(())
            }
            outcome => outcome,
        }
    }
}

//! Mirrors a device or a concentrator while it is there.

mod groups;
mod upkeep;

use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use hibridge_interfaces::stanza::sensor::{self, Data, Entry, Reply};
use hibridge_interfaces::stanza::{Dialect, NodeRef, Protocol};
use minidom::Element;
use tokio::sync::{Notify, watch};
use tokio::time::Instant;
use xmpp_parsers::message::Message;

use self::upkeep::Upkeep;
use super::nodes::{Nodes, Version};
use super::remote::Remote;
use super::{dropped, samples};
use crate::hub::{Batch, Direction};
use crate::links::xmpp::Inbox;
use crate::links::xmpp::iot::{Error, PRESENT, Peer, is_event};

/// Events that are waiting go to the hub together, up to this many.
const EVENTS_PER_BATCH: usize = 256;

pub struct Mirror<'a> {
    remote: &'a Remote,
    peer: &'a Peer,
    /// Whether only listed nodes count. Otherwise nodes are learnt from the data.
    has_list: AtomicBool,
    /// Our subscriptions, and when each last finished an event. The peer cannot add to them.
    heard: watch::Sender<HashMap<String, Option<Instant>>>,
    doubted: AtomicBool,
    nodes_changed: Notify,
    check_wanted: Notify,
}

/// What one readout or event says of each node: whether it has values, and whether errors.
#[derive(Default)]
struct Verdicts(HashMap<NodeRef, (bool, bool)>);

impl<'a> Mirror<'a> {
    pub fn new(remote: &'a Remote, peer: &'a Peer) -> Self {
        Self {
            remote,
            peer,
            has_list: AtomicBool::new(peer.concentrator.is_some()),
            heard: watch::Sender::default(),
            doubted: AtomicBool::new(false),
            nodes_changed: Notify::new(),
            check_wanted: Notify::new(),
        }
    }

    /// The peer may have forgotten our subscriptions.
    pub fn doubt(&self) {
        self.doubted.store(true, Ordering::Relaxed);
        self.nodes_changed.notify_one();
    }

    /// The peer may have moved to another resource.
    pub fn check_soon(&self) {
        self.check_wanted.notify_one();
    }

    /// Returns when the peer fails.
    pub async fn run(&self) -> Error {
        let inbox = self
            .peer
            .messages(|payload| is_event(payload) || is_node_change(payload));
        tokio::select! {
            error = self.listen(inbox) => error,
            Err(error) = Upkeep::new(self).run() => error,
        }
    }

    async fn listen(&self, mut inbox: Inbox<Message>) -> Error {
        let mut open = HashMap::<String, Verdicts>::default();
        while let Some(first) = inbox.recv().await {
            let waiting = std::iter::from_fn(|| inbox.try_recv()).take(EVENTS_PER_BATCH);
            let mut replies = Vec::new();
            for payload in [first]
                .into_iter()
                .chain(waiting)
                .flat_map(|received| received.stanza.payloads)
            {
                if is_node_change(&payload) {
                    self.nodes_changed.notify_one();
                } else if is_event(&payload) {
                    replies.extend(Reply::parse(&payload).inspect_err(|_| dropped("bad_data")));
                }
            }
            for reply in &replies {
                self.meet(&reply.data).await;
            }
            let mut finished = Vec::new();
            let take = |nodes: &mut Nodes, batch: &mut Batch| {
                for Reply { id, data, last, .. } in replies {
                    self.record(data, open.entry(id.clone()).or_default(), nodes, batch);
                    if last && let Some(verdicts) = open.remove(&id) {
                        self.judge(verdicts, nodes, batch);
                        finished.push(id);
                    }
                }
            };
            self.remote.update(take).await;
            self.heard.send_modify(|heard| {
                open.retain(|id, _| heard.contains_key(id));
                for id in &finished {
                    if let Some(time) = heard.get_mut(id) {
                        *time = Some(Instant::now());
                    }
                }
            });
        }
        std::future::pending().await
    }

    async fn poll(&self, nodes: &[NodeRef]) -> Result<(), Error> {
        let mut request = sensor::Request::new("", PRESENT);
        request.nodes = nodes.to_vec();
        let mut readout = self.peer.read(request).await?;
        let mut verdicts = Verdicts::default();
        while let Some(data) = readout.next().await? {
            self.meet(&data).await;
            self.remote
                .update(|nodes, batch| self.record(data, &mut verdicts, nodes, batch))
                .await;
        }
        self.remote
            .update(|nodes, batch| self.judge(verdicts, nodes, batch))
            .await;
        Ok(())
    }

    /// Describes nodes that only the data names, before their devices appear.
    async fn meet(&self, data: &Data) {
        if self.has_list.load(Ordering::Relaxed) {
            return;
        }
        for node in data.nodes.iter().map(|data| data.node.as_ref()) {
            self.describe_unlisted(node, true).await;
        }
    }

    async fn describe_unlisted(&self, node: Option<&NodeRef>, readable: bool) {
        let (table, version) = (&self.remote.nodes, Version::default());
        let key = table.lock().admit(&node.cloned().unwrap_or_default());
        let Some(key) = key.filter(|key| table.lock().lacks_offer(key, version)) else {
            return;
        };
        // Small devices ignore what they do not know, and are not worth asking before each reading.
        let offer = self.peer.offer(node, None).await.unwrap_or_default();
        self.remote
            .update(|nodes, batch| nodes.describe(&key, version, offer, readable, batch))
            .await;
    }

    fn record(&self, data: Data, verdicts: &mut Verdicts, nodes: &mut Nodes, batch: &mut Batch) {
        samples::count_skipped(&data);
        let has_list = self.has_list.load(Ordering::Relaxed);
        for data in data.nodes {
            let key = nodes.find(&data.node.clone().unwrap_or_default());
            let Some(key) = key.filter(|key| !has_list || nodes.is_listed(key)) else {
                dropped("unknown_node");
                continue;
            };
            let (values, errors) = verdicts.0.entry(key.clone()).or_default();
            *values |= data
                .entries
                .iter()
                .any(|entry| matches!(entry, Entry::Field { .. }));
            *errors |= data
                .entries
                .iter()
                .any(|entry| matches!(entry, Entry::Error { .. }));
            self.show(&key, &data, nodes);
            nodes.record(&key, data, false, batch);
        }
    }

    fn show(&self, key: &NodeRef, data: &sensor::NodeData, nodes: &Nodes) {
        let hub = &self.remote.hub;
        if hub.is_sniffed() {
            let family = self
                .peer
                .events
                .unwrap_or(hibridge_interfaces::stanza::Family::Nfi);
            let xml: String = data.to_elements(family).iter().map(String::from).collect();
            hub.show_traffic(
                &nodes.device_id(key),
                Direction::Received,
                self.peer.jid.as_str(),
                xml.as_bytes(),
            );
        }
    }

    /// A node that gives only errors is offline. A hibridge gives the last values with the error.
    fn judge(&self, verdicts: Verdicts, nodes: &mut Nodes, batch: &mut Batch) {
        for (key, (values, errors)) in verdicts.0 {
            nodes.set_online(&key, !errors || (values && !self.peer.is_hibridge), batch);
        }
    }
}

fn is_node_change(payload: &Element) -> bool {
    matches!(payload.name(), "nodeAdded" | "nodeUpdated" | "nodeRemoved")
        && matches!(
            Dialect::of(&payload.ns()),
            Some((_, Protocol::Concentrator))
        )
}

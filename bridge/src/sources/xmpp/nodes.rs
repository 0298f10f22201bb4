//! One remote's nodes, and the devices that they are here.

use std::sync::Arc;

use compact_str::format_compact;
use foldhash::{HashMap, HashSet};
use hibridge_interfaces::Description;
use hibridge_interfaces::stanza::NodeRef;
use hibridge_interfaces::stanza::concentrator::NodeInfo;
use hibridge_interfaces::stanza::sensor::{Entry, NodeData};
use jiff::Timestamp;
use percent_encoding::percent_decode_str;

use super::samples::Converter;
use super::settings::Settings;
use super::{DRIVER, dropped};
use crate::hub::{Batch, Binding, Change, Device, DeviceId, MAX_ID_BYTES, Origin, Route};
use crate::links::xmpp::iot::{MAX_NODES, Offer, parameter_like};
use crate::sources::relay::VIA;

/// Past this many distinct descriptions, sharing them starts afresh.
const MAX_SHARED_BINDINGS: usize = 256;
const MAX_WRITABLE_FIELDS: usize = 256;

/// The keys of a route.
const NODE: &str = "node";
const SOURCE: &str = "src";
const PARTITION: &str = "pt";
const FORM: &str = "form";
const NO_FORM: &str = "none";

/// The node that a device stands for. `None` is the remote itself.
pub fn node_of(route: &Route) -> Option<NodeRef> {
    let part = |key| route.get(key).unwrap_or_default().to_owned();
    let node = NodeRef {
        id: part(NODE),
        source: part(SOURCE),
        partition: part(PARTITION),
    };
    (!node.id.is_empty()).then_some(node)
}

/// Whether the device takes control, but cannot say of what.
pub fn lacks_form(route: &Route) -> bool {
    route.get(FORM) == Some(NO_FORM)
}

/// What a concentrator says of a node that changes when its offer does.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Version(Option<Timestamp>, bool, bool);

impl Version {
    pub fn of(info: &NodeInfo) -> Self {
        Self(info.last_changed, info.controllable, info.has_commands)
    }
}

struct Node {
    device: DeviceId,
    origin: Origin,
    /// What the hub was last told.
    online: Option<bool>,
    /// The version whose offer we have, from the present connection.
    described: Option<Version>,
    /// Whether the concentrator lists it.
    listed: bool,
}

pub struct Nodes {
    id: Arc<str>,
    configured: Description,
    /// The remote itself is under the empty reference.
    nodes: HashMap<NodeRef, Node>,
    by_device: HashMap<DeviceId, NodeRef>,
    bindings: Vec<Arc<Binding>>,
    converter: Converter,
}

impl Nodes {
    pub fn new(settings: &Settings) -> Self {
        Self {
            id: settings.id.clone(),
            configured: settings.description.clone(),
            nodes: HashMap::default(),
            by_device: HashMap::default(),
            bindings: Vec::new(),
            converter: Converter::default(),
        }
    }

    /// A stored device keeps its id, and its description until the remote gives a new one.
    pub fn restore(&mut self, device: &Device, origin: &Origin) {
        let binding = self.share(origin.binding.description.clone());
        let origin = Origin {
            binding,
            ..origin.clone()
        };
        self.insert(
            node_of(&origin.route).unwrap_or_default(),
            device.id.clone(),
            origin,
        );
    }

    fn insert(&mut self, key: NodeRef, device: DeviceId, origin: Origin) {
        self.by_device.insert(device.clone(), key.clone());
        self.nodes.insert(
            key,
            Node {
                device,
                origin,
                online: None,
                described: None,
                listed: false,
            },
        );
    }

    /// The device that a node is, or would be if it were admitted now.
    pub fn device_id(&self, node: &NodeRef) -> DeviceId {
        if let Some(known) = self.find(node).and_then(|key| self.nodes.get(&key)) {
            return known.device.clone();
        }
        let short = self.short_id(node);
        if !self.by_device.contains_key(&short) {
            return short;
        }
        // An id is unique only within its source and partition.
        let parts = [&*self.id, &node.source, &node.partition, &node.id];
        let parts: Vec<_> = parts.into_iter().filter(|part| !part.is_empty()).collect();
        parts.join("/").into()
    }

    fn short_id(&self, node: &NodeRef) -> DeviceId {
        match node.id.as_str() {
            "" => DeviceId::from(&*self.id),
            name => format_compact!("{}/{name}", self.id),
        }
    }

    /// The key of a known node. A reference may leave out its source.
    pub fn find(&self, node: &NodeRef) -> Option<NodeRef> {
        if self.nodes.contains_key(node) {
            return Some(node.clone());
        }
        let namesake = self.by_device.get(&self.short_id(node))?;
        let same = namesake.id == node.id && namesake.partition == node.partition;
        (same && (node.source.is_empty() || namesake.source.is_empty())).then(|| namesake.clone())
    }

    /// The key of a node, which is known from now on, unless a limit forbids it.
    pub fn admit(&mut self, node: &NodeRef) -> Option<NodeRef> {
        if let Some(key) = self.find(node) {
            return Some(key);
        }
        let device = self.device_id(node);
        let longest = device
            .len()
            .max(node.source.len())
            .max(node.partition.len());
        if longest > MAX_ID_BYTES || self.by_device.contains_key(&device) {
            dropped("bad_node_id");
            return None;
        }
        if self.nodes.len() >= MAX_NODES {
            dropped("too_many_nodes");
            return None;
        }
        let route = [
            (NODE, &*node.id),
            (SOURCE, &node.source),
            (PARTITION, &node.partition),
        ]
        .into_iter()
        .collect();
        let origin = Origin {
            binding: self.share(self.configured.clone()),
            route,
            parent: None,
        };
        self.insert(node.clone(), device, origin);
        Some(node.clone())
    }

    /// Whether the node is a device from this remote that has gone round through some bridge's
    /// output: its id ends with that device's, or has been given our prefix time and again.
    pub fn is_echo(&self, node: &NodeRef) -> bool {
        // It will not be admitted, and decoding it would take quadratic time.
        if node.id.len() > MAX_ID_BYTES {
            return false;
        }
        // An MQTT export encodes slashes, once for each time round.
        let mut id = node.id.clone();
        while id.contains("%25") {
            id = id.replace("%25", "%");
        }
        let id = percent_decode_str(&id).decode_utf8_lossy();
        let prefix = format!("{}/", self.id);
        let starts: Vec<_> = id.match_indices(&prefix).map(|(start, _)| start).collect();
        let is_ours = |&start: &usize| {
            !id[..start].ends_with(char::is_alphanumeric)
                && self.by_device.contains_key(&id[start..])
        };
        let echo = starts.len() > 2 || starts.iter().any(is_ours);
        if echo {
            dropped("echo");
        }
        echo
    }

    /// Takes a concentrator's list, with the bridges that each node has come through. Nodes that
    /// it no longer has go offline, and keep their history.
    pub fn list<'a>(
        &mut self,
        listed: impl Iterator<Item = (&'a NodeRef, String)>,
        batch: &mut Batch,
    ) {
        let mut keys = HashSet::default();
        for (node, via) in listed {
            if let Some(key) = self.admit(node)
                && let Some(known) = self.nodes.get_mut(&key)
            {
                known.origin.route.set(VIA, &via);
                known.origin.route.set(SOURCE, &node.source);
                keys.insert(key);
            }
        }
        for (key, node) in &mut self.nodes {
            node.listed = keys.contains(key);
            if !node.listed {
                // One that sends no readings comes back online by being described.
                node.described = None;
                node.tell(false, batch);
            }
        }
    }

    pub fn is_listed(&self, key: &NodeRef) -> bool {
        self.nodes.get(key).is_some_and(|node| node.listed)
    }

    pub fn lacks_offer(&self, key: &NodeRef, version: Version) -> bool {
        self.nodes
            .get(key)
            .is_some_and(|node| node.described != Some(version))
    }

    /// A node that will send no reading appears now, if there is anything to do with it.
    pub fn describe(
        &mut self,
        key: &NodeRef,
        version: Version,
        offer: Offer,
        readable: bool,
        batch: &mut Batch,
    ) {
        let has_form = offer.parameters.is_some();
        let mut parameters = offer.parameters.unwrap_or_default();
        if !has_form {
            parameters.clone_from(&self.configured.parameters);
        }
        let create =
            !readable && (!parameters.is_empty() || !offer.commands.is_empty() || !has_form);
        let binding = self.share(Description {
            interfaces: offer.interfaces.into_iter().map(Arc::from).collect(),
            parameters,
            commands: offer.commands,
            ..Description::default()
        });
        let Some(node) = self.nodes.get_mut(key) else {
            return;
        };
        (node.origin.binding, node.described) = (binding, Some(version));
        node.origin
            .route
            .set(FORM, if has_form { "" } else { NO_FORM });
        if create {
            node.tell(true, batch);
        }
        batch.changes.push(Change::Describe {
            device: node.device.clone(),
            origin: node.origin.clone(),
            create,
        });
    }

    pub fn record(&mut self, key: &NodeRef, data: NodeData, replayed: bool, batch: &mut Batch) {
        self.learn_writable_fields(key, &data.entries);
        if let Some(node) = self.nodes.get(key) {
            self.converter
                .add(batch, &node.device, &node.origin, data.entries, replayed);
        }
    }

    fn learn_writable_fields(&mut self, key: &NodeRef, entries: &[Entry]) {
        let Some(node) = self
            .nodes
            .get(key)
            .filter(|node| lacks_form(&node.origin.route))
        else {
            return;
        };
        let mut description = node.origin.binding.description.clone();
        for entry in entries {
            if let Entry::Field {
                field,
                controllable: true,
            } = entry
                && description.parameters.len() < MAX_WRITABLE_FIELDS
                && description
                    .parameters
                    .iter()
                    .all(|known| known.name != field.spec.name)
            {
                description.parameters.push(parameter_like(&field.spec));
            }
        }
        let binding = self.share(description);
        if let Some(node) = self.nodes.get_mut(key) {
            node.origin.binding = binding;
        }
    }

    pub fn set_online(&mut self, key: &NodeRef, online: bool, batch: &mut Batch) {
        if let Some(node) = self.nodes.get_mut(key) {
            node.tell(online, batch);
        }
    }

    /// A remote that comes back may have been updated, so its offers are asked for again.
    pub fn disconnect(&mut self, batch: &mut Batch) {
        for node in self.nodes.values_mut() {
            node.described = None;
            node.tell(false, batch);
        }
    }

    pub fn reconnect(&mut self, batch: &mut Batch) {
        self.nodes
            .values_mut()
            .for_each(|node| node.tell(true, batch));
    }

    fn share(&mut self, description: Description) -> Arc<Binding> {
        let description = Description {
            statistics: self.configured.statistics.clone(),
            expire_after: self.configured.expire_after,
            ..description
        };
        if let Some(known) = self
            .bindings
            .iter()
            .find(|known| known.description == description)
        {
            return known.clone();
        }
        if self.bindings.len() >= MAX_SHARED_BINDINGS {
            self.bindings.clear();
        }
        let binding = Arc::new(Binding {
            driver: DRIVER.into(),
            name: self.id.clone(),
            description,
        });
        self.bindings.push(binding.clone());
        binding
    }
}

impl Node {
    fn tell(&mut self, online: bool, batch: &mut Batch) {
        if self.online.replace(online) != Some(online) {
            batch.changes.push(Change::Availability {
                device: self.device.clone(),
                online,
            });
        }
    }
}

//! How entities become known: by a discovery config, or for ESPHome by the shape of a topic.

use serde_json::Value as Json;

use super::config::{self, Config};
use super::entity::Entities;
use super::{Discovery, Family, esphome};
use crate::message::Message;
use crate::payload;
use crate::protocol::Sink;
use crate::protocols::below;
use crate::protocols::model::{MAX_POINTS, check_count};

const MAX_CONFIG_BYTES: usize = 1 << 20;

/// A device's id, and entities by their keys.
type Discovered = (String, Vec<(String, Config)>);

impl Discovery {
    /// The platform, node and object of a discovery topic.
    pub(super) fn config_path<'a>(&self, name: &'a str) -> Option<[&'a str; 3]> {
        let path = below(&self.discovery_prefix, name)?.strip_suffix("/config")?;
        match path.splitn(4, '/').collect::<Vec<_>>()[..] {
            [platform, object] => Some([platform, "", object]),
            [platform, node, object] => Some([platform, node, object]),
            _ => None,
        }
    }

    /// `None` if the config is another family's.
    fn parse_config(
        &self,
        message: &Message,
        [platform, node, object]: [&str; 3],
        out: &mut Sink,
    ) -> Result<Option<Discovered>, String> {
        if message.payload.len() > MAX_CONFIG_BYTES {
            return Err(format!(
                "the config is larger than {} MiB",
                MAX_CONFIG_BYTES >> 20
            ));
        }
        let Json::Object(root) = payload::json(message.payload)? else {
            return Err("a config is a JSON object".to_owned());
        };
        let mut root = config::expand(root);
        if root.contains_key("migrate_discovery") || root.contains_key("migr_discvry") {
            return Ok(None);
        }
        if let Family::Esphome { prefix } = &self.family {
            let Ok(mut config) = Config::new(platform, object, message.topic, root) else {
                return Ok(None);
            };
            let Some(node) = esphome::node_of(&config, node, prefix).map(str::to_owned) else {
                return Ok(None);
            };
            let key = esphome::key(platform, object);
            let earlier = self
                .models
                .get(&node)
                .and_then(|model| model.learnt().configs.get(&key));
            esphome::inherit(&mut config, earlier);
            return Ok(Some((node, vec![(key, config)])));
        }
        let unique_id = ["uniq_id", "unique_id"]
            .iter()
            .find_map(|key| root.get(*key)?.as_str());
        let fallback = || {
            if node.is_empty() {
                unique_id.unwrap_or(object)
            } else {
                node
            }
            .to_owned()
        };
        let device = config::device_id(&root).unwrap_or_else(fallback);
        let key = format!("{platform}/{node}/{object}");
        if platform != "device" {
            return Ok(Some((
                device,
                vec![(key, Config::new(platform, object, message.topic, root)?)],
            )));
        }
        let Some(Json::Object(components)) = root.remove("components") else {
            return Err("a device config has no components".to_owned());
        };
        check_count(components.len())?;
        let inherited = config::inherited(root);
        let copy = serde_json::to_vec(&inherited).map_err(|error| error.to_string())?;
        if components.len() * (copy.len() + message.topic.len()) > MAX_CONFIG_BYTES {
            return Err(format!(
                "the components inherit more than {} MiB in all",
                MAX_CONFIG_BYTES >> 20
            ));
        }
        let mut configs = Vec::new();
        for (id, own) in &components {
            match Config::component(id, own, &inherited, message.topic) {
                Ok(config) => configs.extend(config.map(|config| (format!("{key}/{id}"), config))),
                Err(reason) => out.reject(
                    Some(&device),
                    format!("component {}: {reason}", crate::scalar::quote(id)),
                ),
            }
        }
        Ok(Some((device, configs)))
    }

    pub(super) fn read_config(&mut self, message: &Message, path: [&str; 3], out: &mut Sink) {
        let parsed = match message.payload {
            [] => None,
            _ => match self.parse_config(message, path, out) {
                Ok(Some(parsed)) => Some(parsed),
                Ok(None) => return,
                Err(_) if matches!(self.family, Family::Esphome { .. }) => return,
                Err(reason) => return out.reject(None, reason),
            },
        };
        let drop_earlier = |learnt: &mut Entities| {
            learnt
                .configs
                .retain(|_, config| config.discovery_topic != message.topic)
        };
        let former = self.routes.described_by(message.topic);
        if let Some(former) =
            former.filter(|former| parsed.as_ref().is_none_or(|(device, _)| device != former))
        {
            self.change(&former, out, drop_earlier);
            if self
                .models
                .get(&former)
                .is_some_and(|model| model.learnt().configs.is_empty())
            {
                self.models.forget(&former, out);
                self.availability.forget(&former);
                // An ESPHome node clears its configs to have them made anew, and goes on reporting.
                if matches!(self.family, Family::Any { .. }) {
                    out.remove(&former);
                }
            }
        }
        if let Some((device, configs)) = parsed {
            self.change(&device, out, |learnt| {
                drop_earlier(learnt);
                learnt.configs.extend(configs);
            });
        }
    }

    /// Learns what an ESPHome state message reveals of its entity. If that is anything, the
    /// topic's held message is read.
    pub(super) fn assume(&mut self, name: &str, sent: &[u8], out: &mut Sink) {
        let Family::Esphome { prefix } = &self.family else {
            return;
        };
        let Some(state) = esphome::StateTopic::parse(name, prefix) else {
            return;
        };
        let key = esphome::key(state.platform, state.object);
        let configs = self
            .models
            .get(state.node)
            .map(|model| &model.learnt().configs);
        let known = configs.and_then(|configs| configs.get(&key));
        if known.is_none() && configs.is_some_and(|configs| configs.len() >= MAX_POINTS) {
            return out.reject(
                Some(state.node),
                format!("the node has more than {MAX_POINTS} entities"),
            );
        }
        if let Some(config) = state.reveals(known, &payload::text(sent)) {
            self.change(state.node, out, |learnt| {
                _ = learnt.configs.insert(key, config)
            });
        }
    }
}

//! ESPHome's own topics, `<node>/<kind>/<object>/state`, read with or without their discovery configs.

use serde_json::{Value as Json, json};

use super::config::Config;
use crate::protocols::below;
use crate::scalar::Scalar;

/// The kinds of entity that can be read before any config has come.
pub(super) const KINDS: [&str; 10] = [
    "sensor",
    "binary_sensor",
    "switch",
    "light",
    "fan",
    "cover",
    "lock",
    "number",
    "select",
    "text",
];

/// The key of an entity, the same for its assumed and its discovered config.
pub(super) fn key(platform: &str, object: &str) -> String {
    format!("{platform}/{object}")
}

/// The node of a discovered config, if its topics are laid out as ESPHome does.
pub(super) fn node_of<'a>(
    config: &'a Config,
    discovered_node: &'a str,
    prefix: &str,
) -> Option<&'a str> {
    let own_part = format!("/{}/{}/", config.platform, config.object);
    let mut topics = config
        .settings
        .iter()
        .filter(|(key, _)| key.ends_with("topic"))
        .filter_map(|(_, topic)| topic.as_str());
    let (base, _) = topics.find_map(|topic| topic.split_once(&own_part))?;
    let node = below(prefix, base)?;
    Some(if node.contains('/') {
        discovered_node
    } else {
        node
    })
}

/// The setting, ours alone, that says whether a sensor without a unit sends numbers. A text
/// sensor's config looks the same, so only its first value can tell.
pub(super) const NUMERIC: &str = "numeric";

/// Keeps what an entity's values have shown when its config comes, or comes again.
pub(super) fn inherit(config: &mut Config, earlier: Option<&Config>) {
    let numeric = earlier.and_then(|earlier| earlier.settings.get(NUMERIC));
    config
        .settings
        .extend(numeric.map(|numeric| (NUMERIC.to_owned(), numeric.clone())));
}

pub(super) struct StateTopic<'a> {
    pub node: &'a str,
    pub platform: &'a str,
    pub object: &'a str,
    /// The topic up to the object.
    base: &'a str,
    is_position: bool,
}

impl<'a> StateTopic<'a> {
    pub fn parse(topic: &'a str, prefix: &str) -> Option<Self> {
        let levels: Vec<&str> = below(prefix, topic)?.splitn(6, '/').collect();
        let (node, platform, object, ending) = match levels[..] {
            [node, platform, object, "state"] if KINDS.contains(&platform) => {
                (node, platform, object, "/state")
            }
            [node, "cover", object, "position", "state"] => {
                (node, "cover", object, "/position/state")
            }
            _ => return None,
        };
        Some(Self {
            node,
            platform,
            object,
            base: topic.strip_suffix(ending)?,
            is_position: levels.len() == 5,
        })
    }

    /// The entity's config with what this message adds to it, if that is anything.
    pub fn reveals(&self, known: Option<&Config>, text: &str) -> Option<Config> {
        let Self {
            platform,
            object,
            base,
            ..
        } = *self;
        if Scalar::text(text).is_absent() {
            return None;
        }
        let lacks = |key| known.is_none_or(|known| !known.settings.contains_key(key));
        let mut news: Vec<(&str, Json)> = Vec::new();
        if platform == "sensor" && lacks(NUMERIC) && lacks("unit_of_measurement") {
            news.push((NUMERIC, text.parse::<f64>().is_ok().into()));
        }
        if known.is_none() {
            news.push(("state_topic", format!("{base}/state").into()));
            news.push(("command_topic", format!("{base}/command").into()));
        }
        let is_assumed = known.is_none_or(|known| known.discovery_topic.is_empty());
        if is_assumed && self.is_position && lacks("position_topic") {
            news.push(("position_topic", format!("{base}/position/state").into()));
            news.push((
                "set_position_topic",
                format!("{base}/position/command").into(),
            ));
        }
        if is_assumed && platform == "light" {
            // A light shows what it can do only while it is on.
            let state: Json = serde_json::from_str(text).unwrap_or_default();
            let abilities = [
                ("schema", "state", json!("json")),
                ("brightness", "brightness", json!(true)),
                ("color_temperature", "color_temp", json!(true)),
            ];
            let shown = abilities
                .into_iter()
                .filter(|(key, member, _)| lacks(key) && state.get(member).is_some());
            news.extend(shown.map(|(key, _, value)| (key, value)));
        }
        (!news.is_empty()).then(|| {
            let assumed = || Config {
                platform: platform.to_owned(),
                object: object.to_owned(),
                ..Config::default()
            };
            let mut config = known.cloned().unwrap_or_else(assumed);
            config
                .settings
                .extend(news.into_iter().map(|(key, value)| (key.to_owned(), value)));
            config
        })
    }
}

//! ESPHome's own topics, `<node>/<kind>/<object>/state`, read with or without their discovery configs.

use serde_json::{Value as Json, json};

use super::config::Config;
use crate::protocols::below;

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

/// The node and the likely config behind a state topic that no config has named.
pub(super) fn assume<'a>(topic: &'a str, text: &str, prefix: &str) -> Option<(&'a str, Config)> {
    let levels: Vec<&str> = below(prefix, topic)?.splitn(6, '/').collect();
    let (node, platform, object) = match levels[..] {
        [node, platform, object, "state"] if KINDS.contains(&platform) => (node, platform, object),
        [node, "cover", object, "position", "state"] => (node, "cover", object),
        _ => return None,
    };
    let base = crate::protocols::prefixed(prefix, &format!("{node}/{platform}/{object}"));
    let mut settings = match platform {
        "sensor" => json!({"numeric": text.parse::<f64>().is_ok()}),
        "light" => {
            let state: Json = serde_json::from_str(text).unwrap_or_default();
            let mode = state["color_mode"].as_str().unwrap_or("onoff");
            json!({"schema": "json", "brightness": state.get("brightness").is_some(), "supported_color_modes": [mode]})
        }
        "cover" if levels.len() == 5 => {
            json!({"position_topic": topic, "set_position_topic": format!("{base}/position/command")})
        }
        _ => json!({}),
    };
    settings["state_topic"] = format!("{base}/state").into();
    settings["command_topic"] = format!("{base}/command").into();
    let config = Config::new(platform, object, "", settings.as_object()?.clone()).ok()?;
    Some((node, config))
}

/// The known config with what a later message has revealed, if that is anything: a light
/// shows its brightness only while on, and no config says whether a sensor sends numbers.
pub(super) fn refine(known: &Config, assumed: Config) -> Option<Config> {
    let is_news = |key: &String| match key.as_str() {
        "numeric" => {
            assumed.flag(key)
                && !known.flag(key)
                && known.text("unit_of_measurement").is_none()
                && known.text("device_class").is_none()
                && !known.discovery_topic.is_empty()
        }
        _ if !known.discovery_topic.is_empty() => false,
        "brightness" => assumed.flag(key) && !known.flag(key),
        "supported_color_modes" => {
            assumed.list(key) == Some(vec!["color_temp"]) && known.list(key) != assumed.list(key)
        }
        _ => !known.settings.contains_key(key),
    };
    let news: Vec<_> = assumed
        .settings
        .iter()
        .filter(|(key, _)| is_news(key))
        .collect();
    (!news.is_empty()).then(|| {
        let mut refined = known.clone();
        refined.settings.extend(
            news.into_iter()
                .map(|(key, value)| (key.clone(), value.clone())),
        );
        refined
    })
}

//! Metadata of any shape, in any order, leaves a coded profile reading its next good message.

use proptest::prelude::*;
use proptest::sample::select;
use serde_json::{Value as Json, json};

use super::rig::Rig;

const KEYS: &[&str] = &[
    "friendly_name",
    "definition",
    "exposes",
    "features",
    "type",
    "property",
    "value_max",
    "state",
    "voltage",
    "nodes",
    "properties",
    "datatype",
    "format",
    "root",
    "stat_t",
    "cmd_t",
    "val_tpl",
    "avty",
    "t",
    "~",
    "dev",
    "ids",
    "cns",
    "cmps",
    "p",
    "off_dly",
    "exp_aft",
    "pos_t",
    "pos_open",
    "bn",
    "bt",
    "bv",
    "n",
    "u",
    "v",
    "s",
    "",
];
const WORDS: &[&str] = &[
    "",
    "a",
    "a/b",
    "~",
    "#",
    "ON",
    "numeric",
    "light",
    "sensor",
    "float",
    "%",
    "Cel",
    "{{ value / 0 }}",
    "1e999",
    "é\0",
];

fn any_json() -> impl Strategy<Value = Json> {
    let leaf = prop_oneof![
        select(WORDS).prop_map(Json::from),
        select(&[0.0, -1.0, 1e300, -1e300][..]).prop_map(Json::from),
        any::<i64>().prop_map(Json::from),
        any::<Option<bool>>().prop_map(Json::from),
    ];
    leaf.prop_recursive(4, 32, 5, |inner| {
        let member = (select(KEYS), inner.clone());
        prop_oneof![
            prop::collection::vec(inner, 0..3).prop_map(Json::from),
            prop::collection::vec(member, 0..6).prop_map(Json::from_iter),
        ]
    })
}

fn survives(profile: &str, topics: &'static [&'static str], good: &[(&str, Json)]) {
    let rig = std::cell::RefCell::new(Rig::new(profile));
    let mut runner = proptest::test_runner::TestRunner::new(crate::testing::seeded());
    let played = runner.run(
        &(select(topics), any_json(), any::<bool>()),
        |(topic, json, in_list)| {
            let mut rig = rig.borrow_mut();
            rig.retained(topic, if in_list { json!([json]) } else { json });
            rig.wait(1);
            Ok(())
        },
    );
    played.unwrap();
    let mut rig = rig.into_inner();
    rig.restart();
    good.iter()
        .for_each(|(topic, json)| rig.send(topic, json.clone()));
    assert_eq!(rig.history("good", "Temperature"), ["20 °C"]);
}

#[test]
fn zigbee2mqtt() {
    let topics = &[
        "zigbee2mqtt/bridge/devices",
        "zigbee2mqtt/a",
        "zigbee2mqtt/a/state",
        "zigbee2mqtt/",
        "zigbee2mqtt//availability",
    ];
    survives(
        "zigbee2mqtt",
        topics,
        &[("zigbee2mqtt/good", json!({"temperature": 20}))],
    );
}

#[test]
fn home_assistant() {
    let topics = &[
        "homeassistant/sensor/a/config",
        "homeassistant/device/a/config",
        "homeassistant/cover/a/b/config",
        "a",
        "a/b",
    ];
    let config = json!({"stat_t": "good/t", "unit_of_meas": "°C"});
    survives(
        "homeassistant",
        topics,
        &[
            ("homeassistant/sensor/good/config", config),
            ("good/t", json!(20)),
        ],
    );
}

#[test]
fn esphome() {
    let topics = &[
        "a/light/b/state",
        "a/sensor//state",
        "a/cover/b/position/state",
        "homeassistant/light/a/b/config",
    ];
    survives(
        "esphome",
        topics,
        &[("good/sensor/temperature/state", json!(20))],
    );
}

#[test]
fn homie() {
    let topics = &[
        "homie/5/a/$description",
        "homie/5/a/$state",
        "homie/a/b/c/$datatype",
        "homie/a/b/c",
        "homie/a/$nodes",
    ];
    survives(
        "homie",
        topics,
        &[
            (
                "homie/5/good/$description",
                json!({"nodes": {"n": {"properties": {"t": {"datatype": "float", "unit": "°C"}}}}}),
            ),
            ("homie/5/good/n/t", json!(20)),
        ],
    );
}

#[test]
fn senml() {
    survives(
        "senml",
        &["senml/a"],
        &[("senml/good", json!([{"u": "Cel", "v": 20}]))],
    );
}

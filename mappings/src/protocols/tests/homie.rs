use serde_json::json;

use super::rig::Rig;

fn burst(rig: &mut Rig, base: &str, messages: &[(&str, &str)]) {
    for (topic, payload) in messages {
        rig.retained(&format!("{base}/{topic}"), *payload);
    }
}

#[test]
fn retained_values_wait_for_all_their_attributes() {
    let mut rig = Rig::new("homie");
    burst(
        &mut rig,
        "homie/boiler",
        &[
            ("main/load", "1.5"),
            ("main/load/$datatype", "float"),
            ("main/load/$unit", "kW"),
            ("main/temperature", "150"),
            ("main/temperature/$datatype", "integer"),
            ("main/temperature/$unit", "°F"),
            ("relay/on", "true"),
            ("relay/on/$datatype", "boolean"),
            ("relay/on/$settable", "true"),
            ("main/starts", "9007199254740993"),
            ("main/starts/$datatype", "integer"),
        ],
    );
    rig.wait(2);
    rig.assert_only(
        "boiler",
        &[
            "Power = 1.5 kW",
            "Temperature = 150 °F",
            "Digital Output = true",
            "Starts = 9007199254740993",
        ],
    );
    assert_eq!(rig.history("boiler", "Temperature").len(), 1);
    rig.restart();
    rig.send("homie/boiler/main/temperature", "151");
    rig.assert_has("boiler", &["Temperature = 151 °F"]);
    assert_eq!(
        rig.control("boiler", json!({"Digital Output": false})),
        ["homie/boiler/relay/on/set false"]
    );
}

#[test]
fn a_version_4_device_may_be_named_5() {
    let mut rig = Rig::new("homie");
    burst(
        &mut rig,
        "homie/5",
        &[
            ("$state", "lost"),
            ("air/humidity/$datatype", "float"),
            ("air/humidity/$unit", "%"),
            ("air/humidity", "40"),
            ("air/humidity/set", "1"),
        ],
    );
    rig.assert_only("5", &["Relative Humidity = 40 %"]);
    assert!(!rig.online("5"));
}

fn version_5() -> Rig {
    let mut rig = Rig::new("homie");
    rig.retained("homie/5/room/heater/label", "east");
    rig.retained(
        "homie/5/room/$description",
        json!({"homie": "5.0", "version": 1, "root": "hub", "nodes": {
            "heater": {"properties": {
                "level": {"datatype": "integer", "format": "0:3", "settable": true},
                "mode": {"datatype": "enum", "format": "eco,boost", "settable": true},
                "label": {"datatype": "string", "settable": true},
            }},
            "door": {"properties": {"state": {"datatype": "boolean"}}},
        }}),
    );
    rig
}

#[test]
fn version_5_values_targets_and_control() {
    let mut rig = version_5();
    rig.assert_only("room", &["Label = east"]);
    burst(
        &mut rig,
        "homie/5/room",
        &[
            ("heater/level", "1"),
            ("heater/level/$target", "3"),
            ("heater/level", "NaN"),
            ("heater/label", "\0"),
            ("door/state", "true"),
        ],
    );
    rig.assert_only("room", &["Heater Level = 1", "Label = ", "Open = true"]);
    assert_eq!(
        rig.control(
            "room",
            json!({"Heater Level": 2, "Mode": "eco", "Label": ""})
        ),
        [
            "homie/5/room/heater/level/set 2",
            "homie/5/room/heater/mode/set eco",
            "homie/5/room/heater/label/set \0"
        ]
    );
    assert!(rig.try_control("room", json!({"Heater Level": 4})).is_err());
    assert!(rig.try_control("room", json!({"Open": false})).is_err());
}

#[test]
fn a_lost_root_loses_its_children_and_an_empty_state_removes() {
    let mut rig = version_5();
    rig.send("homie/5/room/$state", "sleeping");
    assert!(rig.online("room"));
    rig.send("homie/5/hub/$state", "lost");
    assert!(!rig.online("room"));
    rig.send("homie/5/hub/$state", "ready");
    assert!(rig.online("room"));
    rig.send("homie/5/room/$state", "");
    assert!(rig.devices().is_empty());
}

#[test]
fn values_that_nothing_explains_are_given_up_in_the_end() {
    let mut rig = Rig::new("homie");
    let payload = "1".repeat(100_000);
    for number in 0..50 {
        rig.send(&format!("homie/stray/node/p{number}"), payload.as_str());
    }
    rig.assert_rejected("homie/stray/node/p0 was given up");
}

#[test]
fn a_flag_under_its_own_name_is_not_inverted() {
    let mut rig = Rig::new("homie");
    let node = json!({"properties": {"battery-ok": {"datatype": "boolean"}}});
    rig.send(
        "homie/5/d/$description",
        json!({"nodes": {"a": node, "b": node}}),
    );
    rig.send("homie/5/d/a/battery-ok", "true");
    rig.send("homie/5/d/b/battery-ok", "true");
    rig.assert_only("d", &["Battery Low = false", "B Battery Ok = true"]);
}

#[test]
fn what_is_too_large_is_counted() {
    let mut rig = Rig::new("homie");
    rig.send(
        "homie/5/d/$description",
        json!({"nodes": {"n".repeat(2000): {}}}),
    );
    rig.assert_rejected("a node's id is longer");
    rig.retained("homie/5/d/n/p", "1".repeat(300_000).as_str());
    rig.assert_rejected("too large to wait");
}

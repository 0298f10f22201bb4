use serde_json::json;

use super::rig::Rig;

#[test]
fn a_node_works_without_discovery() {
    let mut rig = Rig::new("esphome");
    for (topic, payload) in [
        ("switch/restart/state", "OFF"),
        ("switch/pump/state", "ON"),
        ("sensor/uptime/state", "None"),
        ("sensor/uptime/state", "12"),
        ("sensor/ssid/state", "home"),
        ("sensor/wifi_signal/state", "-60"),
        ("binary_sensor/hall_motion/state", "ON"),
        ("light/desk/state", r#"{"state":"OFF"}"#),
        ("light/desk/state", r#"{"state":"ON","brightness":255}"#),
        ("cover/shade/state", "open"),
        ("cover/shade/position/state", "60"),
    ] {
        rig.send(&format!("shed/{topic}"), payload);
    }
    rig.assert_only(
        "shed",
        &[
            "Restart = false",
            "Digital Output = true",
            "Uptime = 12",
            "Ssid = home",
            "RSSI = -60 dBm",
            "State = true",
            "Lamp = true",
            "Brightness = 100 %",
            "Cover = open",
            "Blinds = 40 %",
        ],
    );
    assert_eq!(rig.history("shed", "Lamp"), ["false", "true"]);
    rig.restart();
    assert_eq!(
        rig.control(
            "shed",
            json!({"Digital Output": false, "Lamp": true, "Blinds": 100})
        ),
        [
            "shed/switch/pump/command OFF",
            r#"shed/light/desk/command {"state":"ON"}"#,
            "shed/cover/shade/position/command 0"
        ]
    );
    rig.send("shed/status", "offline");
    assert!(!rig.online("shed"));
}

fn config() -> serde_json::Value {
    json!({
        "name": "Outside", "dev_cla": "temperature", "unit_of_meas": "°F", "stat_t": "shed/sensor/outside/state",
        "avty_t": "shed/status", "dev": {"ids": "a4cf12aabbcc"},
    })
}

#[test]
fn discovery_gives_the_unit_but_not_the_id() {
    let mut rig = Rig::new("esphome");
    rig.retained("shed/sensor/outside/state", "50");
    rig.retained("shed/sensor/humidity/state", "70");
    rig.retained("homeassistant/sensor/shed/outside/config", config());
    rig.retained(
        "homeassistant/sensor/other/t/config",
        json!({"stat_t": "other/t", "dev": {"ids": "other"}}),
    );
    rig.wait(2);
    assert_eq!(rig.devices(), ["shed"]);
    rig.assert_only("shed", &["Temperature = 50 °F", "Relative Humidity = 70 %"]);
    assert!(!rig.is_subscribed("other/t"));
    rig.restart();
    rig.send("shed/sensor/outside/state", "51");
    assert_eq!(rig.history("shed", "Temperature"), ["50 °F", "51 °F"]);
    rig.send("shed/status", "offline");
    assert!(!rig.online("shed"));
}

#[test]
fn a_prefix_stands_before_the_node() {
    let mut rig = Rig::new("{name: esphome, prefix: esp}");
    rig.send("esp/shed/switch/relay_2/state", "ON");
    assert_eq!(
        rig.control("shed", json!({"Digital Output 2": false})),
        ["esp/shed/switch/relay_2/command OFF"]
    );
}

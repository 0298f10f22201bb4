use serde_json::{Value as Json, json};

use super::rig::Rig;

/// The topic, method and parameters of the one request that a control sends.
fn call(rig: &Rig, device: &str, values: Json) -> (String, Json, Json) {
    let sent = rig.control(device, values);
    assert_eq!(sent.len(), 1);
    let (topic, request) = sent[0].split_once(' ').unwrap();
    let request: Json = serde_json::from_str(request).unwrap();
    assert!(request["id"].is_u64() && request["src"].is_string());
    (
        topic.to_owned(),
        request["method"].clone(),
        request["params"].clone(),
    )
}

fn notify(params: Json) -> Json {
    json!({"src": "shellyplus2pm-a1", "method": "NotifyStatus", "params": params})
}

#[test]
fn gen1_relays_with_a_custom_id() {
    let mut rig = Rig::new("shelly");
    for (topic, payload) in [
        ("relay/0", "overpower"),
        ("relay/1", "on"),
        ("relay/1/power", "7.5"),
        ("temperature", "48.2"),
        ("input/0", "1"),
    ] {
        rig.send(&format!("shellies/attic/fans/{topic}"), payload);
    }
    rig.assert_only(
        "attic/fans",
        &[
            "Digital Output = false",
            "Digital Output 2 = true",
            "Power 2 = 7.5 W",
            "Device Temperature = 48.2 °C",
            "Digital Input 1 = true",
        ],
    );
    assert_eq!(
        rig.control("attic/fans", json!({"Digital Output 2": false})),
        ["shellies/attic/fans/relay/1/command off"]
    );
    rig.send("shellies/attic/fans/online", "false");
    assert!(!rig.online("attic/fans"));
    assert_eq!(rig.devices(), ["attic/fans"]);
}

#[test]
fn gen1_rollers_dimmers_and_meters() {
    let mut rig = Rig::new("shelly");
    for (topic, payload) in [
        ("r/roller/0/pos", "30"),
        ("r/roller/0/pos", "-1"),
        ("r/roller/0/energy", "90"),
        ("d/light/0", "on"),
        (
            "d/light/0/status",
            r#"{"ison":true,"mode":"white","brightness":35}"#,
        ),
        ("em/emeter/0/energy", "600"),
        ("em/emeter/0/total", "1234.5"),
        ("em/emeter/0/power", "-20"),
        ("em/emeter/1/voltage", "231"),
    ] {
        rig.send(&format!("shellies/{topic}"), payload);
    }
    rig.assert_only("r", &["Blinds = 70 %", "Energy = 1.5 Wh"]);
    rig.assert_only("d", &["Lamp = true", "Brightness = 35 %"]);
    rig.assert_only(
        "em",
        &["Energy = 1234.5 Wh", "Power = -20 W", "Voltage 2 = 231 V"],
    );
    assert_eq!(
        rig.control("r", json!({"Blinds": 100})),
        ["shellies/r/roller/0/command/pos 0"]
    );
    assert_eq!(
        rig.control("d", json!({"Lamp": false, "Brightness": 20})),
        [
            "shellies/d/light/0/command off",
            r#"shellies/d/light/0/set {"brightness":20}"#
        ]
    );
}

#[test]
fn gen1_sensors() {
    let mut rig = Rig::new("{name: shelly, constants: {temperature_unit: °F}}");
    for (topic, payload) in [
        ("f/sensor/flood", "true"),
        ("f/sensor/temperature", "68"),
        ("x/ext_temperature/0", "12.5"),
        ("x/ext_temperature/1", "999"),
    ] {
        rig.send(&format!("shellies/{topic}"), payload);
    }
    rig.assert_only("f", &["State = true", "Temperature = 68 °F"]);
    rig.assert_claims("f", &["security:water", "sensor:temperature"]);
    rig.assert_only("x", &["Temperature = 12.5 °C"]);
}

#[test]
fn gen2_is_set_by_rpc_on_its_prefix() {
    let mut rig = Rig::new("shelly");
    rig.send("shellies/hall/events/rpc", notify(json!({
        "switch:0": {"output": true, "temperature": {"tC": 50}}, "switch:1": {"output": false},
        "light:0": {"output": true, "brightness": 20}, "cover:0": {"current_pos": 25, "state": "stopped"},
    })));
    rig.assert_only(
        "shellies/hall",
        &[
            "Digital Output = true",
            "Digital Output 2 = false",
            "Device Temperature = 50 °C",
            "Lamp = true",
            "Brightness = 20 %",
            "Blinds = 75 %",
            "Cover = stopped",
        ],
    );
    rig.restart();
    let rpc = |method: &str, params| ("shellies/hall/rpc".to_owned(), json!(method), params);
    assert_eq!(
        call(&rig, "shellies/hall", json!({"Digital Output 2": true})),
        rpc("Switch.Set", json!({"id": 1, "on": true}))
    );
    assert_eq!(
        call(&rig, "shellies/hall", json!({"Blinds": 10})),
        rpc("Cover.GoToPosition", json!({"id": 0, "pos": 90}))
    );
    assert_eq!(
        call(&rig, "shellies/hall", json!({"Brightness": 5})),
        rpc("Light.Set", json!({"id": 0, "brightness": 5}))
    );
}

#[test]
fn gen2_probes_alarms_and_own_heat() {
    let mut rig = Rig::new("shelly");
    rig.send("tank/events/rpc", notify(json!({"temperature:100": {"tC": 55.5}, "temperature:101": {"tC": 30}, "input:0": {"state": true}})));
    rig.send(
        "tank/status/temperature:100",
        json!({"id": 100, "tC": null, "errors": ["read"]}),
    );
    rig.assert_only(
        "tank",
        &[
            "Temperature = 55.5 °C",
            "Temperature 2 = 30 °C",
            "Digital Input 1 = true",
        ],
    );
    rig.send("shellypro3em-b2/status/temperature:0", json!({"tC": 44}));
    rig.assert_only("shellypro3em-b2", &["Device Temperature = 44 °C"]);
    rig.send("loft/events/rpc", json!({"method": "NotifyFullStatus", "params": {"ts": 1.3, "smoke:0": {"alarm": true}, "wifi": {"rssi": -70}}}));
    rig.assert_only("loft", &["State = true", "RSSI = -70 dBm"]);
    rig.assert_claims("loft", &["network:signal", "security:smoke"]);
    rig.send("loft/online", "false");
    assert!(!rig.online("loft"));
}

#[test]
fn over_http() {
    let mut rig = Rig::new("shelly");
    rig.polled(
        "shelly/new",
        "/rpc/Shelly.GetStatus",
        json!({"switch:0": {"output": false, "apower": 0}, "sys": {"uptime": 4}}),
    );
    rig.polled("shelly-gen1/old", "/status", json!({"relays": [{"ison": true}], "meters": [{"power": 3, "total": 120}], "tmp": {"tC": 40}}));
    rig.assert_only("new", &["Digital Output = false", "Power = 0 W"]);
    rig.assert_only(
        "old",
        &[
            "Digital Output = true",
            "Power = 3 W",
            "Energy = 2 Wh",
            "Device Temperature = 40 °C",
        ],
    );
    assert_eq!(
        rig.control("new", json!({"Digital Output": true})),
        ["GET shelly/new /rpc/Switch.Set?id=0&on=true"]
    );
    assert_eq!(
        rig.control("old", json!({"Digital Output": false})),
        ["GET shelly-gen1/old /relay/0?turn=off"]
    );
}

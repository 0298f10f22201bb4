use serde_json::{Value as Json, json};

use super::rig::Rig;

fn numeric(property: &str, unit: &str) -> Json {
    json!({"type": "numeric", "name": property, "property": property, "access": 1, "unit": unit})
}

fn state(part: &str, property: &str, on: &str, off: &str) -> Json {
    let feature = json!({"type": "binary", "name": "state", "property": property, "access": 7, "value_on": on, "value_off": off});
    json!({"type": part, "features": [feature]})
}

fn list(device: &str, exposes: Json) -> Json {
    json!([
        {"friendly_name": "Coordinator", "type": "Coordinator", "definition": null},
        {"friendly_name": device, "definition": {"exposes": exposes}},
    ])
}

fn with(device: &str, exposes: Json) -> Rig {
    let mut rig = Rig::new("zigbee2mqtt");
    rig.retained("zigbee2mqtt/bridge/devices", list(device, exposes));
    rig
}

#[test]
fn a_light_is_read_and_set_in_percent_and_kelvin() {
    let mut rig = with(
        "hall/lamp",
        json!([{"type": "light", "features": [
        {"type": "binary", "name": "state", "property": "state", "access": 7, "value_on": "ON", "value_off": "OFF"},
        {"type": "numeric", "name": "brightness", "property": "brightness", "access": 7, "value_min": 0, "value_max": 254},
        {"type": "numeric", "name": "color_temp", "property": "color_temp", "access": 7, "value_min": 250, "value_max": 454},
        {"type": "composite", "name": "color_xy", "property": "color", "features": []},
    ]}, {"type": "enum", "name": "effect", "property": "effect", "access": 2, "values": ["blink", 7]}]),
    );
    rig.send("zigbee2mqtt/hall/lamp", json!({"state": "ON", "brightness": 127, "color_temp": 250, "color": {"x": 0.4}, "update": {"state": "idle"}}));
    rig.assert_only(
        "hall/lamp",
        &[
            "Lamp = true",
            "Brightness = 50 %",
            "Color Temperature = 4000 K",
            "Color X = 0.4",
        ],
    );
    rig.assert_claims(
        "hall/lamp",
        &[
            "actuator:brightness",
            "actuator:color",
            "actuator:colorTemperature",
            "actuator:lamp",
        ],
    );
    rig.restart();
    assert_eq!(
        rig.control("hall/lamp", json!({"Lamp": true, "Brightness": 100, "Color Temperature": 2500, "Color": "ff8000", "Effect": "7"})),
        [r##"zigbee2mqtt/hall/lamp/set {"state":"ON","brightness":254,"color_temp":400,"color":{"hex":"#FF8000"},"effect":7}"##]
    );
    assert!(
        rig.try_control("hall/lamp", json!({"Color Temperature": 6000}))
            .is_err()
    );
}

#[test]
fn state_means_what_its_part_says() {
    let mut rig = with(
        "door",
        json!([
            state("lock", "state", "LOCK", "UNLOCK"),
            state("lock", "child_lock", "LOCK", "UNLOCK")
        ]),
    );
    rig.send(
        "zigbee2mqtt/door",
        json!({"state": "LOCK", "child_lock": "UNLOCK"}),
    );
    rig.assert_only("door", &["Locked = true", "Child Lock = false"]);
    assert_eq!(
        rig.control("door", json!({"Locked": false})),
        [r#"zigbee2mqtt/door/set {"state":"UNLOCK"}"#]
    );

    let mut rig = with(
        "wall",
        json!([
            state("switch", "state_right", "ON", "OFF"),
            state("switch", "state_left", "ON", "OFF")
        ]),
    );
    rig.send(
        "zigbee2mqtt/wall",
        json!({"state_left": "ON", "state_right": "OFF"}),
    );
    rig.assert_only(
        "wall",
        &["Digital Output 1 = true", "Digital Output 2 = false"],
    );
    assert_eq!(
        rig.control("wall", json!({"Digital Output 2": true})),
        [r#"zigbee2mqtt/wall/set {"state_right":"ON"}"#]
    );
}

#[test]
fn without_the_list_the_keys_tell() {
    let mut rig = Rig::new("zigbee2mqtt");
    rig.send(
        "zigbee2mqtt/plug",
        json!({"state": "ON", "voltage": 230, "power": 4}),
    );
    rig.send(
        "zigbee2mqtt/bulb",
        json!({"state": "OFF", "brightness": 254}),
    );
    rig.send(
        "zigbee2mqtt/blind",
        json!({"state": "OPEN", "position": 100}),
    );
    rig.send("zigbee2mqtt/air", json!({"battery": 90, "voltage": 2985, "co2": 612, "illuminance": 12, "linkquality": 80, "action": "", "noise": 31}));
    rig.send(
        "zigbee2mqtt/valve",
        json!({"local_temperature": 19.5, "current_heating_setpoint": 21, "position": 40}),
    );
    rig.assert_only(
        "plug",
        &["Digital Output = true", "Voltage = 230 V", "Power = 4 W"],
    );
    rig.assert_only("bulb", &["Lamp = false", "Brightness = 100 %"]);
    rig.assert_only("blind", &["Cover = OPEN", "Blinds = 0 %"]);
    rig.assert_only(
        "air",
        &[
            "Battery Charge = 90 %",
            "Battery Voltage = 2985 mV",
            "CO2 = 612 ppm",
            "Illuminance = 12 lx",
            "Link Quality = 80",
            "Noise = 31",
        ],
    );
    rig.assert_only(
        "valve",
        &["Temperature = 19.5 °C", "Setpoint = 21 °C", "Position = 40"],
    );
    assert!(rig.parameters("air").is_empty());
    assert_eq!(
        rig.control("plug", json!({"Digital Output": false})),
        [r#"zigbee2mqtt/plug/set {"state":"OFF"}"#]
    );
    assert_eq!(
        rig.control("blind", json!({"Blinds": 80})),
        [r#"zigbee2mqtt/blind/set {"position":20}"#]
    );
    assert_eq!(
        rig.control("valve", json!({"Setpoint": "68 °F"})),
        [r#"zigbee2mqtt/valve/set {"current_heating_setpoint":20}"#]
    );
}

#[test]
fn units_come_from_the_exposes_and_outlive_a_restart() {
    let mut rig = with(
        "meter",
        json!([
            numeric("current", "mA"),
            numeric("pressure", "kPa"),
            numeric("illuminance", "lx")
        ]),
    );
    rig.restart();
    rig.send(
        "zigbee2mqtt/meter",
        json!({"current": 270, "pressure": 100.6, "illuminance": 80, "illuminance_lux": 5}),
    );
    rig.assert_has(
        "meter",
        &[
            "Current = 270 mA",
            "Pressure = 100.6 kPa",
            "Illuminance = 80 lx",
        ],
    );
}

#[test]
fn a_late_list_corrects_only_what_was_guessed_wrong() {
    let mut rig = Rig::new("zigbee2mqtt");
    rig.send(
        "zigbee2mqtt/room",
        json!({"pressure": 100.6, "temperature": 20}),
    );
    rig.send(
        "zigbee2mqtt/bridge/devices",
        list(
            "room",
            json!([numeric("pressure", "kPa"), numeric("temperature", "°C")]),
        ),
    );
    rig.assert_only("room", &["Pressure = 100.6 kPa", "Temperature = 20 °C"]);
    assert_eq!(rig.history("room", "Temperature").len(), 1);
}

#[test]
fn a_retained_state_waits_a_moment_for_the_list() {
    let mut rig = Rig::new("zigbee2mqtt");
    rig.retained("zigbee2mqtt/room", json!({"pressure": 100.6}));
    rig.retained("zigbee2mqtt/group", json!({"state": "ON"}));
    rig.retained(
        "zigbee2mqtt/bridge/devices",
        list("room", json!([numeric("pressure", "kPa")])),
    );
    rig.wait(2);
    assert_eq!(rig.history("room", "Pressure"), ["100.6 kPa"]);
    rig.assert_only("group", &["Digital Output = true"]);
}

#[test]
fn requests_and_the_bridge_are_no_devices() {
    let mut rig = Rig::new("zigbee2mqtt");
    for topic in [
        "lamp/set",
        "lamp/get",
        "lamp/left/set",
        "bridge/info",
        "bridge/request/device/rename",
    ] {
        rig.send(&format!("zigbee2mqtt/{topic}"), json!({"state": "ON"}));
    }
    rig.send("zigbee2mqtt/lamp/set/state", "ON");
    assert!(rig.devices().is_empty());
}

#[test]
fn attribute_topics_count_unless_they_repeat_the_json() {
    let mut rig = Rig::new("zigbee2mqtt");
    rig.send("zigbee2mqtt/a/b/temperature", "21.5");
    rig.send("zigbee2mqtt/a/b/contact", "false");
    rig.assert_only("a/b", &["Temperature = 21.5 °C", "Open = true"]);
    rig.send("zigbee2mqtt/both", json!({"temperature": 20}));
    rig.send("zigbee2mqtt/both/temperature", "20");
    assert_eq!(rig.history("both", "Temperature").len(), 1);
}

#[test]
fn further_alarms_are_children_in_a_lasting_order() {
    let mut rig = Rig::new("zigbee2mqtt");
    rig.send(
        "zigbee2mqtt/multi",
        json!({"smoke": false, "water_leak": true, "battery_low": false}),
    );
    rig.restart();
    rig.send(
        "zigbee2mqtt/multi",
        json!({"water_leak": false, "smoke": true, "last_seen": 1741944413000u64}),
    );
    rig.assert_only("multi", &["State = true", "Battery Low = false"]);
    rig.assert_only("multi/water", &["State = false"]);
    rig.assert_claims("multi", &["security:smoke", "sensor:battery"]);
    assert_eq!(
        rig.time("multi", "State").as_deref(),
        Some("2025-03-14T09:26:53Z")
    );
}

#[test]
fn availability_follows_the_device_and_the_bridge() {
    let mut rig = Rig::new("zigbee2mqtt");
    rig.send("zigbee2mqtt/a", json!({"battery": 1}));
    rig.send("zigbee2mqtt/b", json!({"battery": 1}));
    rig.send("zigbee2mqtt/b/availability", json!({"state": "offline"}));
    rig.send("zigbee2mqtt/b/availability", "");
    rig.send("zigbee2mqtt/bridge/state", "offline");
    rig.send("zigbee2mqtt/a/availability", "online");
    assert!(!rig.online("a"));
    rig.send("zigbee2mqtt/bridge/state", json!({"state": "online"}));
    assert!(rig.online("a") && !rig.online("b"));
}

#[test]
fn a_renamed_device_can_no_longer_be_set() {
    let exposes = json!([state("switch", "state", "ON", "OFF")]);
    let mut rig = with("old", exposes.clone());
    rig.send("zigbee2mqtt/old", json!({"state": "ON"}));
    rig.send("zigbee2mqtt/bridge/devices", list("new", exposes));
    assert!(!rig.online("old"));
    assert!(
        rig.try_control("old", json!({"Digital Output": true}))
            .is_err()
    );
}

#[test]
fn bad_input_costs_only_itself() {
    let mut rig = Rig::new("{name: zigbee2mqtt, prefix: home/z2m}");
    rig.send("home/z2m/a", r#"{"temperature":20,"humidity":50}"#);
    rig.send(
        "home/z2m/a",
        r#"{"temperature":"warm","humidity":51,"pressure":nan}"#,
    );
    rig.assert_rejected("Temperature");
    rig.send("home/z2m/bridge/devices", "[{");
    rig.assert_rejected("bridge/devices");
    rig.assert_only("a", &["Temperature = 20 °C", "Relative Humidity = 51 %"]);
    let crowd: serde_json::Map<_, _> = (0..300)
        .map(|number| (format!("key{number}"), json!(1)))
        .collect();
    rig.send("home/z2m/crowd", Json::Object(crowd));
    rig.assert_rejected("more than 256 properties");
    assert_eq!(rig.fields("crowd").len(), 256);
}

#[test]
fn a_device_that_is_paired_again_is_back_online() {
    let exposes = json!([numeric("power", "W")]);
    let mut rig = with("plug", exposes.clone());
    rig.send("zigbee2mqtt/plug", json!({"power": 1}));
    rig.send("zigbee2mqtt/bridge/devices", json!([]));
    assert!(!rig.online("plug"));
    rig.send("zigbee2mqtt/bridge/devices", list("plug", exposes));
    assert!(rig.online("plug"));
}

#[test]
fn an_entry_cannot_multiply_itself() {
    let mut rig = with(
        "odd",
        json!([state(&"t".repeat(2000), "state", "ON", "OFF")]),
    );
    rig.assert_rejected("the type of an expose is longer");
}

#[test]
fn a_name_that_makes_no_topic_gets_no_control() {
    let deepest = ["a"; 199].join("/");
    for name in ["read\u{1}ing", "a+b", "hall/#", "\u{ffff}", &deepest] {
        let mut rig = with(name, json!([state("light", "state", "ON", "OFF")]));
        rig.send(&format!("zigbee2mqtt/{name}"), json!({"state": "OFF"}));
        let refusal = rig.try_control(name, json!({"Lamp": true})).unwrap_err();
        assert!(refusal.ends_with("is not a valid topic"), "{refusal}");
    }
}

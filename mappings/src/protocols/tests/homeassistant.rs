use serde_json::{Value as Json, json};

use super::rig::Rig;

pub(super) fn discover(rig: &mut Rig, platform: &str, object: &str, mut config: Json) {
    config["dev"] = json!({"ids": ["box"]});
    rig.retained(
        &format!("homeassistant/{platform}/box/{object}/config"),
        config,
    );
}

pub(super) fn with(platform: &str, config: Json) -> Rig {
    let mut rig = Rig::new("homeassistant");
    discover(&mut rig, platform, "it", config);
    rig
}

#[test]
fn topics_are_checked_followed_and_remembered() {
    let mut rig = with(
        "binary_sensor",
        json!({"~": "shellies/f/", "stat_t": "~sensor/flood", "dev_cla": "moisture", "pl_on": "true", "pl_off": "false"}),
    );
    discover(&mut rig, "sensor", "bad", json!({"stat_t": "a\u{1}b"}));
    rig.assert_rejected("not a valid topic");
    discover(&mut rig, "switch", "bad", json!({"cmd_t": "all/#"}));
    rig.assert_rejected("not a valid topic");
    discover(
        &mut rig,
        "sensor",
        "wild",
        json!({"stat_t": "+/ble/aa", "dev_cla": "battery", "unit_of_meas": "%"}),
    );
    rig.restart();
    rig.send("shellies/f/sensor/flood", "true");
    rig.send("gateway/ble/aa", "80");
    rig.assert_only("box", &["State = true", "Battery Charge = 80 %"]);
    rig.assert_claims("box", &["identity:battery", "security:water"]);

    rig.send("homeassistant/sensor/box/wild/config", "");
    assert!(!rig.is_subscribed("gateway/ble/aa") && rig.devices() == ["box"]);
    rig.send("homeassistant/binary_sensor/box/it/config", "");
    assert!(rig.devices().is_empty());
}

#[test]
fn a_later_entity_reads_what_its_topic_has_said() {
    let mut rig = with(
        "sensor",
        json!({"stat_t": "s", "name": "Energy today", "dev_cla": "energy", "unit_of_meas": "kWh", "val_tpl": "{{ value_json.d }}"}),
    );
    rig.send("s", json!({"d": 1, "e": 500, "c": 45}));
    discover(
        &mut rig,
        "sensor",
        "e",
        json!({"stat_t": "s", "name": "Total", "dev_cla": "energy", "unit_of_meas": "kWh", "val_tpl": "{{ value_json.e }}"}),
    );
    discover(
        &mut rig,
        "sensor",
        "c",
        json!({"stat_t": "s", "name": "Temperature", "ent_cat": "diagnostic", "dev_cla": "temperature", "unit_of_meas": "°C", "val_tpl": "{{ value_json.c }}"}),
    );
    rig.assert_only(
        "box",
        &[
            "Energy Today = 1 kWh",
            "Energy = 500 kWh",
            "Device Temperature = 45 °C",
        ],
    );
    assert_eq!(rig.history("box", "Energy Today").len(), 1);
}

#[test]
fn the_class_counts_where_the_name_is_only_a_place() {
    for (name, class, unit, expected) in [
        ("Room B", "temperature", "°C", "Temperature = 5 °C"),
        (
            "ESP32 device temperature",
            "temperature",
            "°C",
            "Temperature = 5 °C",
        ),
        ("Dew point", "temperature", "°C", "Dew Point = 5 °C"),
        (
            "Max temperature",
            "temperature",
            "°C",
            "Max Temperature = 5 °C",
        ),
        ("Battery level", "battery", "%", "Battery Charge = 5 %"),
        ("Battery", "voltage", "V", "Battery Voltage = 5 V"),
        ("Uptime", "duration", "s", "Uptime = 5 s"),
    ] {
        let mut rig = with(
            "sensor",
            json!({"stat_t": "s", "name": name, "dev_cla": class, "unit_of_meas": unit}),
        );
        rig.send("s", "5");
        rig.assert_only("box", &[expected]);
    }
}

#[test]
fn a_device_may_have_only_connections() {
    let mut rig = Rig::new("homeassistant");
    let config = json!({"stat_t": "s", "dev_cla": "humidity", "unit_of_meas": "%", "exp_aft": 60, "dev": {"cns": [["mac", "02:00:00:00:00:09"]]}});
    rig.send("homeassistant/sensor/h/config", config);
    rig.send("s", "40");
    assert_eq!(
        rig.description("02:00:00:00:00:09").expire_after,
        Some(std::time::Duration::from_secs(60))
    );
}

#[test]
fn availability_has_modes_words_and_templates() {
    for (mode, expected) in [("all", false), ("any", true), ("latest", false)] {
        let beacons = json!([{"t": "~/hub", "val_tpl": "{{ value_json.state }}"}, {"t": "own", "pl_avail": "1", "pl_not_avail": "0"}]);
        let mut rig = with(
            "sensor",
            json!({"~": "z", "stat_t": "s", "avty": beacons, "avty_mode": mode}),
        );
        rig.send("s", "text");
        rig.send("z/hub", json!({"state": "online"}));
        rig.send("own", "0");
        assert_eq!(rig.online("box"), expected, "{mode}");
        rig.send("own", "1");
        assert!(rig.online("box"), "{mode}");
    }
}

#[test]
fn a_sensor_that_only_says_on_turns_off_after_its_delay() {
    let mut rig = with(
        "binary_sensor",
        json!({"stat_t": "s", "dev_cla": "motion", "off_dly": 30}),
    );
    rig.send("s", "ON");
    rig.wait(20);
    rig.send("s", "ON");
    rig.wait(20);
    rig.assert_only("box", &["State = true"]);
    rig.wait(20);
    rig.assert_only("box", &["State = false"]);
}

#[test]
fn each_platform_is_read_and_set() {
    let cases = [
        (
            "switch",
            json!({"pl_on": 1, "pl_off": 0, "stat_on": "yes", "stat_off": "no", "cmd_tpl": "r={{ value }}"}),
            "yes",
            "Digital Output = true",
            json!({"Digital Output": false}),
            "c r=0",
        ),
        (
            "light",
            json!({}),
            "OFF",
            "Lamp = false",
            json!({"Lamp": true}),
            "c ON",
        ),
        (
            "light",
            json!({"bri_stat_t": "s", "stat_t": "x", "bri_cmd_t": "b", "bri_scl": 10}),
            "4",
            "Brightness = 40 %",
            json!({"Brightness": 70}),
            "b 7",
        ),
        (
            "light",
            json!({"schema": "json", "sup_clrm": ["color_temp"]}),
            r#"{"color_temp":500}"#,
            "Color Temperature = 2000 K",
            json!({"Brightness": 100}),
            r#"c {"state":"ON","brightness":255}"#,
        ),
        (
            "light",
            json!({"schema": "template", "stat_tpl": "{{ value }}", "cmd_on_tpl": "up", "cmd_off_tpl": "down"}),
            "on",
            "Lamp = true",
            json!({"Lamp": false}),
            "c down",
        ),
        (
            "lock",
            json!({}),
            "LOCKED",
            "Locked = true",
            json!({"Locked": false}),
            "c UNLOCK",
        ),
        (
            "cover",
            json!({"stat_t": "x", "pos_t": "s", "set_pos_t": "p", "pos_open": 255}),
            "51",
            "Blinds = 80 %",
            json!({"Blinds": 0}),
            "p 255",
        ),
        (
            "cover",
            json!({"set_pos_t": "p", "set_pos_tpl": "{{ position }}!"}),
            "open",
            "Cover = open",
            json!({"Blinds": 30}),
            "p 70!",
        ),
        (
            "fan",
            json!({"stat_t": "x", "pct_stat_t": "s", "pct_cmd_t": "p", "spd_rng_max": 4}),
            "1",
            "Fan = 25 %",
            json!({"Fan": 75}),
            "p 3",
        ),
        (
            "number",
            json!({"name": "Delay", "unit_of_meas": "s", "min": 0, "max": 600}),
            "5",
            "Delay = 5 s",
            json!({"Delay": "2 min"}),
            "c 120",
        ),
        (
            "select",
            json!({"name": "Program", "ops": ["eco", "fast"]}),
            "eco",
            "Program = eco",
            json!({"Program": "fast"}),
            "c fast",
        ),
        (
            "climate",
            json!({"curr_temp_t": "s", "temp_cmd_t": "t", "temp_unit": "F"}),
            "68",
            "Temperature = 68 °F",
            json!({"Setpoint": "20 °C"}),
            "t 68",
        ),
    ];
    for (platform, own, state, field, values, sent) in cases {
        let mut config = json!({"stat_t": "s", "cmd_t": "c"});
        config
            .as_object_mut()
            .unwrap()
            .extend(own.as_object().unwrap().clone());
        let mut rig = with(platform, config);
        rig.send("s", state);
        rig.assert_only("box", &[field]);
        assert_eq!(rig.control("box", values), [sent]);
    }
}

#[test]
fn buttons_are_commands_and_settings_are_not_the_relay() {
    let mut rig = with(
        "button",
        json!({"name": "Restart", "cmd_t": "c", "pl_prs": "go"}),
    );
    discover(
        &mut rig,
        "switch",
        "a",
        json!({"name": "Beeper", "ent_cat": "config", "stat_t": "b", "cmd_t": "b/set"}),
    );
    rig.send("b", "ON");
    rig.assert_only("box", &["Beeper = true"]);
    assert_eq!(rig.command("box", "Restart", json!({})), ["c go"]);
}

#[test]
fn the_bridge_announces_itself_only_when_asked() {
    assert!(Rig::new("homeassistant").connect().is_empty());
    let mut rig =
        Rig::new("{name: homeassistant, prefix: ha, constants: {announce: true, listen: 'air/#'}}");
    assert_eq!(rig.connect(), ["ha/status online"]);
    rig.send("air/t", "5");
    rig.send(
        "ha/sensor/t/config",
        json!({"stat_t": "air/t", "unit_of_meas": "°C"}),
    );
    rig.assert_only("t", &["Temperature = 5 °C"]);
}

#[test]
fn a_lock_sensor_is_on_while_unlocked() {
    let config =
        |name, topic| json!({"name": name, "stat_t": topic, "dev_cla": "lock", "off_dly": 5});
    let mut rig = with("binary_sensor", config("Front", "f"));
    discover(&mut rig, "binary_sensor", "other", config("Back", "b"));
    rig.send("f", "ON");
    rig.send("b", "ON");
    rig.assert_only("box", &["Locked = false", "Back = false"]);
    rig.wait(6);
    rig.assert_only("box", &["Locked = true", "Back = true"]);
}

#[test]
fn a_config_cannot_multiply_itself() {
    let long = "t".repeat(2000);
    let mut rig = with("sensor", json!({"~": long, "stat_t": "~/s"}));
    rig.assert_rejected("the base topic is longer");
    let components =
        Json::from_iter((0..600).map(|id| (id.to_string(), json!({"p": "sensor", "name": "A"}))));
    discover(
        &mut rig,
        "device",
        "all",
        json!({"stat_t": long, "cmps": components}),
    );
    rig.assert_rejected("the components inherit more than");
    discover(
        &mut rig,
        "sensor",
        "big",
        json!({"name": "n".repeat(1 << 20)}),
    );
    rig.assert_rejected("larger than 1 MiB");
}

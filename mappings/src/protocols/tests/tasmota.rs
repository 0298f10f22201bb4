use serde_json::json;

use super::rig::Rig;

#[test]
fn only_reported_relays_can_be_set() {
    let mut rig = Rig::new("tasmota");
    rig.send(
        "tele/cellar/pump/STATE",
        json!({"POWER": "OFF", "Wifi": {"RSSI": 70, "Signal": -65}}),
    );
    rig.send("stat/strip/POWER3", "ON");
    rig.send("tele/probe/SENSOR", json!({"DS18B20": {"Temperature": 4}}));
    rig.assert_only(
        "cellar/pump",
        &[
            "Digital Output = false",
            "RSSI = -65 dBm",
            "Radio, Signal Quality = 70 %",
        ],
    );
    rig.restart();
    assert_eq!(
        rig.control("cellar/pump", json!({"Digital Output": true})),
        ["cmnd/cellar/pump/POWER ON"]
    );
    assert_eq!(
        rig.control("strip", json!({"Digital Output 3": false})),
        ["cmnd/strip/POWER3 OFF"]
    );
    rig.assert_claims("strip", &["actuator:digitalOutputs"]);
    assert!(rig.parameters("probe").is_empty());
}

#[test]
fn the_topic_may_come_first() {
    let mut rig = Rig::new("tasmota");
    rig.send("fan/stat/RESULT", json!({"POWER": "ON"}));
    assert_eq!(
        rig.control("fan", json!({"Digital Output": false})),
        ["fan/cmnd/POWER OFF"]
    );
    rig.send("fan/tele/LWT", "Offline");
    assert!(!rig.online("fan"));

    let mut rig = Rig::new("{name: tasmota, prefix: home}");
    rig.send("home/fan/stat/POWER", "ON");
    assert_eq!(
        rig.control("fan", json!({"Digital Output": false})),
        ["home/fan/cmnd/POWER OFF"]
    );
}

#[test]
fn lights_and_shutters() {
    let mut rig = Rig::new("tasmota");
    rig.send(
        "stat/bulb/RESULT",
        json!({"POWER": "ON", "Dimmer": 40, "CT": 250}),
    );
    rig.assert_only(
        "bulb",
        &[
            "Digital Output = true",
            "Brightness = 40 %",
            "Color Temperature = 4000 K",
        ],
    );
    assert_eq!(
        rig.control(
            "bulb",
            json!({"Brightness": 10.4, "Color Temperature": 2500})
        ),
        ["cmnd/bulb/Dimmer 10", "cmnd/bulb/CT 400"]
    );
    rig.send(
        "tele/blinds/SENSOR",
        json!({"Shutter1": {"Position": 0, "Direction": 0}, "Shutter2": {"Position": 75}}),
    );
    rig.assert_only("blinds", &["Blinds = 100 %", "Blinds 2 = 25 %"]);
    assert_eq!(
        rig.control("blinds", json!({"Blinds 2": 10})),
        ["cmnd/blinds/ShutterPosition2 90"]
    );
}

#[test]
fn several_chips_keep_their_values_apart() {
    let mut rig = Rig::new("tasmota");
    rig.send(
        "tele/tank/SENSOR",
        r#"{"DS18B20-1":{"Temperature":"50.5"},"DS18B20-2":{"Temperature":30},"TempUnit":"C"}"#,
    );
    rig.send(
        "tele/tank/SENSOR",
        r#"{"DS18B20-1":{"Temperature":nan},"DS18B20-2":{"Temperature":31},"TempUnit":"C"}"#,
    );
    rig.assert_only(
        "tank",
        &["Temperature = 50.5 °C", "Temperature DS18B20-2 = 31 °C"],
    );
    rig.send(
        "tele/tank/SENSOR",
        r#"{"DS18B20-2":{"Temperature":32},"TempUnit":"C"}"#,
    );
    rig.assert_only(
        "tank",
        &["Temperature = 50.5 °C", "Temperature DS18B20-2 = 32 °C"],
    );
}

#[test]
fn nothing_useful_is_dropped() {
    let mut rig = Rig::new("tasmota");
    rig.send("stat/lab/STATUS10", json!({"StatusSNS": {
        "Time": "2025-03-14T10:26:53", "Epoch": 1741944413, "Switch1": "ON",
        "COUNTER": {"C1": 9007199254740993u64}, "ANALOG": {"Temperature1": 70}, "ESP32": {"Temperature": 120},
        "SCD40": {"CarbonDioxide": 640}, "PMS5003": {"PM2.5": 3}, "": {"Total_in": 12.5}, "TempUnit": "F",
    }}));
    rig.assert_only(
        "lab",
        &[
            "Digital Input 1 = true",
            "Counter 1 = 9007199254740993",
            "Temperature = 70 °F",
            "Device Temperature = 120 °F",
            "CO2 = 640 ppm",
            "PM2.5 = 3 µg/m³",
            "Total In = 12.5",
        ],
    );
    assert_eq!(
        rig.time("lab", "CO2").as_deref(),
        Some("2025-03-14T09:26:53Z")
    );
}

#[test]
fn phases_add_their_power_and_energy_but_not_their_current() {
    let mut rig = Rig::new("tasmota");
    rig.send("tele/mains/SENSOR", json!({"ENERGY": {"Total": [1.5, 2], "Power": [10, 20], "Voltage": [230, 232], "Current": [1, 2]}}));
    rig.assert_has(
        "mains",
        &[
            "Energy = 3.5 kWh",
            "Power = 30 W",
            "Power 2 = 20 W",
            "Voltage = 230 V",
            "Voltage 2 = 232 V",
            "Current 2 = 2 A",
        ],
    );
    assert!(rig.history("mains", "Current").is_empty());
    rig.assert_claims(
        "mains",
        &["meter:electricity", "sensor:power", "sensor:voltage"],
    );
}

#[test]
fn a_zoneless_time_counts_once_the_zone_is_known() {
    let message = json!({"Time": "2025-03-14T10:26:53", "BH1750": {"Illuminance": 5}});
    let mut rig = Rig::new("tasmota");
    rig.send("tele/a/SENSOR", message.clone());
    assert_eq!(rig.time("a", "Illuminance"), None);
    let mut rig = Rig::new("{name: tasmota, timezone: Europe/Oslo}");
    rig.send("tele/a/SENSOR", message);
    assert_eq!(
        rig.time("a", "Illuminance").as_deref(),
        Some("2025-03-14T09:26:53Z")
    );
}

#[test]
fn over_http() {
    let mut rig = Rig::new("tasmota");
    rig.polled(
        "tasmota/desk",
        "/cm?cmnd=Status%2011",
        json!({"StatusSTS": {"POWER1": "ON"}}),
    );
    rig.polled(
        "tasmota/desk",
        "/cm?cmnd=Status%2010",
        json!({"StatusSNS": {"ENERGY": {"Power": 7}}}),
    );
    rig.assert_only("desk", &["Digital Output 1 = true", "Power = 7 W"]);
    assert_eq!(
        rig.control("desk", json!({"Digital Output 1": false})),
        ["GET tasmota/desk /cm?cmnd=Power1%20OFF"]
    );
}

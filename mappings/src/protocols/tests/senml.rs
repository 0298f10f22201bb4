use serde_json::json;

use super::rig::Rig;

#[test]
fn percent_is_a_ratio_and_units_tell_quantities_apart() {
    let mut rig = Rig::new("senml");
    rig.send("senml/a", json!([
        {"bn": "urn:dev:ow:10e2", "u": "%RH", "v": 20}, {"u": "lon", "v": 24.3}, {"u": "lat", "v": 60.1}, {"u": "%EL", "v": 98},
        {"bn": "", "n": "valve", "u": "%", "v": 0.57}, {"n": "/3303/0/5700", "u": "K", "v": 290},
        {"n": "door", "vb": true}, {"n": "label", "vs": "Machine room"}, {"n": "pulses", "u": "count", "v": 9007199254740993u64},
        {"n": "load", "u": "W", "s": 3600},
    ]));
    rig.assert_only(
        "a",
        &[
            "Relative Humidity = 20 %",
            "Location, Longitude = 24.3 °",
            "Location, Latitude = 60.1 °",
            "Battery Charge = 98 %",
            "Valve = 57 %",
            "Temperature = 290 K",
            "Open = true",
            "Label = Machine room",
            "Pulses = 9007199254740993",
            "Energy = 3600 J",
        ],
    );
}

#[test]
fn a_series_is_kept_oldest_first() {
    let mut rig = Rig::new("senml");
    rig.send(
        "senml/a",
        json!([{"bn": "t", "bu": "Cel", "v": 3}, {"v": 1, "t": -20}, {"v": 2, "t": -10}]),
    );
    assert_eq!(rig.history("a", "Temperature"), ["1 °C", "2 °C", "3 °C"]);
    rig.retained(
        "senml/b",
        json!([{"bn": "t", "bu": "Cel", "v": 1, "t": -20}, {"v": 2, "t": -10}]),
    );
    assert_eq!(rig.history("b", "Temperature"), ["2 °C"]);
    assert_eq!(rig.time("b", "Temperature"), None);
}

#[test]
fn a_second_sensor_never_takes_the_first_one_s_name() {
    let mut rig = Rig::new("senml");
    rig.send("senml/a", json!([{"n": "supply", "u": "Cel", "v": 60}]));
    rig.restart();
    rig.send("senml/a", json!([{"n": "return", "u": "Cel", "v": 40}]));
    rig.assert_only("a", &["Temperature = 60 °C", "Return = 40 °C"]);
}

#[test]
fn a_label_that_must_be_understood_refuses_the_pack() {
    let mut rig = Rig::new("senml");
    rig.send("senml/a", json!([{"n": "t", "u": "Cel", "v": 1, "future": 1}, {"n": "u", "u": "V", "v": 2, "secret_": 1}]));
    rig.assert_rejected("secret_");
    assert!(rig.devices().is_empty());
    rig.send(
        "senml/a",
        json!([{"n": "t", "u": "Cel", "v": 1, "future": 1}, 5]),
    );
    rig.assert_rejected("record 2");
    rig.assert_only("a", &["Temperature = 1 °C"]);
}

#[test]
fn cbor_has_numbers_for_labels() {
    let mut rig = Rig::new("senml");
    // [{-2: "t", 1: "Cel", 2: 21}]
    rig.send("senml/a", &b"\x81\xa3\x21\x61t\x01\x63Cel\x02\x15"[..]);
    rig.assert_only("a", &["Temperature = 21 °C"]);
}

#[test]
fn a_value_never_takes_the_unit_of_another() {
    let mut rig = Rig::new("senml");
    rig.send(
        "senml/a",
        json!([{"bn": "load", "u": "kW", "v": 1, "s": 2, "t": -5}, {"u": "W", "v": 3, "s": 4}]),
    );
    rig.assert_rejected("cannot be converted");
    assert_eq!(rig.history("a", "Power"), ["1000 W", "3 W"]);
    assert_eq!(rig.history("a", "Energy"), ["4 J"]);
}

#[test]
fn a_pack_cannot_multiply_its_base_name() {
    let mut rig = Rig::new("senml");
    rig.send("senml/a", json!([{"bn": "n".repeat(2000), "v": 1}]));
    rig.assert_rejected("bn is longer");
}

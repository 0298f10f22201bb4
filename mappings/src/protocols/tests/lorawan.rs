use serde_json::{Value as Json, json};

use super::rig::Rig;

fn things_stack(uplink: Json) -> Rig {
    let mut rig = Rig::new("ttn");
    rig.send(
        "v3/farm/devices/node/up",
        json!({"received_at": "2025-03-14T09:00:00Z", "uplink_message": uplink}),
    );
    rig
}

#[test]
fn battery_is_told_by_its_size() {
    for (battery, expected) in [
        (json!(87), "Battery Charge = 87 %"),
        (json!(3.6), "Battery Voltage = 3.6 V"),
        (json!(3600), "Battery Voltage = 3.6 V"),
        (json!(3), "Battery = 3"),
    ] {
        things_stack(json!({"decoded_payload": {"battery": battery}}))
            .assert_only("node", &[expected]);
    }
}

#[test]
fn vendors_name_their_own_keys() {
    let dragino =
        json!({"BatV": 3.05, "TempC_DS": "327.67", "TempC_SHT": "16.4", "Hum_SHT": "54.1"});
    things_stack(json!({"decoded_payload": dragino})).assert_only(
        "node",
        &[
            "Battery Voltage = 3.05 V",
            "Temperature = 16.4 °C",
            "Relative Humidity = 54.1 %",
        ],
    );

    let cayenne = json!({"temperature_1": 20, "temperature_2": 5, "relative_humidity_3": 40, "gps_4": {"latitude": 59.9, "longitude": 10.7}});
    things_stack(json!({"decoded_payload": cayenne})).assert_only(
        "node",
        &[
            "Temperature = 20 °C",
            "Temperature 2 = 5 °C",
            "Relative Humidity = 40 %",
            "Location, Latitude = 59.9 °",
            "Location, Longitude = 10.7 °",
        ],
    );

    let messages = json!([{"measurementId": 4097, "measurementValue": 9.5}, {"measurementId": "4098", "measurementValue": 70}, {"measurementId": 4190, "measurementValue": 2}]);
    things_stack(json!({"decoded_payload": {"messages": messages}})).assert_only(
        "node",
        &[
            "Temperature = 9.5 °C",
            "Relative Humidity = 70 %",
            "Measurement 4190 = 2",
        ],
    );
}

#[test]
fn the_things_stack_series_signal_location_and_downlink() {
    let rig = things_stack(json!({
        "normalized_payload": [{"time": "2025-03-14T08:00:00Z", "air": {"temperature": 1}}, {"air": {"temperature": 2}}],
        "rx_metadata": [{"rssi": -110, "location": {"latitude": 1}}, {"rssi": -90}],
        "locations": {"user": {"latitude": 59.9, "longitude": 10.7}},
    }));
    assert_eq!(rig.history("node", "Temperature"), ["1 °C", "2 °C"]);
    rig.assert_has("node", &["RSSI = -90 dBm", "Location, Latitude = 59.9 °"]);
    assert_eq!(
        rig.command("node", "Downlink", json!({"Port": 2, "Payload": "01ff"})),
        [
            r#"v3/farm/devices/node/down/push {"downlinks":[{"f_port":2,"frm_payload":"Af8=","priority":"NORMAL"}]}"#
        ]
    );
}

#[test]
fn chirpstack_3_with_cayenne_in_a_string() {
    let mut rig = Rig::new("chirpstack");
    let object = json!({"temperatureSensor": {"3": 27.2}, "humiditySensor": {"5": 40}, "barometer": {"6": 1001}, "gpsLocation": {"1": {"latitude": 59.9}}});
    rig.send(
        "application/1/device/0102/event/up",
        json!({"deviceName": "well", "objectJSON": object.to_string(), "rxInfo": [{"loRaSNR": 7}]}),
    );
    rig.assert_only(
        "well",
        &[
            "Temperature = 27.2 °C",
            "Relative Humidity = 40 %",
            "Pressure = 1001 hPa",
            "Location, Latitude = 59.9 °",
            "SNR = 7 dB",
        ],
    );
    assert_eq!(
        rig.command("well", "Downlink", json!({"Port": 10, "Payload": "00"})),
        [
            r#"application/1/device/0102/command/down {"devEui":"0102","confirmed":false,"fPort":10,"data":"AA=="}"#
        ]
    );
}

#[test]
fn chirpstack_has_no_charge_for_a_device_on_mains() {
    let mut rig = Rig::new("chirpstack");
    let status = json!({"deviceInfo": {"deviceName": "pump"}, "margin": 9, "externalPowerSource": true, "batteryLevel": 0});
    rig.send("application/a/device/01/event/status", status);
    rig.assert_only("pump", &["Link Margin = 9 dB"]);
}

use serde_json::json;

use super::rig::Rig;

const EVENTS: &str = "rtl_433/attic/events";

#[test]
fn units_are_in_the_keys() {
    let mut rig = Rig::new("rtl_433");
    rig.send(EVENTS, json!({
        "time": "2025-03-14T09:00:00Z", "model": "Station", "id": 7, "mic": "CRC", "wind_avg_mi_h": 4, "wind_max_m_s": 3,
        "rain_mm": 120.5, "pressure_PSI": 14.5, "light_lux": 900, "uvi": 2, "moisture": 31, "battery_mV": 2900, "strike_count": 3,
    }));
    rig.assert_only(
        "Station-7",
        &[
            "Wind, Speed = 4 mph",
            "Wind, Gust = 3 m/s",
            "Rain, Total = 120.5 mm",
            "Pressure = 14.5 psi",
            "Illuminance = 900 lx",
            "UV Index = 2",
            "Soil Moisture = 31 %",
            "Battery Voltage = 2900 mV",
            "Strike Count = 3",
        ],
    );
    assert!(rig.parameters("Station-7").is_empty());
}

#[test]
fn battery_ok_is_a_flag_or_a_level() {
    let mut rig = Rig::new("rtl_433");
    rig.send(EVENTS, json!({"model": "Flag", "id": 1, "battery_ok": 0}));
    rig.send(EVENTS, r#"{"model":"Level","id":1,"battery_ok":0.550}"#);
    rig.assert_only("Flag-1", &["Battery Low = true"]);
    rig.assert_only("Level-1", &["Battery Charge = 55 %"]);
}

#[test]
fn a_sensor_without_an_id_goes_by_its_channel_or_model() {
    let mut rig = Rig::new("rtl_433");
    rig.send(
        EVENTS,
        json!({"model": "Old", "channel": 2, "temperature_C": 1}),
    );
    rig.send(EVENTS, json!({"model": "Bell", "motion": 1}));
    rig.send("rtl_433/attic/devices/Old/2/temperature_C", "1");
    assert_eq!(rig.devices(), ["Bell", "Old-2"]);
    rig.assert_claims("Bell", &["security:movement"]);
}

#[test]
fn neighbours_are_left_out_and_a_new_id_is_aliased() {
    let mut rig = Rig::new("{name: rtl_433, only: [Nexus-TH-88], aliases: {Nexus-TH-88: porch}}");
    rig.send(
        EVENTS,
        json!({"model": "Nexus-TH", "id": 88, "temperature_C": 5}),
    );
    rig.send(
        EVENTS,
        json!({"model": "Nexus-TH", "id": 9, "temperature_C": 25}),
    );
    assert_eq!(rig.devices(), ["porch"]);
}

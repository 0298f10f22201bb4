use hibridge_interfaces::Catalogue;

use super::*;

fn number(key: &str, unit: Option<&str>) -> String {
    let meaning = interpret(key, Kind::Number, unit);
    let unit = meaning.unit.as_ref().map_or("", Unit::symbol);
    format!("{} [{unit}]", meaning.name)
}

#[test]
fn the_file_loads_and_names_real_interfaces() {
    let vocabulary: Vocabulary = serde_saphyr::from_str(SOURCE).unwrap();
    let catalogue = Catalogue::standard();
    assert!(vocabulary.terms.len() > 50);
    for term in &vocabulary.terms {
        for id in term.interfaces.iter().chain(&term.numbered) {
            assert!(catalogue.get(id).is_some(), "{id}");
        }
    }
}

#[test]
fn a_unit_in_the_name_counts() {
    for (key, expected) in [
        ("temperature_F", "Temperature [°F]"),
        ("temperature_2_F", "Temperature [°F]"),
        ("TempC_SHT", "Temperature [°C]"),
        ("TempF_DS", "Temperature [°F]"),
        ("temperature_kelvin", "Temperature [K]"),
        ("pressure_kPa", "Pressure [kPa]"),
        ("wind_avg_km_h", "Wind, Speed [km/h]"),
        ("wind_avg_m_s", "Wind, Speed [m/s]"),
        ("rain_in", "Rain, Total [in]"),
        ("rain_rate_mm_h", "Rain Rate [mm/h]"),
        ("BatV", "Battery Voltage [V]"),
        ("battery_mV", "Battery Voltage [mV]"),
        ("pm2_5_ug_m3", "PM2.5 [µg/m³]"),
        ("energy_kWh", "Energy [kWh]"),
    ] {
        assert_eq!(number(key, None), expected, "{key}");
    }
}

#[test]
fn a_stated_unit_decides() {
    assert_eq!(number("garage_temperature", Some("F")), "Temperature [°F]");
    assert_eq!(number("battery", Some("V")), "Battery Voltage [V]");
    assert_eq!(number("load", Some("kW")), "Power [kW]");
    assert_eq!(
        number("absolute_humidity", Some("g/m³")),
        "Absolute Humidity [g/m³]"
    );
    assert_eq!(number("current_a", Some("A")), "Current A [A]");
}

#[test]
fn limits_parts_and_own_heat_are_not_the_main_reading() {
    for key in [
        "temperature_offset",
        "max_temperature",
        "cpu_temperature",
        "humidity_abs",
        "daily_energy",
        "power_phase_b",
        "current_position",
    ] {
        assert!(
            interpret(key, Kind::Number, None).interfaces.is_empty(),
            "{key}"
        );
    }
    assert_eq!(number("energy_today", Some("kWh")), "Energy Today [kWh]");
    assert_eq!(number("distance", None), "Distance []");
}

#[test]
fn booleans_depend_on_whether_they_can_be_set() {
    let name = |key, kind| interpret(key, kind, None).name.to_string();
    assert_eq!(name("power", Kind::Switch), "Digital Output");
    assert_eq!(name("relay_2", Kind::Switch), "Digital Output 2");
    assert_eq!(name("power", Kind::Bool), "Power State");
    assert_eq!(name("state", Kind::Text), "State Value");
    assert_eq!(name("side_door", Kind::Bool), "Open");
    assert_eq!(
        interpret("hall_motion", Kind::Bool, None).alarm,
        Some("movement")
    );
    assert_eq!(interpret("motion", Kind::Switch, None).alarm, None);
    assert!(interpret("battery_ok", Kind::Number, None).invert);
}

proptest::proptest! {
    #![proptest_config(crate::testing::seeded())]

    #[test]
    fn any_name_gives_a_field(key in "\\PC{0,200}") {
        let meaning = interpret(&key, Kind::Number, None);
        proptest::prop_assert!(!meaning.name.is_empty());
    }
}

#[test]
fn an_absolute_pressure_is_a_pressure() {
    let meaning = interpret("abs_pressure_hPa", Kind::Number, None);
    assert_eq!(meaning.interfaces.len(), 1);
    assert!(meaning.interfaces[0].contains("sensor:pressure"));
}

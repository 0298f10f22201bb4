//! Home Assistant's device classes for the catalogue's fields.

use crate::faces::export::units::is_difference;
use crate::hub::Device;

const MICROGRAMS: &[&str] = &["µg/m³", "μg/m³"];
const SPEEDS: &[&str] = &["m/s", "km/h", "mph", "ft/s", "kn"];
const VOLUMES: &[&str] = &["m³", "L", "ft³"];

/// A class, a word of the field's name that calls for it, and the units that it takes.
/// Home Assistant refuses a class with any other unit. The first row that fits wins.
const SENSORS: &[(&str, &str, &[&str])] = &[
    ("temperature", "", &["°C", "°F"]),
    ("humidity", "Humidity", &["%"]),
    ("moisture", "Moisture", &["%"]),
    ("battery", "Battery", &["%"]),
    ("carbon_dioxide", "CO2", &["ppm"]),
    ("pm10", "PM10", MICROGRAMS),
    ("pm1", "PM1", MICROGRAMS),
    ("pm25", "PM2.5", MICROGRAMS),
    ("volatile_organic_compounds", "VOC", MICROGRAMS),
    ("volatile_organic_compounds_parts", "VOC", &["ppm", "ppb"]),
    ("signal_strength", "RSSI", &["dBm", "dB"]),
    ("precipitation", "Rain", &["mm", "cm", "in"]),
    ("precipitation_intensity", "Rain", &["mm/h", "in/h"]),
    ("wind_speed", "Wind", SPEEDS),
    ("speed", "", SPEEDS),
    ("illuminance", "", &["lx"]),
    ("irradiance", "", &["W/m²"]),
    (
        "pressure",
        "",
        &["Pa", "hPa", "kPa", "bar", "mbar", "mmHg", "inHg", "psi"],
    ),
    ("energy", "", &["Wh", "kWh", "MWh", "MJ", "GJ"]),
    ("power", "", &["W", "kW"]),
    ("apparent_power", "", &["VA"]),
    ("reactive_power", "", &["var"]),
    ("voltage", "", &["V", "mV"]),
    ("current", "", &["A", "mA"]),
    ("frequency", "", &["Hz", "kHz", "MHz", "GHz"]),
    ("distance", "", &["mm", "cm", "m", "km", "in", "ft", "mi"]),
    ("weight", "", &["mg", "g", "kg", "oz", "lb"]),
    ("volume_flow_rate", "", &["m³/h", "L/min"]),
    ("duration", "", &["ms", "s", "min", "h", "d"]),
];

/// An interface, its boolean field, and the class.
const BINARY_SENSORS: &[(&str, &str, &str)] = &[
    ("security:door", "Open", "door"),
    ("security:window", "Open", "window"),
    ("security:movement", "State", "motion"),
    ("security:smoke", "State", "smoke"),
    ("security:water", "State", "moisture"),
    ("security:gas", "State", "gas"),
    ("security:co", "State", "carbon_monoxide"),
    ("security:co2", "State", "gas"),
    ("security:heat", "State", "heat"),
    ("security:burglar", "State", "safety"),
    ("security:emergency", "State", "safety"),
    ("security:alarm", "State", "problem"),
    ("sensor:rain", "Is Raining", "moisture"),
    ("sensor:battery", "Battery Low", "battery"),
];

/// Whether the device claims the interface, whatever its namespace and version.
pub fn claims(device: &Device, name: &str) -> bool {
    let inner = format!(":{name}:");
    device.interfaces().iter().any(|id| id.contains(&inner))
}

/// The unit as Home Assistant spells it.
pub fn spelling(symbol: &str) -> &str {
    match symbol {
        "l" => "L",
        "l/min" => "L/min",
        "VAr" | "VAR" => "var",
        other => other,
    }
}

pub fn of_sensor(device: &Device, field: &str, unit: &str, total: bool) -> Option<&'static str> {
    if VOLUMES.contains(&unit) {
        let metered = [("meter:water", "water"), ("meter:gas", "gas")];
        let metered = metered.into_iter().find(|(id, _)| claims(device, id));
        return Some(match total {
            true => metered.map_or("volume", |(_, class)| class),
            false => "volume_storage",
        });
    }
    // A colour is in kelvins too, and a difference must not be shifted to another scale.
    if is_difference(field) {
        return None;
    } else if unit == "K" && !field.contains("Color") {
        return Some("temperature");
    }
    let fits =
        |(_, word, units): &&(_, &str, &[&str])| field.contains(word) && units.contains(&unit);
    SENSORS.iter().find(fits).map(|&(class, ..)| class)
}

pub fn of_binary_sensor(device: &Device, field: &str) -> Option<&'static str> {
    let mut rows = BINARY_SENSORS.iter();
    let row = rows.find(|(interface, name, _)| *name == field && claims(device, interface));
    row.map(|&(.., class)| class)
}

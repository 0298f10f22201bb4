use proptest::prelude::*;

use super::*;
use crate::tests::seeded;

fn convert(value: f64, from: &str, to: &str) -> Option<f64> {
    Unit::parse(from)
        .unwrap()
        .convert(value, &Unit::parse(to).unwrap())
}

#[test]
fn round_values_convert_to_round_values() {
    for (value, from, expected, to) in [
        (86.0, "°F", 30.0, "°C"),
        (32.0, "°F", 0.0, "°C"),
        (-40.0, "degC", -40.0, "℉"),
        (98.6, "°F", 37.0, "Cel"),
        (0.0, "K", -459.67, "°F"),
        (293.15, "K", 20.0, "°C"),
        (20.0, "°C", 293_150.0, "mK"),
        (1.0, "lb", 453.592_37, "g"),
        (2.0, "dozen", 24.0, "pcs"),
        (1.0, "gross", 12.0, "dz"),
        (10.0, "kn", 18.52, "km/h"),
        (180.0, "°", std::f64::consts::PI, "rad"),
        (1.1, "kWh", 3.96, "MJ"),
        (1.0, "kW·h", 1000.0, "Wh"),
        (1013.25, "hPa", 1.0, "atm"),
        (1.0, "inHg", 25.4, "mmHg"),
        (0.6, "m³/h", 10.0, "L/min"),
        (1.0, "m3", 1000.0, "l"),
        (1.0, "ft³", 28.316_846_592, "L"),
        (1500.0, "ug/m3", 1.5, "mg/m³"),
        (1.0, "\u{3BC}g/m^3", 1.0, "µg·m⁻³"),
        (400.0, "ppm", 0.04, "%"),
        (20.0, "dBm", 100.0, "mW"),
        (1.0, "W", 30.0, "dBm"),
        (0.0, "dBW", 30.0, "dBm"),
        (1.5, "kvarh", 1500.0, "VArh"),
        (2.0, "klx", 2000.0, "lux"),
        (1.0, "KiB", 8192.0, "bit"),
        (120.0, "1/min", 2.0, "Hz"),
        (9.0, "°F/h", 5.0, "°C/h"),
        (1.0, "W/(m²*K)", 1.0, "W/m²·K"),
        (1.0, "mS/cm", 1000.0, "µS/cm"),
        (4.7, "kΩ", 4700.0, "V/A"),
        (1.0, "F", 1.0, "C/V"),
    ] {
        assert_eq!(
            convert(value, from, to),
            Some(expected),
            "{value} {from} in {to}"
        );
    }
}

#[test]
fn unlike_things_do_not_convert() {
    for (from, to) in [
        ("°", "%"),
        ("VA", "W"),
        ("var", "VA"),
        ("dB", "%"),
        ("C", "°C"),
        ("mired", "K"),
    ] {
        assert_eq!(convert(1.0, from, to), None, "{from} to {to}");
    }
    assert_eq!(convert(0.0, "W", "dBm"), None);
    assert_eq!(convert(f64::MAX, "km", "mm"), None);
}

#[test]
fn a_difference_ignores_the_zero_point() {
    let (fahrenheit, celsius) = (Unit::lenient("°F"), Unit::lenient("°C"));
    assert_eq!(fahrenheit.convert_difference(9.0, &celsius), Some(5.0));
}

#[test]
fn an_unknown_unit_is_kept_and_converts_only_to_itself() {
    for symbol in [
        "", "furlong", "m/", "m^", "(m", "(°C)", "dBm/s", "m0", "Kim",
    ] {
        assert!(Unit::parse(symbol).is_err(), "{symbol}");
    }
    assert_eq!(Unit::parse("mmhg").unwrap_err().suggestion(), Some("mmHg"));
    let euro = Unit::lenient("EUR");
    assert_eq!(euro.convert(2.0, &Unit::lenient("EUR")), Some(2.0));
    assert_eq!(euro.convert(2.0, &Unit::lenient("USD")), None);
}

#[test]
fn a_quantity_splits_only_where_its_number_is_beyond_doubt() {
    let split = |text| Unit::split_quantity(text).map(|(n, unit)| (n, unit.map(|u| u.to_string())));
    assert_eq!(split("-1.5e2°C"), Some((-150.0, Some("°C".into()))));
    assert_eq!(split("3 eV"), Some((3.0, Some("eV".into()))));
    assert_eq!(split("3eV"), Some((3.0, Some("eV".into()))));
    assert_eq!(split(" 7 "), Some((7.0, None)));
    for text in ["21,5 °C", "1 000 W", "12:30", "1.2.3", "W", "1e999 W", ""] {
        assert_eq!(split(text), None, "{text}");
    }
}

const FAMILIES: &[&[&str]] = &[
    &["°C", "°F", "K"],
    &["Pa", "hPa", "bar", "psi", "mmHg", "inHg", "atm"],
    &["m/s", "km/h", "mph", "kn", "mm/h"],
    &["J", "kWh", "BTU", "kcal"],
    &["m³/h", "L/min", "gpm", "cfm"],
];

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn converting_there_and_back_keeps_the_value(
        family in prop::sample::select(FAMILIES),
        from: prop::sample::Index,
        to: prop::sample::Index,
        value in -1e6..1e6f64,
    ) {
        let (from, to) = (*from.get(family), *to.get(family));
        let back = convert(convert(value, from, to).unwrap(), to, from).unwrap();
        prop_assert!((back - value).abs() <= 1e-12 * value.abs().max(1.0), "{back}");
    }

    #[test]
    fn decimal_readings_gain_no_noise(hundredths in -27_000..100_000i32) {
        let celsius = f64::from(hundredths) / 100.0;
        let fahrenheit = f64::from(hundredths * 18 + 32_000) / 1000.0;
        prop_assert_eq!(convert(celsius, "°C", "°F"), Some(fahrenheit));
        prop_assert_eq!(convert(fahrenheit, "°F", "°C"), Some(celsius));
        prop_assert_eq!(convert(celsius, "°C", "K"), Some(f64::from(hundredths + 27_315) / 100.0));
        prop_assert_eq!(convert(celsius, "kWh", "Wh"), Some(f64::from(hundredths * 10)));
    }

    #[test]
    fn any_symbol_is_read_the_same_a_second_time(symbol in "[mkgsKW°C1-3²⁻^*/() µ%-]{0,12}|\\PC{0,40}") {
        let unit = Unit::lenient(&symbol);
        let again = Unit::lenient(unit.symbol());
        prop_assert_eq!(unit.is_known(), again.is_known());
        prop_assert_eq!(unit, again);
        prop_assert!(Unit::split_quantity(&symbol).is_none_or(|(number, _)| number.is_finite()));
    }
}

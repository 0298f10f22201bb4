use jiff::{SignedDuration, Timestamp, tz::Offset};
use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::json;

use crate::*;

pub(crate) fn seeded() -> ProptestConfig {
    ProptestConfig {
        cases: 1000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

fn values() -> impl Strategy<Value = Value> {
    let instants = || {
        (0..4_000_000_000_000_000i64)
            .prop_map(|micros| Timestamp::from_microsecond(micros).unwrap())
    };
    let doubles = prop::num::f64::NORMAL | prop::num::f64::SUBNORMAL | prop::num::f64::ZERO;
    prop_oneof![
        any::<bool>().prop_map(Value::Bool),
        instants().prop_map(|time| Value::Date(Offset::UTC.to_datetime(time).date())),
        instants().prop_map(Value::DateTime),
        any::<i64>().prop_map(|micros| Value::Duration(SignedDuration::from_micros(micros))),
        ".*".prop_map(|text| Value::Enum(text.into())),
        any::<i32>().prop_map(Value::Int32),
        any::<i64>().prop_map(Value::Int64),
        doubles.prop_map(Value::Quantity),
        ".*".prop_map(|text| Value::String(text.into())),
        instants().prop_map(|time| Value::Time(Offset::UTC.to_datetime(time).time())),
    ]
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_value_survives_text_and_serde(value in values()) {
        prop_assert_eq!(&Value::parse(value.field_type(), &value.to_string()).unwrap(), &value);
        let stored = serde_json::to_string(&value).unwrap();
        prop_assert_eq!(serde_json::from_str::<Value>(&stored).unwrap(), value);
    }

    #[test]
    fn a_parameter_takes_its_own_type_from_every_face(value in values()) {
        let spec = ParameterSpec::new("P", value.field_type().into());
        for input in [Input::Typed(value.clone()), Input::Text(value.to_string()), Input::Json(value.to_json())] {
            prop_assert_eq!(&spec.accept(&input).unwrap(), &value);
        }
    }

    #[test]
    fn nothing_accepted_is_out_of_range(value in values(), text in "-?[0-9]{1,3}(\\.[0-9])? ?(°F|K|°C|%)?") {
        for input in [Input::Typed(value), Input::Text(text)] {
            if let Ok(accepted) = setpoint().accept(&input) {
                prop_assert!(matches!(accepted, Value::Quantity(5.0..=30.0)), "{accepted}");
            }
        }
    }

    #[test]
    fn a_file_reads_the_same_in_every_encoding(rest in "[a-z°é😀: \n]{0,40}", marked: bool) {
        let text = format!("a{rest}");
        let saved = format!("{}{}", if marked { "\u{FEFF}" } else { "" }, text.replace('\n', "\r\n"));
        let little = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [little, big, saved.into_bytes()] {
            prop_assert_eq!(&decode_text(&bytes).unwrap(), &text);
        }
    }
}

fn setpoint() -> ParameterSpec {
    ParameterSpec {
        unit: Some(Unit::lenient("°C")),
        min: Some(5.0),
        max: Some(30.0),
        ..ParameterSpec::new("Setpoint", ParameterType::Double)
    }
}

#[test]
fn values_are_read_in_their_near_forms() {
    for (field_type, text, expected) in [
        (FieldType::Bool, " ON ", Some("true")),
        (FieldType::Bool, "2", None),
        (FieldType::Int32, "7.0", Some("7")),
        (FieldType::Int32, "2147483648", None),
        (FieldType::Int64, "9007199254740993.0", None),
        (FieldType::Quantity, "NaN", None),
        (FieldType::Date, "2030-01-31+01:00", Some("2030-01-31")),
        (FieldType::Time, "07:30:00Z", Some("07:30:00")),
        (
            FieldType::DateTime,
            "2030-01-31T12:00:00",
            Some("2030-01-31T12:00:00Z"),
        ),
        (
            FieldType::DateTime,
            "2030-01-31T12:00:00+02:00",
            Some("2030-01-31T10:00:00Z"),
        ),
        (FieldType::DateTime, "2030-01-31T12:00:00+99:00", None),
        (FieldType::Duration, "P1DT2H", Some("PT26H")),
        (FieldType::Duration, "P0Y0M0DT0H5M0S", Some("PT5M")),
        (FieldType::Duration, "P1M", None),
    ] {
        let read = Value::parse(field_type, text)
            .ok()
            .map(|value| value.to_string());
        assert_eq!(read.as_deref(), expected, "{text}");
    }
}

#[test]
fn a_parameter_converts_units_before_it_checks_its_range() {
    let accept = |json| {
        setpoint()
            .accept(&Input::Json(json))
            .map_err(|error| error.to_string())
    };
    assert_eq!(accept(json!("86 °F")), Ok(Value::Quantity(30.0)));
    assert_eq!(
        accept(json!({"value": 68, "unit": "degF"})),
        Ok(Value::Quantity(20.0))
    );
    assert_eq!(
        accept(json!(86)).unwrap_err(),
        "86 °C is out of range: it must be from 5 to 30 °C"
    );
    assert_eq!(
        accept(json!("20 kg")).unwrap_err(),
        "cannot convert \"kg\" to °C"
    );
    for wrong in [
        json!(true),
        json!(null),
        json!([20]),
        json!("20,5"),
        json!({"value": 20, "units": "°F"}),
    ] {
        assert!(accept(wrong.clone()).is_err(), "{wrong}");
    }
}

#[test]
fn a_parameter_refuses_what_only_resembles_its_type() {
    let refuses = |kind, input| ParameterSpec::new("P", kind).accept(&input).is_err();
    assert!(refuses(ParameterType::Bool, Input::Json(json!(1))));
    assert!(refuses(
        ParameterType::Bool,
        Input::Typed(Value::String("true".into()))
    ));
    assert!(refuses(ParameterType::Int32, Input::Json(json!(1.5))));
    assert!(refuses(
        ParameterType::Double,
        Input::Typed(Value::Quantity(f64::NAN))
    ));
    assert!(refuses(ParameterType::Color, Input::Text("red".into())));

    let mut large = ParameterSpec::new("P", ParameterType::Int64);
    large.max = Some(9_007_199_254_740_992.0);
    assert!(
        large
            .accept(&Input::Json(json!(9_007_199_254_740_993i64)))
            .is_err()
    );
}

#[test]
fn options_bind_a_parameter_of_any_type() {
    for (kind, options, listed, other) in [
        (ParameterType::Int32, ["1", "4"], "4.0", "3"),
        (ParameterType::Double, ["0.5", "1"], "1.0", "2"),
        (ParameterType::Duration, ["PT1M", "PT1H"], "PT60S", "PT2M"),
        (
            ParameterType::Color,
            ["ff0000", "00ff00"],
            "#FF0000",
            "0000FF",
        ),
        (ParameterType::Enum, ["Eco", "Boost"], "eco", "Turbo"),
    ] {
        let mut spec = ParameterSpec::new("P", kind);
        spec.options = options.map(Into::into).into();
        assert!(spec.accept(&Input::Text(listed.into())).is_ok(), "{listed}");
        let typed = Input::Typed(Value::parse(kind.field_type(), other).unwrap());
        for input in [typed, Input::Text(other.into())] {
            let refusal = spec.accept(&input);
            assert!(
                matches!(refusal, Err(ParameterError::Option { .. })),
                "{refusal:?}"
            );
        }
    }
}

#[test]
fn latin_1_is_refused_with_its_line() {
    assert_eq!(decode_text(b"a:\n  unit: \xB0C").unwrap_err().line(), 2);
}

#[test]
fn unset_and_runaway_clocks_are_implausible() {
    let plausible = |text: &str| {
        plausible_time(
            text.parse().unwrap(),
            "2030-01-01T00:00:00Z".parse().unwrap(),
        )
    };
    assert!(plausible("2020-01-01T00:00:00Z") && plausible("2030-01-01T00:01:00Z"));
    assert!(!plausible("1970-01-02T00:00:00Z") && !plausible("2000-01-01T00:10:00Z"));
    assert!(!plausible("2030-01-01T01:00:00Z"));
}

//! Units, values, times and control input. An input is two lines: a value and a unit.
#![no_main]

use hibridge_interfaces::{
    FieldType, Input, ParameterSpec, ParameterType, Unit, Value, decode_text,
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let Ok(text) = decode_text(bytes) else {
        return;
    };
    let (text, symbol) = text.split_once('\n').unwrap_or((&text, "°C"));
    let unit = Unit::lenient(symbol);
    values(text);
    units(text, &unit);
    parameters(text, &unit);
    let _ = hibridge_mappings::parse_timezone(text);
    let _ = hibridge_mappings::unhex(text);
});

fn values(text: &str) {
    for field_type in FieldType::ALL {
        let Ok(value) = Value::parse(field_type, text) else {
            continue;
        };
        assert_eq!(value.field_type(), field_type);
        let written = value.to_string();
        assert_eq!(Value::parse(field_type, &written).as_ref(), Ok(&value));
        let stored = serde_json::to_string(&value).unwrap();
        assert_eq!(serde_json::from_str::<Value>(&stored).unwrap(), value);
    }
}

fn units(text: &str, unit: &Unit) {
    let again = Unit::lenient(unit.symbol());
    assert_eq!((&again, again.is_known()), (unit, unit.is_known()));
    if let Err(error) = Unit::parse(unit.symbol()) {
        let _ = error.to_string();
    }
    let Some((number, Some(from))) = Unit::split_quantity(text) else {
        return;
    };
    assert!(number.is_finite());
    let converted = [
        from.convert(number, unit),
        from.convert_difference(number, unit),
    ];
    for converted in converted.into_iter().flatten() {
        assert!(converted.is_finite() && from.converts_to(unit));
    }
}

fn parameters(text: &str, unit: &Unit) {
    let json = serde_json::from_str(text).ok().map(Input::Json);
    for input in json.into_iter().chain([Input::Text(text.into())]) {
        for parameter_type in ParameterType::ALL {
            let mut spec = ParameterSpec::new("P", parameter_type);
            if parameter_type.field_type().is_numeric() {
                (spec.unit, spec.min, spec.max) = (Some(unit.clone()), Some(-1e3), Some(1e12));
            }
            let Ok(value) = spec.accept(&input) else {
                continue;
            };
            assert_eq!(value.field_type(), parameter_type.field_type());
            assert!(value.as_f64().is_none_or(|it| (-1e3..=1e12).contains(&it)));
            assert_eq!(spec.accept(&Input::Typed(value.clone())), Ok(value));
        }
    }
}

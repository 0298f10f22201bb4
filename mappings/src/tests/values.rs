use proptest::prelude::*;

use super::{NOTHING, assert_rejected};
use crate::testing::{Rig, seeded};

fn lab() -> Rig {
    Rig::new(
        r#"
        interfaces: [sensor:temperature, sensor:humidity, security:door]
        timezone: "+01:00"
        availability: { topic: "lab/{id}/status", path: $.state, online: up }
        read:
          - topic: lab/{id}/json
            time: $.ts
            fields:
              Temperature: { path: $.t, unit: °C }
              Relative Humidity: { path: $.h }
              Open: { path: $.open }
              Lamp: { path: $.state, values: { ON: true, OFF: false } }
              Closed: { path: $.contact, values: { true: false, false: true } }
              Count: { path: $.count, type: int64 }
              Label: { path: $.label, type: string }
              Level: { path: $.level, scale: -0.1, offset: 100, missing: [999, -1], min: 0 }
              Half: { path: $.whole, expr: "value / 2 if value > 0" }
              Runtime: { path: $.ms, type: duration, scale: 0.001 }
          - topic: lab/{id}/t
            fields:
              Temperature: { unit: °C }
        "#,
    )
}

#[test]
fn a_bare_value_is_read_however_it_is_written() {
    let mut rig = lab();
    let spellings: [&[u8]; 10] = [
        b"21.5",
        b"21,5",
        b"\"21.5\"",
        b" +21.50\r\n",
        b"21.5\0",
        b"\xef\xbb\xbf21.5",
        b"21.5\xb0C",
        b"21.5 C",
        b"70.7 \xc2\xb0F",
        b"2\x001\0.\x005\0",
    ];
    for payload in spellings {
        assert_eq!(
            rig.send("lab/a/t", payload),
            ["a: Temperature = 21.5 °C"],
            "{}",
            payload.escape_ascii()
        );
    }
}

#[test]
fn no_reading_is_neither_zero_nor_an_error() {
    let mut rig = lab();
    for payload in [
        "",
        "nan",
        "-NaN",
        "inf",
        "unavailable",
        "null",
        "None",
        "\"\"",
    ] {
        assert_eq!(rig.send("lab/a/t", payload), NOTHING, "{payload}");
        assert_eq!(rig.send("lab/a/json", payload), NOTHING, "{payload}");
    }
    assert_eq!(
        rig.send(
            "lab/a/json",
            r#"{"t":null,"open":"","level":999.0,"whole":0,"label":null}"#
        ),
        NOTHING
    );
}

#[test]
fn a_missing_code_counts_however_it_is_written() {
    let mut rig = Rig::new(
        "    read: { topic: 'x/{id}', fields: { T: { unit: °C, missing: [-127, 65535] } } }",
    );
    for payload in ["-127.00", "-127,00", "-127 °C", "0xFFFF"] {
        assert_eq!(rig.send("x/a", payload), NOTHING, "{payload}");
    }
    assert_eq!(rig.send("x/a", "-127,5"), ["a: T = -127.5 °C"]);
    assert_eq!(rig.send("x/a", "-127 °F").len(), 1);
}

#[test]
fn doubtful_values_are_reported() {
    let mut rig = lab();
    for (payload, words) in [
        ("1,234", "ambiguous"),
        ("21 W", "cannot be converted"),
        ("warm", "not a number"),
        ("-999", "out of range"),
    ] {
        assert_rejected(&rig.send("lab/a/t", payload), words);
    }
    for (payload, words) in [
        (r#"{"t":2"#, "cut off"),
        (r#"{"h":100.5}"#, "above the maximum of 100 %"),
        (r#"{"level":2000}"#, "below the minimum"),
        (r#"{"count":1.5}"#, "int64"),
        (r#"{"count":9223372036854775808}"#, "int64"),
        (r#"{"t":true}"#, "not a number"),
        (r#"{"t":[1]}"#, "array"),
        (r#"{"state":"TOGGLE"}"#, "ON, OFF"),
        (r#"{"contact":"off"}"#, "not among"),
        ("hello", "not a JSON object"),
    ] {
        assert_rejected(&rig.send("lab/a/json", payload), words);
    }
}

#[test]
fn a_bad_field_does_not_cost_the_good_ones() {
    let lines = lab().send("lab/a/json", r#"{"t":nan,"h":250,"open":"ajar","count":"009007199254740993","label":"0070","ts":"soon"}"#);
    assert_eq!(
        lines
            .iter()
            .filter(|line| line.starts_with("rejected"))
            .count(),
        3
    );
    assert_eq!(
        lines[3..],
        ["a: Count = 9007199254740993", "a: Label = 0070"]
    );
}

#[test]
fn tables_scales_and_expressions_apply() {
    assert_eq!(
        lab().send(
            "lab/a/json",
            r#"{"open":0,"state":"true","contact":false,"level":"213","whole":"5","ms":1500}"#
        ),
        [
            "a: Open = false",
            "a: Lamp = true",
            "a: Closed = true",
            "a: Level = 78.7",
            "a: Half = 2.5",
            "a: Runtime = PT1.5S"
        ]
    );
}

#[test]
fn a_time_without_an_offset_is_in_the_mappings_zone() {
    assert_eq!(
        lab().send("lab/a/json", r#"{"t":1,"ts":"2025-03-14 10:00:00"}"#),
        ["a: Temperature = 1 °C at 2025-03-14T09:00:00Z"]
    );
}

#[test]
fn availability_is_a_word_or_json() {
    let mut rig = lab();
    assert_eq!(rig.send("lab/a/status", "UP"), ["a: online = true"]);
    assert_eq!(
        rig.send("lab/a/status", r#"{"state":"offline"}"#),
        ["a: online = false"]
    );
    assert_eq!(rig.send("lab/a/status", ""), NOTHING);
    assert_rejected(&rig.send("lab/a/status", "sleeping"), "neither");
}

#[test]
fn an_interface_gets_the_one_unit_that_it_wants() {
    let mut rig = Rig::new(
        "    interfaces: [sensor:humidity]\n    read: { topic: 'h/{id}', fields: { Relative Humidity: { unit: ‰, max: 900 } } }",
    );
    assert_eq!(rig.send("h/a", "455"), ["a: Relative Humidity = 45.5 %"]);
    assert_rejected(&rig.send("h/a", "950"), "950 ‰ is out of range");
}

#[test]
fn combining_changes_no_number() {
    let mut rig = Rig::new(
        r#"
        decimal: ","
        read:
          topic: x/{id}
          fields:
            First: { path: $.v, combine: first }
            Least: { path: $.n, combine: min, type: int64 }
            All: { path: "$.all[0:]", combine: sum }
        "#,
    );
    assert_eq!(
        rig.send(
            "x/a",
            r#"{"v":[1.234,2],"n":[9007199254740993,9007199254740992]}"#
        ),
        ["a: First = 1.234", "a: Least = 9007199254740992"]
    );
    let too_many = serde_json::json!({ "all": vec![1; 70_000] }).to_string();
    assert_rejected(&rig.send("x/a", too_many), "more than 65536 values");
}

#[test]
fn a_number_beyond_all_floats_costs_only_its_field() {
    let mut rig = Rig::new("    read: { topic: 'x/{id}', fields: { T: { path: $..t } } }");
    assert_eq!(rig.send("x/a", r#"{"h":1e999,"t":2}"#), ["a: T = 2"]);
}

#[test]
fn a_condition_compares_a_number_in_text_as_a_number() {
    let mut rig = Rig::new(
        r#"
        read:
          topic: x/{id}
          fields:
            Low: { unit: V, when: "value < 100" }
            High: { unit: V, when: "value >= 100" }
            One: { type: boolean, when: "value == '1'" }
        "#,
    );
    assert_eq!(rig.send("x/a", "21,5"), ["a: Low = 21.5 V"]);
    assert_eq!(rig.send("x/a", "230"), ["a: High = 230 V"]);
    assert_eq!(rig.send("x/a", "1"), ["a: Low = 1 V", "a: One = true"]);
}

#[test]
fn a_condition_that_is_about_text_sees_the_text() {
    let mut rig = Rig::new(
        r#"
        read:
          topic: x/{id}
          fields:
            Valid: { path: $.c, unless: "value == json.invalid" }
            Long: { path: $.c, when: "value | length > 3" }
        "#,
    );
    let readings = rig.send("x/a", r#"{"c":"9999","invalid":"9999"}"#);
    assert_eq!(readings.len(), 1);
    assert!(readings[0].starts_with("a: Long = "), "{readings:?}");
}

#[test]
fn an_expression_cannot_run_away() {
    let mut rig =
        Rig::new("    read: { topic: 'x/{id}', fields: { N: { expr: 'range(value)|sum' } } }");
    assert_eq!(rig.send("x/a", "4"), ["a: N = 6"]);
    assert_rejected(&rig.send("x/a", "1000000000000"), "range");
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn numbers_arrive_unchanged(real in -273.0..1e15f64, count in any::<i64>(), quoted in any::<bool>()) {
        thread_local!(static RIG: std::cell::RefCell<Rig> = lab().into());
        let quote = if quoted { "\"" } else { "" };
        let lines = RIG.with_borrow_mut(|rig| rig.send("lab/a/json", format!(r#"{{"t":{quote}{real}{quote},"count":{quote}{count}{quote}}}"#)));
        prop_assert_eq!(lines, [format!("a: Temperature = {} °C", hibridge_interfaces::Value::Quantity(real)), format!("a: Count = {count}")]);
    }

    #[test]
    fn a_message_that_is_cut_off_gives_no_value(end in 1..38usize) {
        thread_local!(static RIG: std::cell::RefCell<Rig> = lab().into());
        let lines = RIG.with_borrow_mut(|rig| rig.send("lab/a/json", &r#"{"t":21.5,"h":nan,"label":"}","count":12}"#[..end]));
        assert_rejected(&lines, "JSON");
    }
}

use proptest::prelude::*;

use super::assert_rejected;
use crate::testing::{Rig, seeded};
use crate::unhex;

fn rig() -> Rig {
    Rig::new(
        r##"
        device: d
        read:
          - { topic: json, fields: { T: { path: "$..t" }, "{k}": { path: "$.*.{k}", interpret: "{k}", rest: true } } }
          - { topic: cbor, format: cbor, fields: { T: { path: $.t }, N: { path: "$['1']", type: int64 } } }
          - topic: xml
            format: xml
            fields:
              T: { path: "$.probe.t['#text']", unit: "$.probe.t['@unit']" }
              H: { path: "$.probe.h[1]" }
          - { topic: form, format: form, fields: { T: { path: $.t, unit: °C }, Name: { path: $.name } } }
          - { topic: cyrillic, charset: windows-1251, fields: { Name: {} } }
          - { topic: row, format: csv, delimiter: ";", fields: { T: { path: "$[1]", unit: °C } } }
          - { topic: table, format: csv, header: true, time: $.at, fields: { T: { path: $.t } } }
          - topic: binary
            format: binary
            layout: &layout
              t: { at: 0, type: i16be }
              volts: { at: 2, type: u16le, bits: 0-11 }
              flag: { at: 3, type: u8, bits: 7 }
              f: { at: 4, type: f32le }
            fields: &fields
              T: { path: "@.t", scale: 0.01 }
              V: { path: "@.volts" }
              Flag: { path: "@.flag", type: boolean }
              F: { path: "@.f" }
          - { topic: lora, each: $.data, embedded: base64, format: binary, layout: *layout, fields: *fields }
        "##,
    )
}

#[test]
fn cbor_keeps_integers_and_short_floats() {
    assert_eq!(
        rig().send(
            "cbor",
            unhex("a2 6174 fa41aa6666 01 1b0020000000000001").unwrap()
        ),
        ["d: T = 21.3", "d: N = 9007199254740993"]
    );
    assert_rejected(&rig().send("cbor", vec![0x81; 10_000]), "CBOR");
}

#[test]
fn xml_has_attributes_text_and_repeats() {
    let mut rig = rig();
    let payload = b"<?xml version='1.0' encoding='ISO-8859-1'?><probe><t unit='\xb0C'> 21.5 </t><h>1</h><h>2</h></probe>";
    assert_eq!(rig.send("xml", payload), ["d: T = 21.5 °C", "d: H = 2"]);
    assert_rejected(
        &rig.send("xml", "<!DOCTYPE a [<!ENTITY b 'c'>]><a>&b;</a>"),
        "XML",
    );
    for level in ["<a>", "<a b='/>'>", "<a><!-- </a> -->"] {
        assert_rejected(&rig.send("xml", level.repeat(20_000)), "nested deeper");
    }
}

#[test]
fn forms_rows_and_charsets() {
    let mut rig = rig();
    assert_eq!(rig.send("cyrillic", b"\xc4\xee\xec"), ["d: Name = Дом"]);
    assert_eq!(
        rig.send("form", "t=21%2C5&name=K%E4se+oben"),
        ["d: T = 21.5 °C", "d: Name = Käse oben"]
    );
    assert_eq!(rig.send("row", ";21,5;x\r\n"), ["d: T = 21.5 °C"]);
    assert_eq!(
        rig.send(
            "table",
            "\u{feff}at,t\r\n1741944413,1\r\n\r\n1741944414,\"2\",\r\n"
        ),
        [
            "d: T = 1 at 2025-03-14T09:26:53Z",
            "d: T = 2 at 2025-03-14T09:26:54Z"
        ]
    );
    assert_rejected(
        &rig.send("table", "at,t\n1741944413,21,5"),
        "3 columns, not 2",
    );
}

#[test]
fn each_row_is_a_message_of_its_own() {
    let mut rig = Rig::new(
        r#"
        device: "@.id"
        read:
          - { topic: plain, format: csv, header: true, fields: &fields { T: { path: "@.t", otherwise: U } } }
          - { topic: inside, each: $.rows, embedded: text, format: csv, header: true, fields: *fields }
        "#,
    );
    let rows = " \nid,t\na,1\na,2\n,3\na,4";
    let expected = [
        "a: T = 1",
        "a: T = 2",
        "rejected: the message has nothing for the device id `@.id`",
        "a: T = 4",
    ];
    assert_eq!(rig.send("plain", rows), expected);
    let inside = serde_json::json!({ "rows": rows }).to_string();
    assert_eq!(rig.send("inside", inside), expected);
}

#[test]
fn binary_layouts_alone_and_inside_json() {
    let mut rig = rig();
    let expected = [
        "d: T = -1.5",
        "d: V = 3000",
        "d: Flag = true",
        "d: F = 21.3",
    ];
    assert_eq!(
        rig.send("binary", unhex("ff6a b88b 6666aa41").unwrap()),
        expected
    );
    assert_eq!(rig.send("lora", r#"{"data":"/2q4i2ZmqkE="}"#), expected);
    assert_rejected(
        &rig.send("binary", [1, 2, 3]),
        "beyond the payload's 3 bytes",
    );
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_payload_gives_finite_values_or_a_reason(
        pieces in prop::collection::vec(
            prop_oneof![
                prop::sample::select(vec!["{", "}", "[", "]", "\"", "\"t\":", ",", "\\", "nan", "1e999", "-", "7", "<a>", "</a>", "=", ";", "é", "\n"])
                    .prop_map(|piece| piece.as_bytes().to_vec()),
                any::<u8>().prop_map(|byte| vec![byte]),
            ],
            0..16,
        ),
    ) {
        thread_local!(static RIG: std::cell::RefCell<Rig> = rig().into());
        for topic in ["json", "cbor", "xml", "form", "row", "table", "binary", "lora"] {
            for line in RIG.with_borrow_mut(|rig| rig.send(topic, pieces.concat())) {
                prop_assert!(!line.ends_with("= NaN") && !line.ends_with("INF"), "{}", line);
            }
        }
    }
}

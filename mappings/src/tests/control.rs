use std::sync::Arc;

use hibridge_interfaces::{FieldSpec, FieldType, Quality, Reading, Value};
use jiff::Timestamp;
use proptest::prelude::*;

use crate::testing::{Rig, seeded, sent};
use crate::{Channel, Message, Output, Request};

fn lamp() -> Rig {
    let mut rig = Rig::new(
        r#"
        interfaces: [actuator:lamp, actuator:blinds]
        read: { topic: "z/{id...}", fields: { Blinds: { path: $.b } } }
        control:
          Lamp: { topic: "z/{id}/set", json: { light: { state: $value } }, values: { 1: true, "0": false }, group: light }
          Color: { topic: "z/{id}/set", json: { light: { hex: "0x{value}" } }, type: color, group: light }
          Blinds: { topic: "z/{id}/pos", scale: -2.55, offset: 255, round: 0, confirm: state }
          Setpoint: { topic: "z/{id}/sp", text: '{"c": {value}}', unit: °C, min: 5, max: 30, retain: true, qos: 0 }
          Mode: { topic: "z/{id}/mode", values: { h: heat, c: cool } }
          Delay: { topic: "z/{id}/delay", type: duration, scale: 1000 }
          Since: { topic: "z/{id}/since", type: datetime }
          Total: { topic: "z/{id}/total", type: int64, json: [$value] }
          Text: { topic: "z/{id}/text", type: string, json: { t: $value } }
        commands:
          Fade:
            topic: z/{id}/rpc
            parameters: { Fade Time: { type: int32 } }
            expr: "[1, Fade_Time] | base64"
            json: { id: $request, data: $value }
            confirm: { topic: "replies/{id}", when: { $.id: "{request}" }, error: $.error.message }
        "#,
    );
    rig.send("z/a/b", r#"{"b":1}"#);
    rig
}

#[test]
fn every_type_is_rendered() {
    let rig = lamp();
    for (name, text, message) in [
        ("Lamp", "true", r#"z/a/b/set {"light":{"state":1}}"#),
        ("Lamp", "false", r#"z/a/b/set {"light":{"state":"0"}}"#),
        ("Blinds", "30", "z/a/b/pos 179"),
        ("Setpoint", "68 °F", r#"z/a/b/sp {"c": 20}"#),
        ("Mode", "cool", "z/a/b/mode c"),
        ("Delay", "PT1.5S", "z/a/b/delay 1500"),
        (
            "Since",
            "2025-03-14T10:00:00+01:00",
            "z/a/b/since 2025-03-14T09:00:00Z",
        ),
        (
            "Total",
            "9007199254740993",
            "z/a/b/total [9007199254740993]",
        ),
        ("Text", "a\",\"b", r#"z/a/b/text {"t":"a\\",\\"b"}"#),
    ] {
        assert_eq!(rig.set("a/b", &[(name, text)]), [message]);
    }
    for refused in [("Blinds", "101"), ("Setpoint", "31"), ("Mode", "dry")] {
        assert!(rig.actions("a/b", &[refused]).is_err(), "{refused:?}");
    }
    let flags = |setting| match &rig.actions("a/b", &[setting]).unwrap()[0].request {
        Request::Publish(message) => (message.retain, message.qos),
        Request::Http(_) => panic!("not MQTT"),
    };
    assert_eq!(
        [flags(("Lamp", "true")), flags(("Setpoint", "20"))],
        [(false, 1), (true, 0)]
    );
}

#[test]
fn the_echo_of_control_is_no_device() {
    let mut rig = lamp();
    assert_eq!(rig.send("z/a/b/set", r#"{"b":1}"#), super::NOTHING);
    assert_eq!(rig.send("z/a/b/c", r#"{"b":1}"#), ["a/b/c: Blinds = 1 %"]);
}

#[test]
fn a_group_goes_in_one_message() {
    assert_eq!(
        lamp().set(
            "a/b",
            &[("Lamp", "true"), ("Mode", "heat"), ("Color", "FF8800")]
        ),
        [
            r#"z/a/b/set {"light":{"state":1,"hex":"0xFF8800"}}"#,
            "z/a/b/mode h"
        ]
    );
}

#[test]
fn a_state_confirms_within_what_rounding_loses() {
    let actions = lamp().actions("a/b", &[("Blinds", "30")]).unwrap();
    let is_met_by = |name: &str, value| {
        let spec = Arc::new(FieldSpec::new(name, FieldType::Quantity));
        actions[0].confirms[0].is_met_by(&Reading {
            spec,
            value: Value::Quantity(value),
            quality: Quality::empty(),
        })
    };
    assert_eq!(
        [
            is_met_by("Blinds", (255.0 - 179.0) / 2.55),
            is_met_by("Blinds", 31.0),
            is_met_by("Other", 30.0)
        ],
        [true, false, false]
    );
}

#[test]
fn a_reply_counts_only_for_its_own_request() {
    let rig = lamp();
    assert!(rig.engine.filters().contains(&"replies/#".into()));
    assert_eq!(
        rig.engine
            .command(&rig.address("a/b"), "Fade", &[])
            .unwrap_err(),
        "the argument `Fade Time` is missing"
    );
    let action = &rig
        .engine
        .command(
            &rig.address("a/b"),
            "Fade",
            &[("Fade Time".into(), Value::Int32(2))],
        )
        .unwrap()[0];
    let request: serde_json::Value =
        serde_json::from_str(sent(action).strip_prefix("z/a/b/rpc ").unwrap()).unwrap();
    assert_eq!(request["data"], "AQI=");
    let verdict = |topic, id: &serde_json::Value, rest| {
        action.confirms[0].verdict(Some(topic), format!(r#"{{"id":{id}{rest}}}"#).as_bytes())
    };
    assert_eq!(verdict("replies/a/b", &request["id"], ""), Some(Ok(())));
    assert_eq!(
        verdict(
            "replies/a/b",
            &request["id"],
            r#","error":{"message":"busy"}"#
        ),
        Some(Err("\"busy\"".into()))
    );
    assert_eq!(verdict("replies/a/b", &(-1).into(), ""), None);
    assert_eq!(verdict("replies/other", &request["id"], ""), None);
}

#[test]
fn a_response_that_is_cut_off_confirms_nothing() {
    let mut rig = Rig::new(
        r#"
        read: { topic: "v/{id}", fields: { N: {} } }
        control:
          Flow: { round: 2, type: double, http: { endpoint: e, path: "/{value}" }, confirm: { error: $.fault } }
        "#,
    );
    rig.send("v/a", "1");
    let actions = rig.actions("a", &[("Flow", "1")]).unwrap();
    let verdict = |body: &str| actions[0].confirms[0].verdict(None, body.as_bytes());
    assert_eq!(verdict("OK"), Some(Ok(())));
    assert_eq!(verdict(r#"{"fault":0.0}"#), Some(Ok(())));
    assert_eq!(verdict(r#"{"fault":"stu"#), None);
    let refusal = rig.actions("a", &[("Flow", "1e308")]).unwrap_err();
    assert!(refusal.contains("too large to send"), "{refusal}");
}

#[test]
fn a_fields_control_comes_with_the_field_and_outlives_a_restart() {
    let mut rig = Rig::new(
        r#"
        aliases: { plug: kettle }
        read:
          topic: s/{id}
          fields:
            Temperature: { path: $.t, unit: °C }
            Output:
              path: "$['switch:{n:int}']"
              channel: "{n+1}"
              type: boolean
              control: { topic: "s/{id}/rpc", json: { id: $n, on: $value } }
        "#,
    );
    rig.send("s/probe", r#"{"t":1}"#);
    rig.send("s/plug", r#"{"switch:0":true,"switch:1":false}"#);
    rig.restart();
    rig.engine.forget("plug", &mut Output::default());
    rig.send("s/plug", r#"{"t":1}"#);
    assert_eq!(
        (rig.parameters("probe"), rig.parameters("kettle")),
        (vec![], vec!["Output", "Output 2"])
    );
    assert_eq!(
        rig.set("kettle", &[("Output 2", "true")]),
        [r#"s/plug/rpc {"id":1,"on":true}"#]
    );
}

#[test]
fn ids_and_bytes_that_look_like_numbers_stay_as_written() {
    let mut rig = Rig::new(
        r#"
        # An umlaut, ü, sets bytes and characters apart.
        aliases: { 0x00158d0001a2b3c4: hall, 0x10: shed }
        except: [0xff, &room 1.10, *room]
        read: { topic: "z/{id}", unless: { "{id}": 0x1A }, fields: { N: { missing: 0xffff } } }
        commands: { Reset: { topic: "z/{id}/set", hex: 0x10 } }
        "#,
    );
    assert_eq!(rig.send("z/0x00158d0001a2b3c4", "1"), ["hall: N = 1"]);
    assert_eq!(rig.send("z/0x00158d0001a2b3c4", "65535"), super::NOTHING);
    assert_eq!(rig.send("z/16", "1"), ["shed: N = 1"]);
    for topic in ["z/0xff", "z/255", "z/1.10", "z/0x1A", "z/26"] {
        assert_eq!(rig.send(topic, "1"), super::NOTHING, "{topic}");
    }
    let actions = rig.engine.command(&rig.address("hall"), "Reset", &[]);
    assert_eq!(sent(&actions.unwrap()[0]), r"z/0x00158d0001a2b3c4/set \x10");
}

fn named_by_payload(id: &str) -> Rig {
    let mut rig = Rig::new(
        r#"
        device: $.id
        read: { poll: "hubs/{site}", path: /status, interval: 5s, fields: { N: { path: $.n } } }
        control:
          Mqtt: { type: boolean, topic: "d/{device}/set" }
          Http: { type: string, http: { path: "/d/{device}/set?site={site}&to={value}" } }
        "#,
    );
    let payload = serde_json::json!({"id": id, "n": 1}).to_string();
    rig.take(&Message {
        channel: Channel::Poll { path: "/status" },
        ..Message::mqtt("hubs/north", payload.as_bytes(), Timestamp::now())
    });
    rig
}

#[test]
fn device_text_stays_text_in_topics_and_urls() {
    let rig = named_by_payload("a/#?é");
    assert_eq!(rig.engine.mappings().polls("hubs/north")[0].path, "/status");
    assert_eq!(
        rig.set("a/#?é", &[("Mqtt", "true")]),
        ["d/a%2F%23?é/set true"]
    );
    assert_eq!(
        rig.set("a/#?é", &[("Http", "x&y=1")]),
        ["GET hubs/north /d/a%2F%23%3F%C3%A9/set?site=north&to=x%26y%3D1 "]
    );
    assert!(
        named_by_payload("..")
            .actions("..", &[("Http", "x")])
            .unwrap_err()
            .contains("not a valid path")
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, ..seeded() })]

    #[test]
    fn no_id_changes_the_shape_of_a_topic(id in "x[/+#$\u{0}\u{7f}a%]{1,6}x") {
        let line = named_by_payload(&id).set(&id, &[("Mqtt", "true")]).remove(0);
        let topic = line.strip_suffix(" true").unwrap();
        prop_assert!(crate::topic::is_topic(topic) && crate::topic::filter_matches("d/+/set", topic));
    }
}

#[test]
fn a_table_of_values_may_hold_more_than_the_options() {
    let mut rig = Rig::new(
        r#"
        read: { topic: "z/{id}", fields: { N: {} } }
        control:
          Speed: { topic: "z/{id}/set", type: int32, options: [1], values: { low: 1, high: 2 } }
        "#,
    );
    rig.send("z/a", "1");
    let settings = [("Speed".into(), Value::Int32(1))];
    let actions = rig.engine.control(&rig.address("a"), &settings);
    assert_eq!(sent(&actions.unwrap()[0]), "z/a/set low");
}

use jiff::Timestamp;

use super::{NOTHING, assert_rejected};
use crate::testing::{Rig, compile};
use crate::{Event, Match, Message, Output};

#[test]
fn a_spanning_topic_yields_to_a_closer_one() {
    let mut rig = Rig::new(
        r#"
        prefix: home/z
        ignore: ["{prefix}/{id...}/set"]
        except: [neighbour*]
        aliases: { "0x01": hall }
        availability: { topic: "{prefix}/{id...}/availability" }
        read: { topic: "{prefix}/{id...}", fields: { Level: { path: $.l } } }
        "#,
    );
    assert_eq!(**rig.engine.filters(), ["home/z/#"]);
    assert_eq!(
        rig.send("home/z/up/stairs", r#"{"l":1}"#),
        ["up/stairs: Level = 1"]
    );
    assert_eq!(
        rig.send("home/z/0x01/availability", "offline"),
        ["hall: online = false"]
    );
    assert_eq!(rig.send("home/z/up/stairs/set", r#"{"l":2}"#), NOTHING);
    assert_eq!(rig.send("home/z/neighbours", r#"{"l":2}"#), NOTHING);
}

#[test]
fn records_name_their_own_devices_and_times() {
    let mut rig = Rig::new(
        r#"
        read:
          topic: gateway
          when: { $.kind: [report, "batch*"] }
          unless: "item.test"
          each: $.records[*]
          device: ["{$.site}-{@.id}", "@.name"]
          time: "@.at"
          fields:
            Level: { path: "@.v", unit: { from: "@.u", values: { C: °C }, default: m } }
        "#,
    );
    let records = r#"[{"id":1,"v":1,"at":1741944413},{"id":1,"v":2,"at":1741944414},{"name":"n","v":3,"u":"C"},{"id":9,"v":4,"test":true},{"v":5}]"#;
    assert_eq!(
        rig.send(
            "gateway",
            format!(r#"{{"kind":"batch-2","site":"s","records":{records}}}"#)
        ),
        [
            "s-1: Level = 1 m at 2025-03-14T09:26:53Z",
            "s-1: Level = 2 m at 2025-03-14T09:26:54Z",
            "n: Level = 3 °C",
            "rejected: the message has nothing for the device id `{$.site}-{@.id}`"
        ]
    );
    assert_eq!(
        rig.send(
            "gateway",
            format!(r#"{{"kind":"echo","site":"s","records":{records}}}"#)
        ),
        NOTHING
    );
}

#[test]
fn a_name_stays_with_the_sensor_that_first_had_it() {
    let mut rig = Rig::new(
        r#"
        read:
          topic: t/{id}
          fields:
            Temperature: { path: "$.{chip}.T", unit: °C, unless: { "{chip}": ESP* }, otherwise: "Temperature {chip}" }
        "#,
    );
    assert_eq!(
        rig.send("t/x", r#"{"ESP32":{"T":50},"A":{"T":1},"B":{"T":2}}"#),
        ["x: Temperature = 1 °C", "x: Temperature B = 2 °C"]
    );
    rig.restart();
    assert_eq!(
        rig.send("t/x", r#"{"A":{"T":null},"B":{"T":3}}"#),
        ["x: Temperature B = 3 °C"]
    );
    assert_eq!(
        rig.send("t/x", r#"{"B":{"T":4}}"#),
        ["x: Temperature B = 4 °C"]
    );
}

#[test]
fn alternatives_sums_queries_and_the_rest() {
    let mut rig = Rig::new(
        r#"
        read:
          topic: t/{id}
          fields:
            "{key}": { path: "$.{key}", rest: true }
            Light: { path: [$.lux, $.raw], unit: lx }
            Power: { path: $.p, unit: W, combine: sum }
            "Power {i+1}": { path: "$.p[{i}]", unit: W }
            Flow: { path: "$.list[?@.kind == 'flow'].value" }
        "#,
    );
    assert_eq!(
        rig.send("t/x", r#"{"raw":9,"lux":1,"p":[0.1,0.2],"mode":"eco","list":[{"kind":"x","value":1},{"kind":"flow","value":7}]}"#),
        ["x: Light = 1 lx", "x: Power = 0.3 W", "x: Power 1 = 0.1 W", "x: Power 2 = 0.2 W", "x: Flow = 7", "x: mode = eco"]
    );
    assert_eq!(
        rig.send("t/x", r#"{"raw":9,"lux":null,"p":[5,null]}"#),
        ["x: Power 1 = 5 W"]
    );
    assert_eq!(
        rig.send("t/x", r#"{"raw":9,"p":5}"#),
        ["x: Light = 9 lx", "x: Power = 5 W"]
    );
}

#[test]
fn the_vocabulary_prefers_the_key_that_it_knows_whole() {
    let mut rig = Rig::new(
        r#"    read: { topic: "t/{id}", fields: { "{k}": { path: "$.{k}", rest: true, interpret: "{k}" } } }"#,
    );
    assert_eq!(
        rig.send("t/x", r#"{"pipe_temp":60,"temperature_F":70}"#),
        ["x: Temperature = 70 °F", "x: Pipe Temp = 60 °C"]
    );
}

#[test]
fn the_first_alarm_is_the_devices_own_also_after_a_restart() {
    let mut rig = Rig::new(
        r#"
        read:
          topic: a/{id}
          fields:
            smoke: { path: $.smoke, alarm: "security:smoke" }
            leak: { path: $.leak, alarm: "security:water" }
        "#,
    );
    assert_eq!(rig.send("a/x", r#"{"leak":false}"#), ["x: State = false"]);
    rig.restart();
    assert_eq!(
        rig.send("a/x", r#"{"smoke":true,"leak":false}"#),
        ["x: State = false", "x/smoke: State = true"]
    );
    let interfaces = |id: &str| rig.devices[id].description.interfaces.join(" ");
    assert_eq!(
        (interfaces("x"), interfaces("x/smoke")),
        (
            "urn:nfi:iot:hi:security:water:1.0".into(),
            "urn:nfi:iot:hi:security:smoke:1.0".into()
        )
    );
    assert_eq!(rig.devices["x/smoke"].parent.as_deref(), Some("x"));
}

#[test]
fn a_forbidden_device_leaves_no_trace() {
    let mut rig =
        Rig::new("    read: { topic: 'a/{id}', fields: { smoke: { alarm: 'security:smoke' } } }");
    let mut output = Output::default();
    rig.engine.read_permitted(
        &Message::mqtt("a/x", b"true", Timestamp::now()),
        Some(&|id| id != "x"),
        &mut output,
    );
    assert!(matches!(&output.events[..], [Event::Forbidden(id)] if id == "x"));
}

#[test]
fn a_miss_is_explained() {
    let mut rig = Rig::new(
        "    read: [{ topic: 'lab/{id}/json', fields: { T: { path: $.t } } }, { webhook: 'hook/{id}', fields: { T: {} } }]",
    );
    for (topic, reach, words) in [
        ("Lab/a/json", Match::None, "level 1 is `Lab`, not `lab`"),
        ("lab/a/json/x", Match::None, "levels is 4, not 3"),
        ("hook/a", Match::None, "it is for a webhook"),
        (
            "lab/a/json",
            Match::TopicOnly,
            "test: nothing is at $.t; the payload's keys are [\"temp\"]",
        ),
    ] {
        let message = Message::mqtt(topic, br#"{"temp":1}"#, Timestamp::now());
        assert_eq!(rig.engine.read(&message, &mut Output::default()), reach);
        let notes = rig
            .engine
            .explain(&message, &mut Output::default())
            .join("; ");
        assert!(notes.contains(words), "{notes}");
    }
}

#[test]
fn size_and_depth_are_bounded() {
    let mut rig = Rig::new(
        "    read: { topic: 'a/{id}', fields: { '{k}': { path: '$.{k}' }, Deep: { path: $..x } } }",
    );
    assert_rejected(
        &rig.send("a/x", "[".repeat(100_000) + &"]".repeat(100_000)),
        "recursion limit",
    );
    assert_rejected(
        &rig.send("a/x", vec![b' '; crate::MAX_PAYLOAD_BYTES + 1]),
        "larger than 8 MiB",
    );
    let keys: Vec<String> = (0..3000).map(|key| format!("\"k{key}\":1")).collect();
    let lines = rig.send("a/x", format!("{{{}}}", keys.join(",")));
    assert_eq!(
        (lines.len(), lines[0].as_str()),
        (1025, "rejected: {k}: only the first 1024 matches are read")
    );
}

#[test]
fn a_long_batch_keeps_its_order() {
    let mut rig =
        Rig::new("    read: { topic: a, device: $.id, each: '$.all[*]', fields: { N: {} } }");
    let numbers: Vec<u32> = (0..20_000).collect();
    let lines = rig.send(
        "a",
        serde_json::json!({"all": numbers, "id": "x"}).to_string(),
    );
    assert!(
        lines
            .into_iter()
            .eq(numbers.iter().map(|number| format!("x: N = {number}")))
    );
}

#[test]
fn examples_are_run() {
    let file = |expected: &str| {
        let example = format!(
            "{{ topic: a/x, payload: {{ t: 20 }}, device: x, expect: {{ T: {expected} }}, absent: H }}"
        );
        format!(
            "mappings:\n- name: a\n  read: {{ topic: 'a/{{id}}', fields: {{ T: {{ path: $.t, unit: °C }} }} }}\n  examples:\n  - {example}"
        )
    };
    assert_eq!(
        compile(&file("68 °F"))
            .unwrap()
            .run_examples(Timestamp::now()),
        Ok(1)
    );
    let failures = compile(&file("21"))
        .unwrap()
        .run_examples(Timestamp::now())
        .unwrap_err();
    assert_eq!(
        failures[0].to_string(),
        "test.yaml:5:5: the example fails: `T` is 20 °C, not 21"
    );
}

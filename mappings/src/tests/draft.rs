use hibridge_interfaces::Catalogue;
use jiff::Timestamp;
use proptest::prelude::*;

use crate::testing::{Rig, compile, seeded};
use crate::{Draft, Message};

fn draft(messages: &[(&str, &str)]) -> Option<String> {
    let mut draft = Draft::new(Catalogue::standard().into(), None);
    for (topic, payload) in messages {
        draft.observe(&Message::mqtt(topic, payload.as_bytes(), Timestamp::now()));
    }
    draft.yaml()
}

#[test]
fn a_draft_reads_other_devices_of_the_kind() {
    let yaml = draft(&[
        (
            "farm/barn/json",
            r#"{"temp":21.5,"env":{"humidity":40},"door":"open","ts":1741944413,"fw":"1.2.3"}"#,
        ),
        ("farm/shed/json", r#"{"temp":3,"serial":"0070"}"#),
        ("farm/shed/status", "online"),
        ("farm/shed/power", "12 kW"),
        ("farm/shed/set", "ON"),
    ])
    .unwrap();
    assert!(
        yaml.contains("# guess: meaning and unit") && yaml.contains("# Not read: farm/shed/set"),
        "{yaml}"
    );
    assert_eq!(
        compile(&yaml).unwrap().run_examples(Timestamp::now()),
        Ok(2)
    );
    let mut rig = Rig::of_file(&yaml);
    assert_eq!(
        rig.send(
            "farm/silo/json",
            r#"{"temp":1,"env":{"humidity":2},"door":"closed","serial":"01"}"#
        ),
        [
            "silo: Temperature = 1 °C",
            "silo: Relative Humidity = 2 %",
            "silo: Open = false",
            "silo: Serial = 01"
        ]
    );
    assert_eq!(
        rig.send("farm/silo/power", "500 W"),
        ["silo: Power = 0.5 kW"]
    );
    assert_eq!(
        rig.send("farm/silo/status", "offline"),
        ["silo: online = false"]
    );
}

#[test]
fn a_unit_beside_the_value_is_taken() {
    let message = ("plant/press", r#"{"pressure":{"value":3,"unit":"bar"}}"#);
    let lines = Rig::of_file(&draft(&[message]).unwrap()).send(message.0, message.1);
    assert_eq!(lines[0], "press: Pressure = 3 bar");
}

#[test]
fn the_device_is_found_in_topic_or_payload() {
    for (messages, device) in [
        (&[("site/a/kitchen/temperature", "1")][..], "kitchen"),
        (&[("sensors/kitchen", r#"{"temp":1}"#)], "kitchen"),
        (
            &[("kitchen/temperature", "1"), ("kitchen/humidity", "1")],
            "kitchen",
        ),
        (
            &[
                ("gw/up", r#"{"id":"kitchen","temp":1}"#),
                ("gw/up", r#"{"id":"hall","temp":2}"#),
            ],
            "kitchen",
        ),
    ] {
        let yaml = draft(messages).unwrap();
        assert_eq!(
            Rig::of_file(&yaml).send(messages[0].0, messages[0].1),
            [format!("{device}: Temperature = 1 °C")],
            "{yaml}"
        );
    }
    assert_eq!(draft(&[("a/b", ""), ("a/c", "\u{1}\u{2}")]), None);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..seeded() })]

    #[test]
    fn every_draft_passes_the_check(
        messages in prop::collection::vec(
            (
                "[ab$@#:' é]{1,2}(/(x|y|[*\"&-]|status|temp|null)){0,3}",
                prop::collection::btree_map(
                    "temp|Temperature|power|Volume|Blinds|contact|smoke|State|ts|id|[ -~]{0,4}|\\PC{1,2}",
                    prop_oneof![any::<i64>().prop_map(serde_json::Value::from), "ON|5 W|[ -~]{0,5}|.{0,2}".prop_map(Into::into), any::<bool>().prop_map(Into::into)],
                    0..5,
                ),
            ),
            1..5,
        ),
    ) {
        let payloads: Vec<String> = messages.iter().map(|(_, members)| serde_json::to_string(members).unwrap()).collect();
        let messages: Vec<(&str, &str)> = messages.iter().zip(&payloads).map(|((topic, _), payload)| (topic.as_str(), payload.as_str())).collect();
        if let Some(yaml) = draft(&messages) {
            let outcome = compile(&yaml).and_then(|mappings| mappings.run_examples(Timestamp::now()));
            prop_assert!(outcome.is_ok(), "{:?}\n{}", outcome, yaml);
        }
    }
}

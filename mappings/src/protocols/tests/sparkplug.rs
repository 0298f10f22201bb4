use prost::Message;
use serde_json::json;

use super::rig::Rig;
use crate::protocols::sparkplug::wire::datatype::*;
use crate::protocols::sparkplug::wire::{Metric, Payload, Properties, Property, Slot, Template};

const PUMP: &str = "plant/edge/pump";

fn born(name: &str, alias: u64, datatype: u32, value: Slot) -> Metric {
    Metric {
        name: Some(name.to_owned()),
        datatype: Some(datatype),
        ..data(alias, value)
    }
}

fn data(alias: u64, value: Slot) -> Metric {
    Metric {
        alias: Some(alias),
        value: Some(value),
        ..Metric::default()
    }
}

fn with(metric: Metric, key: &str, property: Property) -> Metric {
    Metric {
        properties: Some(Properties {
            keys: vec![key.to_owned()],
            values: vec![property],
        }),
        ..metric
    }
}

fn send(rig: &mut Rig, verb: &str, seq: u64, metrics: Vec<Metric>) {
    let device = if verb.starts_with('D') { "/pump" } else { "" };
    let payload = Payload {
        timestamp: None,
        metrics,
        seq: Some(seq),
    };
    rig.send(
        &format!("spBv1.0/plant/{verb}/edge{device}"),
        &payload.encode_to_vec()[..],
    );
}

fn session(number: u64) -> Metric {
    Metric {
        alias: None,
        ..born("bdSeq", 0, UINT64, Slot::Long(number))
    }
}

fn plant() -> Rig {
    let mut rig = Rig::new("sparkplug");
    let rebirth = Metric {
        alias: None,
        ..born("Node Control/Rebirth", 0, BOOLEAN, Slot::Boolean(false))
    };
    send(
        &mut rig,
        "NBIRTH",
        254,
        vec![
            session(3),
            rebirth,
            born("Properties/Site", 9, STRING, Slot::Text("North".into())),
        ],
    );
    let fahrenheit = Property {
        text: Some("°F".into()),
        ..Property::default()
    };
    send(
        &mut rig,
        "DBIRTH",
        255,
        vec![
            with(
                born("Inputs/Temperature", 1, FLOAT, Slot::Float(70.3)),
                "engUnit",
                fahrenheit,
            ),
            born("Trim", 2, INT8, Slot::Int(0xff)),
            born("Strokes", 3, INT64, Slot::Long(-9007199254740993i64 as u64)),
            born("Outputs/Relay", 4, BOOLEAN, Slot::Boolean(false)),
        ],
    );
    rig
}

fn only_request(publishes: Vec<crate::Publish>) -> (String, Vec<Metric>) {
    assert_eq!(publishes.len(), 1);
    assert!(publishes[0].qos == 0 && !publishes[0].retain);
    (
        publishes[0].topic.clone(),
        Payload::decode(&publishes[0].payload[..]).unwrap().metrics,
    )
}

#[test]
fn the_field_numbers_are_the_specification_s() {
    // timestamp 1, one metric {name "a", alias 2, datatype Int32, int_value 5}, seq 3
    let bytes = b"\x08\x01\x12\x09\x0a\x01a\x10\x02\x20\x03\x50\x05\x18\x03";
    let expected = Payload {
        timestamp: Some(1),
        metrics: vec![born("a", 2, INT32, Slot::Int(5))],
        seq: Some(3),
    };
    assert_eq!(Payload::decode(&bytes[..]).unwrap(), expected);
}

#[test]
fn births_explain_aliases_and_signs() {
    let mut rig = plant();
    rig.assert_only("plant/edge", &["Properties/Site = North"]);
    rig.assert_only(
        PUMP,
        &[
            "Temperature = 70.3 °F",
            "Trim = -1",
            "Strokes = -9007199254740993",
            "Digital Output = false",
        ],
    );
    send(
        &mut rig,
        "DDATA",
        0,
        vec![
            Metric {
                is_null: true,
                ..data(1, Slot::Float(0.0))
            },
            data(2, Slot::Int(-5i32 as u32)),
        ],
    );
    rig.assert_has(PUMP, &["Temperature = 70.3 °F", "Trim = -5"]);
    assert!(rig.published().is_empty(), "seq wraps after 255");
}

#[test]
fn historical_and_bad_values_never_become_the_latest() {
    let mut rig = plant();
    let old = Metric {
        is_historical: true,
        timestamp: Some(1741944413000),
        ..data(1, Slot::Float(1.0))
    };
    let undated = Metric {
        is_historical: true,
        ..data(2, Slot::Int(9))
    };
    let bad = with(
        data(3, Slot::Long(0)),
        "Quality",
        Property {
            int: Some(0),
            ..Property::default()
        },
    );
    send(
        &mut rig,
        "DDATA",
        0,
        vec![old, undated, bad, data(4, Slot::Text("on".into()))],
    );
    assert_eq!(
        rig.time(PUMP, "Temperature").as_deref(),
        Some("2025-03-14T09:26:53Z")
    );
    for reason in ["historical", "as bad", "datatype"] {
        rig.assert_rejected(reason);
    }
    rig.assert_has(
        PUMP,
        &[
            "Trim = -1",
            "Strokes = -9007199254740993",
            "Digital Output = false",
        ],
    );
}

#[test]
fn a_late_subscriber_asks_for_births_but_not_often() {
    let mut rig = Rig::new("sparkplug");
    send(&mut rig, "DDATA", 7, vec![data(1, Slot::Int(1))]);
    send(&mut rig, "DDATA", 8, vec![data(1, Slot::Int(1))]);
    let (topic, metrics) = only_request(rig.published());
    assert_eq!(topic, "spBv1.0/plant/NCMD/edge");
    assert_eq!(
        (metrics[0].name.as_deref(), &metrics[0].value),
        (Some("Node Control/Rebirth"), &Some(Slot::Boolean(true)))
    );
    assert!(rig.devices().is_empty());
    rig.wait(5);
    assert!(rig.published().is_empty());
    rig.wait(6);
    assert_eq!(rig.published().len(), 1);
    rig.wait(60);
    assert!(rig.published().is_empty());
}

#[test]
fn aliases_outlive_a_restart_but_not_the_node_s_next_birth() {
    let mut rig = plant();
    rig.restart();
    let [request] = &rig.connect()[..] else {
        panic!("one node, one request")
    };
    assert!(request.starts_with("spBv1.0/plant/NCMD/edge ") && request.contains("Rebirth"));
    send(&mut rig, "DDATA", 0, vec![data(2, Slot::Int(4))]);
    rig.assert_has(PUMP, &["Trim = 4"]);
    send(&mut rig, "NBIRTH", 0, vec![session(4)]);
    send(&mut rig, "DDATA", 1, vec![data(2, Slot::Int(5))]);
    rig.assert_rejected("no birth since");
    rig.assert_has(PUMP, &["Trim = 4"]);
    assert!(rig.try_control(PUMP, json!({"Trim": 1})).is_err());
}

#[test]
fn a_death_counts_only_for_its_own_birth() {
    let mut rig = plant();
    send(&mut rig, "NDEATH", 0, vec![session(2)]);
    assert!(rig.online(PUMP));
    send(&mut rig, "NDEATH", 0, vec![session(3)]);
    assert!(!rig.online(PUMP) && !rig.online("plant/edge"));
}

#[test]
fn outputs_are_written_by_alias_in_their_datatype() {
    let rig = plant();
    assert_eq!(rig.parameters(PUMP), ["Trim", "Strokes", "Digital Output"]);
    let actions = rig
        .try_control(PUMP, json!({"Digital Output": true, "Trim": -2}))
        .unwrap();
    let published = actions.into_iter().map(|action| match action.request {
        crate::Request::Publish(message) => message,
        other => panic!("{other:?}"),
    });
    let (topic, metrics) = only_request(published.collect());
    assert_eq!(topic, "spBv1.0/plant/DCMD/edge/pump");
    let written: Vec<_> = metrics
        .into_iter()
        .map(|metric| (metric.name, metric.alias, metric.value))
        .collect();
    assert_eq!(
        written,
        [
            (None, Some(4), Some(Slot::Boolean(true))),
            (None, Some(2), Some(Slot::Int(-2i32 as u32)))
        ]
    );
    assert!(rig.try_control(PUMP, json!({"Trim": 128})).is_err());
    assert!(
        rig.command("plant/edge", "Rebirth", json!({}))[0].starts_with("spBv1.0/plant/NCMD/edge ")
    );
}

#[test]
fn template_instances_are_flattened_and_host_state_is_ignored() {
    let mut rig = Rig::new("sparkplug");
    let motor = |is_definition| {
        Slot::Template(Template {
            metrics: vec![Metric {
                alias: None,
                ..born("RPM", 0, UINT16, Slot::Int(900))
            }],
            is_definition,
        })
    };
    send(
        &mut rig,
        "NBIRTH",
        0,
        vec![
            born("Motor", 1, 19, motor(true)),
            born("M1", 2, 19, motor(false)),
        ],
    );
    rig.send("spBv1.0/STATE/scada", json!({"online": true}));
    rig.assert_only("plant/edge", &["M1/RPM = 900"]);
    rig.assert_no_rejections();
    rig.send("spBv1.0/plant/NDATA/edge", "{}");
    rig.assert_rejected("not a Sparkplug B payload");
}

#[test]
fn a_flag_is_a_boolean_and_the_right_way_round() {
    let mut rig = Rig::new("sparkplug");
    let metrics = vec![
        born("Battery OK", 1, BOOLEAN, Slot::Boolean(true)),
        born("Input 1", 2, FLOAT, Slot::Float(4.5)),
    ];
    send(&mut rig, "NBIRTH", 0, metrics);
    rig.assert_only("plant/edge", &["Battery Low = false", "Input 1 = 4.5"]);
}

#[test]
fn a_birth_that_is_refused_ends_the_earlier_aliases() {
    let mut rig = plant();
    send(
        &mut rig,
        "DBIRTH",
        0,
        vec![born(&"n".repeat(2000), 2, INT8, Slot::Int(1))],
    );
    rig.assert_rejected("a metric's name is longer");
    send(&mut rig, "DDATA", 1, vec![data(2, Slot::Int(7))]);
    rig.assert_rejected("before its birth");
    rig.assert_has(PUMP, &["Trim = -1"]);
}

#[test]
fn a_metric_that_no_field_can_hold_is_still_known() {
    let mut rig = Rig::new("sparkplug");
    let data_set = Metric {
        value: None,
        ..born("Table", 1, 16, Slot::Int(0))
    };
    send(&mut rig, "NBIRTH", 0, vec![session(1), data_set.clone()]);
    send(&mut rig, "NDATA", 1, vec![data_set]);
    rig.assert_no_rejections();
    send(
        &mut rig,
        "NDATA",
        2,
        vec![born("New", 2, INT8, Slot::Int(0))],
    );
    rig.assert_rejected("not in the birth");
}

//! What is stored in NATS, and so can never change: records, their verdicts, and each device's shard.

use std::sync::Arc;

use hibridge_interfaces::{Description, FieldSpec, Quality, Reading, Value};
use jiff::Timestamp;

use super::Settings;
use super::position::{Identity, Position, Verdict};
use super::record::{Decoder, Encoder, Header};
use crate::hub::{Batch, Binding, Change, Edit, Origin, Readings};

fn random_batch(random: &mut fastrand::Rng) -> Batch {
    let binding = Arc::new(Binding {
        driver: "mapped".into(),
        name: "lab".into(),
        description: Description::default(),
    });
    let mut batch = Batch::default();
    for _ in 0..random.usize(..20) {
        let text: String = std::iter::repeat_with(|| random.char(..)).take(5).collect();
        let time = Timestamp::from_microsecond(random.i64(0..1 << 52)).unwrap();
        let values = [
            Value::Bool(random.bool()),
            Value::Int32(random.i32(..)),
            Value::Int64(random.i64(..)),
            Value::Quantity(f64::from_bits(random.u64(..1 << 62))),
            Value::String(text.as_str().into()),
            Value::DateTime(time),
        ];
        let value = random.choice(values).unwrap();
        let spec = Arc::new(FieldSpec::new(text.as_str(), value.field_type()));
        let (device, flag) = (text.as_str().into(), random.bool());
        let origin = Origin {
            binding: binding.clone(),
            route: [("site", &*text)].into_iter().collect(),
            parent: flag.then(|| "parent".into()),
        };
        let reading = Reading {
            spec: spec.clone(),
            value: value.clone(),
            quality: Quality::from_bits_truncate(random.u16(..)),
        };
        batch.changes.push(match random.u8(..5) {
            0 => Change::Readings(Readings {
                device,
                origin,
                arrival: time,
                time: flag.then_some(time),
                retained: !flag,
                readings: [reading].into_iter().collect(),
            }),
            1 => Change::Availability {
                device,
                online: flag,
            },
            2 => Change::Describe {
                device,
                origin,
                create: flag,
            },
            3 => Change::Remove { device },
            _ => Change::Edit {
                device,
                edit: Edit {
                    time,
                    fields: vec![(spec, flag.then_some(value))],
                    parent: flag.then_some(None),
                    ..Edit::default()
                },
            },
        });
        if flag {
            batch.put("table", text, [1, 2]);
        } else {
            batch.delete("table", text);
        }
    }
    batch
}

#[test]
fn a_batch_comes_back_whole_and_a_damaged_record_does_not_panic() {
    let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let batch = random_batch(&mut random);
        let wanted = format!("{batch:?}");
        batch
            .changes
            .into_iter()
            .for_each(|change| encoder.change(change));
        batch
            .documents
            .into_iter()
            .for_each(|document| encoder.document(document));
        let mut record = encoder.finish(Header::default());
        assert_eq!(
            format!("{:?}", decoder.decode(&record).unwrap().1),
            wanted,
            "seed {seed}"
        );
        assert!(
            decoder.decode(&record[..record.len() - 1]).is_err(),
            "seed {seed}"
        );
        let place = random.usize(..record.len());
        record[place] = random.u8(..);
        _ = decoder.decode(&record);
    }
}

#[test]
fn a_record_of_version_1_is_read() {
    let text = |text: &str| [&[text.len() as u8], text.as_bytes()].concat();
    let record = [
        &[1, 7, 8, 2, 0, 5, 18, 2][..],
        &text(r#"{"driver":"mapped","name":"lab","description":{}}"#),
        &text(r#"{"name":"Count","type":"int64"}"#),
        &[3, 0],
        &text("desk"),
        &[0, 0, 0, 20, 1, 10, 0, 1, 1, 2, 83, 0, 1],
        &text("desk"),
        &[0, 5],
        &text("notes"),
        &[1, 9, 0],
    ];
    let (header, batch) = Decoder::default().decode(&record.concat()).unwrap();
    assert_eq!(
        (
            header.writer,
            header.number,
            header.term,
            header.observed,
            header.microseconds
        ),
        (7, 8, 2, 5, 9)
    );
    let [
        Change::Readings(message),
        Change::Availability { online: false, .. },
    ] = &batch.changes[..]
    else {
        panic!("{batch:?}")
    };
    assert_eq!(
        (&*message.device, &*message.origin.binding.name),
        ("desk", "lab")
    );
    assert_eq!(
        (
            message.arrival.as_microsecond(),
            message.time.unwrap().as_microsecond()
        ),
        (10, 5)
    );
    assert_eq!(
        (&*message.readings[0].spec.name, &message.readings[0].value),
        ("Count", &Value::Int64(-42))
    );
    assert_eq!(
        (&*batch.documents[0].table, &batch.documents[0].value),
        ("notes", &None)
    );
    assert!(
        Decoder::default()
            .decode(&[2])
            .unwrap_err()
            .to_string()
            .contains("newer version")
    );
}

#[test]
fn retries_and_former_holders_are_void() {
    let mut position = Position::start(Identity {
        log: "log".into(),
        instance: "one".into(),
        seeded: false,
    });
    let steps = [
        (1, 1, 1, true, Verdict::Apply),
        (1, 2, 1, false, Verdict::Apply),
        (1, 2, 1, false, Verdict::Repeat),
        (2, 1, 1, true, Verdict::Deposed),
        (2, 2, 2, true, Verdict::Apply),
        (1, 3, 1, false, Verdict::Deposed),
        (1, 4, 0, false, Verdict::Apply),
        (2, 2, 2, true, Verdict::Repeat),
    ];
    for (writer, number, term, takeover, verdict) in steps {
        assert_eq!(
            position.advance(&Header {
                writer,
                number,
                term,
                takeover,
                ..Header::default()
            }),
            verdict,
            "{writer} {number}"
        );
    }
    assert_eq!((position.sequence, position.term), (8, 2));
}

#[test]
fn a_device_keeps_its_shard_and_its_parts_are_with_it() {
    let config = "{nats: [nats://localhost], replica: r, shard: a, shards: [{name: a}, {name: n, devices: [north/*, hall]}, {name: b}, {name: c}]}";
    let shards = serde_saphyr::from_str::<Settings>(config).unwrap().shards;
    let of = |id: String| shards.of(&id).as_str();
    assert_eq!(
        (0..12)
            .map(|n| of(format!("meter-{n}")))
            .collect::<String>(),
        "aacbaabbacbb"
    );
    assert_eq!(
        (0..12)
            .map(|n| of(format!("meter-{n}/smoke")))
            .collect::<String>(),
        "aacbaabbacbb"
    );
    assert_eq!(
        ["north/gate", "hall", "hall/smoke"].map(|id| of(id.into())),
        ["n"; 3]
    );
}

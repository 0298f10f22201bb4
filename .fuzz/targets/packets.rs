//! What brokers and other replicas send. The first byte says which kind of input follows.
#![no_main]

use bytes::BytesMut;
use hibridge::cluster::record;
use hibridge::faces::export::topics::{self, Place};
use hibridge::faces::xmpp::iot::line::Frame;
use hibridge::faces::xmpp::iot::partitions::wire::Envelope;
use hibridge::links::mqtt::Publication;
use hibridge::links::mqtt::filters::{self, Subscription};
use hibridge::links::mqtt::wire::{Decoder, Incoming, Outgoing, Version};
use hibridge_mappings::topic::{filter_matches, is_filter, is_topic};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match bytes.split_first() {
        Some((b'3', stream)) => mqtt(Version::V3, stream),
        Some((b'5', stream)) => mqtt(Version::V5, stream),
        Some((b'T', lines)) => str::from_utf8(lines).map_or((), topics_and_filters),
        Some((b'L', bytes)) => log_record(bytes),
        Some((b'E', bytes)) => envelope(bytes),
        Some((b'F', bytes)) => frame(bytes),
        _ => {}
    }
});

/// How a stream is cut up makes no difference, and a message can be sent on as it came.
fn mqtt(version: Version, stream: &[u8]) {
    let whole = packets(version, stream, usize::MAX);
    let piecemeal = packets(version, stream, 1);
    assert_eq!(format!("{piecemeal:?}"), format!("{whole:?}"));
    for packet in whole {
        let Incoming::Delivery(came) = packet else {
            continue;
        };
        let publication = Publication::new(came.message.topic, came.message.payload);
        let mut written = BytesMut::new();
        let packet = Outgoing::Publish(&publication, came.id);
        packet.encode(version, &mut written).unwrap();
        let [Incoming::Delivery(again)] = &packets(version, &written, usize::MAX)[..] else {
            panic!("{publication:?} does not read back");
        };
        assert_eq!(
            (again.id, &again.message.topic, &again.message.payload),
            (came.id, &publication.topic, &publication.payload)
        );
    }
}

/// The packets before the first error.
fn packets(version: Version, stream: &[u8], piece: usize) -> Vec<Incoming> {
    let (mut decoder, mut input) = (Decoder::new(version), BytesMut::new());
    let mut packets = Vec::new();
    for piece in stream.chunks(piece) {
        input.extend_from_slice(piece);
        while let Some(packet) = decoder.decode(&mut input).transpose() {
            let Ok(packet) = packet else { return packets };
            packets.push(packet);
        }
    }
    packets
}

/// The first line is a topic, and the others are filters or a payload.
fn topics_and_filters(lines: &str) {
    let (topic, rest) = lines.split_once('\n').unwrap_or((lines, ""));
    let _ = topics::trail_of(topic, rest.as_bytes());
    let _ = topics::locate("p", topic);
    let _ = hibridge::faces::export::commands::inputs(Some(rest.as_bytes()));
    let command = topics::of_device("p", topic, topics::SET);
    assert!(matches!(topics::locate("p", &command), Some(Place::Set(id)) if id == topic));

    if !is_topic(topic) {
        return;
    }
    // A wanted message comes, and once only from a broker that cannot label its copies.
    let wanted: Vec<_> = (rest.lines().take(16))
        .filter(|filter| is_filter(filter))
        .map(|filter| Subscription::new(filter, true))
        .collect();
    let copies = |subscriptions: &[Subscription]| {
        let takes = |it: &&Subscription| filter_matches(&it.filter, topic);
        subscriptions.iter().filter(takes).count()
    };
    if copies(&wanted) > 0 {
        assert_eq!(copies(&filters::plan(wanted.clone(), false)), 1);
        assert!(copies(&filters::plan(wanted, true)) > 0);
    }
}

fn log_record(bytes: &[u8]) {
    let mut decoder = record::Decoder::default();
    let Ok((header, batch)) = decoder.decode(bytes) else {
        return;
    };
    let read = format!("{:?}", (header, &batch));
    let mut encoder = record::Encoder::default();
    (batch.changes.into_iter()).for_each(|change| encoder.change(change));
    (batch.documents.into_iter()).for_each(|document| encoder.document(document));
    let again = decoder.decode(&encoder.finish(header)).unwrap();
    assert_eq!(format!("{again:?}"), read);
}

fn envelope(bytes: &[u8]) {
    if let Some((read, _)) = Envelope::decode(bytes) {
        let (again, _) = Envelope::decode(&read.encode()).unwrap();
        assert!((again.from, again.kind, again.payload) == (read.from, read.kind, read.payload));
    }
}

fn frame(bytes: &[u8]) {
    if let Some(written) = Frame::decode(bytes).map(Frame::encode) {
        assert_eq!(Frame::decode(&written).unwrap().encode(), written);
    }
}

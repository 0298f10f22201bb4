use proptest::prelude::*;

use super::*;
use crate::links::mqtt::Publication;

fn publish(version: Version, payload: Vec<u8>, id: u16, output: &mut BytesMut) {
    let publication = Publication::new("a/b", payload);
    let packet = Outgoing::Publish(&publication, Some(id));
    packet.encode(version, output).unwrap();
}

#[test]
fn an_oversized_message_is_skipped_without_being_held() {
    for version in [Version::V3, Version::V5] {
        let mut stream = BytesMut::new();
        publish(version, vec![b'x'; MAX_PACKET_BYTES], 7, &mut stream);
        publish(version, b"next".to_vec(), 8, &mut stream);
        let (mut decoder, mut input) = (Decoder::new(version), BytesMut::new());
        let mut seen = Vec::new();
        for chunk in stream[..16].chunks(1).chain(stream[16..].chunks(4096)) {
            input.extend_from_slice(chunk);
            while let Some(incoming) = decoder.decode(&mut input).unwrap() {
                seen.push(incoming);
            }
            assert!(input.len() < 32);
        }
        assert!(matches!(
            &seen[..],
            [Incoming::Skipped { id: Some(7), topic, .. }, Incoming::Delivery(next)]
                if topic == "a/b" && next.message.payload == "next"
        ));
    }
}

#[test]
fn several_subscription_ids_leave_the_payload_whole() {
    let properties = v5::PublishProperties {
        subscription_identifiers: vec![1, 2, 3, 4],
        ..Default::default()
    };
    let mut input = BytesMut::new();
    v5::Publish::new("a/b", v5_base::QoS::AtMostOnce, "21.5", Some(properties))
        .write(&mut input)
        .unwrap();
    let decoded = Decoder::new(Version::V5).decode(&mut input).unwrap();
    assert!(matches!(decoded, Some(Incoming::Delivery(it)) if it.message.payload == "21.5"));
}

#[test]
fn an_older_brokers_refusal_of_mqtt_5_is_understood() {
    let mut input = BytesMut::from(&[0x20, 2, 0, 1][..]);
    let decoded = Decoder::new(Version::V5).decode(&mut input).unwrap();
    assert!(matches!(
        decoded,
        Some(Incoming::Welcome(Err(Refusal::Version)))
    ));
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_whole_frame_is_read_or_refused(first: u8, body in prop::collection::vec(0..12u8, 0..24)) {
        for version in [Version::V3, Version::V5] {
            let mut input = BytesMut::from(&[first, body.len() as u8][..]);
            input.extend_from_slice(&body);
            prop_assert!(!matches!(Decoder::new(version).decode(&mut input), Ok(None)));
        }
    }
}

use std::sync::Arc;
use std::time::Duration;

use jiff::{SignedDuration, Timestamp, tz::Offset};
use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::RngSeed;

use super::over_the_wire;
use crate::stanza::concentrator::{
    self, NodeInfo, NodeMessage, NodeParameter, Operation, Severity,
};
use crate::stanza::control::{Set, Setting};
use crate::stanza::events::{Subscribe, Trigger};
use crate::stanza::form::{Form, FormField};
use crate::stanza::sensor::{Data, Entry, Fragments, NodeData, Reply, Request};
use crate::stanza::{Dialect, Family, NodeRef, Size, Tag, interfaces, legal_text, original_text};
use crate::{Categories, Field, FieldSpec, ParameterSpec, ParameterType, Quality, Unit, Value};

fn text() -> impl Strategy<Value = String> {
    "[a-z<>&'\" \\t\\n\\r/°é😀\\]]{1,12}"
}

fn family() -> impl Strategy<Value = Family> {
    select(Family::ALL)
}

fn dialect() -> impl Strategy<Value = Dialect> {
    prop_oneof![family().prop_map(Dialect::from), Just(Dialect::Xsf)]
}

fn time() -> impl Strategy<Value = Timestamp> {
    (
        0..4_000_000_000_i64,
        select(&[0, 5_000_000, 123_456_789][..]),
    )
        .prop_map(|(second, nanos)| Timestamp::new(second, nanos).unwrap())
}

fn node() -> impl Strategy<Value = NodeRef> {
    (text(), "[A-Z]{0,2}", "[a-z]{0,1}").prop_map(|(id, source, partition)| NodeRef {
        id,
        source,
        partition,
    })
}

fn categories() -> impl Strategy<Value = Categories> {
    any::<u8>().prop_map(Categories::from_bits_truncate)
}

fn value() -> impl Strategy<Value = Value> {
    use proptest::num::f64::{NEGATIVE, NORMAL, POSITIVE, SUBNORMAL, ZERO};
    prop_oneof![
        any::<bool>().prop_map(Value::Bool),
        time().prop_map(|time| Value::Date(Offset::UTC.to_datetime(time).date())),
        time().prop_map(Value::DateTime),
        any::<i32>().prop_map(|ms| Value::Duration(SignedDuration::from_millis(ms.into()))),
        text().prop_map(|text| Value::Enum(text.into())),
        any::<i32>().prop_map(Value::Int32),
        any::<i64>().prop_map(Value::Int64),
        (POSITIVE | NEGATIVE | NORMAL | SUBNORMAL | ZERO).prop_map(Value::Quantity),
        text().prop_map(|text| Value::String(text.into())),
        time().prop_map(|time| Value::Time(Offset::UTC.to_datetime(time).time())),
    ]
}

prop_compose! {
    fn field()(
        name in text(), value in value(), categories in categories(), quality in any::<u16>(),
        second in 0..3_i64, controllable in any::<bool>(),
    ) -> Entry {
        let mut spec = FieldSpec::new(name, value.field_type());
        spec.categories = categories;
        spec.unit = matches!(value, Value::Quantity(_) | Value::Int64(_)).then(|| Unit::lenient("°C"));
        spec.enum_type = matches!(value, Value::Enum(_)).then(|| "urn:example:mode".into());
        let time = Timestamp::from_second(second).unwrap();
        let quality = Quality::from_bits_truncate(quality);
        Entry::Field { field: Field { spec: Arc::new(spec), value, quality, time }, controllable }
    }
}

fn entries() -> impl Strategy<Value = Vec<Entry>> {
    let error = (time(), text()).prop_map(|(time, text)| Entry::Error { time, text });
    vec(prop_oneof![6 => field(), 1 => error], 1..12)
}

fn limit() -> impl Strategy<Value = Size> {
    (1200..4000_usize, 5..30_usize).prop_map(|(bytes, elements)| Size { bytes, elements })
}

/// Sends the data in fragments, checks each, and returns what arrived.
fn read_out(
    sent: &[(Option<NodeRef>, Entry)],
    dialect: Dialect,
    limit: Size,
) -> Vec<(Option<NodeRef>, Entry)> {
    let mut fragments = Fragments::new("7", dialect, limit);
    let mut replies: Vec<_> = (sent.iter())
        .filter_map(|(node, entry)| fragments.push(node.as_ref(), entry))
        .collect();
    replies.extend(fragments.finish());
    let mut received = Vec::new();
    for (index, element) in replies.iter().enumerate() {
        assert!(Size::of(element).fits(limit));
        let reply = Reply::parse(&over_the_wire(element)).unwrap();
        assert_eq!((&*reply.id, reply.last), ("7", index + 1 == replies.len()));
        assert_eq!(reply.data.skipped, []);
        received.extend(flatten(reply.data.nodes));
    }
    received
}

fn flatten(nodes: Vec<NodeData>) -> Vec<(Option<NodeRef>, Entry)> {
    let pairs = |NodeData { node, entries }| entries.into_iter().map(move |e| (node.clone(), e));
    nodes.into_iter().flat_map(pairs).collect()
}

fn readout() -> impl Strategy<Value = Vec<(Option<NodeRef>, Entry)>> {
    let data = |(node, entries)| NodeData { node, entries };
    let nodes = vec((node().prop_map(Some), entries()).prop_map(data), 0..4);
    let single = vec((Just(None), entries()).prop_map(data), 1);
    prop_oneof![nodes, single].prop_map(flatten)
}

prop_compose! {
    fn parameter()(
        name in text(), parameter_type in select(&ParameterType::ALL[..]),
        label in option::of("[A-Z]{3}"), group in option::of(text()), options in vec(text(), 1..4),
        min in option::of(-100..0), max in option::of(0..100),
    ) -> ParameterSpec {
        let mut spec = ParameterSpec::new(name, parameter_type);
        (spec.label, spec.group) = (label.map(Arc::from), group.map(Arc::from));
        if parameter_type.field_type().is_numeric() || parameter_type == ParameterType::Duration {
            (spec.min, spec.max) = (min.map(f64::from), max.map(f64::from));
            spec.unit = Some(Unit::lenient("%"));
        }
        if parameter_type == ParameterType::Enum {
            spec.options = options.into_iter().map(Arc::from).collect();
        }
        spec
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 128,
        rng_seed: RngSeed::Fixed(323),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn any_text_is_legal_xml(text in vec(any::<char>(), 0..20), control in 0..32_u8) {
        let text: String = text.into_iter().chain([control.into(), '\u{ffff}']).collect();
        let element = over_the_wire(&Tag::new("s", "urn:x").attr("v", &text).text(&text).build());
        prop_assert_eq!(element.attr("v").unwrap(), legal_text(&text));
        prop_assert_eq!(element.text(), legal_text(&text));
    }

    #[test]
    fn a_name_with_controls_can_be_found_again(name in "[\\x00-\\x7f]{0,20}") {
        prop_assert_eq!(original_text(&legal_text(&name)), name);
    }

    #[test]
    fn fragments_carry_everything(sent in readout(), family in family(), limit in limit()) {
        prop_assert_eq!(read_out(&sent, family.into(), limit), sent);
    }

    #[test]
    fn xep_0323_carries_every_value_and_then_the_errors(mut sent in readout(), limit in limit()) {
        let received = read_out(&sent, Dialect::Xsf, limit);
        sent.sort_by_key(|(_, entry)| matches!(entry, Entry::Error { .. }));
        prop_assert_eq!(received.len(), sent.len());
        for (received, sent) in received.iter().zip(&sent) {
            prop_assert_eq!(&received.0, &sent.0);
            let (Entry::Field { field: got, .. }, Entry::Field { field, .. }) = (&received.1, &sent.1)
            else {
                prop_assert_eq!(received, sent);
                continue;
            };
            prop_assert_eq!(got.value.as_f64(), field.value.as_f64());
            if field.value.as_f64().is_none() {
                prop_assert_eq!(got.value.to_string(), field.value.to_string());
            }
            prop_assert_eq!((got.quality, got.spec.categories), (field.quality, field.spec.categories));
        }
    }

    #[test]
    fn pubsub_items(node in node(), entries in entries(), family in family()) {
        let data = NodeData { node: Some(node), entries };
        let elements = data.to_elements(family);
        prop_assert_eq!(elements.len(), 1);
        prop_assert_eq!(Data::parse(&over_the_wire(&elements[0]))?.nodes, [data]);
    }

    #[test]
    fn requests(
        id in text(), nodes in vec(node(), 0..3), fields in vec(text(), 0..3),
        categories in categories(), [from, to, when] in [option::of(time()), option::of(time()), option::of(time())],
        dialect in dialect(),
    ) {
        let request = Request { id, nodes, fields, categories, from, to, when };
        prop_assert_eq!(Request::parse(&over_the_wire(&request.to_element(dialect)))?, request);
    }

    #[test]
    fn subscriptions(
        id in text(), nodes in vec(node(), 0..3), categories in categories(), family in family(),
        triggers in vec((text(), vec(option::of(0.001..1e6), 4)), 0..3),
        intervals in vec(option::of(any::<u32>()), 3), immediately in any::<bool>(),
    ) {
        let interval = |index: usize| intervals[index].map(|ms| Duration::from_millis(ms.into()));
        let trigger = |(name, n): (_, Vec<_>)| Trigger { name, baseline: n[0], by: n[1], up: n[2], down: n[3] };
        let subscribe = Subscribe {
            id, nodes, categories, immediately,
            fields: triggers.into_iter().map(trigger).collect(),
            max_age: interval(0), min_interval: interval(1), max_interval: interval(2),
        };
        prop_assert_eq!(Subscribe::parse(&over_the_wire(&subscribe.to_element(family)))?, subscribe);
    }

    #[test]
    fn settings(
        nodes in vec(node(), 0..3), typed in vec((parameter(), value()), 0..5),
        untyped in vec((text(), text()), 0..3), dialect in dialect(),
    ) {
        let typed = typed.iter().map(|(spec, value)| Setting::new(spec, value));
        let untyped = untyped.iter().map(|(name, text)| Setting::untyped(name, text));
        let mut set = Set::new(nodes, typed.chain(untyped).collect());
        let received = Set::parse(&over_the_wire(&set.to_element(dialect)))?;
        for setting in &mut set.settings {
            if (dialect, setting.parameter_type) == (Dialect::Xsf, Some(ParameterType::Enum)) {
                setting.parameter_type = Some(ParameterType::String);
            }
        }
        prop_assert_eq!(received, set);
    }

    #[test]
    fn forms(
        title in text(), dialect in dialect(),
        fields in vec((parameter(), option::of(text()), any::<[bool; 2]>(), option::of(text())), 0..6),
    ) {
        let field = |(spec, value, [required, not_same], error): (_, _, [bool; 2], _)| {
            FormField { spec, value, required, not_same, error }
        };
        let form = Form::new(title, fields.into_iter().map(field).collect());
        prop_assert_eq!(Form::parse(&over_the_wire(&form.to_element(Some(dialect))))?, form);
    }

    #[test]
    fn interface_lists(node in option::of(node()), ids in vec(text(), 0..4), family in family()) {
        let request = over_the_wire(&interfaces::request(node.as_ref(), family));
        prop_assert_eq!(interfaces::parse_request(&request)?, node);
        prop_assert_eq!(interfaces::parse_reply(&over_the_wire(&interfaces::reply(&ids, family)))?, ids);
    }

    #[test]
    fn concentrator_requests(
        operation in select(Operation::ALL), node in node(), command in text(), after in option::of(text()),
        form in option::of(vec((text(), text()), 0..3)), events in any::<u8>(), family in family(),
    ) {
        let mut request = concentrator::Request::new(operation);
        (request.source, request.nodes) = (node.source.clone(), vec![node]);
        (request.command, request.form) = (command, form);
        request.page = Some(concentrator::Page { after, max: Some(7) });
        request.events = concentrator::SourceEvents::from_bits_truncate(events);
        let received = concentrator::Request::parse(&over_the_wire(&request.to_element(family)))?;
        // An operation is about a source or about nodes, never both.
        prop_assert!(received.nodes.is_empty() || received.source.is_empty());
        request.nodes.truncate(received.nodes.len());
        request.source.truncate(received.source.len());
        prop_assert_eq!(received, request);
    }

    #[test]
    fn node_descriptions(
        node in node(), name in text(), flags in any::<[bool; 6]>(), time in time(), count in any::<i64>(),
        severity in select(&[Severity::Information, Severity::Warning, Severity::Error][..]), family in family(),
    ) {
        let [has_children, children_ordered, readable, controllable, has_commands, sniffable] = flags;
        let info = NodeInfo {
            node, has_children, children_ordered, readable, controllable, has_commands, sniffable,
            display_name: name.clone(), node_type: "Lamp".into(), parent_id: name.clone(),
            state: Some(severity), last_changed: Some(time),
            parameters: vec![NodeParameter { id: "n".into(), name: name.clone(), value: Value::Int64(count) }],
            messages: vec![NodeMessage { time, severity, text: name }],
        };
        prop_assert_eq!(NodeInfo::parse(&over_the_wire(&info.tag("nodeInfo", family).build()))?, info);
    }
}

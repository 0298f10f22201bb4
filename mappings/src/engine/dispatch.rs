//! Chooses which parts of a mapping get a message.

use percent_encoding::percent_decode_str;
use smallvec::SmallVec;

use crate::field::Targets;
use crate::mapping::Mapping;
use crate::message::{Channel, MAX_PAYLOAD_BYTES, Message};
use crate::protocol::{Handled, Protocol};
use crate::rule::Run;
use crate::sink::Sink;
use crate::topic::TopicTemplate;

/// What a topic leads to. Within a mapping, they apply in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    Protocol,
    Ignored(u32),
    Rule(u32, u32),
    Reply,
}

/// Gives a message to one mapping, and tells whether that takes its topic.
pub(super) fn apply(
    mapping: &Mapping,
    roles: &[(u32, Role)],
    mut protocol: Option<&mut (dyn Protocol + 'static)>,
    message: &Message,
    targets: &mut Targets,
    out: &mut Sink,
) -> bool {
    let is_mqtt = message.channel == Channel::Mqtt;
    let is_oversized = message.payload.len() > MAX_PAYLOAD_BYTES;
    let refuse = |out: &mut Sink| {
        out.reject(
            None,
            format!("the payload is larger than {} MiB", MAX_PAYLOAD_BYTES >> 20),
        )
    };
    let topic_of = |role: Role| match role {
        Role::Rule(rule, topic) => {
            let rule = &mapping.rules[rule as usize];
            rule.source
                .takes(message.channel)
                .then(|| (rule, &rule.topics[topic as usize]))
        }
        _ => None,
    };
    let mut applied = None;
    for &(_, role) in roles {
        match (role, &mut protocol) {
            (Role::Protocol, Some(protocol)) if is_mqtt => {
                if is_oversized {
                    refuse(out);
                } else if protocol.read(message, out) == Handled::No {
                    continue;
                }
                out.heard();
                return true;
            }
            (Role::Ignored(number), _)
                if mapping.ignored[number as usize].capture(message.topic, |_, _| ()) =>
            {
                out.note(|| format!("`ignore` lists {}", mapping.ignored[number as usize].text));
                out.heard();
                return true;
            }
            (Role::Reply, _) if is_mqtt => out.heard(),
            _ => {}
        }
        let Some((rule, topic)) = topic_of(role) else {
            continue;
        };
        let mut captures = SmallVec::<[(&str, &str); 4]>::new();
        if applied.is_some_and(|last| std::ptr::eq(last, rule))
            || !topic.capture(message.topic, |name, value| captures.push((name, value)))
        {
            continue;
        }
        // `a/{id...}` also matches `a/x/status`, which is meant for `a/{id...}/status`.
        let is_closer = |other: &TopicTemplate| {
            other.specificity > topic.specificity && other.capture(message.topic, |_, _| ())
        };
        if topic.spanning().is_some() {
            let mut rivals = roles.iter().filter_map(|(_, role)| topic_of(*role));
            if rivals.any(|(_, other)| is_closer(other)) {
                continue;
            }
            if is_mqtt && mapping.own_topics.iter().any(is_closer) {
                out.note(|| "this is a topic of the mapping's own control".into());
                out.heard();
                continue;
            }
        }
        if is_oversized {
            refuse(out);
            return true;
        }
        applied = Some(rule);
        let mut run = Run::new(mapping, rule, message, targets, out);
        if message.channel == Channel::Webhook {
            let decode = |&(_, value): &(&str, &str)| {
                percent_decode_str(value).decode_utf8_lossy().into_owned()
            };
            let values: Vec<String> = captures.iter().map(decode).collect();
            let decoded = captures.iter().zip(&values);
            run.apply(&Vec::from_iter(
                decoded.map(|(&(name, _), value)| (name, &**value)),
            ));
        } else {
            run.apply(&captures);
        }
    }
    applied.is_some()
}

//! MQTT's rules for topics and filters.

mod template;
mod trie;

pub(crate) use self::template::TopicTemplate;
pub(crate) use self::trie::Trie;

/// Mosquitto closes the connection over a topic with more levels.
const MAX_LEVELS: usize = 200;

fn is_sendable(text: &str) -> bool {
    let is_refused = |c: char| {
        c.is_control() || matches!(c as u32, 0xFDD0..=0xFDEF) || c as u32 & 0xFFFE == 0xFFFE
    };
    !text.is_empty()
        && text.len() <= usize::from(u16::MAX)
        && !text.contains(is_refused)
        && text.split('/').count() <= MAX_LEVELS
}

/// Whether a broker takes a message on `text`.
pub fn is_topic(text: &str) -> bool {
    is_sendable(text) && !text.contains(['+', '#'])
}

/// Whether a broker takes a subscription to `text`.
pub fn is_filter(text: &str) -> bool {
    let before_rest = if text == "#" {
        "+"
    } else {
        text.strip_suffix("/#").unwrap_or(text)
    };
    is_sendable(text)
        && before_rest
            .split('/')
            .all(|level| level == "+" || !level.contains(['+', '#']))
}

/// Whether `filter` takes `topic`, or, if that is a filter too, all that it takes.
pub fn filter_matches(filter: &str, topic: &str) -> bool {
    if topic.starts_with('$') && filter.starts_with(['+', '#']) {
        return false;
    }
    let mut levels = topic.split('/');
    for wanted in filter.split('/') {
        if wanted == "#" {
            return true;
        }
        if !levels
            .next()
            .is_some_and(|level| level == wanted || (wanted == "+" && level != "#"))
        {
            return false;
        }
    }
    levels.next().is_none()
}

/// The valid filters in order, without those that another one covers.
pub(crate) fn minimal(mut filters: Vec<String>) -> Vec<String> {
    filters.retain(|filter| is_filter(filter));
    filters.sort_unstable();
    filters.dedup();
    let wide: Vec<String> = filters
        .iter()
        .filter(|filter| filter.contains(['+', '#']))
        .cloned()
        .collect();
    filters.retain(|filter| {
        !wide
            .iter()
            .any(|other| other != filter && filter_matches(other, filter))
    });
    filters
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn captures(template: &str, topic: &str) -> Option<Vec<String>> {
        let mut found = Vec::new();
        let template = TopicTemplate::parse(template).unwrap();
        template
            .capture(topic, |name, value| found.push(format!("{name}={value}")))
            .then_some(found)
    }

    #[test]
    fn captures_levels_parts_and_spans() {
        assert_eq!(
            captures("a/{id...}/POWER{n:int}", "a/x/y/POWER12").unwrap(),
            ["id=x/y", "n=12"]
        );
        assert_eq!(
            captures("a/{kind}:{n}", "a/switch:0").unwrap(),
            ["kind=switch", "n=0"]
        );
        assert_eq!(captures("a/POWER{n:int}", "a/POWERON"), None);
        assert_eq!(captures("a/{id}/b", "a//b"), None);
        assert_eq!(captures("a/{id...}/b", "a/b"), None);
    }

    #[test]
    fn a_leading_span_does_not_subscribe_to_everything() {
        let filters = TopicTemplate::parse("{id...}/online").unwrap().filters();
        assert_eq!(
            filters,
            ["+/online", "+/+/online", "+/+/+/online", "+/+/+/+/online"]
        );
    }

    #[test]
    fn covered_and_invalid_filters_are_dropped() {
        let filters = [
            "a/#", "a/+/b", "+/x", "b/x", "bad\u{1}", "c/#/d", "$SYS/x", "a/#",
        ]
        .map(String::from);
        assert_eq!(minimal(filters.into()), ["$SYS/x", "+/x", "a/#"]);
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn trie_template_and_filters_agree(
            levels in prop::collection::vec(prop::sample::select(vec!["a", "b", "+", "{x}", "a{y}", "{z...}", "#"]), 1..5),
            topic in prop::collection::vec(prop::sample::select(vec!["a", "b", "ab", ""]), 1..5),
        ) {
            let topic = topic.join("/");
            if let Ok(template) = TopicTemplate::parse(&levels.join("/")) && template.capture(&topic, |_, _| ()) {
                let mut trie = Trie::default();
                trie.insert(&template, 7);
                prop_assert_eq!(&trie.find(&topic)[..], [7]);
                prop_assert!(template.filters().iter().any(|filter| is_filter(filter) && filter_matches(filter, &topic)));
            }
        }
    }
}

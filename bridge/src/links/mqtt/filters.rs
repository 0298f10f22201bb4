//! Turns the wanted topic filters into subscriptions under which no message counts twice.
//!
//! A broker may send a message once for each subscription that matches. Where it can label the
//! copies, overlapping filters get labels, and `repeats` drops the extra copies. Where it cannot,
//! they are replaced by one filter that covers both.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;
use hibridge_mappings::topic::{filter_matches, is_filter};

#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Subscription {
    pub filter: String,
    /// QoS 1: the broker keeps messages while we are away.
    pub queued: bool,
    pub id: Option<usize>,
}

impl Subscription {
    pub fn new(filter: &str, queued: bool) -> Self {
        Self {
            filter: filter.to_owned(),
            queued,
            id: None,
        }
    }
}

/// A leading wildcard does not match the broker's own `$` topics.
fn hides(filter: &str, other: &str) -> bool {
    other.starts_with('$') && filter.starts_with(['+', '#'])
}

/// The narrowest filter that covers both, if some topic matches both.
fn union(first: &str, second: &str) -> Option<String> {
    if hides(first, second) || hides(second, first) {
        return None;
    }
    let (mut firsts, mut seconds) = (first.split('/'), second.split('/'));
    let mut levels = Vec::new();
    loop {
        match (firsts.next(), seconds.next()) {
            (None, None) => return Some(levels.join("/")),
            (Some("#"), _) | (_, Some("#")) => {
                levels.push("#");
                return Some(levels.join("/"));
            }
            (Some(a), Some(b)) if a == b => levels.push(a),
            (Some("+"), Some(_)) | (Some(_), Some("+")) => levels.push("+"),
            _ => return None,
        }
    }
}

/// What to subscribe to, sorted.
pub fn plan(mut wanted: Vec<Subscription>, labelled: bool) -> Vec<Subscription> {
    wanted.retain(|subscription| is_filter(&subscription.filter));
    // Discovery brings thousands of plain topics. They cannot overlap in part.
    let (wild, mut plain): (Vec<_>, Vec<_>) = wanted
        .into_iter()
        .partition(|subscription| rumqttc::has_wildcards(&subscription.filter));
    let mut planned = Vec::new();
    for subscription in wild {
        absorb(&mut planned, subscription, labelled);
    }
    for index in 0..planned.len() {
        let filter = &planned[index].filter;
        let overlaps = |other: &&Subscription| union(filter, &other.filter).is_some();
        if planned.iter().filter(overlaps).count() > 1 {
            planned[index].id = Some(label(filter));
        }
    }
    plain.retain(|topic| {
        let cover = planned
            .iter_mut()
            .find(|wide| filter_matches(&wide.filter, &topic.filter));
        cover.map(|wide| wide.queued |= topic.queued).is_none()
    });
    planned.append(&mut plain);
    planned.sort_by(|a, b| a.filter.cmp(&b.filter).then(b.queued.cmp(&a.queued)));
    planned.dedup_by(|a, b| a.filter == b.filter);
    planned
}

/// Adds `new`, merged with each filter that must not stand beside it.
fn absorb(planned: &mut Vec<Subscription>, mut new: Subscription, labelled: bool) {
    while let Some((index, merged)) = planned.iter().enumerate().find_map(|(index, old)| {
        let merged = union(&old.filter, &new.filter)?;
        (!labelled || merged == old.filter || merged == new.filter).then_some((index, merged))
    }) {
        new.queued |= planned.swap_remove(index).queued;
        new.filter = merged;
    }
    planned.push(new);
}

/// A subscription identifier that stays with its filter, as queued messages outlive a plan.
fn label(filter: &str) -> usize {
    const LARGEST: u64 = (1 << 28) - 1;
    (FixedState::default().hash_one(filter) % LARGEST) as usize + 1
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn planned(filters: &[&str], labelled: bool) -> Vec<Subscription> {
        let wanted = filters.iter().map(|it| Subscription::new(it, true));
        plan(wanted.collect(), labelled)
    }

    #[test]
    fn only_filters_that_overlap_are_widened() {
        let plan = planned(&["a/+/c", "a/b/+", "a/b/c", "x/+", "$SYS/+/c"], false);
        let filters: Vec<_> = plan.iter().map(|it| it.filter.as_str()).collect();
        assert_eq!(filters, ["$SYS/+/c", "a/+/+", "x/+"]);
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn a_wanted_topic_arrives_once_or_labelled(
            filters in prop::collection::vec("[ab+](/[ab+]){0,2}(/#)?", 1..6),
            topic in "[ab](/[ab]){0,3}",
            labelled: bool,
        ) {
            let filters: Vec<_> = filters.iter().map(String::as_str).collect();
            let mut copies = planned(&filters, labelled);
            copies.retain(|it| rumqttc::matches(&topic, &it.filter));
            if filters.iter().any(|filter| rumqttc::matches(&topic, filter)) {
                prop_assert!(!copies.is_empty());
            }
            prop_assert!(copies.len() < 2 || labelled && copies.iter().all(|it| it.id.is_some()));
        }
    }
}

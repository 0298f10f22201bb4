//! Nodes in groups that one request can name. A node stays in its group, so that a new node
//! renews one subscription and not all.

use foldhash::HashSet;
use hibridge_interfaces::stanza::NodeRef;

use crate::links::xmpp::iot::portions;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Feed {
    /// Its nodes have changed, or the peer may have forgotten it.
    Due,
    Subscribed,
    Polled,
}

#[derive(Debug, PartialEq)]
pub struct Group {
    pub nodes: Vec<NodeRef>,
    pub feed: Feed,
}

/// Makes the groups hold exactly `wanted`. A group that is left empty keeps its place.
pub fn regroup(groups: &mut Vec<Group>, wanted: &[&NodeRef]) {
    let mut unplaced: HashSet<_> = wanted.iter().copied().collect();
    for group in groups.iter_mut() {
        let before = group.nodes.len();
        group.nodes.retain(|node| unplaced.remove(node));
        if group.nodes.len() != before {
            group.feed = Feed::Due;
        }
    }
    if unplaced.is_empty() {
        return;
    }
    let mut nodes = groups.pop().map(|last| last.nodes).unwrap_or_default();
    nodes.extend(
        wanted
            .iter()
            .filter(|node| unplaced.remove(**node))
            .map(|node| (*node).clone()),
    );
    groups.extend(portions(&nodes).map(|nodes| Group {
        nodes: nodes.to_vec(),
        feed: Feed::Due,
    }));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_renews_only_the_groups_that_it_touches() {
        let nodes: Vec<_> = (0..502)
            .map(|number| NodeRef::new(number.to_string(), ""))
            .collect();
        let mut groups = Vec::new();
        regroup(&mut groups, &nodes[..500].iter().collect::<Vec<_>>());
        groups
            .iter_mut()
            .for_each(|group| group.feed = Feed::Subscribed);
        regroup(&mut groups, &nodes[1..].iter().collect::<Vec<_>>());
        let shape: Vec<_> = groups
            .iter()
            .map(|group| (group.nodes.len(), group.feed))
            .collect();
        assert_eq!(
            shape,
            [(199, Feed::Due), (200, Feed::Subscribed), (102, Feed::Due)]
        );
    }
}

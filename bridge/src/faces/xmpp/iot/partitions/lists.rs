//! Lists that several shards contribute to. One that does not answer fails the whole.

use hibridge_interfaces::stanza::concentrator::{DataSource, Page, Request};
use hibridge_interfaces::stanza::{Family, original_text};
use minidom::Element;

use super::peers::Peer;
use super::wire::Envelope;
use super::{Partitions, Refusal};
use crate::cluster::Name;
use crate::faces::xmpp::iot::concentrator::{all_roots, node_list, too_many_nodes};
use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::faces::xmpp::iot::{Outcome, nodes};

impl Partitions {
    async fn gather(
        &self,
        inquiry: &Inquiry,
        parts: Vec<(&Name, Element)>,
    ) -> Result<Vec<Element>, Refusal> {
        let parts = parts
            .into_iter()
            .map(|(shard, payload)| (shard, Envelope::new(inquiry, payload)));
        let opened = self.0.open_all(Peer::Any, parts.collect()).await;
        opened
            .into_iter()
            .filter_map(|opened| opened.map(|(list, _)| list).transpose())
            .collect()
    }

    async fn ask_all(&self, inquiry: &Inquiry) -> Result<Vec<Element>, Refusal> {
        let parts: Vec<_> = self
            .shards()
            .names()
            .map(|shard| (shard, inquiry.payload.clone()))
            .collect();
        self.gather(inquiry, parts).await
    }

    /// All describe the one source, and differ only in when it last changed.
    pub(super) async fn sources(&self, inquiry: &Inquiry) -> Outcome {
        let last_changed =
            |list: &Element| DataSource::parse_list(list).ok()?.first()?.last_changed;
        Ok(self
            .ask_all(inquiry)
            .await?
            .into_iter()
            .max_by_key(last_changed))
    }

    /// One item for each node that is named, in the order of the request.
    pub(super) async fn each_node(
        &self,
        inquiry: &Inquiry,
        mut asked: Request,
        family: Family,
    ) -> Outcome {
        nodes::check_count(&asked.nodes)?;
        let named = std::mem::take(&mut asked.nodes);
        let (shards, parts): (Vec<_>, Vec<_>) = self.split(&named).into_iter().unzip();
        let payloads = parts.into_iter().map(|part| {
            asked.nodes = part;
            asked.to_element(family)
        });
        let parts: Vec<_> = shards.iter().copied().zip(payloads).collect();
        let mut lists = self.gather(inquiry, parts).await?;
        let Some(mut merged) = lists.first().map(emptied) else {
            return self.here(inquiry).await;
        };
        let mut items: Vec<_> = lists
            .iter_mut()
            .map(Element::take_contents_as_children)
            .collect();
        for node in &named {
            let part = shards
                .iter()
                .position(|shard| *shard == self.shard_of(node));
            if let Some(item) = part.and_then(|part| items.get_mut(part)?.next()) {
                merged.append_child(item);
            }
        }
        Ok(Some(merged))
    }

    pub(super) async fn all_nodes(
        &self,
        inquiry: &Inquiry,
        asked: &Request,
        family: Family,
    ) -> Outcome {
        let mut lists = self.ask_all(inquiry).await?;
        let id = |info: &Element| original_text(info.attr("id").unwrap_or_default());
        // Past the end of the page that ends first, some shard's nodes may be missing.
        let ends = lists
            .iter()
            .filter_map(|list| list.children().last().map(id));
        let complete_to = ends.min().filter(|_| asked.page.is_some());
        let mut infos: Vec<_> = lists
            .iter_mut()
            .flat_map(Element::take_contents_as_children)
            .collect();
        infos.retain(|info| complete_to.as_ref().is_none_or(|end| id(info) <= *end));
        infos.sort_by_cached_key(id);
        infos.truncate(
            asked
                .page
                .as_ref()
                .and_then(|page| page.max)
                .unwrap_or(usize::MAX),
        );
        match node_list(infos, family, inquiry.line.reply_limit()) {
            (_, false) if asked.page.is_none() => Err(too_many_nodes()),
            (list, _) => Ok(Some(list)),
        }
    }

    /// Shard after shard, each in its own order.
    pub(super) async fn roots(
        &self,
        inquiry: &Inquiry,
        mut asked: Request,
        family: Family,
    ) -> Outcome {
        let Some(Page { mut after, max }) = asked.page.clone() else {
            let mut lists = self.ask_all(inquiry).await?;
            let infos = lists
                .iter_mut()
                .flat_map(Element::take_contents_as_children);
            let folded = self
                .shards()
                .names()
                .map(|shard| all_roots(shard.as_str(), family));
            let limit = inquiry.line.reply_limit();
            return Ok(Some(match node_list(infos, family, limit) {
                (list, true) => list,
                (_, false) => node_list(folded, family, limit).0,
            }));
        };
        let first = after
            .as_ref()
            .map(|id| self.shards().of(&original_text(id)));
        let shards: Vec<_> = self
            .shards()
            .names()
            .skip_while(|shard| first.is_some_and(|first| first != *shard))
            .collect();
        let mut page = None;
        for shard in shards {
            asked.page = Some(Page {
                after: after.take(),
                max,
            });
            page = self
                .gather(inquiry, vec![(shard, asked.to_element(family))])
                .await?
                .pop();
            if page
                .as_ref()
                .is_some_and(|page| page.children().next().is_some())
            {
                break;
            }
        }
        Ok(page)
    }
}

fn emptied(list: &Element) -> Element {
    Element::bare(list.name(), list.ns())
}

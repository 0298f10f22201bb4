//! What the owner of a node asks of a PubSub service.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use hibridge_interfaces::stanza::{Tag, form, legal_name};
use minidom::Element;
use xmpp_parsers::jid::{BareJid, Jid};
use xmpp_parsers::ns::{DISCO_INFO, PUBSUB, PUBSUB_CONFIGURE, PUBSUB_OWNER};
use xmpp_parsers::stanza_error::{DefinedCondition, ErrorType};

use super::audience::Audience;
use crate::links::xmpp::{Kind, Link, RequestError, SendError};

pub const TIMEOUT: Duration = Duration::from_secs(15);
const PUBLISH_OPTIONS: &str = "http://jabber.org/protocol/pubsub#publish-options";
/// Affiliations or subscriptions changed by one request.
const CHANGES_AT_ONCE: usize = 200;
const PRIVATE: (&str, &str) = ("pubsub#access_model", "whitelist");

type Result<T> = std::result::Result<T, RequestError>;

pub struct Node {
    pub name: String,
    /// The device that it tells of, or `None` if it tells of all.
    pub device: Option<String>,
    /// Beside being private. A server that refuses these is asked for that alone.
    pub options: &'static [(&'static str, &'static str)],
}

#[derive(Clone)]
pub struct Service {
    pub link: Link,
    pub jid: Jid,
    pub audience: Audience,
    takes_publish_options: Arc<AtomicBool>,
}

impl Service {
    pub fn new(link: Link, jid: Jid, audience: Audience) -> Self {
        Self {
            link,
            jid,
            audience,
            takes_publish_options: Arc::default(),
        }
    }

    pub async fn discover(&self) -> Result<()> {
        let answer = self
            .link
            .request(&self.jid, Kind::Get, Tag::new("query", DISCO_INFO), TIMEOUT)
            .await;
        let features = or_refused(answer)?.flatten();
        let offered = features.is_some_and(|query| {
            query
                .children()
                .any(|feature| feature.attr("var") == Some(PUBLISH_OPTIONS))
        });
        self.takes_publish_options.store(offered, Ordering::Relaxed);
        Ok(())
    }

    /// Creates or takes over the node, so that exactly its audience can read it.
    pub async fn prepare(&self, node: &Node) -> Result<()> {
        match self.establish(node, node.options).await {
            Err(error) if is_unfit(&error) => self.establish(node, &[]).await?,
            outcome => outcome?,
        }
        self.align_members(node, true).await
    }

    /// The cheap check of a node that was prepared before.
    pub async fn check(&self, node: &Node) -> Result<()> {
        match self.align_members(node, false).await {
            Err(error) if is(&error, DefinedCondition::ItemNotFound) => self.prepare(node).await,
            outcome => outcome,
        }
    }

    async fn establish(&self, node: &Node, options: &[(&str, &str)]) -> Result<()> {
        let form = || {
            form::submission(
                [("FORM_TYPE", PUBSUB_CONFIGURE), PRIVATE]
                    .iter()
                    .chain(options)
                    .copied(),
            )
        };
        let create = [
            about("create", PUBSUB, &node.name),
            Tag::new("configure", PUBSUB).child(form()),
        ];
        let Err(not_created) = self.ask(Kind::Set, PUBSUB, create).await else {
            return Ok(());
        };
        // One who may not create nodes can still be the owner of this one.
        if !matches!(not_created, RequestError::Refused(_)) {
            return Err(not_created);
        }
        match self
            .ask(
                Kind::Set,
                PUBSUB_OWNER,
                [about("configure", PUBSUB_OWNER, &node.name).child(form())],
            )
            .await
        {
            Err(error) if is(&error, DefinedCondition::ItemNotFound) => Err(not_created),
            outcome => outcome.map(drop),
        }
    }

    async fn align_members(&self, node: &Node, thorough: bool) -> Result<()> {
        let admits = |jid: &BareJid| self.audience.admits(jid, node.device.as_deref());
        let listed = self.list("affiliations", node).await?;
        let current: BTreeMap<_, _> = listed
            .iter()
            .filter_map(|entry| Some((bare_jid(entry)?, entry.attr("affiliation")?)))
            .collect();
        let own = self.link.jid().into_bare();
        // Other owners are the server's administrators, whom we cannot shut out.
        let is_owner = |jid: &BareJid| *jid == own || current.get(jid) == Some(&"owner");
        let is_member = |jid: &BareJid| matches!(current.get(jid), Some(&("member" | "publisher")));
        let change = |jid: &BareJid, to| {
            Tag::new("affiliation", PUBSUB_OWNER)
                .attr("jid", jid.as_str())
                .attr("affiliation", to)
        };

        let candidates = self.audience.candidates();
        let leaving = current
            .keys()
            .filter(|jid| is_member(jid) && !is_owner(jid) && !admits(jid));
        let joining = candidates
            .iter()
            .filter(|jid| !is_member(jid) && !is_owner(jid) && admits(jid));
        let changes: Vec<_> = leaving
            .map(|jid| change(jid, "none"))
            .chain(joining.map(|jid| change(jid, "member")))
            .collect();
        if changes.is_empty() && !thorough {
            return Ok(());
        }
        self.amend("affiliations", node, changes).await?;

        // Servers keep the subscriptions of those who are no longer members.
        let subscriptions = self.list("subscriptions", node).await?;
        let strangers = subscriptions
            .iter()
            .filter(|entry| bare_jid(entry).is_some_and(|jid| !is_owner(&jid) && !admits(&jid)));
        let end = |entry: &Element| {
            let subscription = Tag::new("subscription", PUBSUB_OWNER).attr("subscription", "none");
            subscription
                .optional("jid", entry.attr("jid"))
                .optional("subid", entry.attr("subid"))
        };
        self.amend("subscriptions", node, strangers.map(end).collect())
            .await
    }

    async fn list(&self, what: &'static str, node: &Node) -> Result<Vec<Element>> {
        let answer = self
            .ask(
                Kind::Get,
                PUBSUB_OWNER,
                [about(what, PUBSUB_OWNER, &node.name)],
            )
            .await?;
        Ok(entries(answer.as_ref()).cloned().collect())
    }

    async fn amend(&self, what: &'static str, node: &Node, mut changes: Vec<Tag>) -> Result<()> {
        while !changes.is_empty() {
            let some = changes.drain(..changes.len().min(CHANGES_AT_ONCE));
            let request = about(what, PUBSUB_OWNER, &node.name).children(some);
            self.ask(Kind::Set, PUBSUB_OWNER, [request]).await?;
        }
        Ok(())
    }

    pub async fn publish(&self, node: &Node, id: &str, payload: Element) -> Result<()> {
        let publish = about("publish", PUBSUB, &node.name)
            .child(Tag::new("item", PUBSUB).attr("id", id).child(payload));
        // Else a server that creates missing nodes by itself would make a public one.
        let condition = self.takes_publish_options.load(Ordering::Relaxed).then(|| {
            Tag::new("publish-options", PUBSUB)
                .child(form::submission([("FORM_TYPE", PUBLISH_OPTIONS), PRIVATE]))
        });
        self.ask(Kind::Set, PUBSUB, [publish].into_iter().chain(condition))
            .await
            .map(drop)
    }

    pub async fn has_item(&self, node: &Node, id: &str) -> Result<bool> {
        let request =
            about("items", PUBSUB, &node.name).child(Tag::new("item", PUBSUB).attr("id", id));
        let answer = or_refused(self.ask(Kind::Get, PUBSUB, [request]).await)?.flatten();
        Ok(entries(answer.as_ref()).any(|item| item.attr("id") == Some(id)))
    }

    pub async fn delete(&self, node: &str) -> Result<()> {
        match self
            .ask(
                Kind::Set,
                PUBSUB_OWNER,
                [about("delete", PUBSUB_OWNER, node)],
            )
            .await
        {
            Err(error) if is(&error, DefinedCondition::ItemNotFound) => Ok(()),
            outcome => outcome.map(drop),
        }
    }

    fn ask(
        &self,
        kind: Kind,
        namespace: &str,
        parts: impl IntoIterator<Item = Tag>,
    ) -> impl Future<Output = Result<Option<Element>>> {
        self.link.request(
            &self.jid,
            kind,
            Tag::new("pubsub", namespace).children(parts).build(),
            TIMEOUT,
        )
    }

    /// Why a node cannot be used, for the operator.
    pub fn explain(&self, error: &RequestError) -> String {
        if is(error, DefinedCondition::Forbidden) {
            format!(
                "{}: {error}; let {} create nodes there, or make it their owner",
                self.jid,
                self.link.jid().to_bare()
            )
        } else {
            format!("{}: {error}", self.jid)
        }
    }
}

pub fn about(name: &'static str, namespace: &str, node: &str) -> Tag {
    Tag::new(name, namespace).attr("node", legal_name(node))
}

/// The items, affiliations or subscriptions in an answer.
pub fn entries(answer: Option<&Element>) -> impl Iterator<Item = &Element> {
    answer
        .into_iter()
        .flat_map(Element::children)
        .flat_map(Element::children)
}

fn bare_jid(entry: &Element) -> Option<BareJid> {
    Jid::new(entry.attr("jid")?).ok().map(Jid::into_bare)
}

fn is(error: &RequestError, condition: DefinedCondition) -> bool {
    matches!(error, RequestError::Refused(error) if error.defined_condition == condition)
}

/// `None` for a refusal: the server is there, and says no.
pub fn or_refused<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Err(RequestError::Refused(_)) => Ok(None),
        outcome => outcome.map(Some),
    }
}

/// Whether the server objects to the request as it is, rather than being away or unwell.
pub fn is_unfit(error: &RequestError) -> bool {
    use DefinedCondition::*;
    match error {
        RequestError::Send(error) => *error != SendError::Offline,
        RequestError::Refused(error) => {
            let passing = matches!(
                error.defined_condition,
                InternalServerError
                    | ItemNotFound
                    | RecipientUnavailable
                    | RemoteServerNotFound
                    | RemoteServerTimeout
                    | ResourceConstraint
                    | ServiceUnavailable
            );
            !passing && error.type_ != ErrorType::Wait
        }
        RequestError::Timeout | RequestError::Unreadable => false,
    }
}

//! Follows a PubSub or PEP node whose items are sensor data.

use std::time::Duration;

use hibridge_interfaces::stanza::Tag;
use minidom::{Element, NSChoice};
use tokio::time::{Instant, sleep_until};
use xmpp_parsers::message::MessageType;
use xmpp_parsers::ns;

use super::nodes::Nodes;
use super::remote::Remote;
use super::{dropped, samples};
use crate::hub::Batch;
use crate::links::xmpp::{Kind, RequestError, SendError};

const TIMEOUT: Duration = Duration::from_secs(20);
/// A service that restarts can forget its subscribers and tell nobody.
const RENEW_EVERY: Duration = Duration::from_secs(60);
/// How many of the node's last items are fetched, to catch up.
const CATCH_UP_ITEMS: [usize; 3] = [1000, 100, 1];

/// Returns why the node is no longer followed.
pub async fn follow(remote: &Remote, node: &str) -> String {
    let service = &remote.settings.jid;
    let (from, name) = (service.clone(), node.to_owned());
    let mut inbox = remote.link.messages(move |message| {
        message.type_ != MessageType::Error
            && message.from.as_ref() == Some(&from)
            && message
                .payloads
                .iter()
                .any(|payload| news_of(payload, &name).is_some())
    });
    if let Err(error) = subscribe(remote, node).await {
        return format!("cannot subscribe to {node} at {service}: {error}");
    }
    remote.update(Nodes::reconnect).await;
    catch_up(remote, node).await;
    remote.health.up();
    let mut renewal = Instant::now() + RENEW_EVERY;
    loop {
        tokio::select! {
            Some(received) = inbox.recv() => {
                for news in received.stanza.payloads.iter().filter_map(|payload| news_of(payload, node)) {
                    if news.name() == "delete" {
                        return format!("{node} at {service} was deleted");
                    }
                    remote.update(|nodes, batch| take(remote, news, received.held_up, nodes, batch)).await;
                }
            }
            () = sleep_until(renewal) => match subscribe(remote, node).await {
                Ok(()) | Err(RequestError::Send(SendError::Offline)) => renewal = Instant::now() + RENEW_EVERY,
                Err(error) => return format!("cannot subscribe to {node} at {service}: {error}"),
            },
        }
    }
}

fn news_of<'a>(payload: &'a Element, node: &str) -> Option<&'a Element> {
    let mut children = payload
        .is("event", ns::PUBSUB_EVENT)
        .then(|| payload.children())?;
    children.find(|child| child.attr("node") == Some(node))
}

async fn ask(remote: &Remote, kind: Kind, operation: Tag) -> Result<Option<Element>, RequestError> {
    let payload = Tag::new("pubsub", ns::PUBSUB).child(operation).build();
    remote
        .link
        .request(&remote.settings.jid, kind, payload, TIMEOUT)
        .await
}

async fn subscribe(remote: &Remote, node: &str) -> Result<(), RequestError> {
    let own = remote.link.jid();
    // Some services add a subscription each time that they are asked.
    let listing = ask(
        remote,
        Kind::Get,
        Tag::new("subscriptions", ns::PUBSUB).attr("node", node),
    )
    .await;
    let is_ours = |entry: &Element| {
        entry.attr("jid") == Some(own.as_str())
            && entry.attr("subscription") == Some("subscribed")
            && entry.attr("node").is_none_or(|name| name == node)
    };
    if listing
        .ok()
        .flatten()
        .is_some_and(|answer| answer.children().flat_map(Element::children).any(is_ours))
    {
        return Ok(());
    }
    let operation = Tag::new("subscribe", ns::PUBSUB)
        .attr("node", node)
        .attr("jid", own.as_str());
    ask(remote, Kind::Set, operation).await.map(drop)
}

/// Asks for fewer and fewer items, until the answer fits a stanza. A node need keep none.
async fn catch_up(remote: &Remote, node: &str) {
    for count in CATCH_UP_ITEMS {
        let operation = Tag::new("items", ns::PUBSUB)
            .attr("node", node)
            .attr("max_items", count.to_string());
        if let Ok(answer) = ask(remote, Kind::Get, operation).await {
            if let Some(items) = answer
                .as_ref()
                .and_then(|answer| answer.get_child("items", NSChoice::Any))
            {
                remote
                    .update(|nodes, batch| take(remote, items, true, nodes, batch))
                    .await;
            }
            return;
        }
    }
}

fn take(remote: &Remote, items: &Element, replayed: bool, nodes: &mut Nodes, batch: &mut Batch) {
    let own = remote.link.jid();
    for item in items.children().filter(|child| child.name() == "item") {
        if item
            .attr("publisher")
            .is_some_and(|publisher| publisher == own.as_str())
        {
            dropped("echo");
            continue;
        }
        for data in item.children().map(samples::parse) {
            samples::count_skipped(&data);
            for data in data.nodes {
                let node = data.node.clone().unwrap_or_default();
                if !nodes.is_echo(&node)
                    && let Some(key) = nodes.admit(&node)
                {
                    nodes.set_online(&key, true, batch);
                    nodes.record(&key, data, replayed, batch);
                }
            }
        }
    }
}

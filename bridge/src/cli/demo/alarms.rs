//! A PubSub subscriber to the bridge's events.

use anyhow::bail;
use minidom::Element;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::message::Message;
use xmpp_parsers::ns;
use xmpp_parsers::pubsub::NodeName;
use xmpp_parsers::pubsub::pubsub::{PubSub, Subscribe};

use super::site::Site;
use super::{PATIENCE, persist};
use crate::events::{Level, State};
use crate::faces::pubsub::log_item;
use crate::links::xmpp::{Account, Inbox, Kind, Link, Server};

const SERVICE: &str = "pubsub.localhost";
const NODE: &str = "hibridge/events";

pub async fn subscribe(site: &Site) -> anyhow::Result<Inbox<Message>> {
    let mut account = Account::new(
        Jid::new("alice@localhost/alarms")?,
        site.password.clone().into(),
    );
    account.server = Some(Server {
        host: "127.0.0.1".into(),
        port: Some(site.xmpp_port),
    });
    account.ca_file = Some(site.file("localhost.crt"));
    let link = Link::connect(account).await?;
    let service = Jid::new(SERVICE)?;
    let sender = Some(service.clone());
    let inbox = link.messages(move |message| message.from == sender);
    // It is refused until the bridge has made the node and let Alice in.
    persist(async || {
        let subscribe = Some(Subscribe {
            jid: link.jid(),
            node: Some(NodeName(NODE.into())),
        });
        let request = PubSub::Subscribe {
            subscribe,
            options: None,
        };
        Ok(link.request(&service, Kind::Set, request, PATIENCE).await?)
    })
    .await?;
    Ok(inbox)
}

pub async fn print(mut inbox: Inbox<Message>) -> anyhow::Result<()> {
    while let Some(received) = inbox.recv().await {
        let lists = received
            .stanza
            .payloads
            .iter()
            .filter_map(|event| event.get_child("items", ns::PUBSUB_EVENT));
        for log in lists
            .flat_map(Element::children)
            .flat_map(Element::children)
        {
            let event = log_item::read(log, NODE, Level::Info);
            println!(
                "  {}  {:<8} {}",
                event.time.strftime("%Y-%m-%dT%H:%M:%SZ"),
                event.state.map_or("", State::name),
                event.message
            );
        }
    }
    bail!("the connection to Prosody has closed")
}

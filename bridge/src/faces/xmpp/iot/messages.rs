//! XEP-0325 also sets parameters by a message, which gets no answer.

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hibridge_interfaces::stanza::Dialect;
use minidom::Element;
use xmpp_parsers::message::{Message, MessageType};

use super::Service;
use crate::access::Right;
use crate::links::xmpp::{Kind, Link};
use crate::telemetry::dropped;

/// Messages that can be waiting for their devices at once.
const MAX_IN_HAND: usize = 64;

fn is_set(payload: &Element) -> bool {
    payload.is("set", Dialect::Xsf.control())
}

/// Begins to listen at once, and not when first polled.
pub fn obey(service: Service, link: Link) -> impl Future<Output = ()> {
    let access = service.iot.access.clone();
    let mut inbox = link.messages(move |message: &Message| {
        let sender = message
            .from
            .as_ref()
            .map(|from| access.for_jid(&from.to_bare()));
        message.payloads.iter().any(is_set)
            && !matches!(message.type_, MessageType::Error | MessageType::Groupchat)
            && sender.is_some_and(|rights| rights.allows_some(Right::Control))
    });
    async move {
        let mut in_hand = FuturesUnordered::new();
        loop {
            let received = tokio::select! {
                biased;
                Some(()) = in_hand.next() => continue,
                received = inbox.recv() => received,
            };
            match received {
                None => return,
                Some(received) if received.held_up => dropped("xmpp_control", "late"),
                Some(_) if in_hand.len() >= MAX_IN_HAND => dropped("xmpp_control", "too_many"),
                Some(received) => in_hand.push(carry_out(&service, &link, received.stanza)),
            }
        }
    }
}

async fn carry_out(service: &Service, link: &Link, message: Message) {
    let Some((from, set)) = message.from.zip(message.payloads.into_iter().find(is_set)) else {
        return;
    };
    let inquiry = service.inquiry(link, from, Kind::Set, set);
    if let Err(refusal) = service.serve(&inquiry).await {
        dropped("xmpp_control", "refused");
        tracing::debug!(
            "a control message from {} failed: {}",
            inquiry.from,
            refusal.text
        );
    }
}

//! A node's raw traffic, shown live for a while.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use hibridge_interfaces::stanza::{Family, Tag, legal_text};
use jiff::{SignedDuration, Timestamp};
use minidom::Element;
use tokio::sync::broadcast::error::RecvError;

use super::{Call, tag};
use crate::access::Right;
use crate::faces::xmpp::iot::inquiry::Inquiry;
use crate::faces::xmpp::iot::jobs::JobKind;
use crate::faces::xmpp::iot::readout::sleep_until;
use crate::faces::xmpp::iot::refusal::{Refusal, shortened};
use crate::faces::xmpp::iot::{Iot, Outcome, nodes};
use crate::hub::{Direction, Traffic};
use crate::telemetry::dropped;

const MAX_LIFETIME: SignedDuration = SignedDuration::from_hours(1);

pub fn register(call: &Call, iot: &Iot, request: &Inquiry) -> Outcome {
    let device = nodes::id(&call.view, call.node()?)?;
    let mut traffic = call.view.sniff(&device)?;
    let latest = Timestamp::now()
        .saturating_add(MAX_LIFETIME)
        .unwrap_or(Timestamp::MAX);
    let expires = call.asked.expires.map_or(latest, |asked| asked.min(latest));
    let id = format!("{:032x}", fastrand::u128(..));
    let job = iot.jobs.admit(request, JobKind::Sniffer, &id, 1)?;
    let sniffer = call
        .tag("sniffer")
        .attr("snifferId", &id)
        .attr("expires", expires.to_string());

    let (family, rights) = (call.family, call.view.rights().clone());
    let line = request.line.clone();
    job.spawn(async move {
        let sniff = |time| sniff(&id, time, family);
        loop {
            let received = tokio::select! {
                biased;
                () = sleep_until(expires) => break,
                received = traffic.recv() => received,
            };
            let message = match received {
                _ if !rights.allows(Right::Admin, &device) => break,
                Ok(traffic) => sniff(traffic.time).children(shown(&traffic, family)),
                Err(RecvError::Lagged(missed)) => {
                    dropped("xmpp_events", "slow_sniffer");
                    let warning = tag("warning", family)
                        .text(format!("{missed} messages came too fast to show."));
                    sniff(Timestamp::now()).child(warning)
                }
                Err(RecvError::Closed) => break,
            };
            _ = line.send(message.build()).await;
        }
        _ = line.send(expired(&id, family)).await;
    });
    Ok(Some(sniffer.build()))
}

fn sniff(id: &str, time: Timestamp, family: Family) -> Tag {
    tag("sniff", family)
        .attr("snifferId", id)
        .attr("timestamp", time.to_string())
}

pub fn expired(id: &str, family: Family) -> Element {
    sniff(id, Timestamp::now(), family)
        .child(tag("expired", family))
        .build()
}

pub fn unregister(call: &Call, iot: &Iot, request: &Inquiry) -> Outcome {
    match iot
        .jobs
        .end(&request.from, JobKind::Sniffer, &call.asked.sniffer_id)
    {
        true => Ok(None),
        false => Err(Refusal::not_found("sniffer", &call.asked.sniffer_id)),
    }
}

/// Where the message went, then its bytes exactly: as text if XML can carry them.
fn shown(traffic: &Traffic, family: Family) -> [Tag; 2] {
    let (as_text, as_bytes) = match traffic.direction {
        Direction::Received => ("rx", "rxBin"),
        Direction::Sent => ("tx", "txBin"),
    };
    let payload = match str::from_utf8(&traffic.payload) {
        Ok(text) if legal_text(text) == text => tag(as_text, family).text(text),
        _ => tag(as_bytes, family).text(BASE64_STANDARD.encode(&traffic.payload)),
    };
    [tag("info", family).text(shortened(&traffic.place)), payload]
}

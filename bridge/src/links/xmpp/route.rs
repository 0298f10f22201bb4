//! Hands each incoming stanza to whoever waits for it.

use minidom::Element;
use xmpp_parsers::jid::Jid;
use xmpp_parsers::message::Message;
use xmpp_parsers::ns;
use xmpp_parsers::presence::Presence;
use xmpp_parsers::stanza_error::DefinedCondition;

use super::dropped;
use super::handle::{Link, RequestError};
use super::stanza::{Call, Caller, Kind, error_in, stanza_error};
use super::xml::{Decoded, Problem};

pub fn route(link: &Link, decoded: Decoded, held_up: bool) {
    if let Some(problem) = decoded.problem {
        dropped(problem.reason());
    }
    let (element, weight) = (&decoded.element, decoded.weight);
    match element.name() {
        _ if element.attr("from").is_some_and(may_pass_for_another) => dropped("ambiguous_sender"),
        "iq" => iq(link, decoded, held_up),
        _ if decoded.problem.is_some() => {}
        "message" => {
            let held_up = held_up || element.has_child("delay", ns::DELAY);
            match Message::try_from(decoded.element) {
                Ok(message) => {
                    if link.0.messages.deliver(message, weight, held_up).is_some() {
                        dropped("unwanted");
                    }
                }
                Err(_) => dropped("malformed"),
            }
        }
        _ => match Presence::try_from(decoded.element) {
            Ok(presence) => drop(link.0.presences.deliver(presence, weight, held_up)),
            Err(_) => dropped("malformed"),
        },
    }
}

/// Servers compare accounts by Unicode 3.2, and keep `ᵃlice` apart from `alice`. The jid crate
/// folds later characters too, and would give the one the other's rights.
fn may_pass_for_another(from: &str) -> bool {
    let mut bare = from.chars().take_while(|letter| *letter != '/');
    !from.is_ascii() && bare.any(stringprep::tables::unassigned_code_point)
}

fn iq(link: &Link, decoded: Decoded, held_up: bool) {
    let Decoded {
        mut element,
        problem,
        weight,
    } = decoded;
    let own = link.jid();
    // RFC 6120: what has no sender comes from our own account.
    let from = element
        .attr("from")
        .map_or(Ok(own.to_bare().into()), Jid::new);
    let to = element.attr("to").map_or(Ok(own), Jid::new);
    let (Ok(from), Ok(to), Some(id)) = (from, to, element.attr("id")) else {
        return dropped("malformed");
    };
    let caller = Caller {
        from,
        to,
        id: id.to_owned(),
    };
    let kind = match element.attr("type") {
        Some("result" | "error") => return answer(link, &caller, element, problem),
        Some("get") => Kind::Get,
        Some("set") => Kind::Set,
        _ => return dropped("malformed"),
    };
    let refuse = |condition, text: &str| Err(Box::new(stanza_error(condition, text)));
    let payload = match (problem, element.unshift_child(), element.children().next()) {
        (Some(problem @ Problem::Malformed), ..) => {
            refuse(DefinedCondition::BadRequest, &problem.to_string())
        }
        (Some(problem), ..) => refuse(DefinedCondition::PolicyViolation, &problem.to_string()),
        (None, Some(payload), None) => Ok(payload),
        (None, ..) => refuse(
            DefinedCondition::BadRequest,
            "a request holds exactly one element",
        ),
    };
    if let Some(unwanted) = link.0.calls.deliver(
        Call {
            caller,
            kind,
            payload,
        },
        weight,
        held_up,
    ) {
        let answer = match unwanted.payload {
            Ok(payload) if payload.is("ping", ns::PING) => Ok(None),
            _ => refuse(
                DefinedCondition::ServiceUnavailable,
                "nothing is served here",
            )
            .map(Some),
        };
        link.try_send(unwanted.caller.answer(answer));
    }
}

fn answer(link: &Link, sender: &Caller, mut iq: Element, problem: Option<Problem>) {
    let mut pending = link.0.pending.lock();
    let Some(request) = pending.get(&sender.id) else {
        return dropped("unasked_answer");
    };
    let from_our_server =
        iq.attr("from").is_none() && request.asked.as_str() == sender.to.domain().as_str();
    if request.asked != sender.from && !from_our_server {
        return dropped("wrong_sender");
    }
    let answer = match (problem, iq.attr("type")) {
        (Some(_), _) => Err(RequestError::Unreadable),
        (None, Some("error")) => Err(RequestError::Refused(Box::new(error_in(&iq)))),
        (None, _) => Ok(iq.unshift_child()),
    };
    if let Some(request) = pending.remove(&sender.id) {
        // The caller may have stopped waiting.
        let _ = request.answer.send(answer);
    }
}

//! Sorts incoming IQs by caller. It never waits, so that no caller can hold up another.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use minidom::Element;
use tokio::sync::mpsc;
use xmpp_parsers::jid::BareJid;
use xmpp_parsers::ns;
use xmpp_parsers::stanza_error::DefinedCondition;

use super::allowance::Allowance;
use super::disco::Directory;
use super::lane::Lane;
use super::{Answer, Request, dropped, refuse};
use crate::access::{Access, Right, Rights};
use crate::hub::Hub;
use crate::links::xmpp::{Call, Caller, Kind, Link, Received};
use crate::tasks::Tasks;

/// Accounts with requests in hand at one time.
const MAX_CALLERS: usize = 1024;
/// Answers that the router itself has given, and that wait for the link.
const MAX_WAITING_ANSWERS: usize = 1024;
/// An answer repeats its request's id.
const MAX_ID_BYTES: usize = 2048;

struct Router {
    directory: Arc<Directory>,
    link: Link,
    hub: Hub,
    access: Access,
    tasks: Tasks,
    lanes: HashMap<BareJid, Lane>,
    strangers: Allowance,
    answers: mpsc::Sender<Element>,
}

pub fn start(directory: Directory, link: &Link, hub: &Hub, access: &Access, tasks: &Tasks) {
    let (answers, mut waiting) = mpsc::channel(MAX_WAITING_ANSWERS);
    let mut calls = link.calls();
    let mut router = Router {
        directory: Arc::new(directory),
        link: link.clone(),
        hub: hub.clone(),
        access: access.clone(),
        tasks: tasks.clone(),
        lanes: HashMap::new(),
        strangers: Allowance::default(),
        answers,
    };
    tasks.spawn_until_stopped(async move {
        while let Some(call) = calls.recv().await {
            router.route(call);
        }
    });
    let link = link.clone();
    tasks.spawn_until_stopped(async move {
        while let Some(answer) = waiting.recv().await {
            // The link counts what it cannot send.
            let _ = link.send(answer).await;
        }
    });
}

fn is_listed(rights: &Rights) -> bool {
    [Right::Read, Right::Control, Right::Report, Right::Admin]
        .into_iter()
        .any(|right| rights.allows_some(right))
}

impl Router {
    fn route(&mut self, call: Received<Call>) {
        let (weight, held_up) = (call.weight(), call.held_up);
        let Call {
            caller,
            kind,
            payload,
        } = call.stanza;
        if caller.id.len() > MAX_ID_BYTES {
            return dropped("too_large");
        }
        let own = self.link.jid();
        let account = caller.from.to_bare();
        let rights = self.access.for_jid(&account);
        let listed = is_listed(&rights);
        let from_our_server = caller.from.is_bare()
            && (account == own.to_bare() || account.as_str() == own.domain().as_str());
        let answer = match payload {
            Err(error) => Err(error),
            Ok(_) if caller.to.to_bare() != own.to_bare() => Err(refuse(
                DefinedCondition::ServiceUnavailable,
                format!("the devices are nodes of {own}"),
            )),
            Ok(push) if from_our_server && push.is("query", ns::ROSTER) => Ok(None),
            Ok(payload) if !listed => self.directory.answer_stranger(kind, &payload),
            Ok(_) if held_up && kind == Kind::Set => {
                dropped("late");
                Err(refuse(
                    DefinedCondition::RemoteServerTimeout,
                    "an outage delayed this request, so it was not run",
                ))
            }
            Ok(payload) => {
                let request = Request::new(
                    caller.clone(),
                    kind,
                    payload,
                    self.hub.view(rights),
                    self.link.clone(),
                );
                if self.enqueue(account, request, weight) {
                    return;
                }
                dropped("caller_flood");
                Err(refuse(
                    DefinedCondition::ResourceConstraint,
                    "too many requests at once",
                ))
            }
        };
        self.answer(&caller, answer, listed || from_our_server);
    }

    fn enqueue(&mut self, account: BareJid, mut request: Request, weight: usize) -> bool {
        if let Some(lane) = self.lanes.get(&account) {
            match lane.offer(request, weight) {
                Ok(taken) => return taken,
                Err(returned) => request = *returned,
            }
        }
        self.lanes.retain(|_, lane| !lane.has_ended());
        if self.lanes.len() >= MAX_CALLERS {
            return false;
        }
        let lane = Lane::start(self.directory.clone(), &self.tasks);
        let taken = lane.offer(request, weight).unwrap_or(false);
        self.lanes.insert(account, lane);
        taken
    }

    fn answer(&mut self, caller: &Caller, answer: Answer, trusted: bool) {
        let body = if matches!(answer, Ok(Some(_))) {
            2048
        } else {
            256
        };
        let size = body + caller.id.len() + caller.from.as_str().len();
        let delay = if trusted {
            Some(Duration::ZERO)
        } else {
            self.strangers.reserve(size)
        };
        let Some(delay) = delay else { return };
        let answer = caller.answer(answer);
        if delay.is_zero() {
            return enqueue_answer(&self.answers, answer);
        }
        let answers = self.answers.clone();
        self.tasks.spawn_until_stopped(async move {
            tokio::time::sleep(delay).await;
            enqueue_answer(&answers, answer);
        });
    }
}

fn enqueue_answer(answers: &mpsc::Sender<Element>, answer: Element) {
    if answers.try_send(answer).is_err() {
        dropped("busy");
    }
}

//! Ad-hoc commands (XEP-0050): their discovery, sessions and stanzas.

use std::sync::Arc;
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use hibridge_interfaces::stanza::{Tag, form as data_form};
use minidom::Element;
use parking_lot::Mutex;
use xmpp_parsers::disco::{DiscoInfoResult, DiscoItemsResult, Identity, Item};
use xmpp_parsers::jid::Jid;
use xmpp_parsers::stanza_error::{DefinedCondition, StanzaError};

use super::desk::Desk;
use super::dialog::{Command, Dialog, Question, Step};
use super::form::{self, Answers};
use super::listing::Listing;
use super::{Outcome, Refusal, upload};
use crate::faces::xmpp::{Answer, Handler, Items, Request, refuse};
use crate::links::xmpp::Kind;

const NAMESPACE: &str = "http://jabber.org/protocol/commands";
const SESSION_LIFE: Duration = Duration::from_secs(600);
/// Beyond either, the oldest session gives way: clients often close a dialog without cancelling.
const MAX_SESSIONS: usize = 1024;
const MAX_SESSIONS_PER_ACCOUNT: usize = 8;

enum Waiting {
    Answer(Question, Element),
    NextPage(Listing),
}

struct Session {
    id: String,
    caller: Jid,
    command: Command,
    waiting: Waiting,
    since: Instant,
}

pub struct Commands {
    desk: Arc<Desk>,
    /// Oldest first.
    sessions: Mutex<Vec<Session>>,
}

/// One reply: what it holds, and what the session then waits for, if it goes on.
type Stage = (Vec<Element>, Option<Waiting>);

impl Commands {
    pub fn new(desk: Arc<Desk>) -> Self {
        Self {
            desk,
            sessions: Mutex::default(),
        }
    }

    fn offered(
        &self,
        request: &Request,
    ) -> impl Iterator<Item = (Command, &'static str, &'static str)> {
        Command::ALL
            .into_iter()
            .filter(|(command, ..)| command.is_for(&self.desk, &request.view))
    }

    /// A session leaves the table while it is served, so a form that is sent twice acts once.
    fn take(&self, id: &str, caller: &Jid, command: Command) -> Result<Waiting, Box<StanzaError>> {
        let mut sessions = self.sessions.lock();
        let found = sessions.iter().position(|session| {
            session.id == id && session.caller == *caller && session.command == command
        });
        let session = sessions.remove(found.ok_or_else(|| {
            fault(
                DefinedCondition::BadRequest,
                "bad-sessionid",
                "there is no such session; start again",
            )
        })?);
        if session.since.elapsed() > SESSION_LIFE {
            return Err(fault(
                DefinedCondition::NotAllowed,
                "session-expired",
                "the session has expired; start again",
            ));
        }
        Ok(session.waiting)
    }

    fn keep(&self, session: Session) {
        let mut sessions = self.sessions.lock();
        sessions.retain(|other| other.since.elapsed() < 2 * SESSION_LIFE);
        let account = session.caller.to_bare();
        let own: Vec<_> = (0..sessions.len())
            .filter(|index| sessions[*index].caller.to_bare() == account)
            .collect();
        if own.len() >= MAX_SESSIONS_PER_ACCOUNT {
            sessions.remove(own[0]);
        } else if sessions.len() >= MAX_SESSIONS {
            sessions.remove(0);
        }
        sessions.push(session);
    }

    async fn execute(&self, request: &Request) -> Answer {
        let Request {
            payload,
            from,
            view,
            ..
        } = request;
        if request.kind != Kind::Set || payload.name() != "command" {
            return Err(refuse(
                DefinedCondition::BadRequest,
                "this namespace has only a `set` of <command/>",
            ));
        }
        let known = Command::ALL
            .into_iter()
            .find(|(_, node, _)| payload.attr("node") == Some(node));
        let (command, node, _) = known
            .ok_or_else(|| refuse(DefinedCondition::ItemNotFound, "there is no such command"))?;
        if !command.is_for(&self.desk, view) {
            return Err(refuse(
                DefinedCondition::Forbidden,
                "this command is not open to you",
            ));
        }
        let action = payload.attr("action").unwrap_or("execute");
        match action {
            "execute" | "next" | "complete" | "cancel" => {}
            "prev" => {
                return Err(fault(
                    DefinedCondition::BadRequest,
                    "bad-action",
                    "there is no going back",
                ));
            }
            _ => {
                return Err(fault(
                    DefinedCondition::BadRequest,
                    "malformed-action",
                    "there is no such action",
                ));
            }
        }
        let form = payload.get_child("x", data_form::NAMESPACE);
        // XEP-0050 would take a cancelled form for a submitted one. That must not switch a relay.
        let cancelled =
            action == "cancel" || form.is_some_and(|form| form.attr("type") == Some("cancel"));
        let submitted = form.filter(|form| !cancelled && form.attr("type") != Some("result"));
        let answers = submitted.map(data_form::parse_submission).transpose();
        let answers = answers
            .map_err(|error| {
                fault(
                    DefinedCondition::BadRequest,
                    "bad-payload",
                    &error.to_string(),
                )
            })?
            .map(Answers);

        let (id, waiting) = match payload.attr("sessionid").filter(|id| !id.is_empty()) {
            Some(id) => (id.to_owned(), Some(self.take(id, from, command)?)),
            None => (format!("{:x}", fastrand::u128(..)), None),
        };
        let reply = Tag::new("command", NAMESPACE)
            .attr("node", node)
            .attr("sessionid", &id);
        if cancelled {
            return Ok(Some(reply.attr("status", "canceled").build()));
        }
        let stage = match waiting {
            Some(Waiting::NextPage(_)) if action == "complete" => Ok((Vec::new(), None)),
            waiting => {
                advance(
                    Dialog {
                        desk: &self.desk,
                        view,
                    },
                    command,
                    waiting,
                    answers,
                )
                .await
            }
        };
        let (content, waiting) =
            stage.unwrap_or_else(|refusal| (vec![note("error", &refusal.text())], None));
        let Some(waiting) = waiting else {
            return Ok(Some(
                reply.attr("status", "completed").children(content).build(),
            ));
        };
        let offered: &[_] = match &waiting {
            Waiting::Answer(question, _) if question.is_last() => &["complete"],
            Waiting::Answer(..) => &["next"],
            Waiting::NextPage(_) => &["next", "complete"],
        };
        let actions = Tag::new("actions", NAMESPACE)
            .attr("execute", offered[0])
            .children(offered.iter().map(|action| Tag::new(action, NAMESPACE)));
        self.keep(Session {
            id,
            caller: from.clone(),
            command,
            waiting,
            since: Instant::now(),
        });
        Ok(Some(
            reply
                .attr("status", "executing")
                .child(actions)
                .children(content)
                .build(),
        ))
    }
}

async fn advance(
    dialog: Dialog<'_>,
    command: Command,
    waiting: Option<Waiting>,
    answers: Option<Answers>,
) -> Outcome<Stage> {
    let (question, form) = match waiting {
        Some(Waiting::Answer(question, form)) => (question, form),
        Some(Waiting::NextPage(listing)) => return show(Step::List(listing)).await,
        None => match dialog.begin(command).await? {
            // A program may send the first form's answers at once.
            Step::Ask(question, form) if answers.is_some() => (question, form),
            step => return show(step).await,
        },
    };
    match dialog
        .answer(&question, answers.unwrap_or_default())
        .await?
    {
        Step::Again(refusal) => Ok((
            vec![note("error", &refusal.text()), form.clone()],
            Some(Waiting::Answer(question, form)),
        )),
        step => show(step).await,
    }
}

async fn show(step: Step) -> Result<Stage, Refusal> {
    Ok(match step {
        Step::Ask(question, form) => (vec![form.clone()], Some(Waiting::Answer(question, form))),
        Step::Again(refusal) => return Err(refusal),
        Step::Done(text) => (vec![note("info", &text)], None),
        Step::File(url) => (vec![note("info", &url), upload::attachment(&url)], None),
        Step::List(listing) => match listing.page().await? {
            page if page.rows.is_empty() => {
                (vec![note("info", &format!("{}: none.", page.title))], None)
            }
            page => (vec![form::table(&page)], page.rest.map(Waiting::NextPage)),
        },
    })
}

fn note(kind: &str, text: &str) -> Element {
    Tag::new("note", NAMESPACE)
        .attr("type", kind)
        .text(text)
        .build()
}

fn fault(condition: DefinedCondition, specific: &str, text: &str) -> Box<StanzaError> {
    let mut error = refuse(condition, text);
    error.other = Some(Element::bare(specific, NAMESPACE));
    error
}

impl Handler for Commands {
    fn namespaces(&self) -> Vec<&'static str> {
        vec![NAMESPACE]
    }

    fn features(&self) -> Vec<&'static str> {
        vec![NAMESPACE, data_form::NAMESPACE]
    }

    fn handle<'a>(&'a self, request: &'a Request) -> BoxFuture<'a, Answer> {
        Box::pin(self.execute(request))
    }

    fn items(&self, node: &str, request: &Request) -> Option<Items> {
        let item = |(_, node, name): (_, &str, &str)| Item {
            jid: request.link.jid(),
            node: Some(node.into()),
            name: Some(name.into()),
        };
        (node == NAMESPACE).then(|| {
            Ok(DiscoItemsResult {
                node: None,
                items: self.offered(request).map(item).collect(),
                rsm: None,
            })
        })
    }

    fn info(&self, node: &str, request: &Request) -> Option<DiscoInfoResult> {
        let (kind, name) = match node {
            NAMESPACE => ("command-list", "Commands"),
            _ => (
                "command-node",
                self.offered(request).find(|(_, own, _)| *own == node)?.2,
            ),
        };
        Some(DiscoInfoResult {
            node: None,
            identities: vec![Identity::new("automation", kind, "en", name)],
            features: self.features().into_iter().map(String::from).collect(),
            extensions: Vec::new(),
        })
    }
}

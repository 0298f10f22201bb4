//! Chat messages: each sender's are answered in order, and nobody waits for another's.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::mpsc;
use xmpp_parsers::jid::{BareJid, Jid};
use xmpp_parsers::message::{Lang, Message, MessageType};

use super::desk::Desk;
use super::listing::{Listing, Page, shorten};
use super::typed::{self, Reply};
use super::{Outcome, Refusal, upload};
use crate::access::{Access, Right, Rights};
use crate::hub::{CONTROL_TIMEOUT, Hub, View};
use crate::links::xmpp::Link;
use crate::tasks::Tasks;

const MAX_CONVERSATIONS: usize = 1024;
const MAX_WAITING_LINES: usize = 16;
const MAX_LINE_BYTES: usize = 4096;
/// After this silence, `more` is forgotten.
const IDLE: Duration = Duration::from_secs(600);
/// After so many messages in a row that are no command, further ones get no answer. Otherwise two
/// bots could go on for ever.
const MAX_MISSES: usize = 3;

struct Line {
    from: Jid,
    /// A component has many addresses, and answers from the one that was written to.
    to: Option<Jid>,
    text: String,
    held_up: bool,
    received: Instant,
}

fn may_talk(rights: &Rights) -> bool {
    [Right::Read, Right::Control, Right::Admin]
        .into_iter()
        .any(|right| rights.allows_some(right))
}

fn dropped(reason: &'static str) {
    crate::telemetry::dropped("chat", reason);
}

pub fn start(desk: Arc<Desk>, link: &Link, hub: &Hub, access: &Access, tasks: &Tasks) {
    let listed = access.clone();
    let mut inbox = link.messages(move |message| {
        let is_talk = matches!(message.type_, MessageType::Chat | MessageType::Normal)
            && !message.bodies.is_empty();
        let Some(from) = message.from.as_ref().filter(|_| is_talk) else {
            return false;
        };
        let wanted = may_talk(&listed.for_jid(&from.to_bare()));
        if !wanted {
            dropped("stranger");
        }
        wanted
    });
    let (link, hub, access, spawner) = (link.clone(), hub.clone(), access.clone(), tasks.clone());
    tasks.spawn_until_stopped(async move {
        let mut open: HashMap<BareJid, mpsc::Sender<Line>> = HashMap::new();
        while let Some(received) = inbox.recv().await {
            let message = &received.stanza;
            let (Some(from), Some((_, text))) = (&message.from, message.get_best_body(Vec::new()))
            else {
                continue;
            };
            if text.len() > MAX_LINE_BYTES {
                dropped("too_long");
                continue;
            }
            open.retain(|_, lines| !lines.is_closed());
            if open.len() >= MAX_CONVERSATIONS && !open.contains_key(&from.to_bare()) {
                dropped("busy");
                continue;
            }
            let lines = open.entry(from.to_bare()).or_insert_with_key(|sender| {
                let (lines, waiting) = mpsc::channel(MAX_WAITING_LINES);
                let conversation = Conversation {
                    desk: desk.clone(),
                    view: hub.view(access.for_jid(sender)),
                    rest: None,
                    misses: 0,
                };
                spawner.spawn_until_stopped(conversation.run(link.clone(), waiting));
                lines
            });
            let line = Line {
                from: from.clone(),
                to: message.to.clone(),
                text: text.trim().into(),
                held_up: received.held_up,
                received: Instant::now(),
            };
            if lines.try_send(line).is_err() {
                dropped("busy");
            }
        }
    });
}

struct Conversation {
    desk: Arc<Desk>,
    view: View,
    /// What `more` shows.
    rest: Option<Listing>,
    misses: usize,
}

impl Conversation {
    async fn run(mut self, link: Link, mut lines: mpsc::Receiver<Line>) {
        while let Ok(Some(line)) = tokio::time::timeout(IDLE, lines.recv()).await {
            let mut message = Message::chat(line.from.clone());
            message.from = line.to.clone().filter(|_| link.is_component());
            let text = match self.answer(&line, &mut message).await {
                Ok(Some(text)) => text,
                Ok(None) => continue,
                Err(refusal) => refusal.text(),
            };
            // The link counts what it cannot send.
            _ = link.send(message.with_body(Lang::new(), text)).await;
        }
    }

    async fn answer(&mut self, line: &Line, message: &mut Message) -> Outcome<Option<String>> {
        let late = line.held_up || line.received.elapsed() > CONTROL_TIMEOUT;
        let misses = std::mem::take(&mut self.misses);
        let listing = match typed::obey(&self.desk, &self.view, &line.text, late).await? {
            Reply::List(listing) => listing,
            Reply::More => self
                .rest
                .take()
                .ok_or_else(|| Refusal::new("there is no more"))?,
            Reply::Text(text) => return Ok(Some(text)),
            Reply::File(url) => {
                message.payloads.push(upload::attachment(&url));
                return Ok(Some(url));
            }
            Reply::NotUnderstood => {
                self.misses = misses + 1;
                if misses >= MAX_MISSES {
                    dropped("not_understood");
                    return Ok(None);
                }
                return Err(Refusal(format!(
                    "{:?} is no command; try `help`",
                    shorten(&line.text, 40)
                )));
            }
        };
        let page = listing.page().await?;
        let text = written(&page);
        self.rest = page.rest;
        Ok(Some(text))
    }
}

/// It opens with a sign, so that a bridge which reads it never finds a command there.
fn written(page: &Page) -> String {
    let mut lines = vec![format!("» {}", page.title)];
    for row in &page.rows {
        let mut cells = row.iter().map(String::as_str);
        let (name, value) = (
            cells.next().unwrap_or_default(),
            cells.next().unwrap_or_default(),
        );
        let notes = cells
            .filter(|cell| !cell.is_empty())
            .collect::<Vec<_>>()
            .join(", ");
        lines.push(match (value, &*notes) {
            ("", "") => name.into(),
            (_, "") => format!("{name}: {value}"),
            _ => format!("{name}: {value} ({notes})"),
        });
    }
    if page.rows.is_empty() {
        lines.push("None.".into());
    } else if page.rest.is_some() {
        lines.push("Say `more` for the next page.".into());
    }
    lines.join("\n")
}

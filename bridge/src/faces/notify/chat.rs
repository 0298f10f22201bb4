//! Chat messages, to one JID or to a room (XEP-0045).

use std::time::Duration;

use hibridge_interfaces::stanza::{Tag, form};
use minidom::Element;
use tokio::time::{Instant, timeout};
use xmpp_parsers::jid::{FullJid, Jid};
use xmpp_parsers::message::{Message, MessageType};
use xmpp_parsers::ns::{JABBER_CLIENT, MUC, MUC_USER, PING};
use xmpp_parsers::presence::{self, Presence};
use xmpp_parsers::stanza_error::{DefinedCondition, ErrorType};

use super::{Failure, Letter};
use crate::config::Secret;
use crate::links::xmpp::{Kind, Link, RequestError, describe_error, error_in};

const TIMEOUT: Duration = Duration::from_secs(20);
const SELF_PING_EVERY: Duration = Duration::from_secs(60);
const MUC_OWNER: &str = "http://jabber.org/protocol/muc#owner";
const SELF_PRESENCE: &str = "110";
const ROOM_CREATED: &str = "201";

fn message(to: &Jid, kind: &str, letter: &Letter) -> Tag {
    let body = Tag::new("body", JABBER_CLIENT).text(&letter.text);
    Tag::new("message", JABBER_CLIENT)
        .attr("to", to.as_str())
        .attr("type", kind)
        .attr("id", &letter.id)
        .child(body)
}

async fn ping(link: &Link, to: &Jid) -> Result<(), RequestError> {
    link.request(to, Kind::Get, Tag::new("ping", PING), TIMEOUT)
        .await
        .map(drop)
}

pub async fn send(link: &Link, to: &Jid, letter: &Letter) -> Result<(), Failure> {
    use DefinedCondition::{RemoteServerNotFound, RemoteServerTimeout};
    link.online().await;
    link.send(message(to, "chat", letter))
        .await
        .map_err(Failure::passing)?;
    // Stanzas keep their order, so any answer from the recipient's server shows that it has the message.
    match ping(link, &to.domain().to_owned().into()).await {
        Err(RequestError::Refused(error))
            if !matches!(
                error.defined_condition,
                RemoteServerNotFound | RemoteServerTimeout
            ) =>
        {
            Ok(())
        }
        outcome => outcome.map_err(Failure::passing),
    }
}

pub struct Room {
    link: Link,
    room: Jid,
    wanted: FullJid,
    password: Option<Secret>,
    /// Who we are in the room, and the session in which we entered.
    joined: Option<(Jid, u64)>,
    checked: Option<Instant>,
}

impl Room {
    pub fn new(link: Link, occupant: FullJid, password: Option<Secret>) -> Self {
        Self {
            link,
            room: occupant.to_bare().into(),
            wanted: occupant,
            password,
            joined: None,
            checked: None,
        }
    }

    /// Resolves when it is time for [`attend`](Self::attend). Cancel-safe.
    pub async fn check_due(&self) {
        let Some(checked) = self.checked else { return };
        let session = self
            .joined
            .as_ref()
            .map_or(u64::MAX, |(_, session)| *session);
        _ = tokio::time::timeout_at(checked + SELF_PING_EVERY, self.link.session_after(session))
            .await;
    }

    /// Makes sure that we are in the room. It forgets its occupants without a word when it restarts,
    /// which a ping to ourselves brings out (XEP-0410).
    pub async fn attend(&mut self) -> Result<(), Failure> {
        let session = self.link.session_after(0).await;
        self.checked = Some(Instant::now());
        if let Some((occupant, _)) = self.joined.as_ref().filter(|(_, then)| *then == session)
            && ping(&self.link, occupant).await.is_ok()
        {
            return Ok(());
        }
        self.joined = None;
        let occupant = timeout(TIMEOUT, self.join())
            .await
            .map_err(|_| Failure::passing("the room did not let us in in time"))??;
        self.joined = Some((occupant, session));
        Ok(())
    }

    async fn join(&self) -> Result<Jid, Failure> {
        let room = self.room.clone();
        let mut answers = self.link.presences(move |presence| {
            let is_ours = presence.type_ == presence::Type::Error
                || (presence.type_ == presence::Type::None && has_status(presence, SELF_PRESENCE));
            is_ours && is_from(presence.from.as_ref(), &room)
        });
        let password = self
            .password
            .as_ref()
            .map(|password| Tag::new("password", MUC).text(password.expose()));
        let entry = Tag::new("x", MUC)
            .child(Tag::new("history", MUC).attr("maxchars", "0"))
            .children(password);
        let request = Tag::new("presence", JABBER_CLIENT)
            .attr("to", self.wanted.as_str())
            .child(entry);
        self.link.send(request).await.map_err(Failure::passing)?;
        let answer = answers.recv().await.ok_or_else(closed)?.stanza;
        if answer.type_ == presence::Type::Error {
            return Err(Failure::passing(format!(
                "cannot enter {}: {}",
                self.room,
                describe_error(&error_in(&answer.into()))
            )));
        }
        if has_status(&answer, ROOM_CREATED) {
            // A new room is locked until its owner accepts a configuration.
            let defaults = Tag::new("query", MUC_OWNER).child(form::submission::<&str, &str>([]));
            self.link
                .request(&self.room, Kind::Set, defaults, TIMEOUT)
                .await
                .map_err(Failure::passing)?;
        }
        Ok(answer.from.unwrap_or_else(|| self.wanted.clone().into()))
    }

    /// Succeeds once the room has echoed the message.
    pub async fn send(&mut self, letter: &Letter) -> Result<(), Failure> {
        self.attend().await?;
        let (room, id) = (self.room.clone(), letter.id.clone());
        let occupant = self.joined.as_ref().map(|(occupant, _)| occupant.clone());
        let mut echoes = self
            .link
            .messages(move |message: &Message| match message.type_ {
                MessageType::Error => {
                    is_from(message.from.as_ref(), &room)
                        && message.id.as_ref().is_some_and(|own| own.0 == id)
                }
                // Some rooms give the echo another id.
                _ => {
                    message.type_ == MessageType::Groupchat
                        && message.from == occupant
                        && !message.bodies.is_empty()
                }
            });
        self.link
            .send(message(&self.room, "groupchat", letter))
            .await
            .map_err(Failure::passing)?;
        let echo = timeout(TIMEOUT, echoes.recv())
            .await
            .map_err(|_| Failure::passing("the room did not echo the message"))?;
        let echo = echo.ok_or_else(closed)?.stanza;
        if echo.type_ != MessageType::Error {
            return Ok(());
        }
        let error = error_in(&echo.into());
        let permanent = error.defined_condition == DefinedCondition::PolicyViolation
            && error.type_ != ErrorType::Wait;
        Err(Failure {
            permanent,
            ..Failure::passing(format!(
                "{} refused the message: {}",
                self.room,
                describe_error(&error)
            ))
        })
    }
}

fn is_from(from: Option<&Jid>, room: &Jid) -> bool {
    from.is_some_and(|from| from.to_bare() == room.to_bare())
}

fn has_status(presence: &Presence, code: &str) -> bool {
    let details = presence
        .payloads
        .iter()
        .filter(|payload| payload.is("x", MUC_USER));
    details
        .flat_map(Element::children)
        .any(|child| child.name() == "status" && child.attr("code") == Some(code))
}

fn closed() -> Failure {
    Failure::passing("the XMPP connection is closed")
}

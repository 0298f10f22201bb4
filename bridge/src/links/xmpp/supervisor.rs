//! Connects, and connects again for as long as the link is open.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::{Context, anyhow};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep, timeout};
use xmpp_parsers::jid::Jid;

use super::acks::{Acks, RESUME_SECONDS};
use super::dial::{self, Endpoint};
use super::handle::{Link, Outgoing, State};
use super::session::Session;
use super::wire::{StreamEnded, Wire};
use super::{MAX_STANZA_BYTES, component, dropped, login, xml};
use crate::links::backoff::Backoff;

const LOGIN_TIMEOUT: Duration = Duration::from_secs(20);
const FIRST_RETRY: Duration = Duration::from_millis(200);
const LONGEST_RETRY: Duration = Duration::from_secs(15);
/// A connection that lasted this long starts the back-off afresh.
const STABLE_AFTER: Duration = Duration::from_secs(2);

struct Supervisor {
    link: Link,
    queue: mpsc::Receiver<Outgoing>,
    /// A session whose connection broke, and when.
    suspended: Option<(Session, Instant)>,
    sessions: u64,
    /// The address to ask the server for.
    wanted: Jid,
}

pub async fn run(link: Link, queue: mpsc::Receiver<Outgoing>) {
    let mut supervisor = Supervisor {
        link: link.clone(),
        queue,
        suspended: None,
        sessions: 0,
        wanted: link.jid(),
    };
    supervisor.stay_connected().await;
    supervisor.go_offline("closed".to_owned());
    link.0.calls.close();
    link.0.messages.close();
    link.0.presences.close();
}

impl Supervisor {
    async fn stay_connected(&mut self) {
        let closing = self.link.0.closing.clone();
        let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        while let Some(connected) = closing.run_until_cancelled(self.connect()).await {
            let error = match connected {
                Err(error) => error,
                Ok((mut session, mut wire)) => {
                    let began = Instant::now();
                    let online = State::Online {
                        session: self.sessions,
                    };
                    self.link.0.state.send_replace(online);
                    let Err(mut error) = session.run(&mut wire, &mut self.queue).await else {
                        return;
                    };
                    if error
                        .downcast_ref::<StreamEnded>()
                        .is_some_and(|ended| ended.condition == "conflict")
                    {
                        error = anyhow!("another program logged in as {}", self.link.jid());
                        if let Some(spare) = &self.link.0.account.spare_jid {
                            self.wanted = spare.clone();
                        }
                    } else if began.elapsed() >= STABLE_AFTER {
                        backoff.reset();
                    }
                    if session.acks.as_ref().is_some_and(Acks::can_resume) {
                        self.suspended = Some((session, Instant::now()));
                    }
                    error
                }
            };
            let window = Duration::from_secs(RESUME_SECONDS.into());
            if self
                .suspended
                .as_ref()
                .is_some_and(|(_, since)| since.elapsed() < window)
            {
                self.link.0.state.send_replace(State::Suspended {
                    reason: format!("{error:#}"),
                });
            } else {
                self.go_offline(format!("{error:#}"));
            }
            closing
                .run_until_cancelled(sleep(backoff.next_delay()))
                .await;
        }
    }

    /// Ends the session. Nothing that was meant for it goes out in the next one.
    fn go_offline(&mut self, reason: String) {
        self.suspended = None;
        self.link.0.state.send_replace(State::Offline { reason });
        self.link.0.pending.lock().clear();
        self.discard_queue();
    }

    fn discard_queue(&mut self) {
        while self.queue.try_recv().is_ok() {
            dropped("offline");
        }
    }

    async fn connect(&mut self) -> anyhow::Result<(Session, Wire)> {
        let mut failure = None;
        for endpoint in dial::endpoints(&self.link.0.account).await? {
            let outcome = timeout(LOGIN_TIMEOUT, self.log_in(&endpoint)).await;
            match outcome
                .unwrap_or_else(|_| Err(anyhow!("the server did not finish the login in time")))
            {
                Ok(connected) => return Ok(connected),
                // The first endpoint is the one that is meant to work.
                Err(error) => failure = failure.or(Some(error.context(endpoint.server()))),
            }
        }
        Err(failure.context("no server to try")?)
    }

    async fn log_in(&mut self, endpoint: &Endpoint) -> anyhow::Result<(Session, Wire)> {
        let link = self.link.clone();
        let account = &link.0.account;
        if account.is_component() {
            let wire = component::authenticate(endpoint, account).await?;
            return Ok((self.new_session(), wire));
        }
        let (mut wire, features) = login::authenticate(endpoint, account).await?;
        let announced = features.limits.and_then(|limits| limits.max_bytes);
        let limit = announced.map_or(MAX_STANZA_BYTES, |bytes| {
            MAX_STANZA_BYTES.min(bytes.get() as usize)
        });
        link.0.max_stanza_bytes.store(limit, Ordering::Relaxed);
        let managed = features.stream_management.is_some();
        if managed && let Some(session) = self.resume(&mut wire).await? {
            return Ok((session, wire));
        }
        if self.suspended.is_some() {
            self.go_offline("the server lost our session".to_owned());
        }
        *link.0.jid.lock() = login::bind(&mut wire, &self.wanted).await?;
        let mut session = self.new_session();
        if managed {
            wire.writer.push(&xml::encode(&Acks::enable_request())?);
            session.acks = Some(Acks::default());
        }
        Ok((session, wire))
    }

    fn new_session(&mut self) -> Session {
        self.discard_queue();
        self.sessions += 1;
        Session::new(&self.link)
    }

    async fn resume(&mut self, wire: &mut Wire) -> anyhow::Result<Option<Session>> {
        let Some(acks) = self
            .suspended
            .as_mut()
            .and_then(|(session, _)| session.acks.as_mut())
        else {
            return Ok(None);
        };
        let Some(unacked) = acks.resume(wire).await? else {
            return Ok(None);
        };
        let Some((mut session, _)) = self.suspended.take() else {
            return Ok(None);
        };
        session.liveness.resumed();
        for stanza in unacked {
            session.send(stanza, wire)?;
        }
        Ok(Some(session))
    }
}

//! The publications of one connection, from request to the broker's answer.

use std::collections::VecDeque;
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::socket::Socket;
use super::wire::{Outgoing, Terms, WireError};
use super::{Publication, PublishError};
use crate::telemetry;

/// Publications that await the broker's answer, unless the broker allows fewer.
const MAX_IN_FLIGHT: u16 = 128;
/// Commands that wait for their turn.
const MAX_HELD: usize = 1024;
/// Bulk messages wait while this much has yet to leave.
const MAX_UNSENT_BYTES: usize = 64 * 1024;
/// More than a publication's header and properties take.
const PACKET_OVERHEAD: usize = 16;

/// A command is not sent this close to its deadline, where it could arrive after it.
const LAST_CALL: Duration = Duration::from_millis(500);

/// Packet ids up to here are for publications, and the rest for subscriptions.
pub const LAST_PUBLICATION_ID: u16 = 0x7fff;

type Outcome = oneshot::Sender<Result<(), PublishError>>;

#[derive(Debug)]
pub struct Request {
    pub publication: Publication,
    pub deadline: Option<Instant>,
    pub outcome: Option<Outcome>,
}

impl Request {
    pub fn last_call(&self) -> Option<Instant> {
        self.deadline?.checked_sub(LAST_CALL)
    }
}

struct InFlight {
    sent: Instant,
    deadline: Option<Instant>,
    outcome: Option<Outcome>,
}

pub struct Sender {
    terms: Terms,
    /// Commands, each with the number of the ping that must be answered first. Bytes written to a
    /// stalled connection cannot be called back, and would switch a relay whenever it recovers.
    held: VecDeque<(u64, Request)>,
    in_flight: HashMap<u16, InFlight>,
    /// Messages at QoS 0, each with the number of the ping whose answer shows that it arrived.
    trailed: VecDeque<(u64, InFlight)>,
    last_id: u16,
    pings: u64,
    pongs: u64,
    warned: bool,
}

impl Sender {
    pub fn new(terms: Terms) -> Self {
        Self {
            terms,
            held: VecDeque::new(),
            in_flight: HashMap::default(),
            trailed: VecDeque::new(),
            last_id: 0,
            pings: 0,
            pongs: 0,
            warned: false,
        }
    }

    fn window(&self) -> usize {
        self.terms.receive_maximum.min(MAX_IN_FLIGHT).into()
    }

    /// A part of the window stays free for commands.
    pub fn takes_bulk(&self, socket: &Socket) -> bool {
        self.in_flight.len() < (self.window() * 3).div_ceil(4)
            && socket.unsent_bytes() < MAX_UNSENT_BYTES
    }

    pub fn takes_commands(&self) -> bool {
        self.held.len() < MAX_HELD
    }

    pub fn hold(&mut self, request: Request, socket: &mut Socket) -> Result<(), WireError> {
        let ping = self.ping(socket)?;
        self.held.push_back((ping, request));
        Ok(())
    }

    /// The next held command, if its turn has come.
    pub fn release(&mut self) -> Option<Request> {
        let &(ping, _) = self.held.front()?;
        let due = ping <= self.pongs && self.in_flight.len() < self.window();
        due.then(|| self.held.pop_front())?.map(|(_, held)| held)
    }

    /// Fails the held commands whose time is up. Returns when the next one's is.
    pub fn expire(&mut self, now: Instant) -> Option<Instant> {
        self.held.retain_mut(|(_, held)| {
            let late = held.last_call().is_some_and(|last| now >= last);
            if late && let Some(outcome) = held.outcome.take() {
                _ = outcome.send(Err(PublishError::TooLate));
            }
            !late
        });
        let waiting = self.held.iter();
        waiting.filter_map(|(_, held)| held.last_call()).min()
    }

    pub fn ping(&mut self, socket: &mut Socket) -> Result<u64, WireError> {
        socket.send(Outgoing::Ping)?;
        self.pings += 1;
        Ok(self.pings)
    }

    pub fn pong(&mut self) {
        self.pongs += 1;
        // Each has a ping of its own.
        if self
            .trailed
            .front()
            .is_some_and(|(ping, _)| *ping <= self.pongs)
            && let Some((_, sent)) = self.trailed.pop_front()
        {
            self.settle(sent.outcome, Ok(()));
        }
    }

    /// Returns the publication if it was sent.
    pub fn send(
        &mut self,
        request: Request,
        socket: &mut Socket,
    ) -> Result<Option<Publication>, WireError> {
        let last_call = request.last_call();
        let Request {
            mut publication,
            deadline,
            outcome,
        } = request;
        let sent = Instant::now();
        if last_call.is_some_and(|last| sent >= last)
            || outcome.as_ref().is_some_and(Outcome::is_closed)
        {
            self.settle(outcome, Err(PublishError::TooLate));
            return Ok(None);
        }
        let correlation = publication.correlation.as_ref().map_or(0, |it| it.len());
        let size = publication.topic.len() + publication.payload.len() + correlation;
        if size + PACKET_OVERHEAD > self.terms.max_packet_bytes {
            let limit = format!("it takes {} bytes at most", self.terms.max_packet_bytes);
            self.settle(outcome, Err(PublishError::Refused(limit)));
            return Ok(None);
        }
        publication.retain &= self.terms.retains;
        let id = (publication.acknowledged && self.terms.acknowledges).then(|| self.next_id());
        socket.send(Outgoing::Publish(&publication, id))?;
        let in_flight = InFlight {
            sent,
            deadline,
            outcome,
        };
        if let Some(id) = id {
            self.in_flight.insert(id, in_flight);
        } else if in_flight.outcome.is_some() {
            let ping = self.ping(socket)?;
            self.trailed.push_back((ping, in_flight));
        }
        Ok(Some(publication))
    }

    fn next_id(&mut self) -> u16 {
        loop {
            self.last_id = self.last_id % LAST_PUBLICATION_ID + 1;
            if !self.in_flight.contains_key(&self.last_id) {
                return self.last_id;
            }
        }
    }

    pub fn answered(&mut self, id: u16, refusal: Option<String>) {
        if let Some(sent) = self.in_flight.remove(&id) {
            let result = refusal.map_or(Ok(()), |reason| Err(PublishError::Refused(reason)));
            self.settle(sent.outcome, result);
        }
    }

    fn settle(&mut self, outcome: Option<Outcome>, result: Result<(), PublishError>) {
        match (outcome, result) {
            (Some(outcome), result) => _ = outcome.send(result),
            (None, Err(error)) => {
                telemetry::dropped("mqtt", "publish_refused");
                if !std::mem::replace(&mut self.warned, true) {
                    tracing::warn!("{error}; further refusals are only counted");
                }
            }
            (None, Ok(())) => {}
        }
    }

    fn unconfirmed(&self) -> impl Iterator<Item = &InFlight> {
        let trailed = self.trailed.iter().map(|(_, sent)| sent);
        self.in_flight.values().chain(trailed)
    }

    pub fn awaits_command(&self) -> bool {
        !self.held.is_empty() || self.unconfirmed().any(|sent| sent.deadline.is_some())
    }

    /// The first deadline among the commands sent since the broker was last heard. Past it, the
    /// connection must go, and with it whatever is stuck inside.
    pub fn patience(&self, heard: Instant) -> Option<Instant> {
        let since = self.unconfirmed().filter(|command| command.sent >= heard);
        since.filter_map(|command| command.deadline).min()
    }
}

impl Drop for Sender {
    fn drop(&mut self) {
        let trailed = self.trailed.drain(..).map(|(_, sent)| sent);
        let sent = self.in_flight.drain().map(|(_, sent)| sent).chain(trailed);
        for outcome in sent.filter_map(|sent| sent.outcome) {
            _ = outcome.send(Err(PublishError::Unconfirmed));
        }
    }
}

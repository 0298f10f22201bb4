//! One connection, from its login to its end.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::pin::pin;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::driver::{Driver, Intake};
use super::filters::{self, Subscription};
use super::pause::Pause;
use super::repeats::{Copies, Echoes};
use super::sender::{LAST_PUBLICATION_ID, Request, Sender};
use super::socket::{LinkError, Progress, Socket};
use super::subscriber::Subscriber;
use super::wire::{Delivery, Incoming, MAX_PACKET_BYTES, Outgoing, Terms, Version, WireError};
use super::{Durable, Inbox};
use crate::telemetry;

/// Packets that are handled before the messages among them are handed over.
const MAX_BATCH: usize = 512;

pub struct Session<'a, I> {
    driver: &'a mut Driver,
    intake: &'a mut Intake<I>,
    socket: Socket,
    terms: Terms,
    sender: Sender,
    subscriber: Subscriber,
    copies: Copies,
    echoes: Echoes,
    pause: Pause,
    /// The ids to acknowledge once the batch that is being handed over is durable.
    handed_ids: Vec<u16>,
    unacknowledged: VecDeque<(Durable, Vec<u16>)>,
    /// More packets may be waiting in the socket's buffer.
    backlog: bool,
    reported: Option<Result<(), String>>,
    keep_alive: Duration,
    heard: Instant,
    pinged: Instant,
    warned: bool,
}

impl<'a, I: Inbox> Session<'a, I> {
    pub fn new(
        driver: &'a mut Driver,
        intake: &'a mut Intake<I>,
        socket: Socket,
        terms: Terms,
    ) -> Self {
        if !terms.session_present {
            intake.ledger.clear(&mut intake.inbox);
            intake.held.clear();
        }
        let asked = driver.settings.keep_alive();
        let seconds = terms.keep_alive.map_or(asked, |granted| granted.min(asked));
        Self {
            pause: Pause::new(driver.bell.clone()),
            driver,
            intake,
            socket,
            terms,
            sender: Sender::new(terms),
            subscriber: Subscriber::default(),
            copies: Copies::default(),
            echoes: Echoes::default(),
            handed_ids: Vec::new(),
            unacknowledged: VecDeque::new(),
            backlog: true,
            reported: None,
            keep_alive: Duration::from_secs(seconds.into()),
            heard: Instant::now(),
            pinged: Instant::now(),
            warned: false,
        }
    }

    /// Returns `Ok` when told to stop.
    pub async fn run(mut self, stopping: &CancellationToken) -> Result<(), LinkError> {
        const FAREWELL: Duration = Duration::from_secs(3);
        let outcome = self.serve(stopping).await;
        if outcome.is_err() {
            self.socket.abort();
        } else if !matches!(
            tokio::time::timeout(FAREWELL, self.leave()).await,
            Ok(Ok(()))
        ) {
            tracing::debug!("the broker did not see us off");
        }
        outcome
    }

    async fn serve(&mut self, stopping: &CancellationToken) -> Result<(), LinkError> {
        let mut stopped = pin!(stopping.cancelled());
        let mut alarm = pin!(sleep_until(Instant::now()));
        self.subscribe()?;
        loop {
            while self.backlog && self.intake.handing.is_none() {
                self.take_in()?;
            }
            while let Some(command) = self.sender.release() {
                self.publish(command)?;
            }
            let reading = self.intake.handing.is_none();
            tokio::select! {
                biased;
                () = &mut stopped => return Ok(()),
                () = &mut alarm => alarm.as_mut().reset(self.keep_watch()?),
                durable = self.intake.handed() => self.await_commit(durable),
                ids = committed(&mut self.unacknowledged) => self.acknowledge(ids)?,
                Some(request) = self.driver.urgent.recv(), if self.sender.takes_commands() => {
                    if let Some(last) = request.last_call().filter(|&it| it < alarm.deadline()) {
                        alarm.as_mut().reset(last);
                    }
                    self.sender.hold(request, &mut self.socket)?;
                }
                Some(request) = self.driver.bulk.recv(), if self.sender.takes_bulk(&self.socket) => {
                    self.publish(request)?;
                }
                Ok(()) = self.driver.options.filters.changed() => self.subscribe()?,
                progress = self.socket.exchange(reading) => if let Progress::Read { dry } = progress? {
                    self.heard = Instant::now();
                    self.backlog = true;
                    if self.take_in()? > 0 && dry {
                        self.pause();
                    }
                },
            }
        }
    }

    /// Lets QoS 0 messages gather, unless someone is waiting.
    fn pause(&mut self) {
        let waited_for = !self.handed_ids.is_empty()
            || !self.unacknowledged.is_empty()
            || self.sender.awaits_command();
        if self.driver.options.pause
            && self.pause.is_due()
            && !self.backlog
            && !waited_for
            && self.intake.handed().now_or_never().is_some()
        {
            self.pause.take();
        }
    }

    fn subscribe(&mut self) -> Result<(), WireError> {
        let options = &mut self.driver.options;
        let mapped = options.filters.borrow_and_update().clone();
        let queued = self.driver.settings.subscribe.as_ref().unwrap_or(&mapped);
        let queued = queued.iter().map(|it| Subscription::new(it, true));
        let live = options.live_filters.iter();
        let wanted = queued.chain(live.map(|it| Subscription::new(it, false)));
        let plan = filters::plan(wanted.collect(), self.terms.subscription_ids);
        self.subscriber.want(plan, &mut self.intake.held);
        // The next batch stores the list.
        self.backlog = true;
        self.advance_subscriptions()
    }

    fn advance_subscriptions(&mut self) -> Result<(), WireError> {
        if let Some(outcome) = self.subscriber.outcome()
            && self.reported.as_ref() != Some(&outcome)
        {
            self.intake.inbox.report(outcome.clone());
            self.reported = Some(outcome);
        }
        self.subscriber.send(&mut self.socket)
    }

    fn publish(&mut self, request: Request) -> Result<(), WireError> {
        // Only the export posts without waiting, and it knows its own topics.
        let may_echo = self.socket.version == Version::V3 && request.outcome.is_some();
        if let Some(sent) = self.sender.send(request, &mut self.socket)? {
            self.driver.sent.increment(1);
            if may_echo && self.subscriber.receives(&sent.topic) {
                self.echoes.expect(&sent.topic, &sent.payload);
            }
        }
        Ok(())
    }

    /// Handles the packets that have been read, hands the messages over, and counts them.
    fn take_in(&mut self) -> Result<u64, LinkError> {
        let (mut messages, unreported) = (0, self.reported.is_none());
        let outcome = (0..MAX_BATCH).try_for_each(|_| match self.socket.receive() {
            Ok(Some(Incoming::Delivery(delivery))) => {
                messages += 1;
                self.deliver(delivery);
                Ok(())
            }
            Ok(Some(other)) => self.handle(other).map_err(Some),
            Ok(None) => Err(None),
            Err(error) => Err(Some(error.into())),
        });
        self.backlog = outcome.is_ok();
        self.driver.received.increment(messages);
        self.pause.count(messages, self.heard);
        let news = messages > 0 || unreported && self.reported.is_some();
        self.intake.hand_over(news, !self.handed_ids.is_empty());
        outcome.err().flatten().map_or(Ok(messages), Err)
    }

    fn deliver(&mut self, delivery: Delivery) {
        let Delivery {
            mut message,
            id,
            repeated,
            subscription,
        } = delivery;
        message.delayed |= self.reported.is_none();
        self.handed_ids.extend(id);
        let first = subscription.is_none_or(|it| self.copies.is_first(it, &message));
        if !id.is_none_or(|id| self.intake.ledger.admit(id, repeated, &message)) {
            telemetry::dropped("mqtt", "redelivered");
        } else if !first {
            telemetry::dropped("mqtt", "overlap");
        } else if self.echoes.is_echo(&message) {
            telemetry::dropped("mqtt", "own_output");
        } else {
            self.intake.inbox.receive(message);
        }
    }

    fn handle(&mut self, incoming: Incoming) -> Result<(), LinkError> {
        match incoming {
            Incoming::Skipped { topic, id, reason } => {
                self.handed_ids.extend(id);
                telemetry::dropped("mqtt", reason);
                if !std::mem::replace(&mut self.warned, true) {
                    tracing::warn!(
                        "skipped a message on {topic:?} that is malformed or larger than \
                         {MAX_PACKET_BYTES} bytes; further ones are only counted"
                    );
                }
            }
            Incoming::Answer { id, refusal } if id <= LAST_PUBLICATION_ID => {
                self.sender.answered(id, refusal);
            }
            Incoming::Answer { id, refusal } => {
                self.subscriber.answered(id, refusal, &mut self.intake.held);
                self.advance_subscriptions()?;
            }
            Incoming::Pong => self.sender.pong(),
            Incoming::Goodbye(reason) => return Err(LinkError::Dismissed(reason)),
            Incoming::Welcome(_) | Incoming::Delivery(_) => Err(WireError::Unexpected)?,
        }
        Ok(())
    }

    fn await_commit(&mut self, durable: Option<Durable>) {
        if let Some(durable) = durable.filter(|_| !self.handed_ids.is_empty()) {
            let ids = std::mem::take(&mut self.handed_ids);
            self.unacknowledged.push_back((durable, ids));
        }
    }

    fn acknowledge(&mut self, ids: Vec<u16>) -> Result<(), WireError> {
        let mut packets = ids.into_iter().map(Outgoing::Acknowledge);
        packets.try_for_each(|packet| self.socket.send(packet))
    }

    /// Pings, and gives up on a silent broker. Returns when to look again.
    fn keep_watch(&mut self) -> Result<Instant, LinkError> {
        let now = Instant::now();
        let patience = self.sender.patience(self.heard);
        if self.intake.handing.is_some() {
            // It is we who are not listening.
            self.heard = now;
        }
        let limit = self.heard + self.keep_alive;
        let limit = patience.map_or(limit, |deadline| deadline.min(limit));
        if now >= limit {
            return Err(LinkError::Silent);
        }
        let interval = self.keep_alive / 3;
        if now >= self.pinged + interval {
            self.sender.ping(&mut self.socket)?;
            self.pinged = now;
        }
        let next = limit.min(self.pinged + interval);
        Ok(self.sender.expire(now).map_or(next, |last| last.min(next)))
    }

    /// Acknowledges what was taken in, so that none of it comes again.
    async fn leave(&mut self) -> Result<(), LinkError> {
        if self.intake.handing.is_some() {
            let durable = self.intake.handed().await;
            self.await_commit(durable);
        }
        while !self.unacknowledged.is_empty() {
            let ids = committed(&mut self.unacknowledged).await;
            self.acknowledge(ids)?;
        }
        // A broker discards the will of a client that says goodbye.
        if let Some(will) = &self.driver.options.will {
            self.socket.send(Outgoing::Publish(will, None))?;
        }
        self.socket.send(Outgoing::Goodbye)?;
        self.socket.close().await
    }
}

/// The ids in the oldest batch once it is durable, or none if it is lost. Safe to cancel.
async fn committed(batches: &mut VecDeque<(Durable, Vec<u16>)>) -> Vec<u16> {
    let oldest = poll_fn(|context| match batches.front_mut() {
        Some((durable, _)) => durable.poll_unpin(context),
        None => Poll::Pending,
    });
    let durable = oldest.await;
    let batch = batches.pop_front().filter(|_| durable);
    batch.map(|(_, ids)| ids).unwrap_or_default()
}

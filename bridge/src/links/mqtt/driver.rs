//! Keeps a broker connected.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::sync::{mpsc, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::pause::Bell;
use super::repeats::Ledger;
use super::sender::Request;
use super::session::Session;
use super::settings::Protocol;
use super::socket::{LinkError, Socket};
use super::subscriber::Held;
use super::wire::{Hello, Terms, Version};
use super::{Durable, Inbox, Link, Publication, Settings};
use crate::links::backoff::Backoff;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(10);
/// A connection that ends sooner, as when two clients share an id, does not reset the back-off.
const STABLE_AFTER: Duration = Duration::from_secs(5);
/// Publications that can wait in each lane before their callers do.
const QUEUED_REQUESTS: usize = 64;

pub struct Options {
    pub client_id: String,
    /// What to subscribe to, unless the settings have their own list.
    pub filters: watch::Receiver<Arc<Vec<String>>>,
    /// Further filters, at QoS 0, so that the broker keeps nothing for them while we are away.
    pub live_filters: Vec<String>,
    /// Published however the connection ends.
    pub will: Option<Publication>,
    /// Under load, trades latency for much less CPU. It blocks, so the driver needs a thread.
    pub pause: bool,
}

/// Does the work behind a [`Link`].
pub struct Driver {
    pub(super) settings: Settings,
    pub(super) options: Options,
    pub(super) urgent: mpsc::Receiver<Request>,
    pub(super) bulk: mpsc::Receiver<Request>,
    pub(super) bell: Bell,
    pub(super) received: metrics::Counter,
    pub(super) sent: metrics::Counter,
    connections: metrics::Counter,
    connected: watch::Sender<bool>,
    speaks_v5: bool,
}

impl Driver {
    pub fn new(settings: Settings, options: Options) -> (Self, Link) {
        let name = settings.name();
        let (urgent, urgent_requests) = mpsc::channel(QUEUED_REQUESTS);
        let (bulk, bulk_requests) = mpsc::channel(QUEUED_REQUESTS);
        let counter = |metric: &'static str| metrics::counter!(metric, "broker" => name.clone());
        let driver = Self {
            settings,
            options,
            urgent: urgent_requests,
            bulk: bulk_requests,
            bell: Bell::default(),
            received: counter("hibridge_mqtt_received_total"),
            sent: counter("hibridge_mqtt_sent_total"),
            connections: counter("hibridge_mqtt_connections_total"),
            connected: watch::Sender::new(false),
            speaks_v5: false,
        };
        let link = Link {
            name: name.into(),
            urgent,
            bulk,
            bell: driver.bell.clone(),
            connected: driver.connected.subscribe(),
        };
        (driver, link)
    }

    pub async fn run(mut self, inbox: impl Inbox, stopping: CancellationToken) {
        let mut intake = Intake::new(inbox);
        let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        while let Some(opened) = stopping.run_until_cancelled(self.connect()).await {
            let started = Instant::now();
            let outcome = match opened {
                Ok((socket, terms)) => self.serve(&mut intake, socket, terms, &stopping).await,
                Err(error) => Err(error),
            };
            let Err(error) = outcome else { return };
            intake.inbox.report(Err(error.to_string()));
            // The ledger counts these messages as taken, so they must not be dropped.
            if intake.handing.is_some() {
                drop(intake.handed().await);
            }
            if started.elapsed() >= STABLE_AFTER {
                backoff.reset();
            }
            let delay = sleep(backoff.next_delay());
            stopping.run_until_cancelled(delay).await;
        }
    }

    async fn serve(
        &mut self,
        intake: &mut Intake<impl Inbox>,
        socket: Socket,
        terms: Terms,
        stopping: &CancellationToken,
    ) -> Result<(), LinkError> {
        let (version, resumed) = (socket.version, terms.session_present);
        tracing::debug!(
            broker = self.settings.name(),
            ?version,
            resumed,
            "logged in"
        );
        self.connections.increment(1);
        self.set_connected(true);
        let outcome = Session::new(self, intake, socket, terms)
            .run(stopping)
            .await;
        self.set_connected(false);
        outcome
    }

    /// No request passes from one connection to the next.
    fn set_connected(&mut self, connected: bool) {
        self.connected.send_modify(|state| {
            while self.urgent.try_recv().is_ok() || self.bulk.try_recv().is_ok() {}
            *state = connected;
        });
    }

    async fn connect(&mut self) -> Result<(Socket, Terms), LinkError> {
        match self.settings.version {
            Protocol::V3 => self.open(Version::V3).await,
            Protocol::V5 => self.open(Version::V5).await,
            Protocol::Auto => match self.open(Version::V5).await {
                Err(LinkError::Version) => self.open(Version::V3).await,
                // Older brokers also hang up at a version that they lack, or wait for more.
                Err(LinkError::Unwelcome | LinkError::Closed | LinkError::Silent)
                    if !self.speaks_v5 =>
                {
                    self.open(Version::V3).await
                }
                opened => {
                    self.speaks_v5 |= opened.is_ok();
                    opened
                }
            },
        }
    }

    async fn open(&self, version: Version) -> Result<(Socket, Terms), LinkError> {
        let hello = Hello {
            client_id: &self.options.client_id,
            keep_alive: self.settings.keep_alive(),
            clean: self.settings.clean_session,
            login: self.settings.login(),
            will: self.options.will.as_ref(),
        };
        let opening = Socket::open(&self.settings, version, &hello);
        let opened = timeout(CONNECT_TIMEOUT, opening).await;
        opened.unwrap_or(Err(LinkError::Silent))
    }
}

/// The way to the inbox, and what must outlive a connection.
pub(super) struct Intake<I> {
    pub inbox: I,
    pub ledger: Ledger,
    pub held: Held,
    /// A batch that the inbox has had no room for yet.
    pub handing: Option<BoxFuture<'static, Option<Durable>>>,
}

impl<I: Inbox> Intake<I> {
    fn new(inbox: I) -> Self {
        Self {
            ledger: Ledger::load(&inbox),
            held: Held::load(&inbox),
            inbox,
            handing: None,
        }
    }

    pub fn hand_over(&mut self, news: bool, awaited: bool) {
        self.ledger.save(&mut self.inbox);
        let durable = self.held.save(&mut self.inbox) || awaited;
        if news || durable {
            self.handing = Some(self.inbox.hand_over(durable));
        }
    }

    /// Resolves when a batch has been taken, and never if there is none. Safe to cancel.
    pub async fn handed(&mut self) -> Option<Durable> {
        let Some(handing) = &mut self.handing else {
            return std::future::pending().await;
        };
        let durable = handing.await;
        self.handing = None;
        durable
    }
}

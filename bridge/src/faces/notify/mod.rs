//! Tells people and programs of events. Each target has its own place in the log, so one that is
//! down misses nothing and holds up no other.

mod chat;
mod email;
mod settings;
mod storm;

use std::fmt::Display;
use std::time::Duration;

use anyhow::Context;
use futures_util::StreamExt;
use jiff::Timestamp;
use xmpp_parsers::jid::Jid;

pub use self::settings::Settings;
use self::settings::{Address, NEEDS_XMPP, NO_BROKER, Target};
use self::storm::Digest;
use crate::events::{Event, Log, Outbox};
use crate::health::{self, Health};
use crate::links::backoff::Backoff;
use crate::links::{http, mqtt, xmpp};
use crate::tasks::Tasks;

const FIRST_RETRY: Duration = Duration::from_millis(500);
const LONGEST_RETRY: Duration = Duration::from_secs(60);

pub async fn start(
    settings: &Settings,
    log: &Log,
    xmpp: Option<&xmpp::Link>,
    brokers: &mqtt::Brokers,
    health: &Health,
    tasks: &Tasks,
) -> anyhow::Result<()> {
    for (index, target) in settings.0.iter().enumerate() {
        let name = target.name(index);
        let identity = target.address.identity();
        let twins = settings.0[..index]
            .iter()
            .filter(|earlier| earlier.address.identity() == identity)
            .count();
        let courier = Courier {
            channel: Channel::open(&target.address, xmpp, brokers).with_context(|| name.clone())?,
            outbox: log.outbox(&format!("{identity} {twins}"), &name).await?,
            state: health.optional_link(&name),
            target: target.clone(),
            name,
        };
        tasks.spawn_until_stopped(courier.run());
    }
    Ok(())
}

/// One event or a summary of many, in the forms that channels need.
struct Letter {
    id: String,
    time: Timestamp,
    title: String,
    text: String,
    json: Vec<u8>,
}

struct Failure {
    reason: String,
    /// This letter is at fault, and the next may pass.
    permanent: bool,
    retry_after: Option<Duration>,
}

impl Failure {
    fn passing(reason: impl Display) -> Self {
        Self {
            reason: reason.to_string(),
            permanent: false,
            retry_after: None,
        }
    }
}

enum Channel {
    Chat(xmpp::Link, Jid),
    Room(Box<chat::Room>),
    Webhook(http::Client),
    Mqtt(mqtt::Link, String),
    Email(Box<email::Settings>),
}

impl Channel {
    fn open(
        address: &Address,
        xmpp: Option<&xmpp::Link>,
        brokers: &mqtt::Brokers,
    ) -> anyhow::Result<Self> {
        let xmpp = || xmpp.cloned().context(NEEDS_XMPP);
        Ok(match address.clone() {
            Address::Chat(jid) => Self::Chat(xmpp()?, jid),
            Address::Room { occupant, password } => {
                Self::Room(Box::new(chat::Room::new(xmpp()?, occupant, password)))
            }
            Address::Webhook(server) => {
                Self::Webhook(http::Client::new(&server).map_err(anyhow::Error::msg)?)
            }
            Address::Mqtt(topic) => Self::Mqtt(
                brokers
                    .get(topic.broker.as_deref())
                    .context(NO_BROKER)?
                    .clone(),
                topic.topic,
            ),
            Address::Email(settings) => {
                settings.check()?;
                Self::Email(settings)
            }
        })
    }

    async fn send(&mut self, letter: Letter) -> Result<(), Failure> {
        match self {
            Self::Chat(link, to) => chat::send(link, to, &letter).await,
            Self::Room(room) => room.send(&letter).await,
            Self::Email(settings) => settings.send(&letter).await,
            Self::Webhook(client) => {
                let sent = client
                    .send(
                        http::Method::POST,
                        "",
                        Some(("application/json", letter.json.into())),
                    )
                    .await;
                sent.map(drop).map_err(|error| Failure {
                    permanent: error.is_permanent(),
                    retry_after: error.retry_after(),
                    reason: error.to_string(),
                })
            }
            Self::Mqtt(link, topic) => {
                _ = link.connected().wait_for(|connected| *connected).await;
                link.publish(mqtt::Publication::new(topic.as_str(), letter.json))
                    .await
                    .map_err(Failure::passing)
            }
        }
    }
}

struct Courier {
    name: String,
    target: Target,
    channel: Channel,
    outbox: Outbox,
    state: health::Link,
}

impl Courier {
    async fn run(mut self) {
        // Nothing shows otherwise until there is something to send.
        self.state.up();
        let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        loop {
            match self.step().await {
                Ok(()) => backoff.reset(),
                Err(failure) => {
                    self.state.down(failure.reason);
                    tokio::time::sleep(
                        backoff
                            .next_delay()
                            .max(failure.retry_after.unwrap_or_default()),
                    )
                    .await;
                }
            }
        }
    }

    async fn step(&mut self) -> Result<(), Failure> {
        let mut events = match &mut self.channel {
            Channel::Room(room) => tokio::select! {
                events = self.outbox.pending() => events,
                () = room.check_due() => return room.attend().await.inspect(|()| self.state.up()),
            },
            _ => self.outbox.pending().await,
        };
        let Some(last) = events.last().map(|event| event.sequence) else {
            return Ok(());
        };
        events.retain(|event| self.target.filter.passes(event));
        if let (Some(allowance), Some(first)) = (&mut self.target.allowance, events.first()) {
            match allowance.left() {
                0 => {
                    tokio::time::sleep_until(allowance.next()).await;
                    return Ok(());
                }
                left if left < events.len() => return self.summarize(first).await,
                _ => {}
            }
        }
        for event in &events {
            let text = event.to_string();
            let letter = Letter {
                id: event.id.clone(),
                time: event.time,
                title: text.clone(),
                text,
                json: event.to_json(),
            };
            self.deliver(letter, event.sequence).await?;
        }
        if events.last().is_none_or(|event| event.sequence < last) {
            self.outbox.delivered(last).await;
        }
        Ok(())
    }

    async fn summarize(&mut self, first: &Event) -> Result<(), Failure> {
        let (mut digest, mut last) = (Digest::default(), first.sequence);
        let mut backlog = std::pin::pin!(self.outbox.backlog_from(first.sequence));
        while let Some(event) = backlog.next().await {
            last = event.sequence;
            if self.target.filter.passes(&event) {
                digest.add(&event);
            }
        }
        let id = format!("{}-{last}", first.id);
        self.deliver(
            Letter {
                id,
                time: first.time,
                title: digest.title(),
                text: digest.text(),
                json: Vec::new(),
            },
            last,
        )
        .await
    }

    async fn deliver(&mut self, letter: Letter, through: u64) -> Result<(), Failure> {
        match self.channel.send(letter).await {
            Ok(()) => self.state.up(),
            Err(failure) if failure.permanent => {
                tracing::error!(
                    "{} refuses event {through} for good: {}",
                    self.name,
                    failure.reason
                );
                crate::telemetry::dropped("notify", "refused");
            }
            Err(failure) => return Err(failure),
        }
        if let Some(allowance) = &mut self.target.allowance {
            allowance.spend();
        }
        self.outbox.delivered(through).await;
        Ok(())
    }
}

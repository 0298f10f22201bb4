//! A passing subscriber, for the commands that look at a broker.

use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, ready};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_util::sync::CancellationToken;

use super::{Driver, Durable, Inbox, Message, Options, Settings};

const QUEUED_MESSAGES: usize = 256;

/// Subscribes under an id of its own, so that a running bridge is not disturbed.
/// Resolves once the broker has granted the filters. Dropping the receiver disconnects.
pub async fn listen(
    settings: &Settings,
    filters: Vec<String>,
) -> Result<mpsc::Receiver<Message>, String> {
    let mut settings = settings.clone();
    settings.clean_session = true;
    settings.subscribe = None;
    let options = Options {
        client_id: format!("hibridgelook{:08x}", fastrand::u32(..)),
        filters: watch::channel(Arc::new(filters)).1,
        live_filters: Vec::new(),
        will: None,
        pause: false,
    };
    let (messages, receiver) = mpsc::channel(QUEUED_MESSAGES);
    let (tell, outcome) = oneshot::channel();
    let listener = Listener {
        messages: messages.clone(),
        gathered: Vec::new(),
        tell: Some(tell),
    };
    let stopping = CancellationToken::new();
    let (driver, _link) = Driver::new(settings, options);
    tokio::spawn(driver.run(listener, stopping.clone()));
    tokio::spawn(async move {
        messages.closed().await;
        stopping.cancel();
    });
    let outcome = outcome.await.map_err(|_| "the listener has stopped")?;
    outcome.map(|()| receiver)
}

struct Listener {
    messages: mpsc::Sender<Message>,
    gathered: Vec<Message>,
    tell: Option<oneshot::Sender<Result<(), String>>>,
}

impl Inbox for Listener {
    fn receive(&mut self, message: Message) {
        self.gathered.push(message);
    }

    fn hand_over(&mut self, durable: bool) -> BoxFuture<'static, Option<Durable>> {
        // Nobody reads before the outcome is told, and retained messages can precede it.
        let gathered = match self.tell {
            Some(_) => Vec::new(),
            None => std::mem::take(&mut self.gathered),
        };
        let messages = self.messages.clone();
        Box::pin(async move {
            for message in gathered {
                _ = messages.send(message).await;
            }
            durable.then(|| ready(true).boxed())
        })
    }

    fn report(&mut self, state: Result<(), String>) {
        match (self.tell.take(), state) {
            (Some(tell), state) => _ = tell.send(state),
            (None, Err(reason)) => tracing::warn!("reconnecting: {reason}"),
            (None, Ok(())) => {}
        }
    }
}

//! Calls between replicas, over plain NATS. A reply is a stream of frames that the caller pulls
//! one by one, so a long one needs no memory and a slow caller slows only its own.

use std::sync::Arc;
use std::time::Duration;

use async_nats::{Client, HeaderMap, Message, Request, RequestErrorKind};
use bytes::Bytes;
use futures_util::stream::{self, BoxStream};
use futures_util::{FutureExt, StreamExt};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;

use crate::tasks::Tasks;

/// Names the subject to ask for the next frame. The last frame has none.
const MORE: &str = "Hibridge-More";
/// How long a pull is held for a frame. Then an empty reply says that the call is still under way.
const HOLD: Duration = Duration::from_secs(2);
/// How long the caller waits for any answer.
const ANSWER: Duration = Duration::from_secs(5);
/// How long the callee waits for the next pull.
const IDLE: Duration = Duration::from_secs(60);
const MAX_CALLS: usize = 1024;
pub const MAX_FRAME_BYTES: usize = 512 * 1024;

pub type Frames = BoxStream<'static, Bytes>;

#[derive(Clone, Copy, Debug, thiserror::Error)]
pub enum CallError {
    /// The call was not taken, so nothing was done.
    #[error("no replica is there to answer")]
    Nobody,
    #[error("the request is larger than the NATS servers' max_payload")]
    TooLarge,
    /// It may have been carried out.
    #[error("the replica that was asked has stopped answering")]
    Silence,
}

struct Caller {
    client: Client,
    more: Option<String>,
}

impl Drop for Caller {
    /// A pull with no address for the answer frees the callee's place at once.
    fn drop(&mut self) {
        if let (Some(more), Ok(runtime)) = (self.more.take(), Handle::try_current()) {
            let client = self.client.clone();
            runtime.spawn(async move { client.publish(more, Bytes::new()).await });
        }
    }
}

/// Calls whoever serves `subject`. Nothing is sent until the stream is polled, and nothing twice.
pub fn call(
    client: &Client,
    subject: String,
    request: Bytes,
) -> BoxStream<'static, Result<Bytes, CallError>> {
    let caller = Caller {
        client: client.clone(),
        more: None,
    };
    let frames = stream::try_unfold(
        (caller, Some((subject, request))),
        |(mut caller, mut first)| async move {
            let pull = |caller: &Caller| caller.more.clone().map(|more| (more, Bytes::new()));
            while let Some((subject, payload)) = first.take().or_else(|| pull(&caller)) {
                let (client, is_first) = (&caller.client, caller.more.is_none());
                // A disconnected client would keep the request, and send it after its caller has gone.
                if client.connection_state() != async_nats::connection::State::Connected {
                    return Err(if is_first {
                        CallError::Nobody
                    } else {
                        CallError::Silence
                    });
                }
                let reply = client
                    .send_request(
                        subject,
                        Request::new().payload(payload).timeout(Some(ANSWER)),
                    )
                    .await;
                let reply = reply.map_err(|error| match error.kind() {
                    RequestErrorKind::NoResponders if is_first => CallError::Nobody,
                    RequestErrorKind::MaxPayloadExceeded => CallError::TooLarge,
                    _ => CallError::Silence,
                })?;
                caller.more = reply
                    .headers
                    .as_ref()
                    .and_then(|headers| headers.get(MORE))
                    .map(|subject| subject.to_string());
                if !reply.payload.is_empty() {
                    return Ok(Some((reply.payload, (caller, None))));
                }
            }
            Ok(None)
        },
    );
    frames.boxed()
}

/// Answers calls to `subject` until `tasks` stop. Of several replicas that serve it, one gets each
/// call. A frame is not empty, and holds [`MAX_FRAME_BYTES`] at most.
pub fn serve(
    client: &Client,
    subject: String,
    tasks: &Tasks,
    answer: impl Fn(Bytes) -> Frames + Send + 'static,
) {
    let (client, group, open) = (
        client.clone(),
        tasks.clone(),
        Arc::new(Semaphore::new(MAX_CALLS)),
    );
    tasks.spawn_until_stopped(async move {
        let Ok(mut calls) = client.queue_subscribe(subject, "replicas".into()).await else {
            return;
        };
        while let Some(call) = calls.next().await {
            let Ok(permit) = open.clone().try_acquire_owned() else {
                crate::telemetry::dropped("cluster", "too_many_calls");
                continue;
            };
            let reply = reply(client.clone(), answer(call.payload.clone()), call);
            group.spawn_isolated(
                group
                    .stopping()
                    .run_until_cancelled_owned(reply)
                    .map(|_| drop(permit)),
            );
        }
    });
}

async fn reply(client: Client, frames: Frames, mut pull: Message) -> Option<()> {
    let mut frames = frames.peekable();
    let (inbox, mut pulls) = (client.new_inbox(), None);
    loop {
        let address = pull.reply?;
        let frame = tokio::time::timeout(HOLD, frames.next())
            .await
            .unwrap_or(Some(Bytes::new()));
        let is_last = frame.is_none()
            || matches!(
                std::pin::Pin::new(&mut frames).peek().now_or_never(),
                Some(None)
            );
        if is_last {
            return client
                .publish(address, frame.unwrap_or_default())
                .await
                .ok();
        }
        let pulls = match &mut pulls {
            Some(pulls) => pulls,
            None => pulls.insert(client.subscribe(inbox.clone()).await.ok()?),
        };
        let mut headers = HeaderMap::new();
        headers.insert(MORE, inbox.as_str());
        client
            .publish_with_headers(address, headers, frame?)
            .await
            .ok()?;
        pull = tokio::time::timeout(IDLE, pulls.next()).await.ok()??;
    }
}

//! One account's requests: started in the order that they came, and only a few at once.

use std::collections::VecDeque;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::sleep;
use tracing::Instrument;
use xmpp_parsers::stanza_error::DefinedCondition;

use super::disco::Directory;
use super::{Request, dropped, refuse};
use crate::links::xmpp::{Kind, condition_name};
use crate::tasks::Tasks;

const MAX_RUNNING: usize = 16;
/// The memory that one account's requests may take: about 2,000 small ones.
const MAX_LANE_BYTES: u32 = 4 * 1024 * 1024;
/// A `set` that has waited this long for its turn is not run.
const MAX_SET_WAIT: Duration = Duration::from_secs(5);
const IDLE_FOR: Duration = Duration::from_secs(5);

struct Job {
    request: Request,
    _room: OwnedSemaphorePermit,
}

pub struct Lane {
    jobs: mpsc::UnboundedSender<Box<Job>>,
    room: Arc<Semaphore>,
}

impl Lane {
    pub fn start(directory: Arc<Directory>, tasks: &Tasks) -> Self {
        let (jobs, queue) = mpsc::unbounded_channel();
        tasks.spawn_until_stopped(work(directory, queue));
        Self {
            jobs,
            room: Arc::new(Semaphore::new(MAX_LANE_BYTES as usize)),
        }
    }

    /// Whether there was room. A lane that has ended gives the request back.
    pub fn offer(&self, request: Request, weight: usize) -> Result<bool, Box<Request>> {
        let weight =
            u32::try_from(weight).map_or(MAX_LANE_BYTES, |weight| weight.min(MAX_LANE_BYTES));
        let Ok(room) = self.room.clone().try_acquire_many_owned(weight) else {
            return Ok(false);
        };
        match self.jobs.send(Box::new(Job {
            request,
            _room: room,
        })) {
            Ok(()) => Ok(true),
            Err(returned) => Err(Box::new(returned.0.request)),
        }
    }

    pub fn has_ended(&self) -> bool {
        self.jobs.is_closed()
    }
}

async fn work(directory: Arc<Directory>, mut queue: mpsc::UnboundedReceiver<Box<Job>>) {
    let mut waiting = VecDeque::<Arc<Job>>::new();
    let mut started = Vec::<Arc<Job>>::new();
    // It polls new futures in the order that they were pushed.
    let mut running = FuturesUnordered::new();
    loop {
        while running.len() < MAX_RUNNING
            && let Some(job) = waiting.pop_front()
        {
            started.push(job.clone());
            running.push(serve(&directory, job));
        }
        tokio::select! {
            biased;
            Some(job) = queue.recv() => {
                if job.request.kind == Kind::Set && started.iter().chain(&waiting).any(|known| job.request.repeats(&known.request)) {
                    dropped("repeated");
                } else {
                    waiting.push_back(job.into());
                }
            }
            Some(done) = running.next() => started.retain(|job| !Arc::ptr_eq(job, &done)),
            // What slips in as the queue closes is still served.
            () = sleep(IDLE_FOR), if running.is_empty() && !queue.is_closed() => queue.close(),
            else => return,
        }
    }
}

async fn serve(directory: &Directory, job: Arc<Job>) -> Arc<Job> {
    let request = &job.request;
    let span =
        tracing::info_span!("xmpp_request", from = %request.from, element = request.payload.name());
    let answer = if request.kind == Kind::Set && request.received.elapsed() > MAX_SET_WAIT {
        dropped("late");
        Err(refuse(
            DefinedCondition::ResourceConstraint,
            "this request waited too long behind others, so it was not run",
        ))
    } else {
        let handled = AssertUnwindSafe(directory.answer(request))
            .catch_unwind()
            .instrument(span)
            .await;
        handled.unwrap_or_else(|_| {
            Err(refuse(
                DefinedCondition::InternalServerError,
                "the bridge failed; its log says why",
            ))
        })
    };
    let outcome = answer
        .as_ref()
        .map_or_else(|error| condition_name(error), |_| "ok".to_owned());
    metrics::counter!("hibridge_xmpp_requests_total", "outcome" => outcome).increment(1);
    // The link counts what it cannot send.
    let _ = request.answer(answer).await;
    job
}

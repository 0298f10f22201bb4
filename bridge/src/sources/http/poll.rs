//! Polls one endpoint. Each has a task of its own, so a slow device delays no other.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashSet;
use hibridge_mappings::{Channel, Message};
use jiff::Timestamp;
use tokio::time::{Instant, sleep_until};

use super::Reachable;
use crate::hub::{Batch, Change, DeviceId, Hub};
use crate::links::backoff::Backoff;
use crate::links::http::{self, Method};
use crate::sources::mapped::Mapped;

const LONGEST_BACKOFF: Duration = Duration::from_secs(300);
/// The first polls are spread over at most this long.
const LONGEST_START_DELAY: Duration = Duration::from_secs(2);
/// Failures in a row after which the devices behind a path are offline.
const FAILURES_TO_OFFLINE: u32 = 3;
/// Devices of one path whose availability follows it.
const MAX_FOLLOWERS: usize = 10_000;
const TABLE: &str = "polled";

/// One path of the endpoint.
struct Job {
    path: String,
    interval: Duration,
    /// The beat that jitter is added to, so that jitter does not add up.
    beat: Instant,
    due: Instant,
    failures: u32,
    backoff: Backoff,
    /// The devices that it has reported. Stored, as the device may be dead when the bridge starts.
    devices: HashSet<DeviceId>,
    /// Whether the hub has been told that they are online.
    vouched: bool,
}

struct Poller {
    endpoint: Arc<Reachable>,
    hub: Hub,
    mapped: Mapped,
    jobs: Vec<Job>,
    /// A `Retry-After` holds for every path.
    quiet_until: Instant,
}

pub(super) async fn run(endpoint: Arc<Reachable>, hub: Hub, mapped: Mapped) {
    let mut reloads = mapped.reloads();
    let mut poller = Poller {
        endpoint: endpoint.clone(),
        hub,
        mapped,
        jobs: Vec::new(),
        quiet_until: Instant::now(),
    };
    poller.plan();
    loop {
        let next = poller
            .jobs
            .iter()
            .enumerate()
            .min_by_key(|(_, job)| job.due);
        let next = next.map(|(index, job)| (index, job.due.max(poller.quiet_until)));
        let (index, due) = next.unwrap_or((0, Instant::now()));
        tokio::select! {
            Ok(()) = reloads.changed() => poller.plan(),
            () = sleep_until(due), if next.is_some() => poller.poll(index).await,
            () = endpoint.changed.notified() => poller.hasten(),
        }
    }
}

impl Poller {
    /// Takes up the paths that the mappings now ask for. An unchanged one keeps its beat.
    fn plan(&mut self) {
        let mut old = std::mem::take(&mut self.jobs);
        for poll in self.mapped.polls(&self.endpoint.name) {
            let interval = poll.interval.unwrap_or(self.endpoint.interval);
            let same = |job: &Job| job.path == poll.path && job.interval == interval;
            let job = match old.iter().position(same) {
                Some(index) => old.swap_remove(index),
                None => self.new_job(poll.path, interval),
            };
            self.jobs.push(job);
        }
        if self.jobs.is_empty() {
            let name = &self.endpoint.name;
            tracing::info!("no mapping has a `poll` that matches the endpoint {name:?}");
        }
    }

    fn hasten(&mut self) {
        let now = Instant::now();
        for job in &mut self.jobs {
            (job.beat, job.due) = (now, now);
        }
    }

    fn new_job(&self, path: String, interval: Duration) -> Job {
        let start = Instant::now() + random(self.jitter(interval).min(LONGEST_START_DELAY));
        let stored = self.hub.store().get(TABLE, self.key(&path).as_bytes());
        let devices = serde_json::from_slice(&stored.ok().flatten().unwrap_or_default());
        Job {
            path,
            interval,
            beat: start,
            due: start,
            failures: 0,
            backoff: Backoff::new(interval, LONGEST_BACKOFF),
            devices: devices.unwrap_or_default(),
            vouched: false,
        }
    }

    fn key(&self, path: &str) -> String {
        format!("{} {path}", self.endpoint.name)
    }

    fn jitter(&self, interval: Duration) -> Duration {
        self.endpoint.jitter.unwrap_or(interval / 10)
    }

    async fn poll(&mut self, index: usize) {
        let path = &self.jobs[index].path;
        let answer = self.endpoint.client.send(Method::GET, path, None).await;
        let outcome = if answer.is_ok() { "ok" } else { "failed" };
        metrics::counter!("hibridge_polls_total", "outcome" => outcome).increment(1);
        let batch = match answer {
            Ok(body) => self.answered(index, &body),
            Err(error) => self.failed(index, &error),
        };
        if !batch.is_empty() {
            self.hub.submit(batch).await;
        }
    }

    fn answered(&mut self, index: usize, body: &[u8]) -> Batch {
        let key = self.key(&self.jobs[index].path);
        let jitter = self.jitter(self.jobs[index].interval);
        let job = &mut self.jobs[index];
        if std::mem::take(&mut job.failures) > 0 {
            tracing::info!("the endpoint {:?} answers again", self.endpoint.name);
        }
        job.backoff.reset();
        job.beat = (job.beat + job.interval).max(Instant::now());
        job.due = job.beat + random(jitter);

        let message = Message {
            channel: Channel::Poll { path: &job.path },
            topic: &self.endpoint.name,
            payload: body,
            retained: false,
            arrival: Timestamp::now(),
        };
        let mut batch = Batch::default();
        if !std::mem::replace(&mut job.vouched, true) {
            // First, so that the payload's own word on availability stands.
            batch.changes.extend(job.availability(true));
        }
        self.mapped.ingest(&message, "", &mut batch);
        let known = job.devices.len();
        for change in &batch.changes {
            if let Change::Readings(readings) = change
                && job.devices.len() < MAX_FOLLOWERS
            {
                job.devices.insert(readings.device.clone());
            }
        }
        if job.devices.len() > known {
            batch.put(TABLE, key, serde_json::json!(job.devices).to_string());
        }
        batch
    }

    fn failed(&mut self, index: usize, error: &http::Error) -> Batch {
        let (now, job) = (Instant::now(), &mut self.jobs[index]);
        job.failures = job.failures.saturating_add(1);
        if job.failures == 1 {
            tracing::warn!("cannot poll the endpoint {:?}: {error}", self.endpoint.name);
        }
        job.beat = now + job.backoff.next_delay().max(job.interval);
        job.due = job.beat;
        self.quiet_until = now + error.retry_after().unwrap_or_default();

        let mut batch = Batch::default();
        // One path's failure says nothing of a device that another path still brings.
        if self.jobs.iter().all(|job| job.failures > 0)
            && self.jobs[index].failures >= FAILURES_TO_OFFLINE
        {
            for job in &mut self.jobs {
                job.vouched = false;
                batch.changes.extend(job.availability(false));
            }
        }
        batch
    }
}

impl Job {
    fn availability(&self, online: bool) -> impl Iterator<Item = Change> {
        let devices = self.devices.iter().cloned();
        devices.map(move |device| Change::Availability { device, online })
    }
}

fn random(up_to: Duration) -> Duration {
    up_to.mul_f64(fastrand::f64())
}

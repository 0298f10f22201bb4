//! One key in JetStream's key-value store says which replica does the once-only work.
//!
//! Its holder rewrites it every second, by compare-and-set. Another replica takes it after watching
//! it stand still for longer than the holder trusts a write, so no two clocks are ever compared.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;

use super::Replica;
use super::nats::{Assets, TIMEOUT};

const KEY: &str = "holder";
const RENEW: Duration = Duration::from_secs(1);
const LOOK: Duration = Duration::from_millis(400);
/// How long after sending a write its holder acts on it.
const TRUSTED: Duration = Duration::from_secs(4);
pub const ABANDONED: Duration = Duration::from_secs(5);

pub struct Lease {
    replica: Arc<Replica>,
    /// The key's value while this run of this replica holds it.
    ours: Bytes,
    held: bool,
    /// The log whose bucket `revision` counts in.
    log: String,
    revision: u64,
    unchanged_since: Instant,
}

impl Lease {
    pub fn new(replica: Arc<Replica>) -> Self {
        let ours = format!("{} {:016x}", replica.settings.replica, replica.run).into();
        Self {
            replica,
            ours,
            held: false,
            log: String::new(),
            revision: 0,
            unchanged_since: Instant::now(),
        }
    }

    pub async fn keep(&mut self) {
        loop {
            let (assets, identity) = self.replica.joined().await;
            if identity.log != self.log {
                (self.log, self.revision, self.held) = (identity.log, 0, false);
            }
            if let Ok(Err(error)) = tokio::time::timeout(TIMEOUT, self.step(&assets)).await {
                tracing::debug!("the lease was not reached: {error:#}");
            }
            tokio::time::sleep(if self.held { RENEW } else { LOOK }).await;
        }
    }

    async fn step(&mut self, assets: &Assets) -> anyhow::Result<()> {
        let is_fit = self.replica.is_fit();
        if !std::mem::take(&mut self.held) || !is_fit {
            let (revision, value) = assets
                .entry(KEY)
                .await?
                .map_or((0, Bytes::new()), |entry| (entry.revision, entry.value));
            // An answer can come from a server that is behind.
            if revision < self.revision {
                return Ok(());
            }
            if revision > self.revision {
                self.note(revision, &value);
            }
            if !is_fit
                || !(value.is_empty()
                    || value == self.ours
                    || self.unchanged_since.elapsed() > ABANDONED)
            {
                return Ok(());
            }
        }
        let sent = Instant::now();
        let renewal = assets.keys.update(KEY, self.ours.clone(), self.revision);
        let revision = renewal.await?;
        self.note(revision, &self.ours.clone());
        self.held = true;
        self.replica.lease.send_replace(Some(sent + TRUSTED));
        Ok(())
    }

    fn note(&mut self, revision: u64, value: &[u8]) {
        let is_progress = self.revision != 0 || value == self.ours;
        (self.revision, self.unchanged_since) = (revision, Instant::now());
        let standing = &mut *self.replica.standing.lock();
        standing.holder = String::from_utf8_lossy(value)
            .split(' ')
            .next()
            .filter(|name| !name.is_empty())
            .map(Into::into);
        if is_progress {
            standing.lease_moved = Some(self.unchanged_since);
        }
    }

    /// Lets another replica take over at once.
    pub async fn release(self) {
        let joined = self.replica.joined.borrow().clone();
        if let (Some(_), Some((assets, _))) = (self.replica.lease.send_replace(None), joined) {
            let release = async {
                let entry = assets
                    .entry(KEY)
                    .await
                    .ok()?
                    .filter(|entry| entry.value == self.ours)?;
                assets
                    .keys
                    .update(KEY, Bytes::new(), entry.revision.max(self.revision))
                    .await
                    .ok()
            };
            _ = tokio::time::timeout(TIMEOUT, release).await;
        }
    }
}

//! What happens with no message: reloading, bringing known devices up to date, and the protocols' timers.

use std::hash::{BuildHasher, RandomState};
use std::ops::ControlFlow;
use std::time::Duration;

use hibridge_mappings::Mappings;
use jiff::Timestamp;

use super::files::{Mistakes, Texts};
use super::{DRIVER, Mapped, TABLE};
use crate::access::Rights;
use crate::hub::{Batch, Change, Origin, Route};
use crate::store::{Store, StoreError};

const TICK: Duration = Duration::from_millis(500);
/// A change must hold for two looks, so that a file which is half written is not taken.
const FILE_POLL: Duration = Duration::from_secs(1);
const DESCRIPTIONS_A_BATCH: usize = 1000;

type Documents = Vec<(String, Vec<u8>)>;

/// What the `wanted` mappings have learnt. Keys are `KIND/MAPPING/...`.
pub(super) fn learnt(
    store: &Store,
    wanted: impl Fn(&str) -> bool,
) -> Result<Documents, StoreError> {
    let mut documents = Vec::new();
    store.scan(TABLE, &[], |key, value| {
        let key = String::from_utf8_lossy(key);
        if key.split('/').nth(1).is_some_and(&wanted) {
            documents.push((key.into_owned(), value.to_vec()));
        }
        ControlFlow::Continue(())
    })?;
    Ok(documents)
}

impl Mapped {
    pub(super) async fn keep_time(self) {
        let view = self.0.hub.view(Rights::of_bridge("mappings"));
        let mut last_removal = Timestamp::now();
        loop {
            tokio::time::sleep(TICK).await;
            let mut removed = view.turnover();
            removed.retain(|change| change.removed && change.time > last_removal);
            last_removal = removed.last().map_or(last_removal, |change| change.time);
            removed.retain(|change| view.get(&change.device).is_none());
            let batch = {
                let state = &mut *self.0.state.lock();
                for change in &removed {
                    state.engine.forget(&change.device, &mut state.output);
                }
                state.waiters.prune();
                state.engine.tick(Timestamp::now(), &mut state.output);
                let mut batch = std::mem::take(&mut state.deferred);
                self.settle(state, None, "", &mut batch);
                batch
            };
            if !batch.is_empty() {
                self.0.hub.submit(batch).await;
            }
        }
    }

    /// Reloads when the files' contents change.
    pub(super) async fn follow(self, loaded: Texts) {
        let files = self.files();
        let hasher = RandomState::new();
        let mut tried = hasher.hash_one(&loaded);
        let mut seen = tried;
        drop(loaded);
        self.describe_anew().await;
        metrics::gauge!("hibridge_mappings_broken").set(0);
        while !files.paths.is_empty() {
            tokio::time::sleep(FILE_POLL).await;
            let (mapped, hasher) = (self.clone(), hasher.clone());
            let look = tokio::task::spawn_blocking(move || {
                let texts = mapped.files().read();
                let now = hasher.hash_one(&texts);
                let is_due = now == seen && now != tried;
                (now, is_due.then(|| mapped.prepare(&texts)))
            });
            let Ok((now, prepared)) = look.await else {
                continue;
            };
            seen = now;
            let Some(prepared) = prepared else { continue };
            tried = now;
            // On this task, so that a panic with the engine half changed ends the bridge.
            let outcome = prepared.map(|(mappings, documents)| self.switch_to(mappings, documents));
            metrics::gauge!("hibridge_mappings_broken").set(u8::from(outcome.is_err()));
            match outcome {
                Ok(()) => {
                    self.0.reloads.send_modify(|count| *count += 1);
                    self.describe_anew().await;
                    tracing::info!("the mappings were reloaded");
                    // A batch that was mapped just before the switch may have reached the hub after it.
                    tokio::time::sleep(TICK).await;
                    self.describe_anew().await;
                }
                Err(mistakes) => {
                    tracing::error!("keeping the old mappings:\n{mistakes}");
                    self.0.state.lock().mistakes = mistakes.0;
                }
            }
        }
    }

    /// A mapping that comes back, as when its file was away, has not forgotten what it learnt.
    fn prepare(&self, texts: &Texts) -> Result<(Mappings, Documents), Mistakes> {
        let (old, new) = (self.mappings(), self.files().compile(texts)?);
        let old: foldhash::HashSet<_> = old.names().collect();
        if new.names().all(|name| old.contains(name)) {
            return Ok((new, Documents::new()));
        }
        let documents = learnt(self.0.hub.store(), |name| !old.contains(name))
            .map_err(|error| Mistakes(vec![error.to_string()]))?;
        Ok((new, documents))
    }

    fn switch_to(&self, mappings: Mappings, documents: Documents) {
        let state = &mut *self.0.state.lock();
        state.engine.replace(mappings);
        if !documents.is_empty() {
            state.engine.restore(documents);
        }
        state.mistakes.clear();
        self.share_filters(state);
    }

    /// Gives known devices what the mappings now say, without waiting for their next message.
    async fn describe_anew(&self) {
        let mut batch = Batch::default();
        for (count, device) in self
            .0
            .hub
            .view(Rights::of_bridge("mappings"))
            .all()
            .enumerate()
        {
            for origin in device
                .origins()
                .iter()
                .filter(|origin| &*origin.binding.driver == DRIVER && origin.parent.is_none())
            {
                let state = &mut *self.0.state.lock();
                let description = state.engine.describe(&origin.binding.name, &device.id);
                if let Some(description) =
                    description.filter(|description| **description != origin.binding.description)
                {
                    let origin = Origin {
                        binding: state.bindings.get(&origin.binding.name, &description),
                        route: Route::default(),
                        parent: None,
                    };
                    batch.changes.push(Change::Describe {
                        device: device.id.clone(),
                        origin,
                        create: false,
                    });
                }
            }
            if count % DESCRIPTIONS_A_BATCH == DESCRIPTIONS_A_BATCH - 1 {
                self.submit_described(&mut batch).await;
            }
        }
        self.submit_described(&mut batch).await;
    }

    async fn submit_described(&self, batch: &mut Batch) {
        if batch.is_empty() {
            tokio::task::yield_now().await;
        } else {
            self.0.hub.submit(std::mem::take(batch)).await;
        }
    }
}

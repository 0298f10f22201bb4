//! Hands the hub's notices to the subscriptions that they concern.
//!
//! One task watches the hub and looks each notice up by device, so a reading costs the same
//! however many subscriptions there are to other devices. With none at all, nothing watches.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::{Notify, OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::hub::{DeviceId, Event, Notice, View, Watcher};
use crate::tasks::Tasks;
use crate::telemetry::dropped;

/// Notices that can wait for one subscription.
const MAX_QUEUED: usize = 4096;
/// Notices that can wait for all of them together.
const MAX_QUEUED_IN_ALL: usize = 32_768;

#[derive(Clone)]
pub struct Feed {
    index: Arc<Mutex<Index>>,
    view: View,
    tasks: Tasks,
}

#[derive(Default)]
struct Index {
    by_device: HashMap<DeviceId, Vec<Arc<Mailbox>>>,
    /// Those who follow every change to devices but their readings.
    structure: Vec<Arc<Mailbox>>,
    watching: Option<DropGuard>,
}

struct Mailbox {
    queue: mpsc::Sender<(Arc<Notice>, OwnedSemaphorePermit)>,
    /// While this is set nothing is queued, so the gap lies after all that the queue holds.
    behind: AtomicBool,
    fell_behind: Notify,
}

pub enum News {
    Notice(Arc<Notice>),
    /// Notices were lost. The devices themselves have the current state.
    Gap,
}

/// A place in the index, given up when this is dropped. It checks no rights.
pub struct Following {
    index: Arc<Mutex<Index>>,
    devices: Vec<DeviceId>,
    mailbox: Arc<Mailbox>,
    queue: mpsc::Receiver<(Arc<Notice>, OwnedSemaphorePermit)>,
}

impl Feed {
    pub fn new(view: View, tasks: &Tasks) -> Self {
        Self {
            index: Arc::default(),
            view,
            tasks: tasks.clone(),
        }
    }

    pub fn follow(&self, devices: Vec<DeviceId>) -> Following {
        self.register(devices, false)
    }

    pub fn follow_structure(&self) -> Following {
        self.register(Vec::new(), true)
    }

    fn register(&self, devices: Vec<DeviceId>, structure: bool) -> Following {
        let (sender, queue) = mpsc::channel(MAX_QUEUED);
        let mailbox = Arc::new(Mailbox {
            queue: sender,
            behind: AtomicBool::new(false),
            fell_behind: Notify::new(),
        });
        let mut index = self.index.lock();
        for id in &devices {
            index
                .by_device
                .entry(id.clone())
                .or_default()
                .push(mailbox.clone());
        }
        index.structure.extend(structure.then(|| mailbox.clone()));
        index.watching.get_or_insert_with(|| {
            let stop = CancellationToken::new();
            let work = distribute(self.view.watch(), self.index.clone());
            let work = stop.clone().run_until_cancelled_owned(work);
            self.tasks
                .spawn_until_stopped(async move { _ = work.await });
            stop.drop_guard()
        });
        Following {
            index: self.index.clone(),
            devices,
            mailbox,
            queue,
        }
    }
}

async fn distribute(mut watcher: Watcher, index: Arc<Mutex<Index>>) {
    let room = Arc::new(Semaphore::new(MAX_QUEUED_IN_ALL));
    loop {
        let received = watcher.recv().await;
        let index = index.lock();
        let Ok(notice) = received else {
            let everyone = index.by_device.values().flatten().chain(&index.structure);
            everyone.for_each(|mailbox| mailbox.fall_behind());
            continue;
        };
        let structural = !matches!(notice.event, Event::Readings { .. });
        let followers = index.by_device.get(&notice.device.id).into_iter();
        for mailbox in followers
            .chain(structural.then_some(&index.structure))
            .flatten()
        {
            if !mailbox.offer(&notice, &room) {
                mailbox.fall_behind();
                dropped("xmpp_events", "slow_subscriber");
            }
        }
    }
}

impl Mailbox {
    fn offer(&self, notice: &Arc<Notice>, room: &Arc<Semaphore>) -> bool {
        !self.behind.load(Ordering::Acquire)
            && (room.clone().try_acquire_owned())
                .is_ok_and(|permit| self.queue.try_send((notice.clone(), permit)).is_ok())
    }

    fn fall_behind(&self) {
        if !self.behind.swap(true, Ordering::AcqRel) {
            self.fell_behind.notify_one();
        }
    }
}

impl Following {
    /// Cancel-safe.
    pub async fn next(&mut self) -> News {
        tokio::select! {
            biased;
            Some((notice, _)) = self.queue.recv() => News::Notice(notice),
            () = self.mailbox.fell_behind.notified() => self.skip(),
        }
    }

    /// Gives up the notices that wait.
    pub fn skip(&mut self) -> News {
        while self.queue.try_recv().is_ok() {}
        self.mailbox.behind.store(false, Ordering::Release);
        News::Gap
    }
}

impl Drop for Following {
    fn drop(&mut self) {
        let is_other = |mailbox: &Arc<Mailbox>| !Arc::ptr_eq(mailbox, &self.mailbox);
        let mut index = self.index.lock();
        index.structure.retain(is_other);
        for id in &self.devices {
            if let Some(followers) = index.by_device.get_mut(id) {
                followers.retain(is_other);
                if followers.is_empty() {
                    index.by_device.remove(id);
                }
            }
        }
        if index.by_device.is_empty() && index.structure.is_empty() {
            index.watching = None;
        }
    }
}

//! Bounded queues of incoming stanzas. A full one loses its own stanzas and holds up no other.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Instant;

use super::dropped;

/// The memory that the stanzas waiting in one inbox may take.
const MAX_INBOX_BYTES: usize = 16 * 1024 * 1024;

#[derive(Debug)]
pub struct Received<T> {
    pub stanza: T,
    /// It sat out an outage, so its sender may have given up: never run it as a command.
    pub held_up: bool,
    pub arrived: Instant,
    room: OwnedSemaphorePermit,
}

impl<T> Received<T> {
    /// Roughly the memory that the stanza takes. It counts against its inbox until dropped.
    pub fn weight(&self) -> usize {
        self.room.num_permits()
    }
}

pub struct Inbox<T>(mpsc::UnboundedReceiver<Received<T>>);

impl<T> Inbox<T> {
    /// `None` once the link is closed. Safe to cancel.
    pub async fn recv(&mut self) -> Option<Received<T>> {
        self.0.recv().await
    }

    /// A stanza that is already waiting.
    pub fn try_recv(&mut self) -> Option<Received<T>> {
        self.0.try_recv().ok()
    }
}

struct Listener<T> {
    wants: Box<dyn Fn(&T) -> bool + Send>,
    queue: mpsc::UnboundedSender<Received<T>>,
    room: Arc<Semaphore>,
}

impl<T> Listener<T> {
    fn is_open(&self) -> bool {
        !self.queue.is_closed()
    }
}

pub struct Listeners<T>(Mutex<Vec<Listener<T>>>);

impl<T> Default for Listeners<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: Clone> Listeners<T> {
    pub fn add(&self, wants: impl Fn(&T) -> bool + Send + 'static) -> Inbox<T> {
        let (queue, inbox) = mpsc::unbounded_channel();
        let mut listeners = self.0.lock();
        // Here too, as each readout opens an inbox, and no stanza of this kind need ever come.
        listeners.retain(Listener::is_open);
        listeners.push(Listener {
            wants: Box::new(wants),
            queue,
            room: Arc::new(Semaphore::new(MAX_INBOX_BYTES)),
        });
        Inbox(inbox)
    }

    /// Gives the stanza back if nobody wants it.
    pub fn deliver(&self, stanza: T, weight: usize, held_up: bool) -> Option<T> {
        let mut listeners = self.0.lock();
        listeners.retain(Listener::is_open);
        let wanting: Vec<_> = listeners
            .iter()
            .filter(|listener| (listener.wants)(&stanza))
            .collect();
        if wanting.is_empty() {
            return Some(stanza);
        }
        let weight = u32::try_from(weight).unwrap_or(u32::MAX);
        for (stanza, listener) in std::iter::repeat_n(stanza, wanting.len()).zip(wanting) {
            match listener.room.clone().try_acquire_many_owned(weight) {
                // A listener that has just gone wants nothing.
                Ok(room) => drop(listener.queue.send(Received {
                    arrived: Instant::now(),
                    stanza,
                    held_up,
                    room,
                })),
                Err(_) => dropped("inbox_full"),
            }
        }
        None
    }

    pub fn close(&self) {
        self.0.lock().clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn closed_inboxes_do_not_pile_up_while_nothing_arrives() {
        let listeners = Listeners::default();
        let mut lasting = listeners.add(|_| true);
        for _ in 0..100 {
            drop(listeners.add(|_| true));
        }
        assert_eq!(listeners.0.lock().len(), 2);
        assert_eq!(listeners.deliver(7, 1, false), None);
        assert_eq!(lasting.try_recv().unwrap().stanza, 7);
    }
}

//! What parts of the bridge keep in the store for themselves. Whatever they find there, they go on.

use std::collections::HashMap;
use std::ops::ControlFlow;
use std::sync::LazyLock;

use futures_util::future::BoxFuture;
use hibridge::faces::pubsub;
use hibridge::links::mqtt::repeats::Ledger;
use hibridge::links::mqtt::{Durable, Inbox, Message};
use hibridge::queue::Queue;
use hibridge::store::Write;

use super::parts;
use super::scratch::Scratch;

struct Pages(HashMap<String, Vec<u8>>);

impl Inbox for Pages {
    fn receive(&mut self, _: Message) {}

    fn hand_over(&mut self, _: bool) -> BoxFuture<'static, Option<Durable>> {
        Box::pin(async { None })
    }

    fn report(&mut self, _: Result<(), String>) {}

    fn recall(&self, key: &str) -> Option<Vec<u8>> {
        self.0.get(key).cloned()
    }

    fn remember(&mut self, key: &str, value: Vec<u8>) {
        self.0.insert(key.into(), value);
    }
}

/// Pages of MQTT fingerprints. A message that is taken in after them is known after a restart.
pub fn fingerprints(bytes: &[u8]) {
    let mut pages = Pages(parts(bytes).map(|it| (it.0.into(), it.1.into())).collect());
    let message = Message {
        topic: "a/b".into(),
        payload: "1".into(),
        retained: false,
        delayed: false,
        reply: None,
    };
    let mut ledger = Ledger::load(&pages);
    assert!(ledger.admit(7, false, &message));
    ledger.save(&mut pages);
    assert!(!Ledger::load(&pages).admit(7, true, &message));
}

static SCRATCH: LazyLock<Scratch> = LazyLock::new(Scratch::open);

/// Rows named by a table and a key, where a number stands for its eight bytes. An item that is
/// appended to a queue after them can be read.
pub fn queues(bytes: &[u8]) {
    const TABLES: [&str; 3] = ["events", "queue_positions", "pubsub_nodes"];
    let (hub, mut write) = (&SCRATCH.hub, Write::default());
    let commit = |write: &mut Write| {
        hub.store().stage(write);
        hub.store().commit().unwrap();
    };
    for table in TABLES {
        let delete = |key: &[u8], _: &[u8]| {
            write.delete(table, key);
            ControlFlow::Continue(())
        };
        hub.store().scan(table, b"", delete).unwrap();
    }
    for (name, value) in parts(bytes) {
        if let Some((table, key)) = name.split_once(' ').filter(|it| TABLES.contains(&it.0)) {
            let number = key.parse().map(u64::to_be_bytes);
            let key = number.as_ref().map_or(key.as_bytes(), |it| it);
            write.put(table, key, value);
        }
    }
    commit(&mut write);

    pubsub::ledger::Ledger::load(hub).unwrap().nodes();
    let (queue, mut appender) = Queue::open(hub, "events", 3).unwrap();
    for item in queue.read(0, 8).unwrap() {
        hibridge::events::decode(&item);
    }
    let sequence = appender.next_sequence();
    appender.push(b"new", &mut write);
    commit(&mut write);
    let read = queue.read(sequence - 1, 1).unwrap();
    assert_eq!(read, [(sequence, b"new".into())]);
}

//! The readings nodes that the bridge has made.
//!
//! A node that nobody looks after keeps its members and its last values. So each is on record
//! before it exists, and is deleted however its device or the config has changed in the meantime.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::time::Duration;

use parking_lot::Mutex;
use xmpp_parsers::jid::Jid;

use super::node::{Service, is_unfit};
use crate::hub::{Batch, Hub};
use crate::links::xmpp::RequestError;

const TABLE: &str = "pubsub_nodes";
/// Parts a key. No JID holds it.
const SEPARATOR: char = '\0';
const RETRY: Duration = Duration::from_secs(60);

pub struct Ledger {
    hub: Hub,
    keys: Mutex<BTreeSet<String>>,
}

fn key(service: &Service, node: &str) -> String {
    format!("{}{SEPARATOR}{node}", service.jid)
}

impl Ledger {
    pub fn load(hub: &Hub) -> anyhow::Result<Self> {
        let mut keys = BTreeSet::new();
        hub.store().scan(TABLE, b"", |key, _| {
            keys.insert(String::from_utf8_lossy(key).into_owned());
            ControlFlow::Continue(())
        })?;
        Ok(Self {
            hub: hub.clone(),
            keys: Mutex::new(keys),
        })
    }

    /// Each node's service and name.
    pub fn nodes(&self) -> Vec<(Jid, String)> {
        let parse = |key: &String| {
            let (service, node) = key.split_once(SEPARATOR)?;
            Some((Jid::new(service).ok()?, node.to_owned()))
        };
        self.keys.lock().iter().filter_map(parse).collect()
    }

    /// Call it before the node is made.
    pub async fn record(&self, service: &Service, node: &str) {
        let key = key(service, node);
        if self.keys.lock().contains(&key) {
            return;
        }
        let mut batch = Batch::default();
        batch.put(TABLE, key.as_bytes(), "{}");
        if self.hub.submit_durable(batch).await.await.is_ok() {
            self.keys.lock().insert(key);
        }
    }

    /// Deletes the node, if it is one of ours, and only then forgets it.
    pub async fn delete(&self, service: &Service, node: &str) -> Result<(), RequestError> {
        let key = key(service, node);
        if !self.keys.lock().contains(&key) {
            return Ok(());
        }
        service.delete(node).await?;
        self.keys.lock().remove(&key);
        let mut batch = Batch::default();
        batch.delete(TABLE, key);
        self.hub.submit(batch).await;
        Ok(())
    }

    /// Deletes the nodes of an earlier config, which may be on other services than `current`.
    pub async fn retire(&self, current: &Service, mut nodes: Vec<(Jid, String)>) {
        while !nodes.is_empty() {
            current.link.session_after(0).await;
            let mut away = BTreeSet::new();
            for (jid, node) in std::mem::take(&mut nodes) {
                let service =
                    Service::new(current.link.clone(), jid.clone(), current.audience.clone());
                if !away.contains(&jid) {
                    let Err(error) = self.delete(&service, &node).await else {
                        continue;
                    };
                    if is_unfit(&error) {
                        let why = service.explain(&error);
                        tracing::warn!("the disused node {node:?} cannot be deleted: {why}");
                        continue;
                    }
                    away.insert(jid.clone());
                }
                nodes.push((jid, node));
            }
            tokio::time::sleep(RETRY).await;
        }
    }
}

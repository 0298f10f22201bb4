//! The state of the store and of each link, for readiness, metrics, monitors and the console.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use jiff::Timestamp;
use serde::Serialize;
use tokio::sync::watch;

/// The name under which the store reports whether it can be written.
pub const STORE: &str = "store";

#[derive(Clone, Debug, Serialize, utoipa::ToSchema)]
pub struct LinkState {
    #[schema(value_type = String)]
    pub name: Arc<str>,
    pub up: bool,
    /// Whether readiness waits for it.
    pub required: bool,
    /// Whether even reads are of no use without it.
    #[serde(skip)]
    pub vital: bool,
    #[serde(skip)]
    id: u64,
    #[schema(value_type = String, format = DateTime)]
    pub since: Timestamp,
    /// Why it is down.
    pub reason: Option<String>,
}

#[derive(Clone)]
pub struct Health(watch::Sender<Vec<LinkState>>);

impl Default for Health {
    fn default() -> Self {
        Self(watch::Sender::new(Vec::new()))
    }
}

impl Health {
    /// A link that readiness waits for. It starts down. Its name shows in `/metrics`, so it holds
    /// neither a secret nor a device's name.
    pub fn link(&self, name: &str) -> Link {
        self.add(name, true, false)
    }

    /// A link that the bridge is ready without.
    pub fn optional_link(&self, name: &str) -> Link {
        self.add(name, false, false)
    }

    /// A link that every form of readiness waits for.
    pub fn vital_link(&self, name: &str) -> Link {
        self.add(name, true, true)
    }

    fn add(&self, name: &str, required: bool, vital: bool) -> Link {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        self.0.send_modify(|links| {
            links.push(LinkState {
                name: name.into(),
                up: false,
                required,
                vital,
                id,
                since: Timestamp::now(),
                reason: Some("starting".into()),
            });
        });
        let gauge = metrics::gauge!("hibridge_link_up", "link" => name.to_owned());
        gauge.set(0.0);
        Link(Arc::new(Listed {
            health: self.clone(),
            id,
            gauge,
        }))
    }

    pub fn links(&self) -> Vec<LinkState> {
        self.0.borrow().clone()
    }

    pub fn watch(&self) -> watch::Receiver<Vec<LinkState>> {
        self.0.subscribe()
    }
}

/// Reports on one link. Each change is logged, and a repeat is not.
#[derive(Clone)]
pub struct Link(Arc<Listed>);

struct Listed {
    health: Health,
    id: u64,
    gauge: metrics::Gauge,
}

/// In a cluster, links come and go with the lease.
impl Drop for Listed {
    fn drop(&mut self) {
        self.gauge.set(f64::NAN);
        self.health
            .0
            .send_modify(|links| links.retain(|link| link.id != self.id));
    }
}

impl Link {
    pub fn up(&self) {
        self.set(None);
    }

    pub fn down(&self, reason: impl Into<String>) {
        self.set(Some(reason.into()));
    }

    fn set(&self, reason: Option<String>) {
        let mut name = None;
        self.0.health.0.send_if_modified(|links| {
            let Some(link) = links
                .iter_mut()
                .find(|link| link.id == self.0.id && link.reason != reason)
            else {
                return false;
            };
            if link.up != reason.is_none() {
                link.since = Timestamp::now();
            }
            (link.up, link.reason) = (reason.is_none(), reason.clone());
            self.0.gauge.set(u8::from(link.up));
            name = Some(link.name.clone());
            true
        });
        match (name, reason) {
            (Some(name), None) => tracing::info!("{name} is up"),
            (Some(name), Some(reason)) => tracing::warn!("{name} is down: {reason}"),
            (None, _) => {}
        }
    }
}

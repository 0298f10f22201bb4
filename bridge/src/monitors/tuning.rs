//! Changes made to monitors at run time. Each lasts until the config's own definition is edited.

use std::collections::BTreeMap;
use std::ops::ControlFlow;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::definition::Monitor;
use super::own::OwnMonitor;
use crate::events::Level;
use crate::hub::Batch;
use crate::store::{Store, StoreError};

const TABLE: &str = "monitor_changes";
const MAX_SETTING_BYTES: usize = 256;

/// What is left out stays as it is.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Change {
    pub enabled: Option<bool>,
    pub level: Option<Level>,
    /// The value of the monitor's condition, such as `86 °F` for `above` or `10m` for `silent`.
    pub threshold: Option<String>,
    /// Empty for none.
    pub clear: Option<String>,
    /// Empty for none.
    #[serde(rename = "for")]
    pub hold: Option<String>,
    pub period: Option<String>,
}

/// A monitor as it now stands.
#[derive(Clone, Debug, Serialize, ToSchema)]
#[schema(as = Monitor)]
pub struct Summary {
    pub name: String,
    pub enabled: bool,
    pub level: Level,
    /// The config's key for it, such as `above` or `offline`.
    pub condition: &'static str,
    pub threshold: Option<String>,
    pub clear: Option<String>,
    #[serde(rename = "for")]
    pub hold: Option<String>,
    /// How often one of the bridge's own monitors looks. Null for a device monitor.
    pub period: Option<String>,
    pub devices: Option<Vec<String>>,
    pub interface: Option<String>,
    pub field: Option<String>,
    /// Whether it differs from the config.
    pub changed: bool,
}

#[derive(Debug, thiserror::Error)]
pub enum ChangeError {
    #[error("this needs the admin right for all devices")]
    Forbidden,
    #[error("there is no monitor {0:?}")]
    NotFound(String),
    #[error("{0}")]
    Invalid(String),
    #[error("the change is in effect, but could not be stored yet")]
    NotStored,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    /// The definition that was changed.
    base: serde_json::Value,
    change: Change,
}

#[derive(Clone)]
pub(super) struct Definitions {
    pub devices: Vec<Monitor>,
    pub own: Vec<OwnMonitor>,
    changes: BTreeMap<String, Change>,
}

impl Definitions {
    pub fn new(devices: Vec<Monitor>, own: Vec<OwnMonitor>) -> Self {
        Self {
            devices,
            own,
            changes: BTreeMap::new(),
        }
    }

    /// These definitions with the stored changes made. Those that the config has overtaken go into `stale`.
    pub fn with_stored_changes(
        &self,
        store: &Store,
        stale: &mut Batch,
    ) -> Result<Self, StoreError> {
        let mut current = self.clone();
        store.scan(TABLE, &[], |key, value| {
            let name = String::from_utf8_lossy(key);
            let stored = serde_json::from_slice::<Stored>(value).ok();
            let stored = stored.filter(|stored| Some(&stored.base) == self.fingerprint(&name).as_ref());
            if stored.is_none_or(|stored| current.set(self, &name, stored.change).is_err()) {
                tracing::info!("monitor {name:?} was edited in the config, so its change at run time is forgotten");
                stale.delete(TABLE, key);
            }
            ControlFlow::Continue(())
        })?;
        Ok(current)
    }

    /// Adds `change` to the earlier ones, or with `None` takes them all back, and notes that in `batch`.
    pub fn change(
        &mut self,
        configured: &Self,
        name: &str,
        change: Option<Change>,
        batch: &mut Batch,
    ) -> Result<(), ChangeError> {
        let earlier = self.changes.get(name).cloned().unwrap_or_default();
        let change = change.map(|change| change.or(earlier)).unwrap_or_default();
        let texts = [
            &change.threshold,
            &change.clear,
            &change.hold,
            &change.period,
        ];
        if texts
            .into_iter()
            .flatten()
            .any(|text| text.len() > MAX_SETTING_BYTES)
        {
            return Err(ChangeError::Invalid(format!(
                "a setting has {MAX_SETTING_BYTES} bytes at most"
            )));
        }
        self.set(configured, name, change.clone())?;
        match configured
            .fingerprint(name)
            .filter(|_| self.changes.contains_key(name))
        {
            Some(base) => batch.put(
                TABLE,
                name,
                serde_json::json!(Stored { base, change }).to_string(),
            ),
            None => batch.delete(TABLE, name),
        }
        Ok(())
    }

    fn set(&mut self, configured: &Self, name: &str, change: Change) -> Result<(), ChangeError> {
        if let Some(index) = configured
            .devices
            .iter()
            .position(|monitor| *monitor.name == *name)
        {
            self.devices[index] = configured.devices[index]
                .changed(&change)
                .map_err(ChangeError::Invalid)?;
        } else if let Some(index) = configured
            .own
            .iter()
            .position(|monitor| *monitor.name == *name)
        {
            self.own[index] = configured.own[index]
                .changed(&change)
                .map_err(ChangeError::Invalid)?;
        } else {
            return Err(ChangeError::NotFound(name.to_owned()));
        }
        if change == Change::default() {
            self.changes.remove(name);
        } else {
            self.changes.insert(name.to_owned(), change);
        }
        Ok(())
    }

    /// The keys that the config sets, so that a key which a later version adds makes no difference.
    fn fingerprint(&self, name: &str) -> Option<serde_json::Value> {
        let device = self.devices.iter().find(|monitor| *monitor.name == *name);
        let own = || self.own.iter().find(|monitor| *monitor.name == *name);
        let mut written = match device {
            Some(monitor) => serde_json::json!(monitor.written),
            None => serde_json::json!(own()?.written),
        };
        written.as_object_mut()?.retain(|_, value| !value.is_null());
        Some(written)
    }

    /// Whether `name` is one of the bridge's own monitors, and turned on.
    pub fn runs_own(&self, name: &str) -> bool {
        self.own.iter().any(|own| own.enabled && *own.name == *name)
    }

    pub fn summaries(&self) -> impl Iterator<Item = Summary> {
        let all = self
            .devices
            .iter()
            .map(Monitor::summary)
            .chain(self.own.iter().map(OwnMonitor::summary));
        all.map(|summary| Summary {
            changed: self.changes.contains_key(&summary.name),
            ..summary
        })
    }
}

impl Change {
    fn or(self, earlier: Self) -> Self {
        Self {
            enabled: self.enabled.or(earlier.enabled),
            level: self.level.or(earlier.level),
            threshold: self.threshold.or(earlier.threshold),
            clear: self.clear.or(earlier.clear),
            hold: self.hold.or(earlier.hold),
            period: self.period.or(earlier.period),
        }
    }
}

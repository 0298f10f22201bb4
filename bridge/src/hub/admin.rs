//! What an administrator can do to devices: edit, create and forget them.

use std::sync::Arc;
use std::time::Duration;

use hibridge_interfaces::Description;

use super::apply::MAX_ID_BYTES;
use super::change::{Binding, Change, DeviceId, Edit, Origin, Route};
use super::device::{Device, MANUAL};
use super::view::{Unreachable, View};
use crate::access::Right;

const ADMIN_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum AdminError {
    #[error("there is no device {0:?}")]
    NotFound(DeviceId),
    #[error("this needs the admin right")]
    Forbidden,
    #[error("there is a device {0:?} already")]
    Exists(DeviceId),
    #[error("{0}")]
    Invalid(String),
    #[error("the change could not be stored yet")]
    NotStored,
}

impl View {
    /// The device, if the caller may change it.
    pub fn administer(&self, id: &str) -> Result<Arc<Device>, AdminError> {
        self.reach(Right::Admin, id).map_err(|why| match why {
            Unreachable::Forbidden => AdminError::Forbidden,
            Unreachable::NotFound => AdminError::NotFound(id.into()),
        })
    }

    pub async fn edit(&self, id: &str, edit: Edit) -> Result<(), AdminError> {
        self.edit_all(vec![(id.into(), edit)]).await
    }

    /// Makes every edit, or none.
    pub async fn edit_all(&self, edits: Vec<(DeviceId, Edit)>) -> Result<(), AdminError> {
        let mut changes = Vec::new();
        for (device, edit) in edits {
            self.check_edit(&device, &edit)?;
            changes.push(Change::Edit { device, edit });
        }
        self.store(changes).await
    }

    fn check_edit(&self, id: &str, edit: &Edit) -> Result<(), AdminError> {
        self.administer(id)?;
        if let Some(Some(parent)) = &edit.parent {
            self.administer(parent)?;
            if !self.hub.shared.registry.read().can_hold(parent, id) {
                return Err(AdminError::Invalid(format!(
                    "{id:?} under {parent:?} would make a cycle or too deep a tree"
                )));
            }
        }
        Ok(())
    }

    /// Makes a node with no source, such as a room to group devices under.
    pub async fn create(&self, id: &str, edit: Edit) -> Result<(), AdminError> {
        if !self.rights().allows(Right::Admin, id) {
            return Err(AdminError::Forbidden);
        }
        if id.is_empty() || id.len() > MAX_ID_BYTES {
            return Err(AdminError::Invalid(format!(
                "an id has 1 to {MAX_ID_BYTES} bytes"
            )));
        }
        if self.administer(id).is_ok() {
            return Err(AdminError::Exists(id.into()));
        }
        if let Some(Some(parent)) = &edit.parent {
            self.administer(parent)?;
        }
        let binding = Arc::new(Binding {
            driver: MANUAL.into(),
            name: MANUAL.into(),
            description: Description::default(),
        });
        let origin = Origin {
            binding,
            route: Route::default(),
            parent: None,
        };
        let describe = Change::Describe {
            device: id.into(),
            origin,
            create: true,
        };
        self.store(vec![
            describe,
            Change::Edit {
                device: id.into(),
                edit,
            },
        ])
        .await?;
        self.administer(id).map(drop).map_err(|_| {
            AdminError::Invalid("the limit on the number of devices is reached".into())
        })
    }

    /// Forgets a device and its history. Its next reading brings it back.
    pub async fn remove(&self, id: &str) -> Result<(), AdminError> {
        self.administer(id)?;
        let parts = self.hub.shared.registry.read().parts(id);
        if !parts
            .iter()
            .all(|part| self.rights().allows(Right::Admin, part))
        {
            return Err(AdminError::Forbidden);
        }
        self.store(vec![Change::Remove { device: id.into() }]).await
    }

    pub(super) async fn store(&self, changes: Vec<Change>) -> Result<(), AdminError> {
        let batch = super::Batch {
            changes,
            documents: Vec::new(),
        };
        let stored = tokio::time::timeout(ADMIN_TIMEOUT, async {
            self.hub.submit_durable(batch).await.await
        })
        .await;
        stored
            .ok()
            .and_then(Result::ok)
            .ok_or(AdminError::NotStored)
    }
}

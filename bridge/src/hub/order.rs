//! Moving devices among their siblings.
//!
//! Siblings are listed by a name that is at first their id. Two change places by exchanging
//! those names, so a move costs the same among three siblings as among a hundred thousand.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::admin::AdminError;
use super::change::{Change, DeviceId, Edit};
use super::view::View;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Shift {
    Up,
    Down,
}

/// A device's new place among its siblings.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Place {
    pub(super) sort_as: DeviceId,
    /// `None` for the sibling that only makes way.
    pub(super) shift: Option<Shift>,
}

impl View {
    /// Moves each device that has room one place among the siblings that the caller sees.
    pub async fn shift(&self, ids: &[DeviceId], shift: Shift) -> Result<(), AdminError> {
        let mut families = BTreeMap::<_, BTreeSet<_>>::new();
        for id in ids {
            self.administer(id)?;
            let device = self
                .get(id)
                .ok_or_else(|| AdminError::NotFound(id.clone()))?;
            let parent = self.parent(&device).map(|parent| parent.id.clone());
            families.entry(parent).or_default().insert(id);
        }
        let mut changes = Vec::new();
        for (parent, chosen) in families {
            let siblings = self.children(parent.as_deref());
            let mut names: Vec<_> = siblings
                .iter()
                .map(|device| device.sorts_as().clone())
                .collect();
            let mut order: Vec<_> = siblings.iter().map(|device| &device.id).collect();
            for step in 1..order.len() {
                let (from, to) = match shift {
                    Shift::Up => (step, step - 1),
                    Shift::Down => (order.len() - 1 - step, order.len() - step),
                };
                if !chosen.contains(order[from]) || chosen.contains(order[to]) {
                    continue;
                }
                order.swap(from, to);
                // A device that was forgotten and came back has the name that it had given away.
                if names[from] == names[to] {
                    names[from.max(to)].push('\0');
                }
                changes.extend([(to, Some(shift)), (from, None)].map(|(index, shift)| {
                    let place = Some(Place {
                        sort_as: names[index].clone(),
                        shift,
                    });
                    Change::Edit {
                        device: order[index].clone(),
                        edit: Edit {
                            place,
                            ..Edit::default()
                        },
                    }
                }));
            }
        }
        self.store(changes).await
    }
}

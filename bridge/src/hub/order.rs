//! Moving devices among their siblings.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::change::{Change, DeviceId, Edit};
use super::device::Device;
use super::view::{AdminError, View};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Shift {
    Up,
    Down,
}

impl View {
    /// Moves each device one place among the siblings that the caller sees.
    /// Returns those that had room to move, in the order in which they did.
    pub async fn shift(&self, ids: &[DeviceId], shift: Shift) -> Result<Vec<DeviceId>, AdminError> {
        let mut parents = BTreeSet::new();
        for id in ids {
            self.administer(id)?;
            let device = self
                .get(id)
                .ok_or_else(|| AdminError::NotFound(id.clone()))?;
            parents.insert(self.parent(&device).map(|parent| parent.id.clone()));
        }
        let chosen: BTreeSet<_> = ids.iter().collect();
        let (mut moved, mut changes) = (Vec::new(), Vec::new());
        for parent in parents {
            let mut siblings = self.children(parent.as_deref());
            for step in 1..siblings.len() {
                let (from, to) = match shift {
                    Shift::Up => (step, step - 1),
                    Shift::Down => (siblings.len() - 1 - step, siblings.len() - step),
                };
                if chosen.contains(&siblings[from].id) && !chosen.contains(&siblings[to].id) {
                    moved.push(siblings[from].id.clone());
                    siblings.swap(from, to);
                }
            }
            let raised = new_ranks(siblings.iter(), 1);
            let lowered = new_ranks(siblings.iter().rev(), -1);
            changes.extend(std::cmp::min_by_key(raised, lowered, Vec::len));
        }
        self.store(changes).await?;
        Ok(moved)
    }
}

/// The edits that make devices sort as they come, pushing ranks only in the direction of `step`.
fn new_ranks<'a>(devices: impl Iterator<Item = &'a Arc<Device>>, step: i64) -> Vec<Change> {
    let mut changes = Vec::new();
    let mut previous: Option<(i64, &DeviceId)> = None;
    for device in devices {
        let in_order = |rank| {
            previous.is_none_or(|previous| (rank, &device.id).cmp(&previous) == step.cmp(&0))
        };
        let mut rank = device.rank();
        if let Some((last, _)) = previous.filter(|_| !in_order(rank)) {
            rank = if in_order(last) { last } else { last + step };
            changes.push(Change::Edit {
                device: device.id.clone(),
                edit: Edit {
                    rank: Some(rank),
                    ..Edit::default()
                },
            });
        }
        previous = Some((rank, &device.id));
    }
    changes
}

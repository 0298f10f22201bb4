//! Gives the hub one binding for each description, since it compares them by pointer.

use std::sync::Arc;

use foldhash::HashMap;
use hibridge_interfaces::Description;
use hibridge_mappings::Device;

use super::{BROKER, DRIVER};
use crate::hub::{Binding, DeviceId, Origin, Route};

/// By the description's address, which stays taken because the description is kept too.
#[derive(Default)]
pub(super) struct Bindings(HashMap<usize, (Arc<Description>, Arc<Binding>)>);

impl Bindings {
    pub fn get(&mut self, mapping: &Arc<str>, description: &Arc<Description>) -> Arc<Binding> {
        let address = Arc::as_ptr(description).addr();
        if let Some((_, binding)) = self
            .0
            .get(&address)
            .filter(|(_, binding)| binding.name == *mapping)
        {
            return binding.clone();
        }
        if self.0.len() == self.0.capacity() {
            self.0
                .retain(|_, (description, _)| Arc::strong_count(description) > 1);
        }
        let binding = Arc::new(Binding {
            driver: DRIVER.into(),
            name: mapping.clone(),
            description: Description::clone(description),
        });
        self.0
            .insert(address, (description.clone(), binding.clone()));
        binding
    }

    pub fn origin(&mut self, device: Device, broker: &str) -> (DeviceId, Origin) {
        let captures = device
            .route
            .iter()
            .map(|(name, value)| (&**name, value.as_str()));
        let route: Route = captures
            .chain((!broker.is_empty()).then_some((BROKER, broker)))
            .collect();
        let binding = self.get(&device.mapping, &device.description);
        (
            device.id,
            Origin {
                binding,
                route,
                parent: device.parent,
            },
        )
    }
}

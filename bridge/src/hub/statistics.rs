//! A device's aggregates.

use hibridge_interfaces::Field;
use jiff::Timestamp;

use super::device::Device;
use super::view::View;

impl View {
    /// The figures that the device's mapping asks for, such as `Temperature, Min`, as of now.
    ///
    /// The first call for a device reads its window from disk. Later ones take microseconds.
    pub fn statistics(&self, device: &Device) -> Vec<Field> {
        let mut fields = Vec::new();
        let Some(settings) = device.statistics() else {
            return fields;
        };
        let now = Timestamp::now();
        for slot in device.slots.iter().filter(|slot| slot.current) {
            let statistician = &self.hub.shared.statistician;
            if let Err(error) =
                statistician.add_fields(slot.series, &slot.field.spec, settings, now, &mut fields)
            {
                // The latest values are still worth serving.
                crate::telemetry::dropped("statistics", "unreadable_history");
                tracing::debug!(device = %device.id, "no statistics of {}: {error}", slot.field.spec.name);
            }
        }
        // What a device reports under such a name itself comes first.
        fields.retain(|field| device.field(&field.spec.name).is_none());
        fields
    }
}

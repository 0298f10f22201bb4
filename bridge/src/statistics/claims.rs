//! Which aggregate interfaces a device may claim.

use std::sync::Arc;

use hibridge_interfaces::{Aggregate, Catalogue, FieldSpec, Interface, Statistics};

/// The ids that extend the `claimed` interfaces of a device with these `fields`.
pub fn claims(
    catalogue: &Catalogue,
    claimed: &[Arc<str>],
    settings: &Statistics,
    fields: &[&FieldSpec],
) -> Vec<Arc<str>> {
    let mut ids = Vec::new();
    for interface in claimed.iter().filter_map(|id| catalogue.get(id)) {
        let wanted = Aggregate::ALL
            .into_iter()
            .filter(|function| settings.functions.contains(function));
        let kept = wanted.filter(|function| is_kept(interface, *function, settings, fields));
        ids.extend(kept.map(|function| Arc::from(interface.aggregate_id(function))));
    }
    ids
}

fn is_kept(
    interface: &Interface,
    function: Aggregate,
    settings: &Statistics,
    fields: &[&FieldSpec],
) -> bool {
    let members = fields
        .iter()
        .filter_map(|field| Some((interface.field(&field.name)?, *field)));
    let mut members: Vec<_> = members.collect();
    if function == Aggregate::History {
        return !members.is_empty();
    }
    members.retain(|(_, field)| field.field_type.is_numeric());
    // Of a meter, totals are about what it accumulates, and the other figures about its rate.
    if interface.fields.iter().any(|member| member.accumulated) {
        let total = matches!(function, Aggregate::Consumption | Aggregate::Sum);
        if total || interface.fields.iter().any(|member| !member.accumulated) {
            members.retain(|(member, _)| member.accumulated == total);
        }
    }
    members
        .iter()
        .any(|(_, field)| super::covers(settings, field))
        && members
            .iter()
            .all(|(member, field)| !member.mandatory || super::covers(settings, field))
}

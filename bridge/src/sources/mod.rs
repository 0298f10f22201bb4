//! Where devices come from.

pub mod mapped;

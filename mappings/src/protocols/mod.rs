//! The shipped profiles, and the protocols that need code.

pub(crate) mod vocabulary;

use crate::protocol::{Protocol, Setup};

pub(crate) const PROFILES: &[(&str, Option<&str>)] = &[];

pub(crate) fn create(_profile: &str, _setup: &Setup) -> Option<Box<dyn Protocol>> {
    None
}

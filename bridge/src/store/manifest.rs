//! The one document that says which segments make up history.

use serde::{Deserialize, Serialize};

use super::engine::{Engine, Operation};
use super::error::Result;
use super::retention::Clock;
use super::segment::Summary;

const TABLE: &str = "manifest";

#[derive(Default, Deserialize, Serialize)]
pub struct Manifest {
    pub next_segment: u64,
    /// In the order of their ranks.
    pub segments: Vec<Summary>,
    pub clock: Clock,
}

impl Manifest {
    pub fn load(engine: &Engine) -> Result<Self> {
        let bytes = engine.get(TABLE, &[])?.unwrap_or_default();
        serde_json::from_slice(&bytes).map_err(|_| engine.damaged(TABLE))
    }

    pub fn operation(&self) -> Operation {
        let json = serde_json::to_vec(self).expect("strings and integers always serialize");
        Operation::put(TABLE, &[], json)
    }
}

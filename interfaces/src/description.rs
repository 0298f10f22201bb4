//! What a device offers beside its readings.

use std::{sync::Arc, time::Duration};

use serde::{Deserialize, Serialize};

use crate::{Categories, ParameterSpec};

/// What a source knows about a kind of device.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Description {
    /// The full ids of the interfaces that the device may claim.
    pub interfaces: Vec<Arc<str>>,
    pub parameters: Vec<ParameterSpec>,
    pub commands: Vec<CommandSpec>,
    pub statistics: Option<Statistics>,
    /// The silence after which the device counts as offline.
    pub expire_after: Option<Duration>,
}

/// An action that a device can be asked to take.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct CommandSpec {
    pub name: Arc<str>,
    #[serde(default)]
    pub parameters: Vec<ParameterSpec>,
}

/// Aggregates over a sliding window.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Statistics {
    pub period: Duration,
    pub functions: Vec<Aggregate>,
    /// Empty for every numeric field.
    #[serde(default)]
    pub fields: Vec<Arc<str>>,
}

/// The aggregate interfaces of the catalogue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Aggregate {
    Average,
    Consumption,
    History,
    Max,
    Mean,
    Median,
    Min,
    #[serde(alias = "stddev", alias = "std_dev")]
    StdDev,
    Sum,
}

impl Aggregate {
    pub const ALL: [Self; 9] = [
        Self::Average,
        Self::Consumption,
        Self::History,
        Self::Max,
        Self::Mean,
        Self::Median,
        Self::Min,
        Self::StdDev,
        Self::Sum,
    ];

    /// The name of the field that holds this aggregate of `field`, such as `Temperature, Min`.
    pub fn field_name(self, field: &str) -> String {
        let (initial, rest) = self.name().split_at(1);
        match self {
            Self::History => field.to_owned(),
            _ => format!("{field}, {}{rest}", initial.to_uppercase()),
        }
    }

    /// The category of the aggregate's fields.
    pub fn categories(self) -> Categories {
        match self {
            Self::History => Categories::HISTORICAL,
            Self::Max | Self::Min => Categories::PEAK,
            _ => Categories::COMPUTED,
        }
    }

    /// The last word of the aggregate's id.
    pub fn name(self) -> &'static str {
        match self {
            Self::Average => "average",
            Self::Consumption => "consumption",
            Self::History => "history",
            Self::Max => "max",
            Self::Mean => "mean",
            Self::Median => "median",
            Self::Min => "min",
            Self::StdDev => "stdDev",
            Self::Sum => "sum",
        }
    }
}

//! The bridge's own monitors as the config defines them.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hibridge_interfaces::Unit;
use serde::{Deserialize, Serialize};

use crate::events::Level;
use crate::monitors::definition::duration;
use crate::monitors::threshold::Threshold;
use crate::monitors::tuning::{Change, Summary};

pub const PREFIX: &str = "bridge:";
const SHORTEST_PERIOD: Duration = Duration::from_millis(100);
/// An alarm clears this share of its threshold below it, unless `clear` says otherwise.
const HYSTERESIS: f64 = 0.05;
const DEFAULT_MINIMUM_DROPOUTS: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Kind {
    Disk,
    Memory,
    Load,
    CpuTemperature,
    Errors,
    Connections,
    Dropouts,
}

/// Kind, name, default threshold, default period and default level, in the order of [`Kind`].
const DEFAULTS: [(Kind, &str, &str, &str, Level); 7] = [
    (Kind::Disk, "disk", "90 %", "1m", Level::Error),
    (Kind::Memory, "memory", "90 %", "1m", Level::Warning),
    (Kind::Load, "load", "90 %", "5m", Level::Warning),
    (
        Kind::CpuTemperature,
        "cpu_temperature",
        "85 °C",
        "1m",
        Level::Warning,
    ),
    (Kind::Errors, "errors", "0", "5m", Level::Error),
    (Kind::Connections, "connections", "5m", "10s", Level::Error),
    (Kind::Dropouts, "dropouts", "50 %", "1m", Level::Error),
];

impl Kind {
    pub fn unit(self) -> Option<&'static str> {
        match self {
            Self::Disk | Self::Memory | Self::Load | Self::Dropouts => Some("%"),
            Self::CpuTemperature => Some("°C"),
            Self::Connections => Some("s"),
            Self::Errors => None,
        }
    }

    fn number(self, text: &str) -> Result<f64, String> {
        if self == Self::Connections {
            return Ok(duration(text)?.as_secs_f64());
        }
        let number = Threshold::parse(text)?.number_in(self.unit().map(Unit::lenient).as_ref());
        number.ok_or_else(|| {
            format!(
                "{text:?} cannot be converted to {}",
                self.unit().unwrap_or("a plain number")
            )
        })
    }
}

/// The config's `bridge_monitors`.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Entries")]
pub struct Settings(pub(in crate::monitors) Vec<OwnMonitor>);

type Entries = BTreeMap<Kind, Option<Written>>;

impl TryFrom<Entries> for Settings {
    type Error = String;

    fn try_from(mut written: Entries) -> Result<Self, String> {
        let compile = |(kind, name, ..): (Kind, &str, &str, &str, Level)| {
            OwnMonitor::compile(kind, written.remove(&kind).flatten().unwrap_or_default())
                .map_err(|problem| format!("{name}: {problem}"))
        };
        DEFAULTS
            .into_iter()
            .map(compile)
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self::try_from(Entries::new()).expect("the defaults are valid")
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Written {
    enabled: Option<bool>,
    period: Option<String>,
    threshold: Option<String>,
    clear: Option<String>,
    level: Option<Level>,
    /// For `dropouts`: fewer devices than this never raise it.
    minimum: Option<usize>,
}

#[derive(Clone, Debug)]
pub struct OwnMonitor {
    pub kind: Kind,
    pub name: Arc<str>,
    pub enabled: bool,
    pub level: Level,
    pub period: Duration,
    /// In the kind's unit, as is `clear`.
    pub threshold: f64,
    pub clear: f64,
    pub minimum: usize,
    pub written: Written,
}

impl OwnMonitor {
    fn compile(kind: Kind, written: Written) -> Result<Self, String> {
        let (_, name, threshold, period, level) = DEFAULTS[kind as usize];
        let threshold = kind.number(written.threshold.as_deref().unwrap_or(threshold))?;
        let clear = match &written.clear {
            Some(_) if kind == Kind::Connections => {
                return Err("it clears when the connection is back, and takes no `clear`".into());
            }
            Some(clear) => kind.number(clear)?,
            None => threshold - threshold.abs() * HYSTERESIS,
        };
        let period = duration(written.period.as_deref().unwrap_or(period))?.unsigned_abs();
        if clear > threshold {
            return Err("`clear` must not be above the threshold".into());
        } else if period < SHORTEST_PERIOD {
            return Err(format!("the period must be at least {SHORTEST_PERIOD:?}"));
        } else if written.minimum.is_some() && kind != Kind::Dropouts {
            return Err("only `dropouts` takes a `minimum`".into());
        }
        Ok(Self {
            kind,
            name: format!("{PREFIX}{name}").into(),
            // A busy machine is not by itself a fault.
            enabled: written
                .enabled
                .unwrap_or(kind != Kind::Load || written != Written::default()),
            level: written.level.unwrap_or(level),
            period,
            threshold,
            clear,
            minimum: written.minimum.unwrap_or(DEFAULT_MINIMUM_DROPOUTS),
            written,
        })
    }

    pub fn changed(&self, change: &Change) -> Result<Self, String> {
        if change.hold.is_some() {
            return Err("the bridge's own monitors have a period, and take no `for`".into());
        }
        let written = self.written.clone();
        let changed = Written {
            enabled: change.enabled.or(Some(self.enabled)),
            period: change.period.clone().or(written.period),
            threshold: change.threshold.clone().or(written.threshold),
            clear: change
                .clear
                .clone()
                .or(written.clear)
                .filter(|clear| !clear.is_empty()),
            level: change.level.or(written.level),
            minimum: written.minimum,
        };
        Self::compile(self.kind, changed)
    }

    pub fn summary(&self) -> Summary {
        let (_, _, threshold, period, _) = DEFAULTS[self.kind as usize];
        let or_default = |text: &Option<String>, default: &str| {
            Some(text.as_deref().unwrap_or(default).to_owned())
        };
        Summary {
            name: self.name.to_string(),
            enabled: self.enabled,
            level: self.level,
            condition: "above",
            threshold: or_default(&self.written.threshold, threshold),
            clear: self.written.clear.clone(),
            hold: None,
            period: or_default(&self.written.period, period),
            devices: None,
            interface: None,
            field: None,
            changed: false,
        }
    }
}

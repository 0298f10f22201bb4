//! Device monitors as the config defines them.

use std::cmp::Ordering;
use std::sync::Arc;

use hibridge_interfaces::Catalogue;
use jiff::SignedDuration;
use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use super::own;
use super::threshold::Threshold;
use super::tuning::{Change, Summary};
use crate::config::Interval;
use crate::events::Level;

const MAX_MONITORS: usize = 1000;
const MAX_NAME_BYTES: usize = 128;
const DEFAULT_RATE_WINDOW: SignedDuration = SignedDuration::from_mins(1);

/// The config's `monitors`.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(try_from = "Vec<Monitor>")]
pub struct Settings(pub(super) Vec<Monitor>);

impl TryFrom<Vec<Monitor>> for Settings {
    type Error = String;

    fn try_from(monitors: Vec<Monitor>) -> Result<Self, String> {
        if monitors.len() > MAX_MONITORS {
            return Err(format!("there are more than {MAX_MONITORS} monitors"));
        }
        let mut names = foldhash::HashSet::default();
        match monitors
            .iter()
            .find(|monitor| !names.insert(monitor.name.clone()))
        {
            Some(twice) => Err(format!("two monitors are called {:?}", twice.name)),
            None => Ok(Self(monitors)),
        }
    }
}

impl Settings {
    /// Checks what needs the catalogue: a monitor that could never raise is a mistake.
    pub fn check(&self, catalogue: &Catalogue) -> anyhow::Result<()> {
        for monitor in &self.0 {
            // A full id may be that of an interface which only remote devices know.
            if let Some(name) = monitor.written.interface.as_deref()
                && catalogue.get(name).is_none()
                && !name.starts_with("urn:")
            {
                let hint = catalogue
                    .suggest(name)
                    .map(|name| format!("; did you mean {name}?"));
                anyhow::bail!(
                    "monitor {:?}: there is no interface {name:?}{}",
                    monitor.name,
                    hint.unwrap_or_default()
                );
            }
        }
        Ok(())
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Written {
    name: String,
    enabled: Option<bool>,
    devices: Option<Vec<String>>,
    interface: Option<String>,
    field: Option<String>,
    above: Option<String>,
    below: Option<String>,
    #[serde(alias = "equals")]
    equal: Option<String>,
    rate_above: Option<String>,
    rate_below: Option<String>,
    over: Option<String>,
    #[serde(default)]
    offline: bool,
    silent: Option<String>,
    clear: Option<String>,
    #[serde(rename = "for")]
    hold: Option<String>,
    #[serde(default)]
    level: Level,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "Written")]
pub(super) struct Monitor {
    pub name: Arc<str>,
    pub enabled: bool,
    pub level: Level,
    pub condition: Condition,
    /// How long the condition must hold before the alarm is raised.
    pub hold: SignedDuration,
    /// `None` is every device.
    devices: Option<Vec<WildMatch>>,
    pub written: Written,
}

#[derive(Clone, Debug)]
pub(super) enum Condition {
    Beyond(Limit),
    Rate {
        limit: Limit,
        over: SignedDuration,
    },
    Equal {
        text: String,
        number: Option<Threshold>,
    },
    Offline,
    Silent(SignedDuration),
}

#[derive(Clone, Debug)]
pub(super) struct Limit {
    /// The side of `raise` on which the alarm lies.
    pub side: Ordering,
    pub raise: Threshold,
    pub clear: Threshold,
}

impl Limit {
    pub fn word(&self) -> &'static str {
        if self.side.is_gt() { "above" } else { "below" }
    }
}

impl TryFrom<Written> for Monitor {
    type Error = String;

    fn try_from(written: Written) -> Result<Self, String> {
        let name = written.name.clone();
        Self::compile(written).map_err(|problem| format!("monitor {name:?}: {problem}"))
    }
}

impl Monitor {
    fn compile(written: Written) -> Result<Self, String> {
        if written.name.trim().is_empty() || written.name.len() > MAX_NAME_BYTES {
            return Err(format!("a name has 1 to {MAX_NAME_BYTES} bytes"));
        }
        if written.name.starts_with(own::PREFIX) {
            return Err(format!(
                "names that start with `{}` are the bridge's own",
                own::PREFIX
            ));
        }
        if written.devices.as_ref().is_some_and(Vec::is_empty) {
            return Err("`devices` is empty; leave it out to watch every device".into());
        }
        let globs = written
            .devices
            .as_ref()
            .filter(|globs| globs.iter().all(|glob| glob != "*"));
        Ok(Self {
            name: written.name.as_str().into(),
            enabled: written.enabled.unwrap_or(true),
            level: written.level,
            condition: written.condition()?,
            hold: match written.hold.as_deref().map(str::trim) {
                None | Some("0" | "0s") => SignedDuration::ZERO,
                Some(text) => duration(text)?,
            },
            devices: globs.map(|globs| globs.iter().map(|glob| WildMatch::new(glob)).collect()),
            written,
        })
    }

    pub fn field(&self) -> Option<&str> {
        self.written.field.as_deref()
    }

    pub fn interface(&self) -> Option<&str> {
        self.written.interface.as_deref()
    }

    pub fn covers(&self, device: &str) -> bool {
        self.devices
            .as_ref()
            .is_none_or(|globs| globs.iter().any(|glob| glob.matches(device)))
    }

    pub fn changed(&self, change: &Change) -> Result<Self, String> {
        let mut written = self.written.clone();
        if change.period.is_some() {
            return Err("a device monitor has no period".into());
        }
        if let Some(threshold) = &change.threshold {
            let slot = written
                .thresholds()
                .into_iter()
                .find_map(|(_, slot)| slot.as_mut());
            threshold.clone_into(slot.ok_or("this monitor has no threshold")?);
        }
        if let Some(clear) = &change.clear {
            written.clear = Some(clear.clone()).filter(|clear| !clear.is_empty());
        }
        if let Some(hold) = &change.hold {
            written.hold = Some(hold.clone()).filter(|hold| !hold.is_empty());
        }
        written.enabled = change.enabled.or(written.enabled);
        written.level = change.level.unwrap_or(written.level);
        Self::compile(written)
    }

    pub fn summary(&self) -> Summary {
        let mut written = self.written.clone();
        let set = written
            .thresholds()
            .into_iter()
            .find_map(|(key, slot)| Some((key, slot.take()?)));
        let (condition, threshold) = set.unzip();
        Summary {
            name: written.name,
            enabled: self.enabled,
            level: self.level,
            condition: condition.unwrap_or("offline"),
            threshold,
            clear: written.clear,
            hold: written.hold,
            period: None,
            devices: written.devices,
            interface: written.interface,
            field: written.field,
            changed: false,
        }
    }
}

impl Written {
    fn thresholds(&mut self) -> [(&'static str, &mut Option<String>); 6] {
        [
            ("above", &mut self.above),
            ("below", &mut self.below),
            ("equal", &mut self.equal),
            ("rate_above", &mut self.rate_above),
            ("rate_below", &mut self.rate_below),
            ("silent", &mut self.silent),
        ]
    }

    fn condition(&self) -> Result<Condition, String> {
        let limit = |text: &Option<String>, side, parse| {
            text.as_deref().map(|text| self.limit(text, side, parse))
        };
        let rate = |limit: Result<Limit, String>| {
            let over = self
                .over
                .as_deref()
                .map_or(Ok(DEFAULT_RATE_WINDOW), duration)?;
            Ok(Condition::Rate {
                limit: limit?,
                over,
            })
        };
        let equal = |text: &String| Condition::Equal {
            text: text.clone(),
            number: Threshold::parse(text).ok(),
        };
        let mut given = [
            limit(&self.above, Ordering::Greater, Threshold::parse as Parser)
                .map(|limit| limit.map(Condition::Beyond)),
            limit(&self.below, Ordering::Less, Threshold::parse)
                .map(|limit| limit.map(Condition::Beyond)),
            limit(&self.rate_above, Ordering::Greater, Threshold::parse_rate).map(rate),
            limit(&self.rate_below, Ordering::Less, Threshold::parse_rate).map(rate),
            self.equal.as_ref().map(equal).map(Ok),
            self.silent
                .as_deref()
                .map(|text| duration(text).map(Condition::Silent)),
            self.offline.then_some(Ok(Condition::Offline)),
        ]
        .into_iter()
        .flatten();
        let (Some(condition), None) = (given.next(), given.next()) else {
            return Err("give exactly one of `above`, `below`, `equal`, `rate_above`, `rate_below`, `offline` and `silent`".into());
        };
        let condition = condition?;
        let (is_rate, is_beyond) = (
            matches!(condition, Condition::Rate { .. }),
            matches!(condition, Condition::Beyond(_)),
        );
        match (&condition, &self.field) {
            (Condition::Offline, Some(_)) => {
                Err("`offline` concerns a whole device, and takes no `field`".into())
            }
            (Condition::Beyond(_) | Condition::Rate { .. } | Condition::Equal { .. }, None) => {
                Err("name the `field` to watch".into())
            }
            _ if self.clear.is_some() && !is_rate && !is_beyond => {
                Err("`clear` goes with `above`, `below` or a rate".into())
            }
            _ if self.over.is_some() && !is_rate => {
                Err("`over` goes with `rate_above` or `rate_below`".into())
            }
            _ => Ok(condition),
        }
    }

    fn limit(&self, text: &str, side: Ordering, parse: Parser) -> Result<Limit, String> {
        let raise = parse(text)?;
        let clear = self
            .clear
            .as_deref()
            .map_or_else(|| Ok(raise.clone()), parse)?
            .or_unit_of(&raise);
        let limit = Limit {
            side,
            raise: raise.or_unit_of(&clear),
            clear,
        };
        match limit.raise.compare_threshold(&limit.clear) {
            None => Err(format!(
                "{} and {} cannot be compared",
                limit.raise, limit.clear
            )),
            Some(order) if order == side => Err(format!(
                "`clear` ({}) must not be {} the threshold ({})",
                limit.clear,
                limit.word(),
                limit.raise
            )),
            Some(_) => Ok(limit),
        }
    }
}

type Parser = fn(&str) -> Result<Threshold, String>;

pub(super) fn duration(text: &str) -> Result<SignedDuration, String> {
    let interval: Interval = text.parse()?;
    interval
        .0
        .try_into()
        .map_err(|_| format!("{text:?} is too long"))
}

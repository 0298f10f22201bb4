//! The config's `export` section.

use hibridge_interfaces::{Field, Unit, Value};
use serde::Deserialize;
use wildmatch::WildMatch;

use crate::config::{ConfigPath, Interval};
use crate::links::{http, mqtt};

/// Leaves room for a device's id within the 65,535 bytes and 200 levels of a topic.
const MAX_PREFIX_BYTES: usize = 128;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub mqtt: Option<Tree>,
    #[serde(default)]
    pub http: Vec<Target>,
}

/// Every device as retained topics.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tree {
    #[serde(default = "Prefix::of_bridge")]
    pub prefix: Prefix,
    /// The first one, if not named.
    pub broker: Option<String>,
    #[serde(default = "Selection::all")]
    pub devices: Selection,
    #[serde(default)]
    pub units: Units,
    /// The devices that whoever may publish to the broker can control.
    #[serde(default)]
    pub control: Selection,
    /// The devices to announce to Home Assistant.
    #[serde(default)]
    pub home_assistant: Selection,
    #[serde(default = "Prefix::of_home_assistant")]
    pub discovery_prefix: Prefix,
}

/// A URL that readings are posted to.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Target {
    /// Names its queue. The URL's origin, if not given.
    name: Option<String>,
    url: http::Address,
    auth: Option<http::Auth>,
    #[serde(default)]
    headers: http::Headers,
    ca_file: Option<ConfigPath>,
    timeout: Option<Interval>,
    #[serde(default = "Selection::all")]
    pub devices: Selection,
    #[serde(default)]
    pub units: Units,
}

impl Target {
    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| self.url.to_string())
    }

    pub fn client(&self) -> Result<http::Client, String> {
        http::Client::new(&http::Server {
            url: self.url.clone(),
            auth: self.auth.clone(),
            headers: self.headers.clone(),
            ca_file: self.ca_file.clone(),
            timeout: self.timeout,
        })
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(try_from = "String")]
pub struct Prefix(pub String);

impl Prefix {
    fn of_bridge() -> Self {
        Self("hibridge".to_owned())
    }

    fn of_home_assistant() -> Self {
        Self("homeassistant".to_owned())
    }
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let prefix = text.trim_end_matches('/');
        if mqtt::is_topic(prefix) && !prefix.starts_with('$') && prefix.len() <= MAX_PREFIX_BYTES {
            Ok(Self(prefix.to_owned()))
        } else {
            Err(format!(
                "{text:?} is no topic prefix: it has 1 to {MAX_PREFIX_BYTES} bytes, no + or #, \
                 and no leading $"
            ))
        }
    }
}

/// Some devices. The default is none.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(from = "WrittenSelection")]
pub struct Selection(Vec<WildMatch>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected true, false or a list of device globs")]
enum WrittenSelection {
    Every(bool),
    Globs(Vec<String>),
}

impl From<WrittenSelection> for Selection {
    fn from(written: WrittenSelection) -> Self {
        match written {
            WrittenSelection::Every(true) => Self::all(),
            WrittenSelection::Every(false) => Self::default(),
            WrittenSelection::Globs(globs) => {
                Self(globs.iter().map(|glob| WildMatch::new(glob)).collect())
            }
        }
    }
}

impl Selection {
    fn all() -> Self {
        Self(vec![WildMatch::new("*")])
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn has(&self, id: &str) -> bool {
        self.0.iter().any(|glob| glob.matches(id))
    }
}

/// The unit to export each kind of quantity in.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Units(Vec<Unit>);

impl TryFrom<Vec<String>> for Units {
    type Error = String;

    fn try_from(symbols: Vec<String>) -> Result<Self, String> {
        let mut units: Vec<Unit> = Vec::new();
        for symbol in symbols {
            let unit = Unit::parse(&symbol).map_err(|error| error.to_string())?;
            if let Some(rival) = units.iter().find(|other| other.converts_to(&unit)) {
                let rival = rival.symbol();
                return Err(format!("{rival} and {symbol} measure the same: keep one"));
            }
            units.push(unit);
        }
        Ok(Self(units))
    }
}

impl Units {
    /// The unit that values in `unit` are exported in.
    pub fn target<'a>(&'a self, unit: &'a Unit) -> &'a Unit {
        let mut targets = self.0.iter();
        targets.find(|it| unit.converts_to(it)).unwrap_or(unit)
    }

    /// A field's value and unit as exported.
    pub fn express<'a>(&'a self, field: &'a Field) -> (serde_json::Value, Option<&'a Unit>) {
        let unit = field.spec.unit.as_ref();
        let converted = unit.and_then(|unit| {
            let target = Some(self.target(unit)).filter(|&target| target != unit)?;
            Some((unit.convert(field.value.as_f64()?, target)?, target))
        });
        match converted {
            Some((number, target)) => (Value::Quantity(number).to_json(), Some(target)),
            None => (field.value.to_json(), unit),
        }
    }
}

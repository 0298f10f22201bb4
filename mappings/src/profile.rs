//! A shipped profile, and the user's options for it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use hibridge_interfaces::{Aggregate, Statistics};
use jiff::tz::TimeZone;
use serde::de::{self, Deserialize, Deserializer, MapAccess, Visitor};

use crate::protocols::PROFILES;
use crate::time::{parse_interval, parse_timezone};
use crate::yaml::suggest;

/// In a config file, either a name or a map with `name` and options.
#[derive(Clone, Debug)]
pub struct Profile(pub(crate) Options);

#[derive(Clone, Debug, Default, serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Options {
    #[serde(deserialize_with = "name")]
    pub name: String,
    pub prefix: Option<String>,
    #[serde(default)]
    pub constants: BTreeMap<String, String>,
    #[serde(default)]
    pub only: Vec<String>,
    #[serde(default)]
    pub except: Vec<String>,
    #[serde(default)]
    pub aliases: BTreeMap<String, String>,
    #[serde(default, deserialize_with = "timezone")]
    pub timezone: Option<TimeZone>,
    #[serde(default, deserialize_with = "interval")]
    pub expire_after: Option<Duration>,
    #[serde(default, deserialize_with = "statistics")]
    pub statistics: Option<Statistics>,
}

impl Options {
    /// Whether the profile's own examples still hold.
    pub fn is_plain(&self) -> bool {
        self.prefix.is_none()
            && self.timezone.is_none()
            && self.constants.is_empty()
            && self.aliases.is_empty()
            && self.only.is_empty()
            && self.except.is_empty()
    }
}

fn parsed<'de, D: Deserializer<'de>, T>(
    deserializer: D,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<T, D::Error> {
    parse(&String::deserialize(deserializer)?).map_err(de::Error::custom)
}

fn name<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    parsed(deserializer, |name| Ok(Profile::named(name)?.0.name))
}

fn timezone<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<TimeZone>, D::Error> {
    parsed(deserializer, parse_timezone).map(Some)
}

fn interval<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Duration>, D::Error> {
    parsed(deserializer, parse_interval).map(Some)
}

fn statistics<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Statistics>, D::Error> {
    #[derive(serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct Written {
        period: String,
        functions: Vec<Aggregate>,
        #[serde(default)]
        fields: Vec<Arc<str>>,
    }
    let Written {
        period,
        functions,
        fields,
    } = Written::deserialize(deserializer)?;
    Ok(Some(Statistics {
        period: parse_interval(&period).map_err(de::Error::custom)?,
        functions,
        fields,
    }))
}

impl Profile {
    /// The profile with no options.
    pub fn named(name: &str) -> Result<Self, String> {
        if Self::names().any(|known| known == name) {
            Ok(Self(Options {
                name: name.to_owned(),
                ..Options::default()
            }))
        } else {
            Err(format!(
                "there is no profile `{name}`; {}",
                suggest(name, Self::names())
            ))
        }
    }

    /// The names of all shipped profiles.
    pub fn names<'a>() -> impl Iterator<Item = &'a str> {
        PROFILES.iter().map(|(name, _)| *name)
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    /// The profile's mappings, unless it is all code.
    pub fn yaml(&self) -> Option<&'static str> {
        PROFILES.iter().find(|(name, _)| *name == self.0.name)?.1
    }
}

impl<'de> Deserialize<'de> for Profile {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct NameOrMap;

        impl<'de> Visitor<'de> for NameOrMap {
            type Value = Profile;

            fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
                formatter.write_str("a profile's name, or a map with `name` and options")
            }

            fn visit_str<E: de::Error>(self, name: &str) -> Result<Profile, E> {
                Profile::named(name).map_err(E::custom)
            }

            fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Profile, A::Error> {
                Options::deserialize(de::value::MapAccessDeserializer::new(map)).map(Profile)
            }
        }

        deserializer.deserialize_any(NameOrMap)
    }
}

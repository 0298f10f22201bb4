//! The config file. Each section's settings stand beside the code that they set.

mod environment;
mod values;

use std::collections::HashMap;
use std::io::Read;
use std::path::{Path, PathBuf};

use hibridge_interfaces::{Catalogue, Diagnostic, decode_text};
use serde::{Deserialize, Deserializer};

use self::environment::Values;
pub use self::values::{ConfigPath, Interval, Parsed, Secret};

const MAX_FILE_BYTES: u64 = 4 << 20;
const MAX_ALIASED_VALUES: usize = 50_000;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The file that this was read from.
    #[serde(skip)]
    pub path: PathBuf,
    pub data_dir: ConfigPath,
    pub http: crate::faces::rest::Settings,
    pub xmpp: Option<crate::links::xmpp::Settings>,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub remotes: crate::sources::xmpp::Remotes,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub mqtt: crate::links::mqtt::SettingsList,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub endpoints: crate::sources::http::Settings,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub export: crate::faces::export::Settings,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub access: Vec<crate::access::Entry>,
    /// Files or folders.
    #[serde(default, deserialize_with = "blank_as_default")]
    pub mappings: Vec<ConfigPath>,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub profiles: Vec<hibridge_mappings::Profile>,
    pub timezone: Option<crate::sources::mapped::files::Zone>,
    /// Files that define the user's own interfaces.
    #[serde(default, deserialize_with = "blank_as_default")]
    pub interfaces: Vec<ConfigPath>,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub monitors: crate::monitors::Settings,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub bridge_monitors: crate::monitors::own::Settings,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub events: crate::events::Settings,
    pub pubsub: Option<crate::faces::pubsub::Settings>,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub notify: crate::faces::notify::Settings,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub chat: crate::faces::chat::Settings,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub history: crate::store::Settings,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub limits: crate::hub::Limits,
    #[serde(default, deserialize_with = "blank_as_default")]
    pub log: crate::telemetry::Settings,
    pub cluster: Option<crate::cluster::Settings>,
}

/// A section whose lines are all commented out is like none.
fn blank_as_default<'de, D: Deserializer<'de>, T: Deserialize<'de> + Default>(
    section: D,
) -> Result<T, D::Error> {
    Option::deserialize(section).map(Option::unwrap_or_default)
}

impl Config {
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let text = read_text(path)?;
        let fault = |line: u64, column: u64, message: String| {
            anyhow::anyhow!(
                "{}",
                Diagnostic::new(
                    path.display().to_string(),
                    line as usize,
                    column as usize,
                    message
                )
            )
        };
        let variables = environment::variables(&text).map_err(anyhow::Error::msg)?;
        let folder = std::path::absolute(path)?
            .parent()
            .map(Path::to_owned)
            .unwrap_or_default();
        let read = |expanded: Values, options| {
            let text = environment::expand_in(&text, expanded, &variables)?;
            let read = || serde_saphyr::from_str_with_options::<Self>(&text, options);
            values::relative_to(&folder, read).map_err(|error| {
                let (line, column) = place(&error);
                (line, column, redact(message(&error), &variables))
            })
        };
        let config = read(Values::NotPlain, yaml_options(variables.clone())).map_err(|error| {
            let (line, column, mut message) = error;
            // serde-saphyr withholds the words of any error near a variable that it has expanded.
            // Where it has none to expand, it gives them, and `redact` keeps the secrets out.
            if let Err((same, _, words)) = read(Values::All, plain_yaml_options())
                && same == line
            {
                message = words;
            }
            fault(line, column, message)
        })?;
        Ok(Self {
            path: path.to_owned(),
            ..config
        })
    }

    /// What would stop the bridge at its start, though the config reads well.
    pub fn faults(&self, catalogue: &Catalogue) -> Vec<String> {
        let tls = self.http.tls.as_ref();
        let outcomes = [
            self.monitors.check(catalogue),
            self.notify.check(self.xmpp.is_some(), &self.mqtt),
            self.mqtt.check_files(),
            crate::sources::http::Endpoints::new(&self.endpoints).map(drop),
            self.export.clients().map(drop),
            self.export.tree_on(&self.mqtt).map(drop),
            tls.map_or(Ok(()), |tls| tls.load().map(drop)),
        ];
        let faults = outcomes.into_iter().filter_map(Result::err);
        faults
            .map(|fault| format!("{}: {fault:#}", self.path.display()))
            .collect()
    }
}

/// The built-in catalogue, and the interfaces that `files` define.
pub fn catalogue(files: &[ConfigPath]) -> anyhow::Result<Catalogue> {
    let mut catalogue = Catalogue::standard();
    let mut mistakes = Vec::new();
    for path in files {
        let added = catalogue.add(&path.display().to_string(), &read_text(path)?);
        mistakes.extend(
            added
                .err()
                .into_iter()
                .flatten()
                .map(|mistake| mistake.to_string()),
        );
    }
    anyhow::ensure!(mistakes.is_empty(), "{}", mistakes.join("\n"));
    Ok(catalogue)
}

/// A file of bounded size, in whichever way its editor saved it.
pub fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes))
        .map_err(|error| anyhow::anyhow!("{}: {error}", path.display()))?;
    anyhow::ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "{}: the file is larger than {} MiB",
        path.display(),
        MAX_FILE_BYTES >> 20
    );
    decode_text(&bytes)
        .map_err(|error| anyhow::anyhow!("{}:{}: {error}", path.display(), error.line()))
}

fn plain_yaml_options() -> serde_saphyr::Options {
    // A snippet would show the lines around an error, passwords included.
    serde_saphyr::options! {
        with_snippet: false,
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: MAX_ALIASED_VALUES },
    }
}

fn yaml_options(variables: HashMap<String, String>) -> serde_saphyr::Options {
    plain_yaml_options().with_properties(variables)
}

fn place(error: &serde_saphyr::Error) -> (u64, u64) {
    error
        .location()
        .map_or((1, 1), |place| (place.line(), place.column()))
}

/// The error in words, without the place that serde-saphyr appends.
fn message(error: &serde_saphyr::Error) -> String {
    let text = error.render_with_formatter(&serde_saphyr::UserMessageFormatter);
    let text = text
        .rsplit_once(" at line ")
        .map_or(text.as_str(), |(message, _)| message);
    match text.strip_prefix("missing property ") {
        Some(name) => format!("the environment variable {name} is not set"),
        None => text
            .replace("sequence start", "a list")
            .replace("string scalar", "text")
            .replace("mapping start", "keys and values")
            .replace(
                "invalid interpolated scalar value",
                "the environment variable's value does not fit here",
            ),
    }
}

fn redact(message: String, variables: &HashMap<String, String>) -> String {
    // Shorter values would match by chance, and are no secrets worth the name.
    let secrets = variables.iter().filter(|(_, value)| value.len() >= 4);
    let mut secrets: Vec<_> = secrets.collect();
    // A value that is a part of another must not leave the rest of that one standing.
    secrets.sort_by_key(|(_, value)| std::cmp::Reverse(value.len()));
    secrets.into_iter().fold(message, |message, (name, value)| {
        let (reference, quoted) = (format!("${{{name}}}"), format!("{value:?}"));
        message
            .replace(&quoted[1..quoted.len() - 1], &reference)
            .replace(value, &reference)
    })
}

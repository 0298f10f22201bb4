//! From YAML to [`Mappings`]. Compilation goes on past a mistake, so that all are reported at once.

mod claims;
mod context;
mod control;
mod field;
mod format;
mod mapping;
mod rule;
mod scope;
mod sending;

use std::sync::Arc;

use hibridge_interfaces::{Catalogue, Diagnostic};
use jiff::tz::TimeZone;

use crate::known::Known;
use crate::mapping::{Coded, Mapping, Mappings};
use crate::profile::{Options, Profile};
use crate::protocol::Setup;
use crate::yaml::{self, Node, Position, Report};
use crate::{grammar, protocols};

/// Gathers mapping files and profiles.
pub struct Compiler {
    known: Arc<Known>,
    timezone: TimeZone,
    is_timezone_stated: bool,
    mappings: Vec<Mapping>,
    /// The file that each mapping is from.
    files: Vec<String>,
    /// How many have been compiled, which gives each its id.
    fields: usize,
    diagnostics: Vec<Diagnostic>,
}

impl Compiler {
    /// Times with no offset are in UTC, until a zone is set.
    pub fn new(catalogue: Arc<Catalogue>) -> Self {
        Self {
            known: Arc::new(Known::new(catalogue)),
            timezone: TimeZone::UTC,
            is_timezone_stated: false,
            mappings: Vec::new(),
            files: Vec::new(),
            fields: 0,
            diagnostics: Vec::new(),
        }
    }

    /// Sets the zone of the devices' clocks, for what is added from here on.
    pub fn timezone(&mut self, zone: TimeZone) -> &mut Self {
        (self.timezone, self.is_timezone_stated) = (zone, true);
        self
    }

    /// Sets a zone that is only a guess. Profiles do not rely on it, and prefer the time of arrival.
    pub fn presumed_timezone(&mut self, zone: TimeZone) -> &mut Self {
        (self.timezone, self.is_timezone_stated) = (zone, false);
        self
    }

    /// `name` is for error messages.
    pub fn add_file(&mut self, name: &str, yaml: &str) -> &mut Self {
        self.add(name, yaml, None);
        self
    }

    pub fn add_profile(&mut self, profile: &Profile) -> &mut Self {
        let options = &profile.0;
        let file = format!("profile {}", options.name);
        let first = self.mappings.len();
        if let Some(yaml) = profile.yaml() {
            self.add(&file, yaml, Some(options));
        }
        let prefix = options
            .prefix
            .as_ref()
            .map(|prefix| prefix.trim_end_matches('/').to_owned());
        if let Some(prefix) = prefix
            .as_ref()
            .filter(|prefix| !prefix.is_empty() && !crate::topic::is_topic(prefix))
        {
            self.diagnostics.push(
                Diagnostic::new(&file, 0, 0, format!("the prefix {prefix:?} is not a topic"))
                    .with_hint("leave out + and #"),
            );
        }
        let timezone = options
            .timezone
            .clone()
            .unwrap_or_else(|| self.timezone.clone());
        let setup = Setup {
            prefix: prefix.clone(),
            constants: options.constants.clone(),
            known: self.known.clone(),
            timezone,
        };
        if protocols::create(&options.name, &setup).is_none() {
            return self;
        }
        if !self.mappings[first..]
            .iter()
            .any(|mapping| *mapping.name == options.name)
        {
            self.add_mapping(&file, &Node::default(), options.name.clone(), Some(options));
        }
        if let Some(mapping) = self.mappings[first..]
            .iter_mut()
            .find(|mapping| *mapping.name == options.name)
        {
            let (expire_after, statistics) = (options.expire_after, options.statistics.clone());
            mapping.coded = Some(Coded {
                prefix,
                constants: setup.constants,
                expire_after,
                statistics,
            });
        }
        self
    }

    fn add(&mut self, file: &str, yaml: &str, options: Option<&Options>) {
        let first = self.diagnostics.len();
        let documents = yaml::parse(yaml, &mut self.report(file));
        // An editor that is still writing leaves an empty file, which must not pass for "no mappings".
        let is_empty = documents.iter().all(|document| {
            document
                .entries()
                .iter()
                .all(|entry| entry.key != "mappings")
        });
        if is_empty && self.diagnostics.len() == first {
            self.report(file).error(
                Position { line: 1, column: 1 },
                "the file has no `mappings`",
                "write `mappings: []` if there are none",
            );
        }
        for document in &documents {
            grammar::check(document, &mut self.report(file));
            for node in document
                .items_of("mappings")
                .iter()
                .filter(|node| node.is_map())
            {
                let name = node.text_of("name").unwrap_or_default();
                if name.is_empty() || name.contains('/') {
                    self.report(file).error(
                        node.at,
                        "a mapping needs a `name`, with no / in it",
                        "devices remember their mapping by that name",
                    );
                } else if node.get("read").is_none() && node.get("availability").is_none() {
                    self.report(file).error(
                        node.at,
                        format!("the mapping `{name}` reads nothing"),
                        "add `read`: a device appears with its first reading",
                    );
                }
                self.add_mapping(file, node, name, options);
            }
        }
        self.diagnostics[first..].sort();
    }

    fn add_mapping(&mut self, file: &str, node: &Node, name: String, options: Option<&Options>) {
        if let Some(earlier) = self
            .mappings
            .iter()
            .position(|mapping| !name.is_empty() && *mapping.name == name)
        {
            let hint = format!("the other is in {}", self.files[earlier]);
            self.report(file).error(
                node.at,
                format!("there is already a mapping called `{name}`"),
                hint,
            );
        }
        let report = Report {
            file,
            diagnostics: &mut self.diagnostics,
        };
        let mut context = context::Context::new(report, &self.known, &mut self.fields);
        let mut mapping = context.mapping(node, name.into(), &self.timezone, options);
        mapping.trusts_zone |= self.is_timezone_stated;
        self.mappings.push(mapping);
        self.files.push(file.to_owned());
    }

    fn report<'a>(&'a mut self, file: &'a str) -> Report<'a> {
        Report {
            file,
            diagnostics: &mut self.diagnostics,
        }
    }

    /// The mappings, or every mistake in them.
    pub fn finish(self) -> Result<Mappings, Vec<Diagnostic>> {
        if self.diagnostics.is_empty() {
            Ok(Mappings {
                all: self.mappings.into(),
                known: self.known,
            })
        } else {
            Err(self.diagnostics)
        }
    }
}

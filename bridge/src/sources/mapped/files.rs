//! Finds, reads and compiles the mapping files and profiles of a config.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use hibridge_interfaces::Catalogue;
use hibridge_mappings::{Compiler, Mappings, Profile};
use jiff::tz::TimeZone;
use serde::Deserialize;

use crate::config::{Config, read_text};

/// The zone of devices whose times have no offset.
#[derive(Clone, Debug, Deserialize)]
#[serde(try_from = "String")]
pub struct Zone(TimeZone);

impl TryFrom<String> for Zone {
    type Error = String;

    fn try_from(name: String) -> Result<Self, String> {
        hibridge_mappings::parse_timezone(&name).map(Self)
    }
}

/// Each file's path, and its text or why it cannot be read.
pub type Texts = Vec<(PathBuf, Result<String, String>)>;

/// Every mistake in a set of files.
#[derive(Debug, thiserror::Error)]
#[error("{}", .0.join("\n"))]
pub struct Mistakes(pub Vec<String>);

#[derive(Clone)]
pub struct Files {
    /// Files and folders.
    pub paths: Vec<PathBuf>,
    pub profiles: Vec<Profile>,
    pub catalogue: Arc<Catalogue>,
    zone: Option<Zone>,
}

impl Files {
    pub fn new(catalogue: Arc<Catalogue>) -> Self {
        Self {
            paths: Vec::new(),
            profiles: Vec::new(),
            catalogue,
            zone: None,
        }
    }

    pub fn of(config: &Config, catalogue: Arc<Catalogue>) -> Self {
        let paths = config.mappings.iter().map(|path| path.0.clone()).collect();
        Self {
            paths,
            profiles: config.profiles.clone(),
            catalogue,
            zone: config.timezone.clone(),
        }
    }

    pub fn load(&self) -> Result<Mappings, Mistakes> {
        self.compile(&self.read())
    }

    /// Symbolic links are followed anew each time, which is how Kubernetes swaps files.
    pub fn read(&self) -> Texts {
        let mut texts = Texts::new();
        for path in &self.paths {
            let files = if path.is_dir() {
                yaml_files(path)
            } else {
                Ok(vec![path.clone()])
            };
            match files {
                Ok(files) => texts.extend(files.into_iter().map(|file| {
                    (
                        file.clone(),
                        read_text(&file).map_err(|error| error.to_string()),
                    )
                })),
                Err(error) => {
                    texts.push((path.clone(), Err(format!("{}: {error}", path.display()))))
                }
            }
        }
        texts
    }

    /// A compiler with the config's catalogue and time zone, and nothing in it.
    pub fn compiler(&self) -> Compiler {
        let mut compiler = Compiler::new(self.catalogue.clone());
        match &self.zone {
            Some(zone) => compiler.timezone(zone.0.clone()),
            None => compiler.presumed_timezone(TimeZone::try_system().unwrap_or(TimeZone::UTC)),
        };
        compiler
    }

    pub fn compile(&self, texts: &Texts) -> Result<Mappings, Mistakes> {
        let mut compiler = self.compiler();
        let mut mistakes = Vec::new();
        for profile in &self.profiles {
            compiler.add_profile(profile);
        }
        for (path, text) in texts {
            match text {
                Ok(text) => _ = compiler.add_file(&path.display().to_string(), text),
                Err(error) => mistakes.push(error.clone()),
            }
        }
        match compiler.finish() {
            Ok(mappings) if mistakes.is_empty() => Ok(mappings),
            outcome => {
                mistakes.extend(
                    outcome
                        .err()
                        .into_iter()
                        .flatten()
                        .map(|mistake| mistake.to_string()),
                );
                Err(Mistakes(mistakes))
            }
        }
    }
}

/// Hidden entries are editors' scratch files, or the workings of a Kubernetes volume.
fn yaml_files(folder: &Path) -> std::io::Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in folder.read_dir()? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().to_lowercase();
        if !name.starts_with('.') && (name.ends_with(".yaml") || name.ends_with(".yml")) {
            files.push(entry.path());
        }
    }
    files.sort();
    Ok(files)
}

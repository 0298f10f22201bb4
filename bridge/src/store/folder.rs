//! The data folder: its lock, its layout and its format stamp.

use std::fs::{self, File, TryLockError};
use std::io::{ErrorKind, Write as _};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::engine::Engine;
use super::error::{At, Result, StoreError};
use super::manifest::Manifest;

pub const FORMAT_VERSION: u32 = 1;
pub const FORMAT_FILE: &str = "FORMAT";
pub const STATE_FILE: &str = "state.redb";
const FORMAT_PREFIX: &str = "hibridge store ";

/// The `store` folder of a data folder that no other process can use meanwhile.
pub struct Folder {
    pub path: PathBuf,
    lock: File,
}

impl Folder {
    /// Creates an empty store if there is none.
    pub fn open(data_dir: &Path) -> Result<Self> {
        fs::create_dir_all(data_dir).at(data_dir)?;
        let lock_path = data_dir.join("lock");
        let lock = File::options()
            .create(true)
            .append(true)
            .open(&lock_path)
            .at(&lock_path)?;
        match lock.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(StoreError::InUse(data_dir.into())),
            locked => locked.at(&lock_path)?,
        }
        let path = data_dir.join("store");
        if !path.try_exists().at(&path)? {
            // Made aside and renamed, so a store that lacks a part is damaged, and never taken for new.
            let draft = data_dir.join("store.new");
            create_empty(&draft)?;
            Engine::create(&draft.join(STATE_FILE))?.commit(&[Manifest::fresh().operation()])?;
            stamp(&draft)?;
            fs::rename(&draft, &path).at(&path)?;
            sync(data_dir)?;
        }
        check_format(&path)?;
        Ok(Self { path, lock })
    }

    /// Fails unless the disk has `bytes` free.
    pub fn require_room(&self, bytes: u64) -> Result<()> {
        match rustix::fs::fstatvfs(&self.lock) {
            // Some network and FUSE file systems report no sizes at all.
            Ok(disk)
                if disk.f_blocks > 0 && disk.f_bavail.saturating_mul(disk.f_frsize) < bytes =>
            {
                Err(StoreError::Full(self.path.clone()))
            }
            _ => Ok(()),
        }
    }
}

/// Makes `path` an empty folder that other users cannot read.
pub fn create_empty(path: &Path) -> Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {}
        removed => removed.at(path)?,
    }
    fs::DirBuilder::new().mode(0o770).create(path).at(path)
}

pub fn stamp(store: &Path) -> Result<()> {
    let path = store.join(FORMAT_FILE);
    let mut file = File::create(&path).at(&path)?;
    writeln!(file, "{FORMAT_PREFIX}{FORMAT_VERSION}")
        .and_then(|()| file.sync_all())
        .at(&path)?;
    sync(store)
}

pub fn check_format(store: &Path) -> Result<()> {
    let path = store.join(FORMAT_FILE);
    let text = match fs::read_to_string(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => {
            return Err(StoreError::damaged(&path, "it is missing"));
        }
        read => read.at(&path)?,
    };
    match text
        .trim_end()
        .strip_prefix(FORMAT_PREFIX)
        .and_then(|version| version.parse().ok())
    {
        Some(FORMAT_VERSION) => Ok(()),
        Some(found) if found > FORMAT_VERSION => Err(StoreError::Newer {
            path: store.into(),
            found,
        }),
        _ => Err(StoreError::damaged(&path, "it names no format version")),
    }
}

/// Makes a folder's list of files durable.
pub fn sync(folder: &Path) -> Result<()> {
    File::open(folder)
        .and_then(|folder| folder.sync_all())
        .at(folder)
}

//! The data folder: its lock, its layout and its format stamp.

use std::fs::{self, File, TryLockError};
use std::hash::{BuildHasher, RandomState};
use std::io::{ErrorKind, Write as _};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::engine::Engine;
use super::error::{At, Result, StoreError};
use super::manifest::Manifest;

pub const FORMAT_VERSION: u32 = 1;
pub const FORMAT_FILE: &str = "FORMAT";
pub const STATE_FILE: &str = "state.redb";
pub const STORE: &str = "store";
pub const RESTORED: &str = "store.restored";
const REPLACED_PREFIX: &str = "store.replaced-";
pub const LOCK_FILE: &str = "lock";
/// Other users cannot read the store.
pub const MODE: u32 = 0o770;
const INSTANCE_FILE: &str = "instance";
const FORMAT_PREFIX: &str = "hibridge store ";

/// The `store` folder of a data folder that no other process can use meanwhile.
pub struct Folder {
    pub path: PathBuf,
    pub instance: String,
    lock: File,
}

impl Folder {
    /// Creates an empty store if there is none.
    pub fn open(data_dir: &Path) -> Result<Self> {
        fs::create_dir_all(data_dir).at(data_dir)?;
        let lock = lock(data_dir)?;
        take_restored(data_dir)?;
        let path = data_dir.join(STORE);
        if !path.try_exists().at(&path)? {
            create_store(data_dir)?;
        }
        check_format(&path)?;
        Ok(Self {
            path,
            instance: instance(data_dir)?,
            lock,
        })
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

/// Holds the data folder for as long as the file is open.
pub fn lock(data_dir: &Path) -> Result<File> {
    let path = data_dir.join(LOCK_FILE);
    let lock = File::options()
        .create(true)
        .append(true)
        .open(&path)
        .at(&path)?;
    match lock.try_lock() {
        Err(TryLockError::WouldBlock) => Err(StoreError::InUse(data_dir.into())),
        locked => locked.at(&path).map(|()| lock),
    }
}

/// Made aside and renamed, so that a store that lacks a part is damaged, and never taken for new.
fn create_store(data_dir: &Path) -> Result<()> {
    let draft = data_dir.join("store.new");
    remove(&draft)?;
    fs::DirBuilder::new().mode(MODE).create(&draft).at(&draft)?;
    Engine::create(&draft.join(STATE_FILE))?.commit(&[Manifest::default().operation()])?;
    write_line(
        &draft,
        FORMAT_FILE,
        &format!("{FORMAT_PREFIX}{FORMAT_VERSION}"),
    )?;
    fs::rename(&draft, data_dir.join(STORE)).at(&draft)?;
    sync(data_dir)
}

/// Puts a waiting backup in the store's place, and keeps the store beside it.
pub fn take_restored(data_dir: &Path) -> Result<()> {
    let (restored, store) = (data_dir.join(RESTORED), data_dir.join(STORE));
    if !restored.exists() {
        return Ok(());
    }
    if store.exists() {
        let now = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S%.3fZ");
        fs::rename(&store, data_dir.join(format!("{REPLACED_PREFIX}{now}"))).at(&store)?;
    }
    fs::rename(&restored, &store).at(&store)?;
    sync(data_dir)
}

/// It lies outside the store, so that a restore neither loses it nor gives it to a second bridge.
fn instance(data_dir: &Path) -> Result<String> {
    let path = data_dir.join(INSTANCE_FILE);
    match fs::read_to_string(&path) {
        Ok(text) if !text.trim().is_empty() => return Ok(text.trim().into()),
        Err(error) if error.kind() != ErrorKind::NotFound => {
            return Err(StoreError::io(&path, error));
        }
        _ => {}
    }
    // The standard hasher's keys come from the operating system. A generator seeded by the clock
    // could agree on two boards that boot from one image.
    let instance = format!(
        "{:016x}",
        RandomState::new().hash_one(jiff::Timestamp::now())
    );
    write_line(data_dir, INSTANCE_FILE, &instance)?;
    Ok(instance)
}

fn write_line(folder: &Path, name: &str, line: &str) -> Result<()> {
    let path = folder.join(name);
    let mut file = File::create(&path).at(&path)?;
    file.write_all(format!("{line}\n").as_bytes())
        .and_then(|()| file.sync_all())
        .at(&path)?;
    sync(folder)
}

/// Removes a folder if it is there.
pub fn remove(path: &Path) -> Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        removed => removed.at(path),
    }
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

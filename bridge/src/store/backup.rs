//! Backups: a tar archive of the store's files as of one commit, taken from outside the daemon.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::engine::Engine;
use super::error::{At, Result, StoreError};
use super::folder::{self, FORMAT_FILE, RESTORED, STATE_FILE, STORE};
use super::manifest::Manifest;
use super::segment::{self, Chunks, Segment};

/// The store as of one commit. Its open files stay readable even if the daemon deletes them.
pub struct Snapshot {
    format: Vec<u8>,
    state: Vec<u8>,
    segments: Vec<Segment>,
    /// Segment files that were missing.
    pub left_out: Vec<String>,
}

impl Snapshot {
    /// Holds up the daemon's commits only for as long as it takes to read the state file.
    pub fn take(data_dir: &Path) -> Result<Self> {
        let store = data_dir.join(STORE);
        store.metadata().at(&store)?;
        folder::check_format(&store)?;
        let state_path = store.join(STATE_FILE);
        let (state, mut files) = Engine::between_commits(&state_path, || {
            let open = |(id, path): (u64, PathBuf)| match File::open(&path) {
                // Deleted just now, so no longer listed.
                Err(error) if error.kind() == io::ErrorKind::NotFound => None,
                opened => Some(opened.at(&path).map(|file| (id, file))),
            };
            let files = segment::files(&store)?.into_iter().filter_map(open);
            let files = files.collect::<Result<foldhash::HashMap<_, _>>>()?;
            Ok((fs::read(&state_path).at(&state_path)?, files))
        })?;

        let (mut segments, mut left_out) = (Vec::new(), Vec::new());
        for summary in Manifest::load(&Engine::of_copy(&state_path, &state)?)?.segments {
            let name = summary.file_name();
            match files.remove(&summary.id) {
                Some(file) => segments.push(Segment::of_file(&store, summary, file)),
                None => left_out.push(name),
            }
        }
        let format = fs::read(store.join(FORMAT_FILE)).at(&store)?;
        Ok(Self {
            format,
            state,
            segments,
            left_out,
        })
    }

    /// About the size of the archive.
    pub fn bytes(&self) -> u64 {
        self.state.len() as u64
            + self
                .segments
                .iter()
                .map(|segment| segment.summary.bytes)
                .sum::<u64>()
    }

    /// Writes the archive. `target` names `output` in errors.
    pub fn write(self, output: impl Write, target: &Path) -> Result<()> {
        let mut archive = tar::Builder::new(output);
        let mut append = |name: &str, bytes: u64, data: &mut dyn Read| {
            let mut header = tar::Header::new_gnu();
            header.set_size(bytes);
            header.set_mode(0o600);
            header.set_mtime(jiff::Timestamp::now().as_second().unsigned_abs());
            archive.append_data(&mut header, name, data).at(target)
        };
        append(FORMAT_FILE, self.format.len() as u64, &mut &self.format[..])?;
        for segment in self.segments {
            // Whoever makes backups must learn of damage now, and not on the day of the restore.
            let segment = Arc::new(segment);
            verify(&segment)?;
            append(
                &segment.summary.file_name(),
                segment.summary.bytes,
                &mut &segment.file,
            )?;
        }
        // Last, so that an archive that was cut short anywhere lacks it.
        append(STATE_FILE, self.state.len() as u64, &mut &self.state[..])?;
        archive
            .into_inner()
            .and_then(|mut output| output.flush())
            .at(target)
    }
}

fn verify(segment: &Arc<Segment>) -> Result<()> {
    Chunks::all(segment.clone())?.verify()
}

/// A backup that has been unpacked and checked, and waits to take the store's place.
pub struct Restore {
    data_dir: PathBuf,
}

impl Restore {
    /// Leaves the store as it is. `source` names `input` in errors.
    pub fn prepare(input: impl Read, source: &Path, data_dir: &Path) -> Result<Self> {
        fs::create_dir_all(data_dir).at(data_dir)?;
        let draft = tempfile::Builder::new()
            .prefix("restoring.")
            .tempdir_in(data_dir)
            .at(data_dir)?;
        unpack(input, source, draft.path())
            .and_then(|()| check(draft.path()))
            .map_err(|error| match error {
                StoreError::Damaged { path, detail } => {
                    let part = path
                        .strip_prefix(draft.path())
                        .map(|part| format!("{}: ", part.display()));
                    StoreError::BadBackup {
                        path: source.into(),
                        detail: part.unwrap_or_default() + &detail,
                    }
                }
                StoreError::Newer { found, .. } => StoreError::Newer {
                    path: source.into(),
                    found,
                },
                other => other,
            })?;
        hand_over(draft.path(), data_dir)?;
        let restored = data_dir.join(RESTORED);
        folder::remove(&restored)?;
        fs::rename(draft.path(), &restored).at(&restored)?;
        folder::sync(data_dir)?;
        Ok(Self {
            data_dir: data_dir.into(),
        })
    }

    /// Whether a prepared backup waits in `data_dir`. A daemon that sees one restarts to take it.
    pub fn is_waiting(data_dir: &Path) -> bool {
        data_dir.join(RESTORED).exists()
    }

    /// Puts the backup in place, unless a daemon has the folder.
    pub fn finish(&self) -> Result<()> {
        let _lock = folder::lock(&self.data_dir)?;
        give_to_owner(&self.data_dir.join(folder::LOCK_FILE), &self.data_dir)?;
        folder::take_restored(&self.data_dir)
    }
}

fn unpack(input: impl Read, source: &Path, draft: &Path) -> Result<()> {
    let unreadable = |_| StoreError::damaged(source, "it is cut short, or no plain tar archive");
    let mut archive = tar::Archive::new(input);
    // Raw, since extension headers are read into memory whatever their size, and ours has none.
    for entry in archive.entries().map_err(unreadable)?.raw(true) {
        let mut entry = entry.map_err(unreadable)?;
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        let known = [FORMAT_FILE, STATE_FILE].contains(&&*name) || segment::id_of(&name).is_some();
        if !known || !entry.header().entry_type().is_file() {
            return Err(StoreError::damaged(
                source,
                format!("{name:?} is no part of a store"),
            ));
        }
        let path = draft.join(&name);
        let mut file = File::create(&path).at(&path)?;
        if io::copy(&mut entry, &mut file).at(&path)? < entry.size() {
            return Err(StoreError::damaged(source, "it is cut short"));
        }
        file.sync_all().at(&path)?;
        if name == FORMAT_FILE {
            // A newer format may have other files, and should be refused for what it is.
            folder::check_format(draft)?;
        }
    }
    Ok(())
}

fn check(store: &Path) -> Result<()> {
    folder::check_format(store)?;
    for summary in Manifest::load(&Engine::open(&store.join(STATE_FILE))?)?.segments {
        match Segment::open(store, summary) {
            // The backup said so when it was made, and the daemon will again.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            opened => verify(&Arc::new(opened.at(store)?))?,
        }
    }
    folder::sync(store)
}

/// Root may restore for a daemon that runs as another user.
fn hand_over(draft: &Path, data_dir: &Path) -> Result<()> {
    for entry in draft.read_dir().at(draft)? {
        give_to_owner(&entry.at(draft)?.path(), data_dir)?;
    }
    give_to_owner(draft, data_dir)?;
    fs::set_permissions(
        draft,
        std::os::unix::fs::PermissionsExt::from_mode(folder::MODE),
    )
    .at(draft)
}

fn give_to_owner(path: &Path, data_dir: &Path) -> Result<()> {
    if !rustix::process::geteuid().is_root() {
        return Ok(());
    }
    let owner = data_dir
        .join(STORE)
        .metadata()
        .or_else(|_| data_dir.metadata())
        .at(data_dir)?;
    std::os::unix::fs::lchown(path, Some(owner.uid()), Some(owner.gid())).at(path)
}

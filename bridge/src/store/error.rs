//! What can go wrong, in words that tell an operator what to do.

use std::io;
use std::path::{Path, PathBuf};

pub type Result<T, E = StoreError> = std::result::Result<T, E>;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error(
        "the data folder {0} is in use by another hibridge process; stop that one, or give each its own data_dir"
    )]
    InUse(PathBuf),
    #[error(
        "{path} has format version {found}, from a newer hibridge; this one reads up to version {}. \
         Nothing was changed: run the newer hibridge, or restore an older backup",
        super::folder::FORMAT_VERSION
    )]
    Newer { path: PathBuf, found: u32 },
    #[error(
        "{path} is damaged ({detail}). Nothing was deleted: restore a backup, or see \"Faults\" in docs/storage.md"
    )]
    Damaged { path: PathBuf, detail: String },
    #[error("{path} is not a whole hibridge backup ({detail}). Nothing was changed")]
    BadBackup { path: PathBuf, detail: String },
    #[error("the disk that holds {0} is full")]
    Full(PathBuf),
    #[error("cannot use {path}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
}

impl StoreError {
    pub(super) fn damaged(path: &Path, detail: impl ToString) -> Self {
        Self::Damaged {
            path: path.into(),
            detail: detail.to_string(),
        }
    }

    pub(super) fn io(path: &Path, cause: io::Error) -> Self {
        match cause.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full(path.into()),
            io::ErrorKind::UnexpectedEof => Self::damaged(path, "it ends too early"),
            io::ErrorKind::InvalidData => Self::damaged(path, cause),
            _ => Self::Io {
                path: path.into(),
                cause,
            },
        }
    }
}

/// Names the file that an I/O error is about.
pub(super) trait At<T> {
    fn at(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> At<T> for Result<T, E> {
    fn at(self, path: &Path) -> Result<T> {
        self.map_err(|cause| StoreError::io(path, cause.into()))
    }
}

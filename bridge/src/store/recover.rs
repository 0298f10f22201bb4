//! Brings what is on disk back into memory.

use std::io::ErrorKind;
use std::path::Path;
use std::sync::Arc;

use super::engine::Engine;
use super::error::{At, Result, StoreError};
use super::manifest::Manifest;
use super::segment::{self, Segment};
use super::{Contents, DROPPED_TABLE, journal};

/// Returns the contents and the number of the journal's next record.
pub fn recover(folder: &Path, engine: &Engine, manifest: &mut Manifest) -> Result<(Contents, u64)> {
    let mut contents = Contents {
        expired_before: i64::MIN,
        ..Contents::default()
    };
    for summary in &manifest.segments {
        let path = folder.join(summary.file_name());
        match Segment::open(folder, summary.clone()) {
            Ok(segment) => contents.segments.push(Arc::new(segment)),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                tracing::warn!(
                    "{} is missing: history lacks its {} samples until it is put back",
                    path.display(),
                    summary.points
                );
            }
            Err(error) => return Err(StoreError::io(&path, error)),
        }
    }
    sweep(
        folder,
        manifest,
        contents.segments.len() == manifest.segments.len(),
    )?;

    engine.scan_checked(DROPPED_TABLE, |series, _| {
        contents
            .dropped
            .insert(u64::from_be_bytes(series.try_into().ok()?));
        Some(())
    })?;
    let mut next_record = 0;
    engine.scan_checked(journal::TABLE, |number, record| {
        next_record = u64::from_be_bytes(number.try_into().ok()?).checked_add(1)?;
        journal::replay(record, |entry| contents.apply(entry))
    })?;
    Ok((contents, next_record))
}

/// Deletes the segments that a crash left unlisted.
///
/// Unless the listed ones are `complete`, the manifest may be older than the files, as when someone
/// has put back an old state file. Then an unlisted segment could be the only copy, and is set aside.
fn sweep(folder: &Path, manifest: &mut Manifest, complete: bool) -> Result<()> {
    for (id, path) in segment::files(folder)? {
        if manifest.segments.iter().any(|summary| summary.id == id) {
            continue;
        }
        manifest.next_segment = manifest.next_segment.max(id.saturating_add(1));
        if complete {
            std::fs::remove_file(&path).at(&path)?;
        } else {
            std::fs::rename(&path, path.with_extension("unlisted")).at(&path)?;
        }
    }
    Ok(())
}

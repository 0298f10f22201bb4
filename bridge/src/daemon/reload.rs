//! Follows the files that can be edited while the bridge runs.

use std::path::PathBuf;
use std::time::Duration;

use tokio::sync::watch;

use crate::access::Access;
use crate::config::Config;
use crate::sources::mapped::files::{Files, Texts};

const POLL: Duration = Duration::from_secs(2);

/// Applies edits to the config's `access` list, so that taking a right away needs no restart.
pub async fn follow_access(path: PathBuf, access: Access) {
    let mut complaint = None;
    loop {
        tokio::time::sleep(POLL).await;
        match Config::load(&path) {
            Ok(config) => {
                complaint = None;
                if access.replace(config.access) {
                    tracing::info!(
                        "the access list was reloaded; other changes to the config need a restart"
                    );
                }
            }
            Err(error) => {
                let error = error.to_string();
                if complaint.as_ref() != Some(&error) {
                    tracing::error!("keeping the old access list: {error}");
                }
                complaint = Some(error);
            }
        }
    }
}

/// Keeps the newest mapping files that have no mistakes, for a replica to take over with.
/// Otherwise a broken edit would end each replica in turn when the lease next moves.
pub async fn follow_mappings(files: Files, sound: watch::Sender<Texts>) {
    let mut tried = sound.borrow().clone();
    loop {
        tokio::time::sleep(POLL).await;
        let (files, former) = (files.clone(), std::mem::take(&mut tried));
        let look = tokio::task::spawn_blocking(move || {
            let texts = files.read();
            (texts != former && files.compile(&texts).is_ok(), texts)
        });
        if let Ok((is_sound_edit, texts)) = look.await {
            if is_sound_edit {
                sound.send_replace(texts.clone());
            }
            tried = texts;
        }
    }
}

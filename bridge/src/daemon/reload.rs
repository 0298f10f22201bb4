//! Follows the config file.

use std::path::PathBuf;
use std::time::Duration;

use crate::access::Access;
use crate::config::Config;

const CONFIG_POLL: Duration = Duration::from_secs(2);

/// Applies edits to the config's `access` list, so that taking a right away needs no restart.
pub async fn follow_access(path: PathBuf, access: Access) {
    let mut complaint = None;
    loop {
        tokio::time::sleep(CONFIG_POLL).await;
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

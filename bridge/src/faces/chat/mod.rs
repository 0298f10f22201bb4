//! The bridge from an ordinary chat client: ad-hoc commands with forms, and plain chat commands.
//!
//! Both are thin fronts for the [`Desk`], which acts through the caller's own view of the hub.

mod adhoc;
mod browse;
mod conversation;
mod desk;
mod dialog;
mod files;
mod form;
mod listing;
mod monitors;
mod typed;
mod upload;

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::Deserialize;
use tokio::sync::watch;

use self::desk::Desk;
use super::xmpp::Handler;
use crate::access::Access;
use crate::hub::Hub;
use crate::links::http::Server;
use crate::links::xmpp::{Account, Link};
use crate::monitors::Monitors;
use crate::tasks::Tasks;

/// The `chat` key of the config.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    upload: upload::Settings,
    /// Where each device's still image is. A URL that a device reports is never fetched.
    cameras: BTreeMap<String, Server>,
}

/// Answers chat messages, and returns the handlers of the IQs.
pub fn start(
    settings: &Settings,
    account: &Account,
    link: &Link,
    hub: &Hub,
    access: &Access,
    running_monitors: watch::Receiver<Option<Monitors>>,
    tasks: &Tasks,
) -> anyhow::Result<Vec<Arc<dyn Handler>>> {
    let uploader = upload::Uploader::new(&settings.upload, account, link);
    let desk = Arc::new(Desk {
        monitors: running_monitors,
        files: files::Files::new(&settings.cameras, uploader)?,
    });
    conversation::start(desk.clone(), link, hub, access, tasks);
    Ok(vec![
        Arc::new(adhoc::Commands::new(desk)),
        Arc::new(browse::Devices),
    ])
}

/// Why something was not done, as a sentence for the person who asked.
#[derive(Debug)]
struct Refusal(String);

impl<E: std::error::Error> From<E> for Refusal {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

impl Refusal {
    fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    fn text(&self) -> String {
        format!(
            "Sorry: {}.",
            listing::shorten(self.0.trim_end_matches('.'), 1000)
        )
    }
}

type Outcome<T> = Result<T, Refusal>;

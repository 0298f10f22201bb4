//! History and camera images, as files to hand over.

use std::collections::BTreeMap;

use anyhow::anyhow;
use jiff::Timestamp;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::upload::Uploader;
use super::{Outcome, Refusal, desk};
use crate::config::Interval;
use crate::faces::spreadsheet::{self, Lines};
use crate::hub::{History, View};
use crate::links::http::{Client, Method, Server};

pub const DEFAULT_PERIOD: &str = "24h";
/// Under the 10 MiB that Prosody takes by default.
const MAX_CSV_BYTES: usize = 8 << 20;
/// Each holds its whole file in memory.
const MAX_TRANSFERS: usize = 2;
const MAX_NAME_CHARS: usize = 60;

pub struct Files {
    cameras: BTreeMap<String, Client>,
    uploader: Uploader,
    transfers: Semaphore,
}

impl Files {
    pub fn new(cameras: &BTreeMap<String, Server>, uploader: Uploader) -> anyhow::Result<Self> {
        let client = |(id, server): (&String, _)| {
            Ok((
                id.clone(),
                Client::new(server).map_err(|error| anyhow!("chat.cameras.{id}: {error}"))?,
            ))
        };
        Ok(Self {
            cameras: cameras.iter().map(client).collect::<anyhow::Result<_>>()?,
            uploader,
            transfers: Semaphore::new(MAX_TRANSFERS),
        })
    }

    pub fn has_camera_for(&self, view: &View) -> bool {
        self.cameras.keys().any(|id| may_see(view, id))
    }

    pub fn cameras(&self, view: &View) -> Vec<String> {
        self.cameras
            .keys()
            .filter(|id| may_see(view, id))
            .cloned()
            .collect()
    }

    fn turn(&self) -> Outcome<SemaphorePermit<'_>> {
        self.transfers
            .try_acquire()
            .map_err(|_| Refusal::new("other files are being sent; try again in a moment"))
    }

    /// Uploads the samples of the last `period` as CSV, and returns their address.
    pub async fn history(
        &self,
        view: &View,
        id: &str,
        field: Option<&str>,
        period: Interval,
    ) -> Outcome<String> {
        desk::device(view, id)?;
        let _turn = self.turn()?;
        let from = Timestamp::now().checked_sub(period.0).ok();
        let samples = view.history(
            id,
            |spec| field.is_none_or(|name| *spec.name == *name),
            from,
            None,
        );
        let csv = tokio::task::spawn_blocking(|| csv(samples)).await??;
        self.uploader
            .upload(file_name(id, "csv"), spreadsheet::MEDIA_TYPE, csv.into())
            .await
    }

    /// Uploads what the camera sees now, and returns its address.
    pub async fn photo(&self, view: &View, id: &str) -> Outcome<String> {
        let camera = self.cameras.get(id).filter(|_| may_see(view, id));
        let camera = camera.ok_or_else(|| Refusal(format!("there is no camera {id:?}")))?;
        let _turn = self.turn()?;
        let image = camera
            .send(Method::GET, "", None)
            .await
            .map_err(|error| Refusal(format!("the camera gave no image: {error}")))?;
        // Anything else, such as a settings page, is not for the reader's eyes.
        let kind = match &image[..] {
            [0xff, 0xd8, 0xff, ..] => "jpeg",
            [0x89, b'P', b'N', b'G', ..] => "png",
            [b'G', b'I', b'F', b'8', ..] => "gif",
            [
                b'R',
                b'I',
                b'F',
                b'F',
                _,
                _,
                _,
                _,
                b'W',
                b'E',
                b'B',
                b'P',
                ..,
            ] => "webp",
            _ => {
                return Err(Refusal::new(
                    "the camera's answer is no JPEG, PNG, GIF or WebP image",
                ));
            }
        };
        self.uploader
            .upload(file_name(id, kind), &format!("image/{kind}"), image)
            .await
    }
}

/// A camera need not report anything, so its id need not be a device's yet.
fn may_see(view: &View, id: &str) -> bool {
    view.rights().allows(crate::access::Right::Read, id)
}

fn csv(samples: Option<History>) -> Outcome<Vec<u8>> {
    let mut samples = samples.into_iter().flatten().peekable();
    if samples.peek().is_none() {
        return Err(Refusal::new("there are no samples in that period"));
    }
    let mut lines = Lines::new(spreadsheet::header(false));
    for sample in samples {
        let sample = sample.map_err(|error| {
            tracing::error!("history cannot be read: {error}");
            Refusal::new("history cannot be read; the bridge's log has the cause")
        })?;
        lines.push(&sample.into())?;
        if lines.bytes() > MAX_CSV_BYTES {
            return Err(Refusal::new(
                "that is too much history for one file; ask for a shorter period",
            ));
        }
    }
    Ok(lines.finish()?)
}

fn file_name(id: &str, extension: &str) -> String {
    let plain = id.chars().take(MAX_NAME_CHARS).map(|letter| {
        if letter.is_alphanumeric() {
            letter
        } else {
            '-'
        }
    });
    format!(
        "{}-{}.{extension}",
        plain.collect::<String>(),
        Timestamp::now().strftime("%Y%m%dT%H%M%SZ")
    )
}

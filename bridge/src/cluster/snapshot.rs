//! Copies of a store in the object store, which let the log be trimmed.

use std::convert::Infallible;
use std::io::{BufWriter, Seek};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_nats::jetstream::object_store::ObjectInfo;
use futures_util::TryStreamExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::Replica;
use super::nats::Assets;
use super::position::{Identity, Position};
use crate::store::{Restore, Snapshot};

const TRIM_CHECK: Duration = Duration::from_secs(5);
/// How long a transfer may make no progress.
const STALL: Duration = Duration::from_secs(30);
const LABEL: &str = "the cluster's snapshot";

/// Keeps the log near its configured size. It is the lease holder's work.
pub async fn trim(replica: Arc<Replica>, identity: Identity) {
    let mut snapshot_bytes = 0;
    // A stored snapshot and the first record to keep, until all that it replaces is gone.
    let mut unsettled = None;
    loop {
        tokio::time::sleep(TRIM_CHECK).await;
        let (assets, _) = replica.joined().await;
        let step = async {
            let state = assets.log.get_info().await?.state;
            // A snapshot is worth its cost only once the log outweighs it.
            if state.bytes > replica.settings.log_size.as_u64().max(snapshot_bytes) {
                // First, since what a dead holder left may take the room that this upload needs.
                sweep(&assets).await?;
                let (sequence, stored) = upload(&replica, &assets, &identity).await?;
                snapshot_bytes = stored.size as u64;
                // The newer half stays, so that a replica which is a little behind needs no snapshot.
                let middle = state.first_sequence.midpoint(sequence);
                unsettled = Some((stored.name, middle.clamp(1, sequence + 1)));
            }
            if let Some((name, first_kept)) = &unsettled {
                assets.log.purge().sequence(*first_kept).await?;
                for other in list(&assets, "").await? {
                    // One of another log is from a replica that failed to found the cluster.
                    if other.name < *name || !other.name.starts_with(&identity.log) {
                        assets.snapshots.delete(&other.name).await?;
                    }
                }
                unsettled = None;
            }
            anyhow::Ok(())
        };
        if let Err(error) = step.await {
            tracing::warn!("the log could not be trimmed: {error:#}");
        }
    }
}

/// Stores a snapshot, and returns it with a record that it is sure to hold.
pub async fn upload(
    replica: &Replica,
    assets: &Assets,
    identity: &Identity,
) -> anyhow::Result<(u64, ObjectInfo)> {
    let sequence = Position::load(replica.local.store())?.map_or(0, |position| position.sequence);
    let data_dir = replica.data_dir.clone();
    let archive = tokio::task::spawn_blocking(move || {
        let mut archive = tempfile::tempfile_in(&data_dir)?;
        Snapshot::take(&data_dir)?.write(BufWriter::new(&archive), Path::new(LABEL))?;
        archive.rewind()?;
        anyhow::Ok(archive)
    });
    let mut archive = tokio::fs::File::from_std(archive.await??);
    let name = format!("{}-{sequence:020}", identity.log);
    let stored = assets.snapshots.put(name.as_str(), &mut archive).await;
    // Only then, since a sweep also takes the chunks of another founder's upload that is under way.
    if stored.is_err() {
        _ = sweep(assets).await;
    }
    let stored = stored.context("the snapshot could not be stored")?;
    tracing::info!(
        "stored a snapshot of {} bytes at record {sequence}",
        stored.size
    );
    Ok((sequence, stored))
}

/// Lays the newest snapshot beside the store. The daemon sees it there, and restarts to take it.
pub async fn restore(
    replica: &Replica,
    assets: &Assets,
    identity: &Identity,
) -> anyhow::Result<Infallible> {
    let newest = list(assets, &identity.log)
        .await?
        .into_iter()
        .map(|object| object.name)
        .max()
        .context("the cluster has no snapshot to start from")?;
    tracing::info!("fetching the snapshot {newest}");
    let mut object = assets.snapshots.get(&newest).await?;
    let mut archive = tokio::fs::File::from_std(tempfile::tempfile_in(&replica.data_dir)?);
    let mut chunk = vec![0; 128 * 1024];
    while let count @ 1.. = tokio::time::timeout(STALL, object.read(&mut chunk))
        .await
        .context("the snapshot stopped arriving")??
    {
        archive.write_all(&chunk[..count]).await?;
    }
    archive.flush().await?;
    let (mut archive, data_dir) = (archive.into_std().await, replica.data_dir.clone());
    tokio::task::spawn_blocking(move || {
        archive.rewind()?;
        anyhow::Ok(Restore::prepare(
            std::io::BufReader::new(archive),
            Path::new(LABEL),
            &data_dir,
        )?)
    })
    .await??;
    std::future::pending().await
}

/// Deletes the chunks that broken uploads have left behind, which no object names.
async fn sweep(assets: &Assets) -> anyhow::Result<()> {
    let bucket = &assets.keys.name;
    let stream = assets.jetstream.get_stream(format!("OBJ_{bucket}")).await?;
    let chunks: Vec<_> = stream
        .info_with_subjects(format!("$O.{bucket}.C.>"))
        .await?
        .try_collect()
        .await?;
    if chunks.is_empty() {
        return Ok(());
    }
    let objects = list(assets, "").await?;
    for (subject, _) in chunks {
        if !objects.iter().any(|object| subject.ends_with(&object.nuid)) {
            stream.purge().filter(subject).await?;
        }
    }
    Ok(())
}

async fn list(assets: &Assets, prefix: &str) -> anyhow::Result<Vec<ObjectInfo>> {
    let listing = async {
        anyhow::Ok(
            assets
                .snapshots
                .list()
                .await?
                .try_collect::<Vec<_>>()
                .await?,
        )
    };
    let mut objects = tokio::time::timeout(STALL, listing)
        .await
        .context("the snapshots could not be listed")??;
    objects.retain(|object| object.name.starts_with(prefix));
    Ok(objects)
}

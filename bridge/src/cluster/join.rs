//! Settles what a store has to do with the log: follow it, begin it, or be replaced by a snapshot.

use anyhow::{Context, bail};
use async_nats::jetstream::kv::Operation;

use super::nats::{Assets, Unreachable};
use super::position::{Identity, Position};
use super::{Replica, snapshot};
use crate::access::Rights;
use crate::hub::Batch;

const IDENTITY: &str = "identity";

pub async fn join<'a>(
    replica: &Replica,
    assets: &Assets,
    position: &'a mut Option<Position>,
) -> anyhow::Result<&'a mut Position> {
    let has_data = replica
        .local
        .view(Rights::of_bridge("the cluster"))
        .all()
        .next()
        .is_some();
    let stored = assets.entry(IDENTITY).await.context(Unreachable)?;
    let identity = match stored.filter(|entry| entry.operation == Operation::Put) {
        Some(entry) => {
            serde_json::from_slice(&entry.value).context("the cluster's identity cannot be read")?
        }
        None => found(replica, assets, position, has_data).await?,
    };
    let is_member = position
        .as_ref()
        .is_some_and(|position| position.identity == identity);
    if !is_member && has_data {
        bail!(
            "the data folder holds devices that are not this cluster's. To join, move the folder away. \
             To seed the cluster with them, delete its stream and buckets and start this replica before the others"
        );
    }
    if !is_member && identity.seeded {
        match snapshot::restore(replica, assets, &identity).await? {}
    }
    position.take_if(|_| !is_member);
    Ok(position.get_or_insert_with(|| Position::start(identity)))
}

/// Begins a log, which continues this store if that has data. Of two founders, one fails at the last step.
async fn found(
    replica: &Replica,
    assets: &Assets,
    position: &mut Option<Position>,
    seeded: bool,
) -> anyhow::Result<Identity> {
    let records = assets.log.get_info().await?.state.last_sequence;
    // After NATS has lost its data, a replica's retry can reach the new stream before this does.
    let are_strays = seeded
        && position
            .as_ref()
            .is_some_and(|position| position.sequence > records);
    anyhow::ensure!(
        records == 0 || are_strays,
        "the log has records, but the key-value bucket does not say whose they are"
    );
    // The instance stays, and with it the MQTT session and what waits in it.
    let known = position
        .as_ref()
        .map(|position| position.identity.instance.clone());
    let instance = known.unwrap_or_else(|| replica.local.store().instance_id().to_owned());
    let identity = Identity {
        log: format!("{:016x}", fastrand::u64(..)),
        instance,
        seeded,
    };
    if seeded {
        let (start, mut batch) = (Position::start(identity.clone()), Batch::default());
        start.save(&mut batch);
        replica.local.submit_durable(batch).await.await?;
        *position = Some(start);
        snapshot::upload(replica, assets, &identity).await?;
    }
    assets
        .keys
        .create(IDENTITY, serde_json::to_vec(&identity)?.into())
        .await
        .context("the cluster could not be founded")?;
    tracing::info!(
        "founded the cluster{}",
        if seeded {
            " with this store's data"
        } else {
            ""
        }
    );
    Ok(identity)
}

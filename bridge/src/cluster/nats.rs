//! The connection to NATS, and what one shard keeps there.

use std::time::Duration;

use anyhow::Context as _;
use async_nats::jetstream::{self, kv, object_store, stream};
use async_nats::{Client, ConnectOptions, Event};
use futures_util::future::select_ok;

use super::settings::{Login, Settings};
use crate::health::Link;
use crate::links::tls;

/// For each call to JetStream. Short, since a server that has died answers nothing, and another soon takes its place.
pub const TIMEOUT: Duration = Duration::from_secs(2);
/// How long a read of a key waits for its answer before it is also sent again, and how often it is sent.
const ASK_AGAIN: Duration = Duration::from_millis(300);
const ASKINGS: u32 = 5;

#[derive(Debug, thiserror::Error)]
#[error("JetStream cannot be used, or has no quorum")]
pub struct Unreachable;

/// Connects in the background, and again whenever the connection is lost.
pub async fn connect(settings: &Settings, link: Link) -> anyhow::Result<Client> {
    let mut options = ConnectOptions::new()
        .name(format!("{} {}", settings.name, settings.replica))
        .retry_on_initial_connect()
        .max_reconnects(None)
        .ping_interval(Duration::from_secs(1))
        .connection_timeout(TIMEOUT)
        .reconnect_delay_callback(|attempts| Duration::from_millis(100 * attempts.min(10) as u64))
        // The log's records are large, and one that is dropped here is fetched again.
        .subscription_capacity(128)
        .client_capacity(128)
        .event_callback(move |event| {
            match event {
                Event::Connected => link.up(),
                Event::Disconnected => link.down("the connection was lost"),
                Event::ServerError(error) => tracing::warn!("NATS says: {error}"),
                Event::ClientError(error) => link.down(error.to_string()),
                _ => {}
            }
            std::future::ready(())
        });
    options = match &settings.login {
        Login::None => options,
        Login::Password(user, password) => {
            options.user_and_password(user.clone(), password.expose().into())
        }
        Login::Token(token) => options.token(token.expose().into()),
        Login::File(path) => options
            .credentials_file(&**path)
            .await
            .with_context(|| format!("cluster.credentials_file {}", path.display()))?,
    };
    if let Some(files) = settings.tls_files() {
        options = options
            .require_tls(true)
            .tls_client_config(tls::client_config(files).context("cluster")?);
    }
    Ok(options.connect(&settings.servers).await?)
}

/// One shard's stream and buckets.
#[derive(Clone)]
pub struct Assets {
    pub jetstream: jetstream::Context,
    pub log: stream::Stream,
    /// Where records are published.
    pub append_subject: String,
    /// Where the server repeats each record once it is replicated.
    pub stored_subject: String,
    pub keys: kv::Store,
    pub snapshots: object_store::ObjectStore,
}

impl Assets {
    /// Creates what is missing, and changes nothing that an operator may have tuned.
    pub async fn open(client: &Client, settings: &Settings) -> anyhow::Result<Self> {
        anyhow::ensure!(
            client.connection_state() == async_nats::connection::State::Connected,
            "NATS is not connected"
        );
        let jetstream = jetstream::ContextBuilder::new()
            .timeout(TIMEOUT)
            .ack_timeout(TIMEOUT)
            .build(client.clone());
        let name = format!("{}_{}", settings.name, settings.shards.own());
        let subject = |leaf| format!("{}.{}.{leaf}", settings.name, settings.shards.own());
        let (append_subject, stored_subject) = (subject("log"), subject("stored"));
        let num_replicas = settings
            .copies
            .unwrap_or(if client.server_info().cluster.is_some() {
                3
            } else {
                1
            });
        let log = stream::Config {
            name: name.clone(),
            subjects: vec![append_subject.clone()],
            num_replicas,
            allow_direct: true,
            republish: Some(stream::Republish {
                source: append_subject.clone(),
                destination: stored_subject.clone(),
                headers_only: false,
            }),
            ..stream::Config::default()
        };
        let log = jetstream
            .get_or_create_stream(log)
            .await
            .with_context(|| format!("the JetStream stream {name}"))?;
        // `create_key_value` first asks about the account, and cannot read the answer of NATS 2.9.
        let bucket = stream::Config {
            name: format!("KV_{name}"),
            subjects: vec![format!("$KV.{name}.>")],
            num_replicas,
            max_messages_per_subject: 1,
            discard: stream::DiscardPolicy::New,
            allow_rollup: true,
            allow_direct: true,
            deny_delete: true,
            ..stream::Config::default()
        };
        jetstream
            .get_or_create_stream(bucket)
            .await
            .with_context(|| format!("the key-value bucket {name}"))?;
        let keys = jetstream.get_key_value(&name).await?;
        let snapshots = match jetstream.get_object_store(&name).await {
            Ok(snapshots) => snapshots,
            Err(_) => {
                let config = object_store::Config {
                    bucket: name.clone(),
                    num_replicas,
                    ..object_store::Config::default()
                };
                jetstream
                    .create_object_store(config)
                    .await
                    .with_context(|| format!("the object store {name}"))?
            }
        };
        Ok(Self {
            jetstream,
            log,
            append_subject,
            stored_subject,
            keys,
            snapshots,
        })
    }

    /// Reads a key. NATS gives each read to any server, for minutes even to one that has gone silent.
    pub async fn entry(&self, key: &str) -> Result<Option<kv::Entry>, kv::EntryError> {
        let askings = (0..ASKINGS).map(|earlier| {
            Box::pin(async move {
                tokio::time::sleep(ASK_AGAIN * earlier).await;
                self.keys.entry(key).await
            })
        });
        select_ok(askings).await.map(|(entry, _)| entry)
    }
}

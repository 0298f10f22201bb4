//! Accepts HTTP connections. `axum::serve` limits neither their number nor their idleness, and has no TLS.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use axum::Router;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::config::ConfigPath;
use crate::tasks::Tasks;

const MAX_CONNECTIONS: usize = 768;
const MAX_HEAD_BYTES: usize = 64 * 1024;
/// For the TLS handshake, for each request's head, and for a peer that has stopped reading.
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    cert_file: ConfigPath,
    key_file: ConfigPath,
}

impl Tls {
    pub fn load(&self) -> anyhow::Result<TlsAcceptor> {
        let chain = CertificateDer::pem_file_iter(&*self.cert_file)
            .and_then(Iterator::collect)
            .with_context(|| format!("http.tls.cert_file {}", self.cert_file.display()))?;
        let key = PrivateKeyDer::from_pem_file(&*self.key_file)
            .with_context(|| format!("http.tls.key_file {}", self.key_file.display()))?;
        let config =
            rustls::ServerConfig::builder_with_provider(crate::links::tls::PROVIDER.clone())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_single_cert(chain, key)
                .context("http.tls")?;
        Ok(Arc::new(config).into())
    }
}

/// Serves until `tasks` stop, then lets the requests under way finish.
pub fn spawn(
    listener: TcpListener,
    tls: Option<Tls>,
    router: Router,
    tasks: &Tasks,
) -> anyhow::Result<()> {
    let mut acceptor = tls.as_ref().map(Tls::load).transpose()?;
    let (connections, group) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), tasks.clone());
    let mut loaded = std::time::Instant::now();
    tasks.spawn_until_stopped(async move {
        while let Ok(permit) = connections.clone().acquire_owned().await {
            let stream = match listener.accept().await {
                Ok((stream, _)) => stream,
                Err(error) => {
                    tracing::warn!("an HTTP connection could not be accepted: {error}");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                    continue;
                }
            };
            // Certificates are renewed in place, and the bridge runs for longer than one lasts.
            if let Some(tls) = tls.as_ref().filter(|_| loaded.elapsed() > PATIENCE) {
                loaded = std::time::Instant::now();
                acceptor = tls
                    .load()
                    .inspect_err(|error| tracing::warn!("keeping the old certificate: {error:#}"))
                    .ok()
                    .or(acceptor);
            }
            let connection = connect(stream, acceptor.clone(), router.clone(), group.stopping());
            group.spawn_isolated(async move {
                connection.await;
                drop(permit);
            });
        }
    });
    Ok(())
}

async fn connect(
    stream: TcpStream,
    tls: Option<TlsAcceptor>,
    router: Router,
    stopping: CancellationToken,
) {
    _ = stream.set_nodelay(true);
    #[cfg(target_os = "linux")]
    let _ = rustix::net::sockopt::set_tcp_user_timeout(&stream, PATIENCE.as_millis() as u32);
    match tls {
        None => serve(stream, router, stopping).await,
        Some(tls) => {
            if let Ok(Ok(stream)) = tokio::time::timeout(PATIENCE, tls.accept(stream)).await {
                serve(stream, router, stopping).await;
            }
        }
    }
}

async fn serve(
    stream: impl AsyncRead + AsyncWrite + Unpin,
    router: Router,
    stopping: CancellationToken,
) {
    let connection = hyper::server::conn::http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .max_buf_size(MAX_HEAD_BYTES)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(router));
    let mut connection = std::pin::pin!(connection);
    if stopping
        .run_until_cancelled(connection.as_mut())
        .await
        .is_none()
    {
        connection.as_mut().graceful_shutdown();
        _ = connection.await;
    }
}

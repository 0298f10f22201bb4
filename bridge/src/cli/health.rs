//! `hibridge health`: a health check for images that have no shell and no curl.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};

use crate::config::Config;
use crate::faces::rest;
use crate::links::http;

const PATIENCE: Duration = Duration::from_secs(8);

#[derive(clap::Args)]
pub struct Arguments {
    /// The config file, which says where the bridge listens
    #[arg(
        short,
        long,
        env = "HIBRIDGE_CONFIG",
        value_name = "FILE",
        required_unless_present = "url"
    )]
    config: Option<PathBuf>,
    /// The bridge's address instead, such as http://hibridge:8080
    #[arg(long)]
    url: Option<String>,
    /// Ask whether every link is up too (/readyz, not /healthz)
    #[arg(long)]
    ready: bool,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    let url = match (&arguments.url, &arguments.config) {
        (Some(url), _) => url.trim_end_matches('/').to_owned(),
        (None, config) => {
            local_url(&Config::load(config.as_ref().context("name --config or --url")?)?.http)
        }
    };
    let path = if arguments.ready {
        "/readyz"
    } else {
        "/healthz"
    };
    super::print(&super::block_on(ask(&url, path))?)
}

/// Where a bridge with these settings answers on its own machine.
pub fn local_url(settings: &rest::Settings) -> String {
    let scheme = if settings.tls.is_some() {
        "https"
    } else {
        "http"
    };
    let address = match settings.listen.0.parse::<SocketAddr>() {
        Ok(any) if any.ip().is_unspecified() => {
            let loopback: IpAddr = if any.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            };
            SocketAddr::new(loopback, any.port()).to_string()
        }
        _ => settings.listen.0.clone(),
    };
    format!("{scheme}://{address}")
}

/// The answer of a probe that succeeds. A failure says what the bridge is waiting for.
pub async fn ask(url: &str, path: &str) -> anyhow::Result<String> {
    // As in Kubernetes' probes: no secret is sent, and no certificate names a loopback address.
    let client = reqwest::Client::builder()
        .tls_danger_accept_invalid_certs(true)
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .timeout(PATIENCE)
        .build()?;
    let exchange = async {
        let reply = client.get(format!("{url}{path}")).send().await?;
        Ok::<_, http::Error>((reply.status(), reply.text().await?))
    };
    let (status, body) = exchange.await.with_context(|| url.to_owned())?;
    let problem: serde_json::Value = serde_json::from_str(&body).unwrap_or_default();
    ensure!(
        status.is_success(),
        "{}",
        problem["detail"].as_str().unwrap_or(status.as_str())
    );
    Ok(body)
}

//! `hibridge demo`: the real daemon between real servers, with a simulated house to look at.

mod alarms;
mod house;
mod meter;
mod server;
mod site;
mod tour;

use std::time::Duration;

use anyhow::Context;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use self::server::Server;
use self::site::Site;
use crate::config::Config;
use crate::daemon;
use crate::telemetry::Telemetry;

/// For each step. It is long for the sake of small and busy machines.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
pub struct Arguments {
    /// The port of the console and the API [default: 8080, or any if that is taken]
    #[arg(long)]
    port: Option<u16>,
}

pub fn run(arguments: &Arguments) -> anyhow::Result<()> {
    super::block_on(async {
        // Caught from here on, so that nothing is left behind. A closed terminal sends SIGHUP.
        let (interrupted, mut hangup) = (super::interrupted()?, signal(SignalKind::hangup())?);
        let stop = CancellationToken::new();
        let stopping = stop.clone();
        tokio::spawn(async move {
            tokio::select! {
                () = interrupted => {}
                _ = hangup.recv() => {}
            }
            stopping.cancel();
        });

        let site = Site::create(arguments.port)?;
        let (mut prosody, mut mosquitto) = (Server::prosody(&site)?, Server::mosquitto(&site)?);
        let outcome = between_servers(&site, &mut prosody, &mut mosquitto, &stop).await;
        prosody.stop().await;
        mosquitto.stop().await;
        outcome
    })
}

async fn between_servers(
    site: &Site,
    prosody: &mut Server,
    mosquitto: &mut Server,
    stop: &CancellationToken,
) -> anyhow::Result<()> {
    println!(
        "Starting Prosody, Mosquitto and hibridge on loopback, in {}",
        site.folder().display()
    );
    let listening = async { tokio::try_join!(prosody.listening(), mosquitto.listening()) };
    let Some(listening) = stop
        .run_until_cancelled(tokio::time::timeout(PATIENCE, listening))
        .await
    else {
        return Ok(());
    };
    listening.context("the servers did not start in time")??;

    let config = Config::load(&site.file("bridge.yaml"))?;
    let meter = meter::start(&config).await?;
    let telemetry = Telemetry::start(&config.log)?;
    let mut outcome = Ok(());
    // The bridge shuts down in order as soon as anything around it ends.
    let surroundings = async {
        outcome = tokio::select! {
            biased;
            () = stop.cancelled() => Ok(()),
            failure = prosody.failure() => Err(failure),
            failure = mosquitto.failure() => Err(failure),
            failure = meter => Err(failure),
            failure = play(site) => failure,
        };
    };
    daemon::run(config, &telemetry, surroundings).await?;
    outcome
}

/// Ends only by failing.
async fn play(site: &Site) -> anyhow::Result<()> {
    let url = site.url();
    persist(async || super::health::ask(&url, "/readyz").await).await?;
    let alarms = alarms::subscribe(site).await?;
    let show = async {
        tour::give(site).await?;
        alarms::print(alarms).await
    };
    tokio::try_join!(house::simulate(site.mqtt_port), show)?;
    Ok(())
}

/// Tries until it works, or gives the last failure.
async fn persist<T>(attempt: impl AsyncFn() -> anyhow::Result<T>) -> anyhow::Result<T> {
    let started = tokio::time::Instant::now();
    loop {
        match attempt().await {
            Err(_) if started.elapsed() < PATIENCE => {
                tokio::time::sleep(Duration::from_millis(100)).await
            }
            outcome => return outcome,
        }
    }
}

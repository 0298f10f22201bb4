//! Logs, metrics and traces.

mod errors;
mod otlp;
mod tee;

use std::io::IsTerminal;
use std::time::Duration;

use metrics_exporter_prometheus::{PrometheusBuilder, PrometheusHandle};
use serde::Deserialize;
use tracing_subscriber::filter::{FilterExt, LevelFilter, Targets};
use tracing_subscriber::prelude::*;
use tracing_subscriber::{EnvFilter, fmt};

pub use self::errors::take_error_count;
use self::otlp::Otlp;
pub use self::otlp::continue_trace;
use self::tee::Tee;
use crate::tasks::Tasks;

const LATENCY_BUCKETS: [f64; 12] = [
    0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0,
];
/// Histogram samples pile up until they are folded, whether or not anyone scrapes.
const METRICS_UPKEEP: Duration = Duration::from_secs(5);

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    format: Format,
    level: Level,
}

#[derive(Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Level {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

/// Dropping it sends what is still unsent.
pub struct Telemetry {
    prometheus: PrometheusHandle,
    _otlp: Otlp,
}

impl Telemetry {
    /// Can be called once in a process.
    pub fn start(settings: &Settings) -> anyhow::Result<Self> {
        let level = match settings.level {
            Level::Error => "error",
            Level::Warn => "warn",
            Level::Info => "info",
            Level::Debug => "debug",
        };
        let wanted = EnvFilter::try_from_default_env()
            .unwrap_or_else(|_| EnvFilter::new(format!("error,hibridge={level}")));
        // Below `info`, libraries log what crosses the wire, logins included.
        let safe = Targets::new()
            .with_default(LevelFilter::INFO)
            .with_target("hibridge", LevelFilter::TRACE);
        let lines = fmt::layer().with_writer(std::io::stderr);
        let lines = match settings.format {
            Format::Text => lines
                .with_target(false)
                .with_ansi(std::io::stderr().is_terminal())
                .boxed(),
            Format::Json => lines.json().flatten_event(true).boxed(),
        };
        let otlp = Otlp::from_environment()?;
        let traces = otlp.tracer().map(|tracer| {
            let ours = Targets::new().with_target("hibridge", LevelFilter::INFO);
            tracing_opentelemetry::layer()
                .with_tracer(tracer)
                .with_filter(ours)
        });
        tracing_subscriber::registry()
            .with(lines.with_filter(wanted.and(safe)))
            .with(errors::counter())
            .with(traces)
            .try_init()?;
        let recorder = PrometheusBuilder::new()
            .set_buckets(&LATENCY_BUCKETS)?
            .build_recorder();
        let prometheus = recorder.handle();
        let installed = match otlp.meter() {
            Some(meter) => metrics::set_global_recorder(Tee::new(recorder, meter)).is_ok(),
            None => metrics::set_global_recorder(recorder).is_ok(),
        };
        anyhow::ensure!(installed, "metrics are recorded already");
        metrics::gauge!("hibridge_build_info", "version" => env!("CARGO_PKG_VERSION")).set(1);
        Ok(Self {
            prometheus,
            _otlp: otlp,
        })
    }

    pub fn prometheus(&self, tasks: &Tasks) -> PrometheusHandle {
        let handle = self.prometheus.clone();
        tasks.spawn_until_stopped(async move {
            loop {
                tokio::time::sleep(METRICS_UPKEEP).await;
                handle.run_upkeep();
            }
        });
        self.prometheus.clone()
    }
}

/// Counts one message or reading that goes no further.
pub fn dropped(stage: &'static str, reason: &'static str) {
    metrics::counter!("hibridge_dropped_total", "stage" => stage, "reason" => reason).increment(1);
}

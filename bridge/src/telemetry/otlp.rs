//! Traces and metrics by OTLP over HTTP, as the standard `OTEL_*` variables ask.

use std::time::Duration;

use anyhow::Context;
use axum::http::HeaderMap;
use opentelemetry::metrics::{Meter, MeterProvider};
use opentelemetry::propagation::TextMapPropagator;
use opentelemetry::trace::TracerProvider;
use opentelemetry_otlp::{MetricExporter, SpanExporter};
use opentelemetry_sdk::Resource;
use opentelemetry_sdk::metrics::SdkMeterProvider;
use opentelemetry_sdk::propagation::TraceContextPropagator;
use opentelemetry_sdk::trace::{SdkTracer, SdkTracerProvider};
use tracing_opentelemetry::OpenTelemetrySpanExt;

const NAME: &str = "hibridge";
const FLUSH_TIMEOUT: Duration = Duration::from_secs(2);

/// Holds nothing, and starts no thread, unless a signal is asked for.
pub struct Otlp {
    traces: Option<SdkTracerProvider>,
    metrics: Option<SdkMeterProvider>,
}

impl Otlp {
    pub fn from_environment() -> anyhow::Result<Self> {
        let traces = is_wanted("TRACES")?
            .then(|| SpanExporter::builder().with_http().build())
            .transpose()
            .context("OTLP traces")?;
        let metrics = is_wanted("METRICS")?
            .then(|| MetricExporter::builder().with_http().build())
            .transpose()
            .context("OTLP metrics")?;
        Ok(Self {
            traces: traces.map(|exporter| {
                SdkTracerProvider::builder()
                    .with_resource(resource())
                    .with_batch_exporter(exporter)
                    .build()
            }),
            metrics: metrics.map(|exporter| {
                SdkMeterProvider::builder()
                    .with_resource(resource())
                    .with_periodic_exporter(exporter)
                    .build()
            }),
        })
    }

    pub fn tracer(&self) -> Option<SdkTracer> {
        self.traces.as_ref().map(|provider| provider.tracer(NAME))
    }

    pub fn meter(&self) -> Option<Meter> {
        self.metrics.as_ref().map(|provider| provider.meter(NAME))
    }
}

impl Drop for Otlp {
    fn drop(&mut self) {
        // The SDK logs its own failures, and nothing more can be done about them now.
        _ = self
            .traces
            .as_ref()
            .map(|provider| provider.shutdown_with_timeout(FLUSH_TIMEOUT));
        _ = self
            .metrics
            .as_ref()
            .map(|provider| provider.shutdown_with_timeout(FLUSH_TIMEOUT));
    }
}

/// Makes `span` a part of the trace that a request's `traceparent` names.
pub fn continue_trace(span: &tracing::Span, headers: &HeaderMap) {
    if headers.contains_key("traceparent") {
        // This fails only where tracing is off.
        _ = span.set_parent(
            TraceContextPropagator::new().extract(&opentelemetry_http::HeaderExtractor(headers)),
        );
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name)
        .ok()
        .map(|value| value.trim().to_lowercase())
        .filter(|value| !value.is_empty())
}

fn is_wanted(signal: &str) -> anyhow::Result<bool> {
    let setting = |key: &str| {
        variable(&format!("OTEL_EXPORTER_OTLP_{signal}_{key}"))
            .or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{key}")))
    };
    let wanted = match variable(&format!("OTEL_{signal}_EXPORTER")).as_deref() {
        _ if variable("OTEL_SDK_DISABLED").as_deref() == Some("true") => false,
        None => setting("ENDPOINT").is_some(),
        Some("otlp") => true,
        Some("none" | "prometheus") => false,
        Some(other) => anyhow::bail!("OTEL_{signal}_EXPORTER is {other:?}; it can be otlp or none"),
    };
    match setting("PROTOCOL") {
        Some(protocol) if wanted && protocol != "http/protobuf" => {
            anyhow::bail!(
                "OTEL_EXPORTER_OTLP_PROTOCOL is {protocol:?}; use http/protobuf, which collectors take on port 4318"
            )
        }
        _ => Ok(wanted),
    }
}

fn resource() -> Resource {
    let resource = Resource::builder().with_attribute(opentelemetry::KeyValue::new(
        "service.version",
        env!("CARGO_PKG_VERSION"),
    ));
    let named = variable("OTEL_SERVICE_NAME").is_some()
        || variable("OTEL_RESOURCE_ATTRIBUTES")
            .is_some_and(|pairs| pairs.contains("service.name="));
    if named {
        resource.build()
    } else {
        resource.with_service_name(NAME).build()
    }
}

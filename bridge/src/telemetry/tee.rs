//! Records each metric for Prometheus and for OpenTelemetry.

use std::sync::Arc;

use foldhash::HashMap;
use metrics::{
    Counter, CounterFn, Gauge, GaugeFn, Histogram, HistogramFn, Key, KeyName, Metadata, Recorder,
    SharedString, Unit,
};
use metrics_exporter_prometheus::PrometheusRecorder;
use opentelemetry::KeyValue;
use opentelemetry::metrics::{self as otel, Meter};
use parking_lot::Mutex;

pub struct Tee {
    prometheus: PrometheusRecorder,
    meter: Meter,
    counters: Mutex<HashMap<Key, Counter>>,
    gauges: Mutex<HashMap<Key, Gauge>>,
    histograms: Mutex<HashMap<Key, Histogram>>,
}

impl Tee {
    pub fn new(prometheus: PrometheusRecorder, meter: Meter) -> Self {
        Self {
            prometheus,
            meter,
            counters: Mutex::default(),
            gauges: Mutex::default(),
            histograms: Mutex::default(),
        }
    }
}

/// One metric in both systems, with the running value that turns one's kind of update into the other's.
struct Pair<P, O, V> {
    prometheus: P,
    otel: O,
    attributes: Vec<KeyValue>,
    value: Mutex<V>,
}

impl<P, O, V: Default> Pair<P, O, V> {
    fn new(key: &Key, prometheus: P, otel: O) -> Arc<Self> {
        let attributes = key
            .labels()
            .map(|label| KeyValue::new(label.key().to_owned(), label.value().to_owned()))
            .collect();
        Arc::new(Self {
            prometheus,
            otel,
            attributes,
            value: Mutex::default(),
        })
    }
}

impl CounterFn for Pair<Counter, otel::Counter<u64>, u64> {
    fn increment(&self, by: u64) {
        *self.value.lock() += by;
        self.prometheus.increment(by);
        self.otel.add(by, &self.attributes);
    }

    fn absolute(&self, total: u64) {
        let by = total.saturating_sub(*self.value.lock());
        self.increment(by);
    }
}

impl Pair<Gauge, otel::Gauge<f64>, f64> {
    fn update(&self, change: impl FnOnce(f64) -> f64) {
        let mut value = self.value.lock();
        *value = change(*value);
        self.prometheus.set(*value);
        self.otel.record(*value, &self.attributes);
    }
}

impl GaugeFn for Pair<Gauge, otel::Gauge<f64>, f64> {
    fn increment(&self, by: f64) {
        self.update(|value| value + by);
    }

    fn decrement(&self, by: f64) {
        self.update(|value| value - by);
    }

    fn set(&self, value: f64) {
        self.update(|_| value);
    }
}

impl HistogramFn for Pair<Histogram, otel::Histogram<f64>, ()> {
    fn record(&self, value: f64) {
        self.prometheus.record(value);
        self.otel.record(value, &self.attributes);
    }
}

fn cached<T: Clone>(known: &Mutex<HashMap<Key, T>>, key: &Key, create: impl FnOnce() -> T) -> T {
    known
        .lock()
        .entry(key.clone())
        .or_insert_with(create)
        .clone()
}

impl Recorder for Tee {
    fn describe_counter(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.prometheus.describe_counter(name, unit, help);
    }

    fn describe_gauge(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.prometheus.describe_gauge(name, unit, help);
    }

    fn describe_histogram(&self, name: KeyName, unit: Option<Unit>, help: SharedString) {
        self.prometheus.describe_histogram(name, unit, help);
    }

    fn register_counter(&self, key: &Key, metadata: &Metadata<'_>) -> Counter {
        cached(&self.counters, key, || {
            let otel = self.meter.u64_counter(key.name().to_owned()).build();
            Counter::from_arc(Pair::<_, _, u64>::new(
                key,
                self.prometheus.register_counter(key, metadata),
                otel,
            ))
        })
    }

    fn register_gauge(&self, key: &Key, metadata: &Metadata<'_>) -> Gauge {
        cached(&self.gauges, key, || {
            let otel = self.meter.f64_gauge(key.name().to_owned()).build();
            Gauge::from_arc(Pair::<_, _, f64>::new(
                key,
                self.prometheus.register_gauge(key, metadata),
                otel,
            ))
        })
    }

    fn register_histogram(&self, key: &Key, metadata: &Metadata<'_>) -> Histogram {
        cached(&self.histograms, key, || {
            let otel = self
                .meter
                .f64_histogram(key.name().to_owned())
                .with_boundaries(super::LATENCY_BUCKETS.into())
                .build();
            Histogram::from_arc(Pair::<_, _, ()>::new(
                key,
                self.prometheus.register_histogram(key, metadata),
                otel,
            ))
        })
    }
}

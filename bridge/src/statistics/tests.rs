use std::time::Duration;

use hibridge_interfaces::{FieldType, Quality, Unit, Value};

use super::*;
use crate::store::{Sample, Settings, Write};

const EPOCH: i64 = 1_800_000_000;

struct Bench {
    store: Store,
    statistician: Statistician,
    base: Arc<FieldSpec>,
    settings: Statistics,
    _folder: tempfile::TempDir,
}

impl Bench {
    fn new(name: &str, field_type: FieldType, unit: Option<&str>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path(), &Settings::default()).unwrap();
        Self {
            statistician: Statistician::new(store.clone()),
            store,
            base: Arc::new(FieldSpec {
                unit: unit.map(Unit::lenient),
                ..FieldSpec::new(name, field_type)
            }),
            settings: Statistics {
                period: Duration::from_secs(1000),
                functions: Aggregate::ALL.into(),
                fields: Vec::new(),
            },
            _folder: folder,
        }
    }

    fn with(name: &str, unit: Option<&str>, numbers: &[f64]) -> Self {
        let bench = Self::new(name, FieldType::Quantity, unit);
        for (second, number) in (0..).zip(numbers) {
            bench.add(second, Value::Quantity(*number), true);
        }
        bench
    }

    fn add(&self, second: i64, value: Value, stamped: bool) {
        let time = Timestamp::from_second(EPOCH + second).unwrap();
        let mut write = Write::default();
        write.append(
            1,
            &Sample {
                time,
                value,
                quality: Quality::empty(),
                stamped,
            },
            true,
        );
        self.store.stage(&mut write);
    }

    fn figure(&self, second: i64, suffix: &str) -> Option<Value> {
        let mut fields = Vec::new();
        let now = Timestamp::from_second(EPOCH + second).unwrap();
        self.statistician
            .add_fields(1, &self.base, &self.settings, now, &mut fields)
            .unwrap();
        let field = fields
            .into_iter()
            .find(|field| *field.spec.name == format!("{}, {suffix}", self.base.name))?;
        assert_eq!(field.spec.field_type, field.value.field_type());
        Some(field.value)
    }

    fn number(&self, suffix: &str) -> f64 {
        self.figure(100, suffix).unwrap().as_f64().unwrap()
    }
}

/// Each figure straight from its definition.
fn expected(numbers: &[f64]) -> Vec<(&'static str, f64)> {
    let count = numbers.len();
    let mut sorted = numbers.to_vec();
    sorted.sort_by(f64::total_cmp);
    let sum: f64 = numbers.iter().sum();
    let mean = sum / count as f64;
    let step = |pair: &[f64]| {
        if pair[1] >= 0.0 && pair[1] < 0.9 * pair[0] {
            pair[1]
        } else {
            pair[1] - pair[0]
        }
    };
    vec![
        ("Min", sorted[0]),
        ("Max", sorted[count - 1]),
        ("Sum", sum),
        ("Mean", mean),
        ("Average", mean),
        (
            "StdDev",
            (numbers
                .iter()
                .map(|number| (number - mean).powi(2))
                .sum::<f64>()
                / count as f64)
                .sqrt(),
        ),
        ("Consumption", numbers.windows(2).map(step).sum()),
        (
            "Median",
            (sorted[(count - 1) / 2] + sorted[count / 2]) / 2.0,
        ),
    ]
}

#[test]
fn a_sliding_window_agrees_with_the_definitions() {
    for seed in 0..8 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut bench = Bench::new("Level", FieldType::Quantity, None);
        let with_median = seed % 2 == 0;
        bench
            .settings
            .functions
            .retain(|function| with_median || *function != Aggregate::Median);
        let mut model: Vec<(i64, bool, f64)> = Vec::new();
        let mut now = 0;
        for _ in 0..1500 {
            now += match random.u32(..400) {
                0 => random.i64(0..1500),
                1 => -random.i64(2..300),
                _ => random.i64(0..4),
            };
            let second = now
                - if random.u32(..60) == 0 {
                    random.i64(0..1200)
                } else {
                    random.i64(0..3)
                };
            let (stamped, number) = (random.bool(), f64::from(random.i32(-50..400)) / 10.0);
            bench.add(second, Value::Quantity(number), stamped);
            model.retain(|earlier| !(stamped && (earlier.0, earlier.1) == (second, true)));
            model.push((second, stamped, number));
            if random.u32(..4) > 0 {
                continue;
            }
            model.sort_by_key(|(second, stamped, _)| (*second, *stamped));
            let numbers: Vec<_> = model
                .iter()
                .filter(|sample| sample.0 >= now - 1000)
                .map(|sample| sample.2)
                .collect();
            if numbers.is_empty() {
                assert_eq!(bench.figure(now, "Min"), None);
                continue;
            }
            for (suffix, wanted) in expected(&numbers)
                .into_iter()
                .filter(|(suffix, _)| with_median || *suffix != "Median")
            {
                let found = bench.figure(now, suffix).unwrap().as_f64().unwrap();
                assert!(
                    (found - wanted).abs() < 1e-7,
                    "seed {seed} at {now}: {suffix} is {found}, not {wanted}"
                );
            }
        }
        assert_eq!(
            bench.figure(now + 5000, "Sum"),
            None,
            "an empty window has no figures"
        );
    }
}

#[test]
fn a_meter_may_reset_or_waver() {
    assert_eq!(
        Bench::with("Energy", Some("kWh"), &[100.0, 110.0, 5.0, 15.0]).number("Consumption"),
        25.0
    );
    assert_eq!(
        Bench::with("Energy", Some("kWh"), &[12345.6, 12345.5, 12345.7]).number("Consumption"),
        0.1
    );
}

#[test]
fn directions_wrap_around_north() {
    for (name, unit) in [("Wind, Direction", Some("°")), ("wind_dir_deg", None)] {
        let wind = Bench::with(name, unit, &[350.0, 10.0, 340.0, 20.0]);
        let figures = ["Mean", "Average", "Median", "Min", "Max"].map(|suffix| wind.number(suffix));
        assert_eq!(figures, [0.0, 0.0, 0.0, 340.0, 20.0]);
        assert!((wind.number("StdDev") - 250f64.sqrt()).abs() < 1e-9);
    }
    assert!(
        (Bench::with("Heading", Some("rad"), &[6.2, 0.1]).number("Mean") - 0.008_407).abs() < 1e-6
    );
    assert_eq!(
        Bench::with("Direction", Some("°"), &[90.0, 270.0]).figure(9, "Mean"),
        None
    );
    assert_eq!(
        Bench::with("Tilt", Some("°"), &[350.0, 10.0]).number("Mean"),
        180.0
    );
}

#[test]
fn integers_stay_exact() {
    let bench = Bench::new("Count", FieldType::Int64, None);
    bench.add(0, Value::Int64(i64::MAX - 3), true);
    bench.add(1, Value::Int64(i64::MAX), true);
    assert_eq!(bench.figure(1, "Min"), Some(Value::Int64(i64::MAX - 3)));
    assert_eq!(bench.figure(1, "Consumption"), Some(Value::Int64(3)));
    assert_eq!(
        bench.figure(1, "Sum"),
        Some(Value::Quantity(2.0 * i64::MAX as f64))
    );
}

#[test]
fn the_cache_is_bounded() {
    let bench = Bench::with("Level", None, &[1.0]);
    for series in 2..20_000 {
        bench
            .statistician
            .add_fields(
                series,
                &bench.base,
                &bench.settings,
                Timestamp::UNIX_EPOCH,
                &mut Vec::new(),
            )
            .unwrap();
    }
    assert!(bench.statistician.slots.lock().by_series.len() < 15_000);
    assert_eq!(bench.number("Mean"), 1.0);
}

use std::collections::BTreeMap;
use std::sync::LazyLock;
use std::time::Duration;

use bytesize::ByteSize;
use fastrand::Rng;
use hibridge_interfaces::{Quality, Value};
use jiff::{SignedDuration, civil};

use super::point::Point;
use super::retention::Clock;
use super::*;
use crate::config::Interval;

/// A new store takes its first time from the real clock, which is at second 1000 here.
static EPOCH: LazyLock<i64> = LazyLock::new(|| Timestamp::now().as_second() - 1000);

fn at(second: i64) -> Timestamp {
    Timestamp::from_second(*EPOCH + second).unwrap()
}

fn sample(time: Timestamp, value: Value) -> Sample {
    Sample {
        time,
        value,
        quality: Quality::AUTOMATIC_READOUT,
        stamped: false,
    }
}

fn save(store: &Store, samples: impl IntoIterator<Item = (SeriesId, Sample)>) {
    let mut write = Write::default();
    for (series, sample) in samples {
        write.append(series, &sample, true);
    }
    store.stage(&mut write);
    store.commit().unwrap();
}

fn fold(store: &Store) {
    let (staged, upkeep) = &mut *store.0.writer.lock();
    upkeep.fold(&store.0, staged, i64::MIN).unwrap();
}

fn settle(store: &Store, now: Timestamp) {
    while store.maintain(now).unwrap() {}
}

fn all(store: &Store, series: SeriesId) -> Vec<Sample> {
    store
        .history(series, None, None)
        .map(Result::unwrap)
        .collect()
}

fn segment_files(data_dir: &Path) -> Vec<std::path::PathBuf> {
    let paths = data_dir
        .join("store")
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path());
    let mut paths: Vec<_> = paths
        .filter(|path| {
            path.extension()
                .is_some_and(|end| end == segment::EXTENSION)
        })
        .collect();
    paths.sort();
    paths
}

fn history_bytes(data_dir: &Path) -> u64 {
    segment_files(data_dir)
        .iter()
        .map(|path| path.metadata().unwrap().len())
        .sum()
}

fn any_value(random: &mut Rng, kind: u64) -> Value {
    match kind % 11 {
        0 => Value::Quantity(f64::from(random.i32(-500..500)) * 0.1),
        1 => Value::Quantity(random.f64() * 1e9),
        2 => Value::Int64(random.i64(..)),
        3 => Value::Int32(random.i32(..)),
        4 => Value::Bool(random.bool()),
        5 => Value::String("é".repeat(random.usize(..40)).into()),
        6 => Value::Enum(["On", "Off"][random.usize(..2)].into()),
        7 => Value::Date(civil::date(random.i16(-9999..=9999), 2, 28)),
        8 => Value::Time(civil::time(23, 59, 59, random.i32(0..1_000_000_000))),
        9 => Value::DateTime(
            Timestamp::new(random.i64(-300_000_000_000..200_000_000_000), 1).unwrap(),
        ),
        _ => Value::Duration(SignedDuration::new(random.i64(..) / 2, 7)),
    }
}

#[test]
fn chunks_keep_every_bit() {
    let odd = [
        0.0,
        -0.0,
        f64::NAN,
        f64::INFINITY,
        f64::MIN_POSITIVE,
        f64::MAX,
        f64::MIN,
        0.1 + 0.2,
    ];
    for seed in 0..300 {
        let mut random = Rng::with_seed(seed);
        let points: Vec<_> = (0..random.usize(1..=chunk::MAX_POINTS))
            .map(|_| {
                let value = match seed % 11 {
                    0 | 1 if random.u32(..200) == 0 => {
                        Value::Quantity(odd[random.usize(..odd.len())])
                    }
                    kind => any_value(&mut random, kind),
                };
                let time = random.i64(..) / 1_000_000 * [1, 1000, 1_000_000][seed as usize % 3];
                Point {
                    time,
                    ..Point::new(&sample(at(0), value))
                }
            })
            .collect();
        let (mut bytes, mut decoded) = (Vec::new(), Vec::new());
        chunk::encode(&points, &mut bytes);
        chunk::decode(&bytes, &mut decoded).unwrap();
        assert_eq!(decoded, points, "seed {seed}");

        assert_eq!(
            chunk::decode(&bytes[..random.usize(..bytes.len())], &mut decoded),
            None
        );
        let position = random.usize(..bytes.len());
        bytes[position] = random.u8(..);
        chunk::decode(&bytes, &mut decoded);
    }
}

/// The store as its interface describes it.
#[derive(Clone, Default)]
struct Model {
    history: BTreeMap<SeriesId, Vec<Sample>>,
    latest: BTreeMap<SeriesId, Sample>,
    document: Option<Vec<u8>>,
}

impl Model {
    fn append(&mut self, series: SeriesId, sample: Sample, latest: bool) {
        if latest {
            self.latest.insert(series, sample.clone());
        }
        let history = self.history.entry(series).or_default();
        history
            .retain(|earlier| !(earlier.stamped && sample.stamped && earlier.time == sample.time));
        let place = history.partition_point(|earlier| {
            (earlier.time, earlier.stamped) <= (sample.time, sample.stamped)
        });
        history.insert(place, sample);
    }

    fn check(&self, store: &Store, random: &mut Rng) {
        assert_eq!(
            store.latest().unwrap(),
            self.latest.clone().into_iter().collect::<Vec<_>>()
        );
        for (series, history) in &self.history {
            assert_eq!(&all(store, *series), history);
            let (from, to) = (at(random.i64(0..60)), at(random.i64(0..90)));
            let found: Vec<_> = store
                .history(*series, Some(from), Some(to))
                .map(Result::unwrap)
                .collect();
            assert!(
                found.iter().eq(history
                    .iter()
                    .filter(|sample| (from..=to).contains(&sample.time)))
            );
        }
    }
}

#[test]
fn agrees_with_a_model_through_folds_merges_and_restarts() {
    for seed in 0..3 {
        let mut random = Rng::with_seed(seed);
        let folder = tempfile::tempdir().unwrap();
        let mut store = Store::open(folder.path(), &Settings::default()).unwrap();
        let (mut model, mut committed) = (Model::default(), Model::default());
        let mut live: Vec<SeriesId> = (0..12).map(|index| index * 50).collect();
        for step in 0..150 {
            let mut write = Write::default();
            for _ in 0..random.usize(..60) {
                let series = live[random.usize(..live.len())];
                let sample = Sample {
                    time: at(step / 2 - random.i64(0..20)),
                    value: any_value(&mut random, series),
                    quality: Quality::from_bits_retain(random.u16(..)),
                    stamped: random.bool(),
                };
                let latest = random.bool();
                write.append(series, &sample, latest);
                model.append(series, sample, latest);
            }
            if random.u32(..30) == 0 {
                let series = std::mem::replace(&mut live[random.usize(..12)], 1000 + step as u64);
                write.drop_series(series);
                model.latest.remove(&series);
                model.history.insert(series, Vec::new());
            }
            write.put("steps", b"last", &step.to_be_bytes());
            model.document = Some(step.to_be_bytes().into());
            store.stage(&mut write);
            if random.u32(..12) == 0 {
                drop(store);
                store = Store::open(folder.path(), &Settings::default()).unwrap();
                model = committed.clone();
                live.retain(|series| {
                    model
                        .history
                        .get(series)
                        .is_none_or(|history| !history.is_empty())
                });
                live.extend((live.len()..12).map(|index| 5000 + step as u64 * 12 + index as u64));
            } else {
                store.commit().unwrap();
                committed = model.clone();
                if random.u32(..3) == 0 {
                    fold(&store);
                }
                store.maintain(at(step)).unwrap();
            }
            assert_eq!(store.get("steps", b"last").unwrap(), model.document);
            if step % 10 == 9 {
                model.check(&store, &mut random);
            }
        }
        assert!(
            store
                .0
                .contents
                .read()
                .segments
                .iter()
                .any(|segment| segment.summary.level > 0)
        );
    }
}

#[test]
fn a_long_read_is_not_disturbed_by_merges() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), &Settings::default()).unwrap();
    // Times shared by more samples than a batch holds, in values that fill many blocks.
    let nth = |n: i64| {
        sample(
            at(n / 5000),
            Value::Int64(n.wrapping_mul(n).wrapping_mul(0x5851_f42d_4c95_7f2d)),
        )
    };
    for part in 0..8 {
        save(
            &store,
            (part * 3000..(part + 1) * 3000).map(|n| (7, nth(n))),
        );
        fold(&store);
    }
    let mut history = store.history(7, None, None).map(Result::unwrap);
    assert!(history.by_ref().take(10).eq((0..10).map(nth)));
    settle(&store, at(0));
    assert_eq!(segment_files(folder.path()).len(), 1);
    assert!(history.eq((10..24_000).map(nth)));
}

#[test]
fn slowly_changing_readings_take_under_four_bytes() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), &Settings::default()).unwrap();
    let mut random = Rng::with_seed(1);
    for series in 0..20 {
        let (mut time, mut hundredths) = (at(0), 2150);
        let mut next = || {
            time += SignedDuration::from_millis(random.i64(10_000..300_000));
            hundredths += random.i32(-10..=10);
            (
                series,
                sample(time, Value::Quantity(f64::from(hundredths) * 0.01)),
            )
        };
        save(&store, (0..500).map(|_| next()));
    }
    fold(&store);
    assert!(
        history_bytes(folder.path()) < 4 * 10_000,
        "{}",
        history_bytes(folder.path())
    );
}

#[test]
fn the_size_limit_deletes_the_oldest_files() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(
        folder.path(),
        &Settings {
            max_size: ByteSize::kib(64),
            max_age: None,
        },
    )
    .unwrap();
    let mut random = Rng::with_seed(1);
    save(&store, [(2, sample(at(0), Value::Bool(true)))]);
    for part in 0..30 {
        save(
            &store,
            (0..1000).map(|n| (1, sample(at(part * 1000 + n), Value::Int64(random.i64(..))))),
        );
        settle(&store, at(0));
        assert!(history_bytes(folder.path()) <= 64 << 10);
    }
    let kept = all(&store, 1);
    assert!(kept.len() >= 4000);
    assert!(
        kept.iter()
            .map(|sample| sample.time)
            .eq((30_000 - kept.len() as i64..30_000).map(at))
    );
    assert_eq!(all(&store, 2), []);
    assert_eq!(
        store.latest().unwrap()[1],
        (2, sample(at(0), Value::Bool(true)))
    );
}

#[test]
fn the_age_limit_follows_time_but_not_a_jump() {
    let folder = tempfile::tempdir().unwrap();
    let settings = Settings {
        max_age: Some(Interval(Duration::from_secs(1000))),
        ..Settings::default()
    };
    let mut store = Store::open(folder.path(), &settings).unwrap();
    save(
        &store,
        (0..1000).map(|n| (1, sample(at(n), Value::Int64(n * n * n)))),
    );
    settle(&store, at(1000));
    fold(&store);
    let whole = history_bytes(folder.path());

    for _ in 0..2 {
        settle(&store, at(1_000_000_000));
        assert!(all(&store, 1).len() > 900);
        drop(store);
        store = Store::open(folder.path(), &settings).unwrap();
    }
    (1000..=1500)
        .step_by(100)
        .for_each(|second| settle(&store, at(second)));
    assert_eq!(all(&store, 1).len(), 500);
    assert!(history_bytes(folder.path()) < whole * 3 / 4);
    (1600..=2000)
        .step_by(100)
        .for_each(|second| settle(&store, at(second)));
    assert_eq!(history_bytes(folder.path()), 0);
    assert_eq!(store.latest().unwrap().len(), 1);
}

#[test]
fn a_jump_is_believed_once_it_has_lasted_as_long_as_history() {
    let (mut clock, age) = (Clock::at(5000 * 1_000_000), Duration::from_secs(1000));
    let mut horizon = |now: i64, elapsed| {
        clock.advance(now * 1_000_000, Duration::from_secs(elapsed), Some(age)) / 1_000_000
    };
    assert_eq!(horizon(5000, 0), 4000);
    assert_eq!(
        horizon(7, 0),
        -993,
        "as on a board that boots without a clock"
    );
    assert_eq!(horizon(5000, 0), 4000);
    assert_eq!(horizon(90_000, 1), 4001);
    assert_eq!(horizon(90_999, 999), 5000);
    assert_eq!(horizon(91_000, 1), 90_000);
}

#[test]
fn a_damaged_segment_is_reported_and_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    let store = Store::open(folder.path(), &Settings::default()).unwrap();
    for second in 0..8 {
        save(&store, [(1, sample(at(second), Value::Int64(second)))]);
        fold(&store);
    }
    let path = &segment_files(folder.path())[0];
    let mut bytes = std::fs::read(path).unwrap();
    bytes[3] ^= 1;
    std::fs::write(path, &bytes).unwrap();

    assert!(matches!(
        store.history(1, None, None).next(),
        Some(Err(StoreError::Damaged { .. }))
    ));
    assert!(matches!(
        store.maintain(at(0)),
        Err(StoreError::Damaged { .. })
    ));
    assert_eq!(
        store
            .history(1, Some(at(1)), None)
            .map(Result::unwrap)
            .count(),
        7
    );
    assert_eq!(std::fs::read(path).unwrap(), bytes);
}

#[test]
fn a_segment_that_is_shorter_than_its_summary_says_is_damaged() {
    let folder = tempfile::tempdir().unwrap();
    let summary = segment::Summary {
        bytes: u64::MAX / 4,
        ..segment::Summary::default()
    };
    std::fs::write(folder.path().join(summary.file_name()), [0; 64]).unwrap();
    let segment = Segment::open(folder.path(), summary).unwrap();
    assert!(matches!(
        segment::Chunks::all(Arc::new(segment)),
        Err(StoreError::Damaged { .. })
    ));
}

#[test]
fn a_segment_has_one_name() {
    assert_eq!(segment::id_of("0000000001.segment"), Some(1));
    assert_eq!(segment::id_of("12345678901.segment"), Some(12_345_678_901));
    for other in ["1", "+000000001", "00000000001", "0000000001.old"] {
        assert_eq!(segment::id_of(&format!("{other}.segment")), None);
    }
}

//! What the store keeps: damage is refused, and what is whole loses nothing.
//!
//! The first byte says which kind of input follows. Checksums are added here, since no fuzzer
//! would get past them.
#![no_main]

mod documents;
mod scratch;

use std::fs;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use hibridge::hub::records::Records;
use hibridge::store::engine::{Engine, Operation};
use hibridge::store::journal::{self, Entry, Record};
use hibridge::store::point::Point;
use hibridge::store::segment::{Builder, Chunks, Segment, Summary};
use hibridge::store::{Restore, Sample, SeriesId, Settings, Snapshot, Store, Write, chunk, folder};
use hibridge_interfaces::{Quality, Value};
use tempfile::{TempDir, tempdir};

/// ASCII's record separator, which `seed.py` writes too.
const SEPARATOR: u8 = 0x1e;
/// The series that made-up devices and backups can name.
const SERIES: std::ops::Range<SeriesId> = 0..4;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    match bytes.split_first() {
        Some((b'C', bytes)) => damaged_chunk(bytes),
        // A journal record is also the easiest way to make up points.
        Some((b'J', bytes)) => whole_chunk(journal_record(bytes)),
        Some((b'W', bytes)) => whole_segment(journal_record(bytes)),
        Some((b'S', bytes)) => damaged_segment(bytes),
        Some((b'D', bytes)) => devices(bytes),
        Some((b'B', bytes)) => backup(bytes),
        Some((b'P', bytes)) => documents::fingerprints(bytes),
        Some((b'Q', bytes)) => documents::queues(bytes),
        _ => {}
    }
});

fn damaged_chunk(bytes: &[u8]) {
    let mut points = Vec::new();
    if chunk::decode(bytes, &mut points).is_some() {
        let _ = points.pop().map(Point::into_sample);
    }
}

fn journal_record(bytes: &[u8]) -> Vec<(SeriesId, Point)> {
    let (entries, rewritten) = replay(bytes);
    assert_eq!(replay(&rewritten).0, entries);
    let points = entries.into_iter().filter_map(|it| Some((it.0, it.1?.0)));
    points.collect()
}

/// An [`Entry`] in a form that can be compared.
type Change = (SeriesId, Option<(Point, bool)>);

/// The entries before any damage, and a new record of them.
fn replay(bytes: &[u8]) -> (Vec<Change>, Vec<u8>) {
    let (mut changes, mut record) = (Vec::new(), Record::default());
    let _ = journal::replay(bytes, |entry| {
        record.push(&entry);
        changes.push(match entry {
            Entry::Append {
                series,
                point,
                latest,
            } => (series, Some((point, latest))),
            Entry::Drop(series) => (series, None),
        });
    });
    (changes, record.bytes)
}

fn whole_chunk(points: Vec<(SeriesId, Point)>) {
    let mut points: Vec<_> = points.into_iter().map(|it| it.1).collect();
    for sample in points.iter().cloned().filter_map(Point::into_sample) {
        let point = Point::new(&sample);
        assert_eq!(Point::new(&point.clone().into_sample().unwrap()), point);
    }
    let Some(shape) = points.first().map(Point::shape) else {
        return;
    };
    points.retain(|point| point.shape() == shape);
    points.truncate(chunk::MAX_POINTS);
    let (mut encoded, mut decoded) = (Vec::new(), Vec::new());
    chunk::encode(&points, &mut encoded);
    chunk::decode(&encoded, &mut decoded).unwrap();
    assert_eq!(decoded, points);
}

fn whole_segment(mut points: Vec<(SeriesId, Point)>) {
    points.sort_by_key(|(series, point)| (*series, point.time));
    let folder = tempdir().unwrap();
    let mut builder = Builder::create(folder.path(), 1, 1, 0).unwrap();
    for (series, point) in points.clone() {
        builder.push(series, point).unwrap();
    }
    let segment = builder.finish(folder.path()).unwrap();
    assert_eq!(segment.map_or(Vec::new(), |it| read(it).unwrap()), points);
}

fn damaged_segment(bytes: &[u8]) {
    let (contents, index_at) = segment_file(bytes);
    let summary = Summary {
        index_at,
        bytes: contents.len() as u64,
        ..Summary::default()
    };
    let mut file = tempfile::tempfile().unwrap();
    std::io::Write::write_all(&mut file, &contents).unwrap();
    let _ = read(Segment::of_file(Path::new(""), summary, file).into());
}

/// Makes a file of the length of one block, that block and an index. Also gives where that starts.
fn segment_file(bytes: &[u8]) -> (Vec<u8>, u64) {
    let (length, rest) = bytes.split_first().unwrap_or((&0, &[]));
    let (block, index) = rest.split_at(rest.len().min(usize::from(*length)));
    let sealed = |part| [part, &crc32fast::hash(part).to_le_bytes()].concat();
    let block = sealed(block);
    let index_at = block.len() as u64;
    ([block, sealed(index)].concat(), index_at)
}

fn read(segment: Arc<Segment>) -> Option<Vec<(SeriesId, Point)>> {
    let (mut chunks, mut chunk, mut points) = (Chunks::all(segment).ok()?, Vec::new(), Vec::new());
    while let Some(series) = chunks.next(&mut chunk).ok()? {
        points.extend(chunk.drain(..).map(|point| (series, point)));
    }
    Some(points)
}

/// Names and contents, with a newline between the two and [`SEPARATOR`] between the pairs.
fn parts(bytes: &[u8]) -> impl Iterator<Item = (&str, &[u8])> {
    bytes.split(|byte| *byte == SEPARATOR).filter_map(|part| {
        let (name, rest) = part.split_at(part.iter().position(|byte| *byte == b'\n')?);
        Some((str::from_utf8(name).ok()?, &rest[1..]))
    })
}

/// One for all inputs, since it is slow to make.
static STORE: LazyLock<(Store, TempDir)> = LazyLock::new(|| {
    let folder = tempdir().unwrap();
    let store = Store::open(folder.path(), &Settings::default()).unwrap();
    let sample = Sample {
        time: jiff::Timestamp::UNIX_EPOCH,
        value: Value::Quantity(21.5),
        quality: Quality::empty(),
        stamped: false,
    };
    let mut write = Write::default();
    SERIES.for_each(|series| write.append(series, &sample, true));
    store.stage(&mut write);
    (store, folder)
});

/// The hub's records, each named by its table and key. What loads is saved, and loads the same.
fn devices(bytes: &[u8]) {
    const TABLES: [&str; 3] = ["devices", "shared", "counters"];
    let store = &STORE.0;
    let mut write = Write::default();
    for table in TABLES {
        let delete = |key: &[u8], _: &[u8]| {
            write.delete(table, key);
            ControlFlow::Continue(())
        };
        store.scan(table, b"", delete).unwrap();
    }
    for (name, json) in parts(bytes) {
        if let Some((table, key)) = name.split_once(' ').filter(|it| TABLES.contains(&it.0)) {
            write.put(table, key.as_bytes(), json);
        }
    }
    let load = |write: &mut Write| {
        store.stage(write);
        store.commit().unwrap();
        Records::load(store, write)
    };
    if let Ok((mut records, devices)) = load(&mut write) {
        (devices.iter()).for_each(|device| records.save(device, &mut write));
        let (_, again) = load(&mut write).unwrap();
        assert_eq!(format!("{again:?}"), format!("{devices:?}"));
    }
}

/// A backup that is refused leaves nothing behind. One that is taken can be backed up in turn.
fn backup(bytes: &[u8]) {
    let restore = |archive: &[u8], into: &Path| {
        Restore::prepare(archive, Path::new("backup"), into)?.finish()
    };
    let (first, second) = (tempdir().unwrap(), tempdir().unwrap());
    if restore(&archive(bytes), first.path()).is_err() {
        return assert_eq!(first.path().read_dir().unwrap().count(), 0);
    }
    let Some(samples) = contents(first.path()) else {
        return;
    };
    let mut again = Vec::new();
    let snapshot = Snapshot::take(first.path()).unwrap();
    snapshot.write(&mut again, Path::new("backup")).unwrap();
    restore(&again, second.path()).unwrap();
    assert_eq!(contents(second.path()), Some(samples));
}

/// A part is a file, or a row of the state file if it is named by a table and a number.
fn archive(bytes: &[u8]) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    let mut append = |name: &str, contents: &[u8]| {
        let mut header = tar::Header::new_gnu();
        // `set_path` would refuse the names that a restore must refuse.
        let slots = header.as_old_mut().name.iter_mut();
        slots.zip(name.bytes()).for_each(|(slot, it)| *slot = it);
        header.set_size(contents.len() as u64);
        header.set_cksum();
        archive.append(&header, contents).unwrap();
    };
    let mut rows = Vec::new();
    for (name, contents) in parts(bytes) {
        match name.split_once(' ') {
            Some((table, number)) if !table.is_empty() => {
                let key = number.parse::<u32>().map(|it| u64::from(it).to_be_bytes());
                let key = key.as_ref().map_or(&[][..], |key| key);
                rows.push(Operation::put(table, key, contents.into()));
            }
            _ if name.ends_with(".segment") => append(name, &segment_file(contents).0),
            _ => append(name, contents),
        }
    }
    let scratch = tempdir().unwrap();
    let state = scratch.path().join(folder::STATE_FILE);
    Engine::create(&state).unwrap().commit(&rows).unwrap();
    append(folder::STATE_FILE, &fs::read(state).unwrap());
    archive.into_inner().unwrap()
}

/// The latest samples and history, as text so that a NaN equals itself.
fn contents(data_dir: &Path) -> Option<String> {
    let store = Store::open(data_dir, &Settings::default()).ok()?;
    let history = SERIES.flat_map(|series| store.history(series, None, None));
    let history = history.collect::<Result<Vec<_>, _>>().ok()?;
    Some(format!("{:?}", (store.latest().ok()?, history)))
}

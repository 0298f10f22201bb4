//! The store's chunks and journal records: damaged ones are refused, and whole ones lose nothing.
#![no_main]

#[allow(dead_code, reason = "the bridge uses the rest")]
#[path = "../../bridge/src/store"]
mod store {
    pub mod chunk;
    pub mod journal;
    pub mod point;
    pub mod wire;
}

use store::chunk;
use store::journal::{self, Entry, Record};
use store::point::{Point, SeriesId};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut points = Vec::new();
    if chunk::decode(bytes, &mut points).is_some() {
        let _ = points.pop().map(Point::into_sample);
    }

    // A journal record is also the easiest way to make up points.
    let (entries, rewritten) = replay(bytes);
    assert_eq!(replay(&rewritten).0, entries);
    let mut points: Vec<_> = entries.into_iter().filter_map(|it| Some(it.1?.0)).collect();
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
});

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

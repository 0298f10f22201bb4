//! Compresses a run of one series' points, without loss, as columns of flags, times and values.

use super::point::{Datum, Point, Shape};
use super::wire::{self, Reader};

pub const MAX_POINTS: usize = 1024;

/// Microseconds in each unit that a chunk may count its times in, coarsest first.
const TIME_UNITS: [i64; 3] = [1_000_000, 1_000, 1];
const POWERS_OF_TEN: [f64; 10] = [1.0, 1e1, 1e2, 1e3, 1e4, 1e5, 1e6, 1e7, 1e8, 1e9];
/// In place of a count of decimals: the floats' own bits follow.
const RAW_FLOATS: u8 = 0xff;

/// `points` are of one shape, and between one and [`MAX_POINTS`].
pub fn encode(points: &[Point], out: &mut Vec<u8>) {
    wire::put_unsigned(out, points.len() as u64);
    wire::put_column(out, points.iter().map(|point| point.flags.into()));
    // Spelled out, since dividing by a constant is several times faster.
    if points.iter().all(|point| point.time % TIME_UNITS[0] == 0) {
        out.push(0);
        wire::put_column(out, points.iter().map(|point| point.time / TIME_UNITS[0]));
    } else if points.iter().all(|point| point.time % TIME_UNITS[1] == 0) {
        out.push(1);
        wire::put_column(out, points.iter().map(|point| point.time / TIME_UNITS[1]));
    } else {
        out.push(2);
        wire::put_column(out, points.iter().map(|point| point.time));
    }
    match points.first().map(Point::shape) {
        Some(Shape::Float) => encode_floats(points, out),
        Some(Shape::Text) => encode_texts(points, out),
        _ => wire::put_column(out, points.iter().map(Point::number)),
    }
}

/// Replaces the contents of `points`.
pub fn decode(bytes: &[u8], points: &mut Vec<Point>) -> Option<()> {
    let input = &mut Reader(bytes);
    let count = usize::try_from(input.unsigned()?)
        .ok()
        .filter(|count| *count <= MAX_POINTS)?;
    points.clear();
    points.resize(count, Point::BLANK);
    input.column(points, |point, flags| point.flags = flags as u32)?;
    let unit = *TIME_UNITS.get(usize::from(input.byte()?))?;
    input.column(points, |point, time| point.time = time.wrapping_mul(unit))?;
    match points.first()?.shape() {
        Shape::Float => decode_floats(input, points),
        Shape::Text => decode_texts(input, points),
        Shape::Integer => input.column(points, set_number),
    }
}

fn set_number(point: &mut Point, number: i64) {
    point.datum = Datum::Number(number);
}

/// The float with these bits as a whole number of `1 / power`.
fn digits(bits: i64, power: f64) -> i64 {
    let scaled = f64::from_bits(bits as u64) * power;
    (scaled + 0.5f64.copysign(scaled)) as i64
}

fn float_bits(digits: i64, power: f64) -> i64 {
    (digits as f64 / power).to_bits() as i64
}

/// What must be added to the bits of the decimal to give the float itself: 0 for 23.4,
/// 1 for 23.400000000000002. Storing it makes any count of decimals lossless.
fn correction(bits: i64, power: f64) -> i64 {
    bits.wrapping_sub(float_bits(digits(bits, power), power))
}

/// The count of decimals that suits nearly all of the points, if there is one.
fn decimals(points: &[Point]) -> Option<usize> {
    let suits = |bits, power| {
        digits(bits, power).unsigned_abs() < 1 << 40 && correction(bits, power).unsigned_abs() <= 4
    };
    let (mut decimals, mut misfits) = (0, 0);
    for point in points {
        match (decimals..POWERS_OF_TEN.len())
            .find(|&more| suits(point.number(), POWERS_OF_TEN[more]))
        {
            Some(more) => decimals = more,
            None if misfits >= points.len() / 64 => return None,
            None => misfits += 1,
        }
    }
    Some(decimals)
}

fn encode_floats(points: &[Point], out: &mut Vec<u8>) {
    let all_bits = points.iter().map(Point::number);
    let Some(decimals) = decimals(points) else {
        out.push(RAW_FLOATS);
        return wire::put_column(out, all_bits);
    };
    let power = POWERS_OF_TEN[decimals];
    out.push(decimals as u8);
    wire::put_column(out, all_bits.clone().map(|bits| digits(bits, power)));
    wire::put_column(out, all_bits.map(|bits| correction(bits, power)));
}

fn decode_floats(input: &mut Reader, points: &mut [Point]) -> Option<()> {
    let decimals = input.byte()?;
    if decimals == RAW_FLOATS {
        return input.column(points, set_number);
    }
    let power = *POWERS_OF_TEN.get(usize::from(decimals))?;
    input.column(points, |point, digits| {
        set_number(point, float_bits(digits, power))
    })?;
    input.column(points, |point, correction| {
        set_number(point, point.number().wrapping_add(correction))
    })
}

/// Each text is 0 and its bytes, or how many points back the same text stands.
fn encode_texts(points: &[Point], out: &mut Vec<u8>) {
    const LOOK_BACK: usize = 16;
    for (index, point) in points.iter().enumerate() {
        match points[..index]
            .iter()
            .rev()
            .take(LOOK_BACK)
            .position(|earlier| earlier.datum == point.datum)
        {
            Some(distance) => out.push(distance as u8 + 1),
            None => {
                out.push(0);
                wire::put_bytes(out, point.text().as_bytes());
            }
        }
    }
}

fn decode_texts(input: &mut Reader, points: &mut [Point]) -> Option<()> {
    for index in 0..points.len() {
        points[index].datum = match input.byte()? {
            0 => Datum::Text(input.text()?.into()),
            distance => points[index.checked_sub(distance.into())?].datum.clone(),
        };
    }
    Some(())
}

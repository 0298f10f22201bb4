//! Integers, byte strings and columns as they lie on disk. Readers return `None` on bad bytes.

/// Differences share a bit width in groups of this many, so that an outlier costs little.
const GROUP: usize = 32;

pub fn put_unsigned(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

pub fn put_signed(out: &mut Vec<u8>, number: i64) {
    put_unsigned(out, ((number << 1) ^ (number >> 63)) as u64);
}

pub fn put_bytes(out: &mut Vec<u8>, bytes: &[u8]) {
    put_unsigned(out, bytes.len() as u64);
    out.extend_from_slice(bytes);
}

/// Writes the first number, then the differences between neighbours, packed into bits.
pub fn put_column(out: &mut Vec<u8>, mut numbers: impl Iterator<Item = i64>) {
    let Some(mut previous) = numbers.next() else {
        return;
    };
    put_signed(out, previous);
    let mut group = [0; GROUP];
    let mut filled = 0;
    for number in numbers {
        group[filled] = number.wrapping_sub(previous);
        previous = number;
        filled += 1;
        if filled == GROUP {
            put_group(out, &group);
            filled = 0;
        }
    }
    put_group(out, &group[..filled]);
}

fn put_group(out: &mut Vec<u8>, group: &[i64]) {
    let Some(&least) = group.iter().min() else {
        return;
    };
    let offsets = group.iter().map(|number| number.wrapping_sub(least) as u64);
    let width = u64::BITS
        - offsets
            .clone()
            .fold(0, |all, offset| all | offset)
            .leading_zeros();
    put_signed(out, least);
    out.push(width as u8);
    if width == 0 {
        return;
    }
    let (mut bits, mut held) = (0u128, 0);
    for offset in offsets {
        bits |= u128::from(offset) << held;
        held += width;
        if held >= 64 {
            out.extend_from_slice(&(bits as u64).to_le_bytes());
            bits >>= 64;
            held -= 64;
        }
    }
    out.extend_from_slice(&bits.to_le_bytes()[..held.div_ceil(8) as usize]);
}

/// The bytes that are still to be read.
pub struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn byte(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub fn unsigned(&mut self) -> Option<u64> {
        let mut number = 0;
        for shift in (0..64).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Some(number);
            }
        }
        None
    }

    pub fn signed(&mut self) -> Option<i64> {
        let number = self.unsigned()?;
        Some((number >> 1) as i64 ^ -((number & 1) as i64))
    }

    pub fn bytes(&mut self) -> Option<&'a [u8]> {
        let count = usize::try_from(self.unsigned()?).ok()?;
        self.take(count)
    }

    pub fn text(&mut self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    /// Reads a column into `slots`, one number each, through `set`.
    pub fn column<T>(&mut self, slots: &mut [T], mut set: impl FnMut(&mut T, i64)) -> Option<()> {
        let (first, rest) = slots.split_first_mut()?;
        let mut number = self.signed()?;
        set(first, number);
        for group in rest.chunks_mut(GROUP) {
            let least = self.signed()?;
            let width = self.byte().filter(|width| *width <= 64)?;
            let mut bytes = self
                .take((group.len() * usize::from(width)).div_ceil(8))?
                .iter();
            let (mut bits, mut held) = (0u128, 0);
            for slot in group {
                while held < width {
                    bits |= u128::from(*bytes.next()?) << held;
                    held += 8;
                }
                let offset = (bits & ((1 << width) - 1)) as i64;
                bits >>= width;
                held -= width;
                number = number.wrapping_add(least).wrapping_add(offset);
                set(slot, number);
            }
        }
        Some(())
    }
}

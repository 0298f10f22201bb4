//! Reads symbols such as `kWh`, `m/s²` and `W/(m^2*K)`.

use super::{measure::Measure, table};

/// The longest symbol that is read, in bytes. It also bounds the nesting of brackets.
const MAX_SYMBOL_BYTES: usize = 64;
const TIMES: [char; 5] = ['*', '·', '⋅', '×', ' '];
const SUPERSCRIPTS: [char; 10] = ['⁰', '¹', '²', '³', '⁴', '⁵', '⁶', '⁷', '⁸', '⁹'];

pub(super) fn measure(symbol: &str) -> Option<Measure> {
    if symbol.len() > MAX_SYMBOL_BYTES {
        return None;
    }
    table::lookup(symbol).or_else(|| {
        let mut rest = symbol;
        let measure = product(&mut rest)?;
        // A lone `(°C)` or `K^1` has lost its zero point, and would convert wrongly.
        (rest.is_empty() && measure.dimension != table::TEMPERATURE).then_some(measure)
    })
}

fn product(rest: &mut &str) -> Option<Measure> {
    let mut result = Measure::ONE;
    let mut sign = 1;
    loop {
        *rest = rest.trim_start();
        let factor = factor(rest)?;
        result = result.times(factor, exponent(rest)?.checked_mul(sign)?)?;
        if let Some(after) = rest.trim_start().strip_prefix('/') {
            (*rest, sign) = (after, -1);
        } else if rest.starts_with(TIMES) {
            // As people mean it, `W/m²·K` divides by both.
            *rest = rest.trim_start_matches(TIMES);
        } else {
            return Some(result);
        }
    }
}

fn factor(rest: &mut &str) -> Option<Measure> {
    if let Some(inner) = rest.strip_prefix('(') {
        *rest = inner;
        let measure = product(rest)?;
        *rest = rest.strip_prefix(')')?;
        return Some(measure);
    }
    if let Some(after) = rest.strip_prefix('1') {
        *rest = after;
        return after.trim_start().starts_with('/').then_some(Measure::ONE);
    }
    let ends = |c: char| {
        c.is_ascii_digit()
            || TIMES.contains(&c)
            || SUPERSCRIPTS.contains(&c)
            || "/^()-⁻".contains(c)
    };
    let (name, after) = rest.split_at(rest.find(ends).unwrap_or(rest.len()));
    *rest = after;
    table::lookup(table::usual_spelling(name))
}

/// Reads `^-2`, `-2`, `⁻²` or nothing.
fn exponent(rest: &mut &str) -> Option<i8> {
    let text = rest.strip_prefix('^').unwrap_or(rest);
    let (sign, text) = text
        .strip_prefix(['-', '⁻'])
        .map_or((1, text), |text| (-1, text));
    let mut chars = text.chars();
    let digit = chars.next().and_then(|c| {
        let superscript = SUPERSCRIPTS.iter().position(|s| *s == c);
        superscript.or(c.to_digit(10).map(|digit| digit as usize))
    });
    match digit {
        Some(0) => None,
        Some(digit) => {
            *rest = chars.as_str();
            Some(sign * digit as i8)
        }
        None => (text.len() == rest.len()).then_some(1),
    }
}

/// The number that `text` starts with, and what follows it.
pub(super) fn leading_number(text: &str) -> Option<(f64, &str)> {
    let numeric = |c: char| c.is_ascii_digit() || "+-.".contains(c);
    let mantissa = text.find(|c| !numeric(c)).unwrap_or(text.len());
    let end = match text[mantissa..].strip_prefix(['e', 'E']) {
        Some(power) if power.starts_with(numeric) => {
            text.len() - power.trim_start_matches(numeric).len()
        }
        _ => mantissa,
    };
    let number = text[..end].parse().ok().filter(|n: &f64| n.is_finite())?;
    let symbol = text[end..].trim_start();
    // `21,5`, `12:30` and `1 000` are not 21, 12 and 1 of some unit.
    let more_digits = symbol.starts_with(|c: char| c.is_ascii_digit() || ",:'_".contains(c));
    (!more_digits || measure(symbol).is_some()).then_some((number, symbol))
}

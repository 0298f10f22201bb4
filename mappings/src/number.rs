//! Numbers as devices and locales write them.

/// An integer is kept apart, so that all 64 bits survive.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Number {
    Integer(i64),
    Real(f64),
}

/// The decimal mark, where a mapping states it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Decimal {
    Unstated,
    Point,
    Comma,
}

impl Number {
    pub fn as_f64(self) -> f64 {
        match self {
            Self::Integer(value) => value as f64,
            Self::Real(value) => value,
        }
    }

    pub fn as_i64(self) -> Option<i64> {
        const EXACT: f64 = (1u64 << 53) as f64;
        match self {
            Self::Integer(value) => Some(value),
            Self::Real(value) => {
                (value.fract() == 0.0 && value.abs() < EXACT).then_some(value as i64)
            }
        }
    }

    pub fn equals(self, other: Self) -> bool {
        match (self, other) {
            (Self::Integer(own), Self::Integer(other)) => own == other,
            _ => self.as_f64() == other.as_f64(),
        }
    }

    /// A number in the form of JSON or Rust.
    pub fn plain(text: &str) -> Option<Self> {
        if let Ok(value) = text.parse() {
            return Some(Self::Integer(value));
        }
        // 9007199254740993.0 would lose its last digit on the way through a float.
        if text.len() > 16
            && let Some((whole, zeros)) = text.split_once('.')
            && zeros.bytes().all(|digit| digit == b'0')
            && let Ok(value) = whole.parse()
        {
            return Some(Self::Integer(value));
        }
        text.parse()
            .ok()
            .filter(|value: &f64| value.is_finite())
            .map(Self::Real)
    }

    /// `self * scale + offset`, exact for integers, and without the binary noise of `215 * 0.1`.
    pub fn scaled(self, scale: f64, offset: f64) -> Self {
        if let (Self::Integer(value), Some(scale), Some(offset)) = (
            self,
            Self::Real(scale).as_i64(),
            Self::Real(offset).as_i64(),
        ) && let Some(exact) = value
            .checked_mul(scale)
            .and_then(|product| product.checked_add(offset))
        {
            return Self::Integer(exact);
        }
        let product = self.as_f64() * scale;
        Self::Real(denoise(product + offset, product.abs().max(offset.abs())))
    }
}

/// Rounds the result of arithmetic on numbers of up to `magnitude` to the 15 digits that mean something.
pub(crate) fn denoise(value: f64, magnitude: f64) -> f64 {
    if !(1e-7..1e14).contains(&magnitude) {
        return value;
    }
    let factor = 10f64.powi(14 - magnitude.log10().floor() as i32);
    (value * factor).round() / factor + 0.0
}

/// Splits text into its number and whatever follows, which may be a unit.
pub(crate) fn split(text: &str, decimal: Decimal) -> Result<(Number, &str), String> {
    if decimal != Decimal::Comma
        && let Some(number) = Number::plain(text)
    {
        return Ok((number, ""));
    }
    if let Some(Ok(value)) = text
        .strip_prefix("0x")
        .or(text.strip_prefix("0X"))
        .map(|hex| i64::from_str_radix(hex, 16))
    {
        return Ok((Number::Integer(value), ""));
    }
    let invalid = || format!("{} is not a number", crate::scalar::quote(text));
    let (sign, unsigned) = match text.strip_prefix(['-', '−']) {
        Some(unsigned) => ("-", unsigned),
        None => ("", text.strip_prefix('+').unwrap_or(text)),
    };
    let is_gap = |c: char| matches!(c, ' ' | '\u{a0}' | '\u{202f}' | '\'' | '’');
    let end = unsigned
        .find(|c: char| !(c.is_ascii_digit() || c == '.' || c == ',' || is_gap(c)))
        .unwrap_or(unsigned.len());
    let digits = unsigned[..end].trim_end_matches(is_gap);
    let (exponent, suffix) = split_exponent(&unsigned[digits.len()..]);

    let mark = match (
        decimal,
        digits.matches(',').count(),
        digits.matches('.').count(),
    ) {
        (Decimal::Comma, ..) => ',',
        (Decimal::Point, ..) | (_, 0, 0 | 1) | (_, 2.., 0) => '.',
        (_, 1, 0) if is_grouped(digits, |c| c == ',') => {
            return Err(format!(
                "{} is ambiguous: its comma may mark decimals or thousands; set `decimal` to \",\" or \".\"",
                crate::scalar::quote(text)
            ));
        }
        (_, _, 0) | (_, 0, _) => ',',
        _ if digits.rfind(',') > digits.rfind('.') => ',',
        _ => '.',
    };
    let (whole, fraction) = digits.split_once(mark).unwrap_or((digits, ""));
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    if !is_digits(fraction) || !(is_digits(whole) || is_grouped(whole, |c| !c.is_ascii_digit())) {
        return Err(invalid());
    }
    let whole: String = whole.chars().filter(char::is_ascii_digit).collect();
    let point = if fraction.is_empty() { "" } else { "." };
    let number =
        Number::plain(&format!("{sign}{whole}{point}{fraction}{exponent}")).ok_or_else(invalid)?;
    Ok((number, suffix.trim()))
}

fn split_exponent(text: &str) -> (&str, &str) {
    let Some(signed) = text.strip_prefix(['e', 'E']) else {
        return ("", text);
    };
    let unsigned = signed.strip_prefix(['+', '-']).unwrap_or(signed);
    let rest = unsigned.trim_start_matches(|c: char| c.is_ascii_digit());
    if rest.len() == unsigned.len() {
        ("", text)
    } else {
        text.split_at(text.len() - rest.len())
    }
}

/// Whether `digits` is a whole number in groups of three.
fn is_grouped(digits: &str, is_separator: impl Fn(char) -> bool) -> bool {
    let mut groups = digits.split(is_separator);
    groups
        .next()
        .is_some_and(|first| (1..=3).contains(&first.len()) && !first.starts_with('0'))
        && groups.all(|group| group.len() == 3)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn reads_what_is_clear() {
        for (text, value, unit) in [
            ("21,5", 21.5, ""),
            ("0,125", 0.125, ""),
            ("1234,567", 1234.567, ""),
            ("1,234.5 kWh", 1234.5, "kWh"),
            ("1.234,5", 1234.5, ""),
            ("1,234,567", 1_234_567.0, ""),
            ("1.234.567", 1_234_567.0, ""),
            ("1 234,567", 1234.567, ""),
            ("−3,5°C", -3.5, "°C"),
            ("+1,5e3 W", 1500.0, "W"),
            ("2eV", 2.0, "eV"),
            ("0x1A", 26.0, ""),
        ] {
            let (number, suffix) = split(text, Decimal::Unstated).unwrap();
            assert_eq!((number.as_f64(), suffix), (value, unit), "{text}");
        }
    }

    #[test]
    fn guesses_nothing() {
        assert!(
            split("1,234", Decimal::Unstated)
                .unwrap_err()
                .contains("ambiguous")
        );
        assert_eq!(
            split("1,234", Decimal::Comma).unwrap().0,
            Number::Real(1.234)
        );
        assert_eq!(
            split("1,234", Decimal::Point).unwrap().0,
            Number::Integer(1234)
        );
        for text in [
            "21,5,3",
            "21 5",
            "1.2.3",
            "21.5,48",
            "192.168.1.1",
            "-",
            ",",
            "warm",
            "1e999",
        ] {
            assert!(split(text, Decimal::Unstated).is_err(), "{text}");
        }
    }

    #[test]
    fn scaling_adds_no_noise() {
        assert_eq!(Number::Integer(213).scaled(0.1, 0.0), Number::Real(21.3));
        assert_eq!(Number::Real(99.9).scaled(-1.0, 100.0), Number::Real(0.1));
        assert_eq!(
            Number::Integer((1 << 53) + 1).scaled(2.0, 1.0),
            Number::Integer((1 << 54) + 3)
        );
    }

    proptest! {
        #![proptest_config(crate::testing::seeded())]

        #[test]
        fn integers_stay_exact(value in any::<i64>()) {
            let text = format!("{value} Wh");
            prop_assert_eq!(split(&text, Decimal::Unstated).unwrap(), (Number::Integer(value), "Wh"));
        }

        #[test]
        fn a_comma_reads_like_a_point(whole in -99_999..99_999, cents in 0..100) {
            let read = |mark| split(&format!("{whole}{mark}{cents:02}"), Decimal::Unstated).unwrap().0;
            prop_assert_eq!(read(','), read('.'));
        }

        #[test]
        fn any_text_gives_a_finite_number_or_an_error(text in "[-+−0-9.,eEx '’°C]{0,12}") {
            prop_assert!(split(&text, Decimal::Unstated).map_or(true, |(number, _)| number.as_f64().is_finite()));
        }
    }
}

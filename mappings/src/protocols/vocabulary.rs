//! Tells what a value means from the name, kind and unit that a device gives it.
//!
//! The words are in `vocabulary.yaml`. A name that is not there becomes an ordinary field.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, LazyLock};

use hibridge_interfaces::{FieldType, Unit};
use serde::Deserialize;

/// The longest field name made from a device's own words, in characters.
const MAX_NAME_CHARS: usize = 96;

/// What sort of value a device sends under a name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, serde::Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Kind {
    Bool,
    /// A boolean that can be set.
    Switch,
    Number,
    /// A number that must stay exact, unless it turns out to be a measurement.
    Integer,
    Text,
}

/// The harmonized field that a name stands for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Meaning {
    pub name: Arc<str>,
    /// The device's own name, tidied: for when another of its values already has `name`.
    pub own_name: Arc<str>,
    pub field_type: FieldType,
    pub unit: Option<Unit>,
    /// Short ids of the interfaces that a device with this field may claim.
    pub interfaces: &'static [String],
    /// The alarm's name if the value is an alarm's `State`; its interface is the first one.
    pub alarm: Option<&'static str>,
    /// The device's `true` is the field's `false`.
    pub invert: bool,
    /// The whole name was recognized. Such a value has the better right to `name`.
    pub exact: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum TermKind {
    #[default]
    Number,
    Flag,
    Switch,
    Text,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Term {
    field: Option<String>,
    alarm: Option<String>,
    kind: TermKind,
    unit: Option<Unit>,
    assumed: bool,
    loose: bool,
    leads: bool,
    interfaces: Vec<String>,
    numbered: Option<String>,
    words: Vec<String>,
    opposites: Vec<String>,
    implied_by: Vec<Unit>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Vocabulary {
    terms: Vec<Term>,
    qualifiers: HashSet<String>,
    doubts: HashSet<String>,
    suffixes: HashMap<String, Unit>,
    /// For each word without its spaces: the terms that it names, and whether as an opposite.
    #[serde(skip)]
    index: HashMap<String, Vec<(usize, bool)>>,
}

const SOURCE: &str = include_str!("vocabulary.yaml");

// The file is compiled in, and a test fails if it does not load.
static VOCABULARY: LazyLock<Vocabulary> = LazyLock::new(|| {
    let mut vocabulary: Vocabulary = serde_saphyr::from_str(SOURCE).unwrap_or_default();
    for (position, term) in vocabulary.terms.iter().enumerate() {
        for (words, opposite) in [(&term.words, false), (&term.opposites, true)] {
            for word in words {
                vocabulary
                    .index
                    .entry(word.replace(' ', ""))
                    .or_default()
                    .push((position, opposite));
            }
        }
    }
    vocabulary
});

/// Interprets a device's name for a value. It searches the vocabulary, so keep the answer.
pub(crate) fn interpret(key: &str, kind: Kind, unit: Option<&str>) -> Meaning {
    let unit = stated_unit(unit);
    let words = lower_words(key);
    whole_name(&words, kind, unit.as_ref())
        .or_else(|| part_of_name(&words, kind, unit.as_ref()))
        .map_or_else(
            || ordinary(key, kind, unit.clone()),
            |found| found.called(key),
        )
}

/// Like [`interpret`], for families whose names are standard: only a whole name counts.
pub(crate) fn interpret_strictly(key: &str, kind: Kind, unit: Option<&str>) -> Meaning {
    let unit = stated_unit(unit);
    whole_name(&lower_words(key), kind, unit.as_ref()).map_or_else(
        || ordinary(key, kind, unit.clone()),
        |found| found.called(key),
    )
}

/// The harmonized field `name`, for a value whose meaning the protocol states.
pub(crate) fn field(name: &str, key: &str) -> Meaning {
    let mut terms = VOCABULARY.terms.iter();
    match terms.find(|term| term.field.as_deref() == Some(name)) {
        Some(term) => term.meaning(term.unit.clone(), true).called(key),
        None => ordinary(name, Kind::Number, None),
    }
}

/// An ordinary field with the device's own name.
pub(crate) fn plain(key: &str, kind: Kind, unit: Option<&str>) -> Meaning {
    ordinary(key, kind, stated_unit(unit))
}

/// An ordinary field of a type that is written as text, such as an enumeration or a time.
pub(crate) fn typed(key: &str, field_type: FieldType) -> Meaning {
    Meaning {
        field_type,
        ..ordinary(key, Kind::Text, None)
    }
}

/// Whether the name marks a setting, a limit or a part, rather than the device's main function.
pub(crate) fn is_qualified(key: &str) -> bool {
    let words = lower_words(key);
    words
        .iter()
        .any(|word| VOCABULARY.qualifiers.contains(word))
        || words.concat().ends_with("childlock")
}

impl Meaning {
    /// Records the name that the device knows this value by.
    pub(crate) fn called(mut self, key: &str) -> Self {
        self.own_name = tidy(key).into();
        self
    }

    /// The `number`th of several, as in `Digital Output 2`.
    pub(crate) fn numbered(mut self, number: u32) -> Self {
        let mut terms = VOCABULARY.terms.iter();
        let term = terms.find(|term| term.field.as_deref() == Some(&self.name));
        self.interfaces = term.map_or(&[], |term| term.numbered.as_slice());
        self.name = format!("{} {number}", self.name).into();
        self
    }

    /// The same value as an ordinary field under the device's own name.
    pub(crate) fn demoted(self) -> Self {
        let name = unreserved(self.own_name.to_string(), self.field_type);
        Self {
            name,
            interfaces: &[],
            alarm: None,
            invert: false,
            exact: false,
            ..self
        }
    }
}

impl Term {
    fn field_type(&self) -> FieldType {
        match self.kind {
            TermKind::Number => FieldType::Quantity,
            TermKind::Flag | TermKind::Switch => FieldType::Bool,
            TermKind::Text => FieldType::String,
        }
    }

    fn meaning(&'static self, unit: Option<Unit>, exact: bool) -> Meaning {
        let name: Arc<str> = self.field.as_deref().unwrap_or("State").into();
        Meaning {
            own_name: name.clone(),
            name,
            field_type: self.field_type(),
            unit,
            interfaces: &self.interfaces,
            alarm: self.alarm.as_deref(),
            invert: false,
            exact,
        }
    }

    /// The meaning, if a value of this kind and unit can be this term.
    fn fit(&'static self, kind: Kind, stated: Option<&Unit>, exact: bool) -> Option<Meaning> {
        let numeric = matches!(kind, Kind::Number | Kind::Integer);
        let kind_fits = match self.kind {
            TermKind::Number => numeric,
            TermKind::Flag => kind == Kind::Bool || (numeric && exact && stated.is_none()),
            TermKind::Switch => kind == Kind::Switch,
            TermKind::Text => kind == Kind::Text,
        };
        if !kind_fits {
            return None;
        }
        let unit = match (&self.unit, stated) {
            _ if self.kind != TermKind::Number => None,
            (None, stated) => stated.cloned(),
            (Some(usual), Some(stated)) => Some(compatible(stated, usual)?),
            (Some(usual), None) => Some(self.assumed.then(|| usual.clone())?),
        };
        Some(self.meaning(unit, exact))
    }
}

fn compatible(stated: &Unit, usual: &Unit) -> Option<Unit> {
    // Devices that write a bare C or F beside a temperature do not mean coulomb or farad.
    let stated = match (stated.symbol(), usual.symbol()) {
        ("C", "°C") => Unit::lenient("°C"),
        ("F", "°C") => Unit::lenient("°F"),
        ("dB", "dBm") => usual.clone(),
        _ => stated.clone(),
    };
    // A radio's level converts to watts, but it is not what the device draws.
    let both_levels_or_neither = (stated.symbol() == "dBm") == (usual.symbol() == "dBm");
    (both_levels_or_neither && stated.converts_to(usual)).then_some(stated)
}

fn stated_unit(unit: Option<&str>) -> Option<Unit> {
    let symbol = match unit?.trim() {
        "" | "#" | "lqi" | "count" => return None,
        symbol => symbol,
    };
    (symbol.chars().count() <= MAX_NAME_CHARS).then(|| Unit::lenient(symbol))
}

fn terms_named(word: &str) -> impl Iterator<Item = (&'static Term, bool)> + use<> {
    let found = VOCABULARY.index.get(word).into_iter().flatten();
    found.map(|&(position, opposite)| (&VOCABULARY.terms[position], opposite))
}

fn lookup(word: &str, kind: Kind, unit: Option<&Unit>) -> Option<Meaning> {
    terms_named(word).find_map(|(term, invert)| {
        Some(Meaning {
            invert,
            ..term.fit(kind, unit, true)?
        })
    })
}

/// The readings of a name as words followed by a unit, the longest unit first.
fn unit_endings(words: &[String]) -> impl Iterator<Item = (&[String], &'static Unit)> {
    (words.len().saturating_sub(3).max(1)..words.len()).filter_map(|start| {
        let (name, suffix) = words.split_at(start);
        Some((name, VOCABULARY.suffixes.get(&suffix.concat())?))
    })
}

fn whole_name(words: &[String], kind: Kind, unit: Option<&Unit>) -> Option<Meaning> {
    let joined = words.concat();
    let numbered = || {
        let stem = joined.trim_end_matches(|letter: char| letter.is_ascii_digit());
        let number: u32 = joined[stem.len()..].parse().ok()?;
        let meaning = lookup(stem, kind, unit)?.numbered(number);
        (!meaning.interfaces.is_empty()).then_some(meaning)
    };
    // `current_a` and `power_c` are as likely phases as units, so a stated unit rules suffixes out.
    let with_suffix = || {
        unit_endings(words)
            .filter(|(_, suffix)| unit.is_none_or(|unit| unit == *suffix && unit.symbol() != "A"))
            .find_map(|(name, suffix)| lookup(&name.concat(), kind, Some(suffix)))
    };
    lookup(&joined, kind, unit)
        .or_else(with_suffix)
        .or_else(numbered)
}

fn has_qualifier(words: &[String]) -> bool {
    words
        .iter()
        .any(|word| VOCABULARY.qualifiers.contains(word) || VOCABULARY.doubts.contains(word))
}

fn part_of_name(words: &[String], kind: Kind, unit: Option<&Unit>) -> Option<Meaning> {
    if unit.is_none() {
        let mut endings = unit_endings(words);
        if let Some(found) = endings.find_map(|(name, unit)| by_words(name, kind, Some(unit))) {
            return Some(found);
        }
    }
    by_words(words, kind, unit).or_else(|| {
        let unit = unit
            .filter(|_| matches!(words, [letter] if letter.len() == 1) || !has_qualifier(words))?;
        let mut terms = VOCABULARY.terms.iter();
        terms
            .find(|term| term.implied_by.contains(unit))?
            .fit(kind, Some(unit), false)
    })
}

/// A known word at the end of the name, else at its start; the longest wins.
fn by_words(words: &[String], kind: Kind, unit: Option<&Unit>) -> Option<Meaning> {
    let find =
        |known: &[String], rest: &[String], allowed: fn(&Term) -> bool, unit: Option<&Unit>| {
            let word = known.concat();
            let unnumbered = word.trim_end_matches(|letter: char| letter.is_ascii_digit());
            terms_named(&word)
                .chain(terms_named(unnumbered))
                .filter(|(term, opposite)| allowed(term) && !opposite && !has_qualifier(rest))
                .find_map(|(term, _)| term.fit(kind, unit, false))
        };
    let words = match words {
        [name @ .., number] if !name.is_empty() && number.parse::<u8>().is_ok() => name,
        _ => words,
    };
    let at_end = (0..words.len())
        .find_map(|start| find(&words[start..], &words[..start], |term| term.loose, unit));
    at_end.or_else(|| {
        (1..words.len()).rev().find_map(|end| {
            // `TempF_SHT`: the unit may follow the word at once.
            let (known, rest) = words.split_at(end);
            let suffix = VOCABULARY.suffixes.get(&rest[0]).filter(|_| unit.is_none());
            suffix
                .and_then(|suffix| find(known, &rest[1..], |term| term.leads, Some(suffix)))
                .or_else(|| find(known, rest, |term| term.leads, unit))
        })
    })
}

fn ordinary(key: &str, kind: Kind, unit: Option<Unit>) -> Meaning {
    let (field_type, unit) = match kind {
        Kind::Bool | Kind::Switch => (FieldType::Bool, None),
        Kind::Integer if unit.is_none() => (FieldType::Int64, None),
        Kind::Number | Kind::Integer => (FieldType::Quantity, unit),
        Kind::Text => (FieldType::String, None),
    };
    let name = unreserved(tidy(key), field_type);
    Meaning {
        own_name: name.clone(),
        name,
        field_type,
        unit,
        interfaces: &[],
        alarm: None,
        invert: false,
        exact: false,
    }
}

/// Keeps a value from passing for an alarm, or for a harmonized field of another type.
fn unreserved(name: String, field_type: FieldType) -> Arc<str> {
    let numeric = |field_type| matches!(field_type, FieldType::Quantity | FieldType::Int64);
    let clashes = |term: &Term| {
        term.field.as_ref() == Some(&name)
            && term.field_type() != field_type
            && !(numeric(term.field_type()) && numeric(field_type))
    };
    if name != "State" && !VOCABULARY.terms.iter().any(clashes) {
        name.into()
    } else if field_type == FieldType::Bool && name != "State" {
        format!("{name} State").into()
    } else {
        format!("{name} Value").into()
    }
}

/// Splits at separators and where a capital follows a small letter. A decimal point is kept.
fn split(key: &str) -> Vec<String> {
    let letters: Vec<char> = key.chars().take(MAX_NAME_CHARS).collect();
    let mut words = vec![String::new()];
    for (index, &letter) in letters.iter().enumerate() {
        let before = index.checked_sub(1).map_or(' ', |index| letters[index]);
        let after = letters.get(index + 1).copied().unwrap_or(' ');
        let decimal_point = letter == '.' && before.is_ascii_digit() && after.is_ascii_digit();
        let kept = letter.is_alphanumeric() || decimal_point;
        if !kept || (letter.is_uppercase() && before.is_lowercase()) {
            words.push(String::new());
        }
        if let (true, Some(word)) = (kept, words.last_mut()) {
            word.push(letter);
        }
    }
    words.retain(|word| !word.is_empty());
    words
}

fn lower_words(key: &str) -> Vec<String> {
    split(key)
        .iter()
        .map(|word| word.to_lowercase().replace('.', ""))
        .collect()
}

/// `power_on_behavior` as `Power On Behavior`.
fn tidy(key: &str) -> String {
    let capitalized = |word: &String| {
        let mut letters = word.chars();
        let first = letters.next().into_iter().flat_map(char::to_uppercase);
        first.chain(letters).collect::<String>()
    };
    let words: Vec<String> = split(key).iter().map(capitalized).collect();
    if words.is_empty() {
        "Value".to_owned()
    } else {
        words.join(" ")
    }
}

#[cfg(test)]
#[path = "tests/vocabulary.rs"]
mod tests;

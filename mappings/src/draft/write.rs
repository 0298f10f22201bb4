//! Gives the fields their names, and writes the YAML.

use std::collections::BTreeMap;
use std::fmt::Write;

use hibridge_interfaces::{FieldType, Unit};
use serde_json::Value;

use super::guess::{classify, is_availability, is_time, meaning, unit_beside};
use super::{Family, Step};
use crate::known::{Known, misfit};
use crate::protocols::vocabulary::{self, Kind, Meaning};
use crate::scalar::{Scalar, boolean};

/// Device text as a YAML scalar that is safe in a flow map, and in a comment.
fn quoted(text: &str) -> String {
    let is_plain =
        |c: char| c.is_alphanumeric() || matches!(c, ' ' | '_' | '.' | '/' | '$' | '°' | '-');
    let is_word = text.starts_with(|c: char| c.is_alphabetic() || matches!(c, '$' | '°'))
        && !text.ends_with(' ');
    if is_word
        && text.chars().all(is_plain)
        && boolean(text).is_none()
        && !Scalar::text(text).is_absent()
    {
        return text.to_owned();
    }
    let is_printable = |c: char| {
        !c.is_control()
            && !matches!(
                c,
                '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}'
            )
    };
    if text.contains('"') && text.chars().all(is_printable) {
        return format!("'{}'", text.replace('\'', "''"));
    }
    let escaped = text.chars().map(|c| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if is_printable(c) => c.into(),
        _ => format!("\\u{:04x}", c as u32),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

fn path(keys: &[Step]) -> String {
    let steps = keys.iter().map(|step| match step {
        Step::Key(key) if crate::pattern::is_name(key) => format!(".{key}"),
        Step::Key(key) => format!("['{key}']"),
        Step::Index(index) => format!("[{index}]"),
    });
    format!("${}", steps.collect::<String>())
}

/// The names that a mapping has given out, with the rule and the meaning that have each.
type Taken = BTreeMap<String, (usize, FieldType, Option<Unit>)>;

fn field(
    rule: usize,
    words: &[String],
    (keys, values): (&[Step], &[Value]),
    stated_unit: Option<String>,
    known: &Known,
    taken: &mut Taken,
) -> String {
    let (kind, unit) = classify(values);
    let unit = unit.or(stated_unit);
    let mut meaning = meaning(words, kind, unit.as_deref());
    let name_of = |meaning: &Meaning| meaning.alarm.unwrap_or(&meaning.name).to_owned();
    // One name must not mix two sensors, and must mean what the catalogue means by it.
    let fits = |meaning: &Meaning, name: &str| {
        let wants_unit = |member: &hibridge_interfaces::Member| {
            meaning.unit.is_none() && (member.unit.is_some() || !member.dimensions.is_empty())
        };
        let is_foreign = known.usual(name).is_some_and(|member| {
            wants_unit(member)
                || misfit(member, meaning.field_type, meaning.unit.as_ref()).is_some()
        });
        let is_shared = |(by, field_type, unit): &(usize, FieldType, Option<Unit>)| {
            *by != rule
                && *field_type == meaning.field_type
                && *unit == meaning.unit
                && words.len() == 1
        };
        !is_foreign && taken.get(name).is_none_or(is_shared)
    };
    let mut name = name_of(&meaning);
    if !fits(&meaning, &name) {
        meaning = Meaning {
            unit: meaning.unit.clone(),
            field_type: meaning.field_type,
            ..vocabulary::plain(&words.join(" "), kind, None)
        };
        let numbered = (2..).map(|number| format!("{} Value {number}", meaning.name));
        let mut names = [meaning.name.to_string(), format!("{} Value", meaning.name)]
            .into_iter()
            .chain(numbered);
        name = names.find(|name| fits(&meaning, name)).unwrap_or_default();
    }
    taken.insert(
        name.clone(),
        (rule, meaning.field_type, meaning.unit.clone()),
    );

    let mut entries: Vec<String> = (!keys.is_empty())
        .then(|| format!("path: {}", quoted(&path(keys))))
        .into_iter()
        .collect();
    entries.push(meaning.unit.as_ref().map_or_else(
        || format!("type: {}", meaning.field_type),
        |unit| format!("unit: {}", quoted(unit.symbol())),
    ));
    if meaning.invert {
        entries
            .push("values: { \"true\": false, \"false\": true, \"1\": false, \"0\": true }".into());
    }
    let automatic = known.automatic();
    let interface = meaning.interfaces.first().filter(|id| {
        known
            .id(id)
            .is_some_and(|id| meaning.alarm.is_some() || !automatic.contains(&id))
    });
    entries.extend(interface.map(|id| {
        format!(
            "{}: \"{id}\"",
            if meaning.alarm.is_some() {
                "alarm"
            } else {
                "interface"
            }
        )
    }));
    let guess = match (
        meaning.unit.is_some() && unit.is_none(),
        meaning.exact || !meaning.interfaces.is_empty(),
    ) {
        (true, _) => "guess: meaning and unit",
        (false, true) => "guess: meaning",
        (false, false) if kind == Kind::Number && unit.is_none() => "guess: type; add a unit",
        (false, false) => "guess: type",
    };
    let seen: Vec<String> = values
        .iter()
        .take(2)
        .map(|value| crate::scalar::quote(Scalar::from_json(value).word()))
        .collect();
    format!(
        "          {}: {{ {} }}  # {guess} (seen {})\n",
        quoted(&name),
        entries.join(", "),
        seen.join(", ")
    )
}

/// `None` if the family has no readings.
fn mapping(family: &Family, known: &Known, with_examples: bool) -> Option<String> {
    let (key, polled) = &family.channel;
    let (mut availability, mut read, mut examples, mut taken) =
        (String::new(), String::new(), String::new(), Taken::new());
    for (rule, (template, seen)) in family.templates.iter().enumerate() {
        let place = |topic: &str| {
            let path = if polled.is_empty() {
                String::new()
            } else {
                format!("        path: {}\n", quoted(polled))
            };
            format!("      - {key}: {}\n{path}", quoted(topic))
        };
        if *key != "poll" && is_availability(template, seen) {
            availability.push_str(&place(template).replacen(
                '\n',
                "  # guess: it tells whether the device is online\n",
                1,
            ));
            if !seen.is_bare() {
                writeln!(
                    availability,
                    "        path: {}",
                    quoted(&path(&seen.leaves[0].0))
                )
                .ok()?;
            }
            continue;
        }
        let time = seen
            .leaves
            .iter()
            .find(|(keys, values)| is_time(keys, values));
        let mut fields = String::new();
        for (keys, values) in &seen.leaves {
            if time.is_some_and(|(time, _)| time == keys)
                || path(keys) == family.device
                || (keys.is_empty() && !seen.is_bare())
            {
                continue;
            }
            let after_id = template
                .rsplit("{id}")
                .next()
                .unwrap_or_default()
                .split('/')
                .skip(usize::from(family.device != "{id}"));
            let words: Vec<String> = match &keys[..] {
                [] => after_id
                    .filter(|level| !level.is_empty())
                    .map(str::to_owned)
                    .collect(),
                keys => keys
                    .iter()
                    .map(|step| match step {
                        Step::Key(key) => key.clone(),
                        Step::Index(index) => (index + 1).to_string(),
                    })
                    .collect(),
            };
            fields.push_str(&field(
                rule,
                &words,
                (keys, values),
                unit_beside(keys, seen),
                known,
                &mut taken,
            ));
        }
        if fields.is_empty() {
            continue;
        }
        read.push_str(&place(template));
        if let Some((keys, _)) = time {
            writeln!(
                read,
                "        time: {}  # guess: the time of the sample",
                quoted(&path(keys))
            )
            .ok()?;
        }
        write!(read, "        fields:\n{fields}").ok()?;
        if let Some((topic, payload)) = seen.example.as_ref().filter(|_| with_examples) {
            writeln!(
                examples,
                "{}        payload: {}",
                place(topic),
                quoted(payload)
            )
            .ok()?;
        }
    }
    let guess = if family.is_device_guessed {
        "  # guess: what tells devices apart"
    } else {
        ""
    };
    let mut yaml = format!(
        "  - name: {}\n    device: {}{guess}\n    interfaces: [auto]\n",
        quoted(&family.name),
        quoted(&family.device)
    );
    for (section, text) in [
        ("availability", &availability),
        ("read", &read),
        ("examples", &examples),
    ] {
        if !text.is_empty() {
            write!(yaml, "    {section}:\n{text}").ok()?;
        }
    }
    (!read.is_empty()).then_some(yaml)
}

pub(super) fn file(
    families: &[Family],
    skipped: &BTreeMap<String, &str>,
    known: &Known,
    with_examples: bool,
) -> Option<String> {
    let mappings: String = families
        .iter()
        .filter_map(|family| mapping(family, known, with_examples))
        .collect();
    let mut yaml = format!(
        "# A draft. Check each line that is marked \"guess\", above all its unit.\nmappings:\n{mappings}"
    );
    for (topic, reason) in skipped.iter().take(50) {
        writeln!(yaml, "# Not read: {}, since {reason}.", quoted(topic)).ok()?;
    }
    (!mappings.is_empty()).then_some(yaml)
}

//! Checks a file of definitions, gathering every mistake.

use std::sync::Arc;

use serde_saphyr::{Location, Spanned};

use super::{
    Catalogue, Enumeration, Interface, InterfaceCommand, Member, MemberType,
    format::{self, Entries, Word, Words},
    without_version,
};
use crate::{Categories, Diagnostic, FieldType, Unit, Value, closest, unit};

const RESERVED: [&str; 4] = ["urn:nfi:", "urn:nf:", "urn:ieee:", "urn:hibridge:"];
const FIRST_VERSION: &str = "1.0";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Trust {
    BuiltIn,
    User,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Field,
    Parameter,
}

#[derive(Default)]
pub(super) struct Loaded {
    pub(super) interfaces: Vec<Interface>,
    pub(super) enumerations: Vec<Enumeration>,
}

struct Loader<'a> {
    catalogue: &'a Catalogue,
    file: &'a str,
    trust: Trust,
    loaded: Loaded,
    mistakes: Vec<Diagnostic>,
}

pub(super) fn load(
    catalogue: &Catalogue,
    file: &str,
    yaml: &str,
    trust: Trust,
) -> Result<Loaded, Vec<Diagnostic>> {
    let parsed: format::File =
        serde_saphyr::from_str(yaml).map_err(|error| vec![syntax_mistake(file, &error)])?;
    let mut loader = Loader {
        catalogue,
        file,
        trust,
        loaded: Loaded::default(),
        mistakes: Vec::new(),
    };
    let namespace = loader.namespace(&parsed.namespace);
    for (name, values) in parsed.enumerations.0 {
        loader.enumeration(namespace, &name, values);
    }
    for (name, interface) in parsed.interfaces.0 {
        loader.interface(namespace, &name, interface);
    }
    loader.mistakes.sort();
    if loader.mistakes.is_empty() {
        Ok(loader.loaded)
    } else {
        Err(loader.mistakes)
    }
}

fn syntax_mistake(file: &str, error: &serde_saphyr::Error) -> Diagnostic {
    let text = error.without_snippet().to_string();
    let message = text
        .rsplit_once(" at line ")
        .map_or(&*text, |(message, _)| message);
    placed(
        file,
        error.location().unwrap_or(Location::UNKNOWN),
        message.to_owned(),
    )
}

fn placed(file: &str, place: Location, message: String) -> Diagnostic {
    Diagnostic::new(
        file,
        place.line() as usize,
        place.column() as usize,
        message,
    )
}

impl Loader<'_> {
    fn mistake(&mut self, place: Location, message: String, hint: impl Into<String>) {
        self.mistakes
            .push(placed(self.file, place, message).with_hint(hint));
    }

    /// Finds `word` among `choices`, or reports it.
    fn choose<T: Clone>(
        &mut self,
        what: &str,
        word: &str,
        place: Location,
        choices: &[(&str, T)],
    ) -> Option<T> {
        let chosen = choices.iter().find(|(name, _)| *name == word);
        if chosen.is_none() {
            let names = || choices.iter().map(|(name, _)| *name);
            let hint = match closest(word, names()) {
                Some(name) => format!("did you mean `{name}`?"),
                None => format!("use one of: {}", names().collect::<Vec<_>>().join(", ")),
            };
            self.mistake(place, format!("unknown {what} `{word}`"), hint);
        }
        chosen.map(|(_, value)| value.clone())
    }

    fn choose_all<T: Clone>(
        &mut self,
        what: &str,
        words: &Spanned<Words>,
        choices: &[(&str, T)],
    ) -> Vec<T> {
        let choose = |word: &String| self.choose(what, word, words.referenced, choices);
        words.value.0.iter().filter_map(choose).collect()
    }

    fn namespace<'w>(&mut self, word: &'w Word) -> &'w str {
        let namespace = word.value.trim_end_matches(':');
        let hint = "use a URI that you control, such as `urn:example:hi`";
        let lower = format!("{}:", namespace.to_lowercase());
        if !namespace.contains(':') || namespace.contains(char::is_whitespace) {
            self.mistake(word.referenced, format!("`{namespace}` is not a URI"), hint);
        } else if self.trust == Trust::User
            && RESERVED.iter().any(|prefix| lower.starts_with(prefix))
        {
            self.mistake(
                word.referenced,
                format!("the namespace `{namespace}` is reserved"),
                hint,
            );
        }
        namespace
    }

    fn id(&mut self, namespace: &str, name: &Word, version: Option<&Word>) -> Arc<str> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || ":-_".contains(c);
        if name.value.is_empty()
            || !name.value.chars().all(allowed)
            || name.value.starts_with("urn:")
        {
            let hint = "write words parted by colons, such as `sensor:ph`; the namespace and version are added";
            self.mistake(
                name.referenced,
                format!("`{}` is not a short name", name.value),
                hint,
            );
        }
        let number = version.map_or(FIRST_VERSION, |version| &version.value);
        let id = format!("{namespace}:{}:{number}", name.value);
        if let Some(version) = version.filter(|_| without_version(&id) == id) {
            self.mistake(
                version.referenced,
                format!("`{number}` is not a version"),
                "write it like `1.0`",
            );
        }
        let catalogue = self.catalogue;
        if catalogue.interfaces.contains_key(&*id)
            || catalogue.enumerations().any(|known| *known.id == id)
        {
            self.mistake(
                name.referenced,
                format!("`{id}` is defined twice"),
                "remove one of the two",
            );
        }
        id.into()
    }

    fn enumeration(&mut self, namespace: &str, name: &Word, values: Vec<String>) {
        if values.is_empty() {
            let message = format!("the enumeration `{}` has no values", name.value);
            self.mistake(name.referenced, message, "list them: `[Low, High]`");
        }
        let enumeration = Enumeration {
            id: self.id(namespace, name, None),
            name: name.value.as_str().into(),
            values: values.into_iter().map(Arc::from).collect(),
        };
        self.loaded.enumerations.push(enumeration);
    }

    fn interface(&mut self, namespace: &str, name: &Word, written: format::Interface) {
        if let Some(known) = self
            .catalogue
            .names
            .get(&*name.value)
            .filter(|_| self.trust == Trust::BuiltIn)
        {
            let message = format!("`{}` already names {}", name.value, known.id);
            self.mistake(name.referenced, message, "choose another name");
        }
        let command = |(name, command): (Word, format::Command)| InterfaceCommand {
            name: name.value.into(),
            mandatory: command.mandatory,
            query: command.query,
            parameters: self.members(Role::Parameter, command.parameters),
        };
        let interface = Interface {
            commands: written.commands.0.into_iter().map(command).collect(),
            id: self.id(namespace, name, written.version.as_ref()),
            name: name.value.as_str().into(),
            summary: written.summary,
            fields: self.members(Role::Field, written.fields),
            parameters: self.members(Role::Parameter, written.parameters),
        };
        self.loaded.interfaces.push(interface);
    }

    fn members(&mut self, role: Role, written: Entries<format::Member>) -> Vec<Member> {
        let member = |(name, member): (Word, format::Member)| self.member(role, &name, member);
        written.0.into_iter().map(member).collect()
    }

    fn member(&mut self, role: Role, name: &Word, written: format::Member) -> Member {
        let enumeration = written
            .enumeration
            .as_ref()
            .and_then(|word| self.find_enumeration(word));
        let implied = match written.enumeration.is_some() || !written.options.is_empty() {
            true => FieldType::Enum,
            false => FieldType::Quantity,
        };
        let stated = written
            .member_type
            .as_ref()
            .and_then(|word| self.member_type(role, word));
        let dimensions: Vec<_> = unit::dimension_names().map(|name| (name, name)).collect();
        let member = Member {
            name: name.value.as_str().into(),
            member_type: stated.unwrap_or(MemberType::Exactly(implied)),
            mandatory: written.mandatory,
            categories: self.categories(role, written.category.as_ref()),
            unit: written.unit.as_ref().map(|word| Unit::lenient(&word.value)),
            dimensions: written.dimension.map_or_else(Vec::new, |words| {
                self.choose_all("dimension", &words, &dimensions)
            }),
            min: written.min.and_then(|word| self.number(&word)),
            max: written.max.and_then(|word| self.number(&word)),
            accumulated: written.accumulated,
            circular: written.circular,
            options: match &enumeration {
                Some(enumeration) => enumeration.values.clone(),
                None => written.options.into_iter().map(Arc::from).collect(),
            },
            enumeration: enumeration.map(|enumeration| enumeration.id),
            pattern: written.pattern,
        };
        if let Some((message, hint)) = contradiction(&member) {
            self.mistake(
                name.referenced,
                format!("`{}` {message}", member.name),
                hint,
            );
        }
        member
    }

    fn member_type(&mut self, role: Role, word: &Word) -> Option<MemberType> {
        let usable = |kind: &MemberType| match kind {
            MemberType::Base => self.trust == Trust::BuiltIn,
            MemberType::Color => role == Role::Parameter,
            _ => true,
        };
        let mut choices: Vec<_> = MemberType::all()
            .filter(usable)
            .map(|kind| (kind.name(), kind))
            .collect();
        choices.push(("double", MemberType::Exactly(FieldType::Quantity)));
        self.choose("type", &word.value, word.referenced, &choices)
    }

    fn categories(&mut self, role: Role, written: Option<&Spanned<Words>>) -> Categories {
        match (role, written) {
            (Role::Field, None) => Categories::MOMENTARY,
            (Role::Field, Some(words)) => {
                let choices: Vec<_> = Categories::all().names().zip(Categories::all()).collect();
                self.choose_all("category", words, &choices)
                    .into_iter()
                    .collect()
            }
            (Role::Parameter, None) => Categories::empty(),
            (Role::Parameter, Some(words)) => {
                self.mistake(
                    words.referenced,
                    "a parameter has no category".into(),
                    "remove it",
                );
                Categories::empty()
            }
        }
    }

    fn number(&mut self, word: &Word) -> Option<f64> {
        Value::parse(FieldType::Quantity, &word.value)
            .inspect_err(|error| {
                self.mistake(
                    word.referenced,
                    error.to_string(),
                    "the unit goes in `unit`",
                )
            })
            .ok()?
            .as_f64()
    }

    fn find_enumeration(&mut self, word: &Word) -> Option<Enumeration> {
        let own = self.loaded.enumerations.iter();
        let known: Vec<Enumeration> = own.chain(self.catalogue.enumerations()).cloned().collect();
        if let Some(enumeration) = known.iter().find(|known| *known.id == word.value) {
            return Some(enumeration.clone());
        }
        let choices: Vec<_> = known.iter().map(|known| (&*known.name, known)).collect();
        self.choose("enumeration", &word.value, word.referenced, &choices)
            .cloned()
    }
}

fn contradiction(member: &Member) -> Option<(&'static str, &'static str)> {
    let measured = member.unit.is_some()
        || !member.dimensions.is_empty()
        || member.accumulated
        || member.circular;
    if measured && !member.member_type.field_type().is_numeric() {
        Some((
            "is described as a measurement, but is not a number",
            "use `type: quantity`",
        ))
    } else if member.unit.is_some() && !member.dimensions.is_empty() {
        Some((
            "has both a unit and a dimension",
            "`unit` demands one unit; `dimension` allows any that fits",
        ))
    } else if member
        .min
        .zip(member.max)
        .is_some_and(|(min, max)| min > max)
    {
        Some(("has a `min` above its `max`", "swap them"))
    } else if !member.dimensions.is_empty() && member.min.or(member.max).is_some() {
        Some((
            "has a range but no unit for it",
            "use `unit` in the place of `dimension`",
        ))
    } else {
        None
    }
}

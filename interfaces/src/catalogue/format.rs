//! The shape of a file of definitions.

use std::{fmt, marker::PhantomData};

use serde::{
    Deserialize, Deserializer,
    de::{MapAccess, SeqAccess, Visitor},
};
use serde_saphyr::Spanned;

pub(super) type Word = Spanned<String>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct File {
    pub(super) namespace: Word,
    #[serde(default)]
    pub(super) interfaces: Entries<Interface>,
    #[serde(default)]
    pub(super) enumerations: Entries<Vec<String>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Interface {
    pub(super) summary: Option<String>,
    pub(super) version: Option<Word>,
    pub(super) fields: Entries<Member>,
    pub(super) parameters: Entries<Member>,
    pub(super) commands: Entries<Command>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Command {
    pub(super) mandatory: bool,
    pub(super) query: bool,
    pub(super) parameters: Entries<Member>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Member {
    #[serde(rename = "type")]
    pub(super) member_type: Option<Word>,
    pub(super) mandatory: bool,
    pub(super) category: Option<Spanned<Words>>,
    pub(super) unit: Option<Word>,
    pub(super) dimension: Option<Spanned<Words>>,
    pub(super) min: Option<Word>,
    pub(super) max: Option<Word>,
    pub(super) accumulated: bool,
    pub(super) circular: bool,
    pub(super) enumeration: Option<Word>,
    pub(super) options: Vec<String>,
    pub(super) pattern: Option<String>,
}

/// A map in the order it was written, with the place of each key. An empty value is the default.
pub(super) struct Entries<T>(pub(super) Vec<(Word, T)>);

impl<T> Default for Entries<T> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<'de, T: Deserialize<'de> + Default> Deserialize<'de> for Entries<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Collect<T>(PhantomData<T>);

        impl<'de, T: Deserialize<'de> + Default> Visitor<'de> for Collect<T> {
            type Value = Entries<T>;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("names, each with its definition")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Entries<T>, A::Error> {
                let mut entries = Vec::new();
                while let Some((name, value)) = map.next_entry::<Word, Option<T>>()? {
                    entries.push((name, value.unwrap_or_default()));
                }
                Ok(Entries(entries))
            }
        }

        deserializer.deserialize_map(Collect(PhantomData))
    }
}

/// One word, or a list of them.
pub(super) struct Words(pub(super) Vec<String>);

impl<'de> Deserialize<'de> for Words {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Collect;

        impl<'de> Visitor<'de> for Collect {
            type Value = Words;

            fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.write_str("a word or a list of words")
            }

            fn visit_str<E>(self, word: &str) -> Result<Words, E> {
                Ok(Words(vec![word.to_owned()]))
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Words, A::Error> {
                std::iter::from_fn(|| list.next_element().transpose())
                    .collect::<Result<_, _>>()
                    .map(Words)
            }
        }

        deserializer.deserialize_any(Collect)
    }
}

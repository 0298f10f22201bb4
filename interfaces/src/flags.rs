//! What kind of value a field holds, and how far it can be trusted.

use bitflags::bitflags;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error};

/// Declares a set of flags that is written as a list of lower-case words.
macro_rules! named_flags {
    ($(#[$doc:meta])* $set:ident: $bits:ty { $($flag:ident = $bit:literal, $name:literal;)* }) => {
        bitflags! {
            $(#[$doc])*
            #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
            pub struct $set: $bits { $(const $flag = 1 << $bit;)* }
        }

        impl $set {
            const WORDS: &'static [(Self, &'static str)] = &[$((Self::$flag, $name)),*];

            /// The lower-case words for the flags that are set.
            pub fn names(self) -> impl Iterator<Item = &'static str> + Clone {
                Self::WORDS.iter().filter(move |(flag, _)| self.contains(*flag)).map(|(_, word)| *word)
            }

            /// The flag that [`names`](Self::names) calls `word`.
            pub fn from_word(word: &str) -> Option<Self> {
                Self::WORDS.iter().find(|(_, name)| *name == word).map(|(flag, _)| *flag)
            }
        }

        impl Serialize for $set {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_seq(self.names())
            }
        }

        impl<'de> Deserialize<'de> for $set {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                Vec::<String>::deserialize(deserializer)?
                    .iter()
                    .map(|word| {
                        Self::from_word(word).ok_or_else(|| D::Error::unknown_variant(word, &[$($name),*]))
                    })
                    .collect()
            }
        }
    };
}

named_flags! {
    /// The categories of a field. Readouts select by them.
    Categories: u8 {
        MOMENTARY = 0, "momentary";
        PEAK = 1, "peak";
        STATUS = 2, "status";
        COMPUTED = 3, "computed";
        IDENTITY = 4, "identity";
        HISTORICAL = 5, "historical";
    }
}

named_flags! {
    /// The quality-of-service flags of a value. The bits are stored, so they never change.
    Quality: u16 {
        MISSING = 0, "missing";
        IN_PROGRESS = 1, "in_progress";
        AUTOMATIC_ESTIMATE = 2, "automatic_estimate";
        MANUAL_ESTIMATE = 3, "manual_estimate";
        MANUAL_READOUT = 4, "manual_readout";
        AUTOMATIC_READOUT = 5, "automatic_readout";
        TIME_OFFSET = 6, "time_offset";
        WARNING = 7, "warning";
        ERROR = 8, "error";
        SIGNED = 9, "signed";
        INVOICED = 10, "invoiced";
        END_OF_SERIES = 11, "end_of_series";
        POWER_FAILURE = 12, "power_failure";
        INVOICE_CONFIRMED = 13, "invoice_confirmed";
    }
}

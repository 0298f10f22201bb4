//! Sensor data, units, harmonized interfaces and stanza codecs for XMPP IoT.
//!
//! ```
//! use hibridge_interfaces::Unit;
//!
//! let celsius = Unit::parse("°F")?.convert(86.0, &Unit::parse("°C")?);
//! assert_eq!(celsius, Some(30.0));
//! # Ok::<(), hibridge_interfaces::UnitError>(())
//! ```

mod catalogue;
mod description;
mod diagnostic;
mod field;
mod flags;
mod parameter;
pub mod stanza;
#[cfg(test)]
mod tests;
mod text;
mod unit;
mod value;

pub use catalogue::{Catalogue, Enumeration, Interface, InterfaceCommand, Member, MemberType};
pub use description::{Aggregate, CommandSpec, Description, Statistics};
pub use diagnostic::{Diagnostic, closest};
pub use field::{Field, FieldSpec, Reading, plausible_time};
pub use flags::{Categories, Quality};
pub use parameter::{Input, ParameterError, ParameterSpec, ParameterType};
pub use text::{TextError, decode_text};
pub use unit::{Unit, UnitError};
pub use value::{FieldType, Value, ValueError};

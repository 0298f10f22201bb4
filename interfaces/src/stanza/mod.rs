//! The XMPP IoT payloads, read from and written to [`minidom`] elements.
//!
//! Writing is strict: what comes out follows the published schemas, whatever text went in.
//! Reading is lenient: it also takes what the protocol authors' own library sends.

pub mod concentrator;
pub mod control;
pub mod events;
pub mod form;
pub mod interfaces;
pub mod sensor;

mod fields;
mod fragments;
mod namespace;
mod node;
mod read;
mod write;

#[cfg(test)]
mod tests;

pub use namespace::{Dialect, Family, Protocol};
pub use node::NodeRef;
pub use read::ParseError;
pub use write::{Size, Tag, legal_name, legal_text, original_text};

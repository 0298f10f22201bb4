//! The YAML language that turns device messages into harmonized readings, and control back into messages.
//! It does no I/O.
//!
//! ```
//! use hibridge_interfaces::{Catalogue, Value};
//! use hibridge_mappings::{Compiler, Engine, Event, Message, Output};
//!
//! let yaml = "
//! mappings:
//!   - name: lab
//!     read:
//!       - topic: lab/{id}
//!         fields:
//!           Temperature: { path: $.t, unit: °C }
//! ";
//! let mut compiler = Compiler::new(Catalogue::standard().into());
//! compiler.add_file("lab.yaml", yaml);
//! let mut engine = Engine::new(compiler.finish().expect("a valid mapping"));
//!
//! let mut output = Output::default();
//! engine.read(&Message::mqtt("lab/rig", br#"{"t": "21,5"}"#, jiff::Timestamp::now()), &mut output);
//! let [Event::Readings { device, readings, .. }] = &output.events[..] else { panic!() };
//! assert_eq!((device.id.as_str(), &readings[0].value), ("rig", &Value::Quantity(21.5)));
//! ```

mod compile;
mod control;
mod draft;
mod engine;
mod example;
mod expression;
mod field;
mod format;
mod grammar;
mod known;
mod mapping;
mod message;
mod number;
mod path;
mod pattern;
mod payload;
mod profile;
mod protocol;
mod protocols;
mod rule;
mod scalar;
mod sink;
mod template;
#[cfg(test)]
mod testing;
#[cfg(test)]
mod tests;
mod time;
pub mod topic;
mod traits;
mod yaml;

pub use compile::Compiler;
pub use control::{Action, Confirm, Request};
pub use draft::Draft;
pub use engine::{Address, Engine, Match, Output};
pub use example::show;
pub use format::unhex;
pub use grammar::json_schema;
pub use mapping::Mappings;
pub use message::{
    Channel, Device, Event, HttpRequest, MAX_PAYLOAD_BYTES, Message, Poll, Publish, Route,
};
pub use profile::Profile;
pub use time::parse_timezone;
pub use yaml::MAX_FILE_BYTES;

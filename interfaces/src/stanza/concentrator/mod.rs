//! The concentrator: many nodes behind one address.

mod reply;
mod request;

pub use reply::{
    Command, CommandType, DataSource, NodeInfo, NodeMessage, NodeParameter, Severity,
    parse_strings, strings,
};
pub use request::{Operation, Page, Request, SourceEvents};

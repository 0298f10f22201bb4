//! The ways in which others see and control the hub's devices.

pub mod chat;
pub mod console;
pub mod export;
pub mod notify;
pub mod pubsub;
pub mod rest;
mod spreadsheet;
pub mod xmpp;

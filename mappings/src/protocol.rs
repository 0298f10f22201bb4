//! How a self-describing protocol, which needs code and state, plugs into the engine.

use std::collections::BTreeMap;
use std::sync::Arc;

use hibridge_interfaces::Value;
use jiff::Timestamp;
use jiff::tz::TimeZone;

pub(crate) use crate::control::Action;
use crate::known::Known;
use crate::message::Message;
pub(crate) use crate::sink::Sink;

#[derive(Clone)]
pub(crate) struct Setup {
    /// The user's own topic prefix.
    pub prefix: Option<String>,
    pub constants: BTreeMap<String, String>,
    pub known: Arc<Known>,
    pub timezone: TimeZone,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Handled {
    /// The rules of the profile get the message, if it has any.
    No,
    Yes,
}

/// Device ids are the protocol's own throughout; the engine applies aliases and restrictions.
pub(crate) trait Protocol: Send {
    /// The MQTT filters that [`read`](Self::read) gets the messages of. See [`Sink::resubscribe`].
    fn filters(&self) -> Vec<String>;

    fn read(&mut self, message: &Message, out: &mut Sink) -> Handled;

    /// Takes back, at the start and in key order, what [`Sink::remember`] stored.
    fn restore(&mut self, _key: &str, _value: &[u8]) {}

    /// A broker has acknowledged the subscriptions.
    fn connected(&mut self, _out: &mut Sink) {}

    /// Called about twice a second.
    fn tick(&mut self, _now: Timestamp, _out: &mut Sink) {}

    /// The values are already checked. `None` leaves the device to the rules of the profile.
    fn control(
        &self,
        _device: &str,
        _settings: &[(Arc<str>, Value)],
    ) -> Option<Result<Vec<Action>, String>> {
        None
    }

    fn command(
        &self,
        _device: &str,
        _name: &str,
        _arguments: &[(Arc<str>, Value)],
    ) -> Option<Result<Vec<Action>, String>> {
        None
    }
}

//! Gathers the values that one message holds for one device.

use std::sync::Arc;

use hibridge_interfaces::{Description, Quality, Reading, Value};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use smallvec::SmallVec;

use super::point::Point;
use crate::protocol::Sink;
use crate::scalar::Scalar;

/// Values of one device and one time. Nothing reaches the sink before [`send`](Self::send).
#[derive(Default)]
pub(super) struct Report {
    readings: SmallVec<[Reading; 8]>,
    alarms: Vec<(Arc<str>, &'static str, bool)>,
    problems: Vec<String>,
}

impl Report {
    /// Adds what the device sent. A bad value costs only itself.
    pub fn read<A>(&mut self, point: &Point<A>, sent: &Scalar, zone: &TimeZone) {
        match point.decode(sent, zone) {
            Ok(Some(value)) => self.add(point, value, Quality::AUTOMATIC_READOUT),
            Ok(None) => {}
            Err(reason) => self.refuse(point, &reason),
        }
    }

    pub fn add<A>(&mut self, point: &Point<A>, value: Value, quality: Quality) {
        match (&point.alarm, value) {
            (Some((alarm, interface)), Value::Bool(state)) => {
                self.alarms.push((alarm.clone(), interface, state))
            }
            (_, value) => self.readings.push(Reading {
                spec: point.spec.clone(),
                value,
                quality,
            }),
        }
    }

    pub fn refuse<A>(&mut self, point: &Point<A>, reason: &str) {
        self.problems.push(format!("{}: {reason}", point.spec.name));
    }

    pub fn send(
        self,
        device: &str,
        description: &Arc<Description>,
        time: Option<Timestamp>,
        out: &mut Sink,
    ) {
        if !self.readings.is_empty() {
            out.readings(device, description, time, self.readings);
        }
        for (alarm, interface, state) in self.alarms {
            out.alarm(device, description, time, &alarm, interface, state);
        }
        for problem in self.problems {
            out.reject(Some(device), problem);
        }
    }
}

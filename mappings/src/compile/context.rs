//! The state of compiling one mapping, and the keys that several of its sections have.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use hibridge_interfaces::Unit;

use crate::known::Known;
use crate::number::Decimal;
use crate::topic::TopicTemplate;
use crate::yaml::{Node, Report};

pub(super) struct Context<'c> {
    pub report: Report<'c>,
    pub known: &'c Known,
    pub field_count: &'c mut usize,
    pub constants: BTreeMap<String, String>,
    pub interfaces: Vec<Arc<str>>,
    pub decimal: Decimal,
    /// The variables that may hold slashes which a topic had.
    pub levels: Vec<Arc<str>>,
    /// The variables that some rule fills from a payload.
    pub unsafe_levels: Vec<Arc<str>>,
    /// The variables that may stand for more than one level.
    pub spanning: Vec<Arc<str>>,
    pub lets: Vec<Arc<str>>,
    pub control_keys: Vec<Arc<str>>,
    /// Where control is published, and its replies come.
    pub own_topics: Vec<TopicTemplate>,
}

impl<'c> Context<'c> {
    pub fn new(report: Report<'c>, known: &'c Known, field_count: &'c mut usize) -> Self {
        Self {
            report,
            known,
            field_count,
            constants: BTreeMap::new(),
            interfaces: Vec::new(),
            decimal: Decimal::Unstated,
            levels: Vec::new(),
            unsafe_levels: Vec::new(),
            spanning: Vec::new(),
            lets: Vec::new(),
            control_keys: Vec::new(),
            own_topics: Vec::new(),
        }
    }

    /// A unit that is not known is kept, unless it looks like a slip.
    pub fn unit(&mut self, node: &Node) -> Option<Unit> {
        let symbol = node.text().filter(|symbol| !symbol.trim().is_empty())?;
        if symbol.contains(['Â', '\u{fffd}']) {
            self.report.error(
                node.at,
                format!("the unit `{symbol}` was garbled by a change of encoding"),
                "type it again, and save the file as UTF-8",
            );
        }
        Some(Unit::lenient(symbol.trim()))
    }

    pub fn interface(&mut self, node: &Node) -> Option<Arc<str>> {
        let name = node.text()?;
        let id = self.known.id(&name);
        if id.is_none() {
            let near = self
                .known
                .catalogue
                .suggest(&name)
                .map(|near| format!("did you mean `{near}`?"));
            let hint = near.unwrap_or_else(|| {
                "`hibridge interfaces` lists them; the config's `interfaces` adds your own".into()
            });
            self.report
                .error(node.at, format!("there is no interface `{name}`"), hint);
        }
        id
    }

    pub fn interval(&mut self, node: &Node, key: &str) -> Option<Duration> {
        let node = node.get(key)?;
        self.report
            .check(node.at, crate::time::parse_interval(&node.text()?), "")
    }

    pub fn decimal(&self, node: &Node) -> Decimal {
        match node.text_of("decimal").as_deref() {
            Some(",") => Decimal::Comma,
            Some(_) => Decimal::Point,
            None => self.decimal,
        }
    }

    /// `scale` and `offset`, if either is given.
    pub fn linear(&mut self, node: &Node) -> Option<(f64, f64)> {
        let (scale, offset) = (node.number_of("scale"), node.number_of("offset"));
        if scale == Some(0.0) {
            self.report.error(
                node.at,
                "`scale` is 0, which would make every value the same",
                "write numbers with a decimal point",
            );
        }
        scale
            .or(offset)
            .map(|_| (scale.unwrap_or(1.0), offset.unwrap_or(0.0)))
    }

    /// Reports each of `keys` that `node` has, unless `allowed`.
    pub fn only_if(&mut self, allowed: bool, node: &Node, keys: &[&str], condition: &str) {
        for entry in node
            .entries()
            .iter()
            .filter(|entry| !allowed && keys.contains(&entry.key.as_str()))
        {
            self.report.error(
                entry.at,
                format!("`{}` has no effect here", entry.key),
                format!("it applies only {condition}"),
            );
        }
    }

    /// The one of `keys` that `node` has.
    pub fn one_of<'n>(&mut self, node: &'n Node, keys: &[&str]) -> Option<(&'n str, &'n Node)> {
        let mut present = node
            .entries()
            .iter()
            .filter(|entry| keys.contains(&entry.key.as_str()) && !entry.value.is_null());
        let first = present.next()?;
        if let Some(second) = present.next() {
            self.report.error(
                second.at,
                format!("`{}` and `{}` exclude each other", first.key, second.key),
                "keep one of them",
            );
        }
        Some((&first.key, &first.value))
    }
}

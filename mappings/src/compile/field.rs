//! Compiles one entry under `fields`.

use std::sync::Arc;

use hibridge_interfaces::{Categories, FieldType, Unit};

use super::context::Context;
use super::scope::Scope;
use crate::field::{Combine, Field, UnitSource, Unlisted};
use crate::known::Range;
use crate::path::Path;
use crate::scalar::Scalar;
use crate::yaml::{Content, Entry, Node};

fn scalar(node: &Node) -> Scalar<'static> {
    match &node.content {
        Content::Bool(value) => Scalar::Bool(*value),
        Content::Number(number) => Scalar::Number(number.to_string().into()),
        Content::Text(text) => Scalar::Text(text.clone().into()),
        _ => Scalar::Null,
    }
}

impl Context<'_> {
    /// A field for each alternative and each path of `entry`.
    pub fn alternatives(
        &mut self,
        entry: &Entry,
        topic: &str,
        is_polled: bool,
        scope: &mut Scope,
    ) -> Vec<Field> {
        let mut fields = Vec::new();
        let nodes = entry.value.items();
        for (index, node) in nodes.iter().enumerate() {
            let paths: Vec<Option<Path>> = match node.get("path") {
                Some(paths) => paths.items().iter().map(|path| self.path(path)).collect(),
                None => vec![None],
            };
            for path in paths {
                let outer_names = scope.names.len();
                scope.names.extend(path.iter().flat_map(Path::names));
                let mut field =
                    self.field(entry, node, path.as_ref(), index + 1 < nodes.len(), scope);
                let key = format!(
                    "{topic} {} {}",
                    entry.key,
                    path.as_ref().map_or("$", |path| &path.text)
                );
                let key = if index == 0 {
                    key
                } else {
                    format!("{key} {index}")
                };
                field.control = node
                    .get("control")
                    .and_then(|control| {
                        self.field_control(control, self.unique(key), &field, scope, is_polled)
                    })
                    .map(Arc::new);
                self.control_keys
                    .extend(field.control.as_ref().map(|control| control.key.clone()));
                scope.names.truncate(outer_names);
                fields.push(field);
            }
        }
        fields
    }

    /// Rules may share a topic and differ in their conditions.
    fn unique(&self, mut key: String) -> Arc<str> {
        while self.control_keys.iter().any(|known| **known == key) {
            key.push('\'');
        }
        key.into()
    }

    fn field(
        &mut self,
        entry: &Entry,
        node: &Node,
        path: Option<&Path>,
        has_next: bool,
        scope: &mut Scope,
    ) -> Field {
        let word = |key| node.text_of(key).unwrap_or_default();
        let path = path
            .filter(|path| &*path.text != "$" || scope.has_item || node.get("combine").is_some());
        let categories = node
            .items_of("category")
            .iter()
            .filter_map(|item| Categories::from_word(&item.text()?));
        self.only_if(
            path.is_some() || node.get("path").is_some(),
            node,
            &["combine", "rest", "otherwise"],
            "beside `path`",
        );
        self.only_if(
            node.get("values").is_some(),
            node,
            &["unlisted"],
            "beside `values`",
        );
        *self.field_count += 1;
        let mut field = Field {
            id: *self.field_count,
            name: self.template(entry.key.trim(), entry.at, scope),
            channel: self.template_of(node, "channel", scope),
            otherwise: self.template_of(node, "otherwise", scope),
            interpret: self.template_of(node, "interpret", scope),
            place: path.map(|path| scope.place(path, node.flag("rest"))),
            is_rest: node.flag("rest"),
            guard: self.guard(node, scope),
            unit: self.unit_source(node.get("unit"), scope),
            missing: node
                .items_of("missing")
                .iter()
                .filter_map(Node::text)
                .collect(),
            values: node
                .entries_of("values")
                .iter()
                .map(|entry| (entry.key.clone(), scalar(&entry.value)))
                .collect(),
            unlisted: match word("unlisted").as_str() {
                "keep" => Unlisted::Keep,
                "skip" => Unlisted::Skip,
                "" if has_next => Unlisted::Skip,
                _ => Unlisted::Error,
            },
            expression: node
                .get("expr")
                .and_then(|expression| self.expression(expression, scope)),
            linear: self.linear(node),
            decimal: self.decimal(node),
            combine: match word("combine").as_str() {
                "sum" => Some(Combine::Sum),
                "mean" => Some(Combine::Mean),
                "min" => Some(Combine::Min),
                "max" => Some(Combine::Max),
                "first" => Some(Combine::First),
                _ => None,
            },
            field_type: FieldType::from_name(&word("type")),
            categories: categories.reduce(|all, category| all | category),
            range: Range {
                min: node.number_of("min"),
                max: node.number_of("max"),
            },
            interfaces: node
                .items_of("interface")
                .iter()
                .filter_map(|item| self.interface(item))
                .collect(),
            alarm: node.get("alarm").and_then(|alarm| self.alarm(alarm)),
            control: None,
            fixed: None,
            is_contested: path.is_some_and(Path::may_match_several),
        };
        self.settle(&mut field, entry, node);
        field
    }

    fn alarm(&mut self, node: &Node) -> Option<Arc<str>> {
        let id = self.interface(node)?;
        if self
            .known
            .catalogue
            .get(&id)
            .is_some_and(|interface| interface.field("State").is_none())
        {
            self.report.error(
                node.at,
                format!(
                    "`{}` is not an alarm: it has no field `State`",
                    node.text()?
                ),
                "name it under `interface` instead",
            );
        }
        Some(id)
    }

    fn unit_source(&mut self, node: Option<&Node>, scope: &mut Scope) -> UnitSource {
        let Some(node) = node else {
            return UnitSource::Fixed(None);
        };
        let from = match node.text() {
            Some(text)
                if text.contains('{') || text.starts_with("$.") || text.starts_with("@.") =>
            {
                Some(self.template(&text, node.at, scope))
            }
            Some(_) => return UnitSource::Fixed(self.unit(node)),
            None => self.template_of(node, "from", scope),
        };
        let Some(from) = from else {
            self.report.error(
                node.at,
                "a unit from the payload needs `from`",
                "for example { from: $.unit, default: °C }",
            );
            return UnitSource::Fixed(None);
        };
        let values = node
            .entries_of("values")
            .iter()
            .filter_map(|entry| Some((entry.key.clone(), self.unit(&entry.value)?)))
            .collect();
        UnitSource::Payload {
            from,
            values,
            default: node.get("default").and_then(|unit| self.unit(unit)),
        }
    }

    /// Checks all that does not depend on a payload, and works the target out now if nothing does.
    fn settle(&mut self, field: &mut Field, entry: &Entry, node: &Node) {
        if field.name.text.is_empty() {
            self.report.error(entry.at, "a field needs a name", "");
        }
        let Some(name) = field.name.literal().filter(|_| field.interpret.is_none()) else {
            return;
        };
        let units: Vec<Option<Unit>> = match &field.unit {
            UnitSource::Fixed(unit) => vec![unit.clone()],
            UnitSource::Payload {
                values, default, ..
            } => values
                .iter()
                .map(|(_, unit)| unit)
                .chain(default)
                .cloned()
                .map(Some)
                .collect(),
        };
        let mut fixed = None;
        for unit in units {
            let Some(field_type) =
                field.declared_type(name, unit.is_some(), &self.interfaces, self.known)
            else {
                continue;
            };
            let is_number = field_type.is_numeric();
            self.only_if(
                is_number,
                node,
                &["unit", "min", "max", "combine"],
                "to numbers",
            );
            self.only_if(
                is_number || field_type == FieldType::Duration,
                node,
                &["scale", "offset"],
                "to numbers",
            );
            match field.resolve(name, unit.clone(), None, &self.interfaces, self.known) {
                Ok(target) => fixed = Some(Arc::new(target)),
                Err(reason) => {
                    let key = if reason.contains("the type") {
                        "type"
                    } else {
                        "unit"
                    };
                    self.report.error(
                        node.get(key).map_or(entry.at, |node| node.at),
                        format!("`{name}`: {reason}"),
                        self.mend(key, unit.as_ref(), name, field),
                    );
                }
            }
        }
        if let Some(target) = fixed.as_ref().filter(|_| field.expression.is_none()) {
            for (written, (_, value)) in node.entries_of("values").iter().zip(&field.values) {
                let read = field
                    .value(value, target, &jiff::tz::TimeZone::UTC)
                    .map_err(|reason| format!("`{name}`: {reason}"));
                self.report.check(written.value.at, read, "under `values`, what the device sends is on the left and what it means on the right");
            }
        }
        field.fixed =
            fixed.filter(|_| field.channel.is_none() && matches!(field.unit, UnitSource::Fixed(_)));
    }

    fn mend(&self, key: &str, unit: Option<&Unit>, name: &str, field: &Field) -> String {
        let member = self
            .known
            .field(name, field.interfaces.iter().chain(&self.interfaces));
        let is_temperature =
            member.is_some_and(|member| member.dimensions.contains(&"temperature"));
        let misspelt = unit.and_then(|unit| Unit::parse(unit.symbol()).err()?.suggestion());
        match (key, unit.map(Unit::symbol), misspelt) {
            ("type", ..) => "drop `type`: the interface supplies it".into(),
            (_, Some(letter @ ("C" | "F")), _) if is_temperature => {
                format!("write °{letter}: C is coulomb and F is farad")
            }
            _ if is_temperature => "set `unit` to °C, °F or K".into(),
            (.., Some(near)) => format!("did you mean `{near}`?"),
            _ => "set `unit` to what the device sends, after `scale`".into(),
        }
    }
}

//! Compiles `control` and `commands`.

use std::hash::{Hash, Hasher};
use std::sync::Arc;

use hibridge_interfaces::{
    CommandSpec, FieldType, Input, Member, ParameterSpec, ParameterType, Unit, Value,
};

use super::context::Context;
use super::mapping::fields;
use super::scope::Scope;
use crate::control::{Awaited, Command, Control, Destination};
use crate::field::{Field, UnitSource};
use crate::known::{Range, misfit};
use crate::pattern::as_name;
use crate::rule::{Rule, Source};
use crate::template::Template;
use crate::topic::TopicTemplate;
use crate::yaml::{Content, Entry, Node, suggest};

/// The names that a device's route can hold.
fn routable(rules: &[Rule]) -> Vec<Arc<str>> {
    let names = rules.iter().flat_map(|rule| {
        rule.topics
            .iter()
            .flat_map(TopicTemplate::names)
            .chain(rule.named.iter().map(|(name, _)| name))
    });
    names.cloned().collect()
}

fn is_polled(rules: &[Rule]) -> bool {
    rules
        .iter()
        .any(|rule| matches!(rule.source, Source::Poll(_)))
}

impl Context<'_> {
    /// A parameter of every device.
    pub fn shared_control(&mut self, entry: &Entry, rules: &[Rule]) -> Option<Control> {
        let field = fields(rules).find(|field| field.name.literal() == Some(&entry.key));
        let mut control = self.control(
            &entry.value,
            &entry.key,
            field,
            routable(rules),
            is_polled(rules),
        )?;
        control.spec.group = entry.value.text_of("group").map(Into::into);
        if let Some((Awaited::State { field, .. }, _)) = &control.sending.awaited
            && let Some(name) = field
                .as_ref()
                .map_or(Some(entry.key.as_str()), Template::literal)
            && !fields(rules).any(|field| field.may_be_called(name))
        {
            let hint = suggest(name, fields(rules).map(|field| &*field.name.text));
            self.report.error(
                entry.at,
                format!("no rule reads a field `{name}`, so nothing could confirm this"),
                hint,
            );
        }
        if let (Some((Awaited::State { .. }, _)), Destination::Topic { topics, .. }) =
            (&control.sending.awaited, &control.sending.destination)
        {
            let mut read = rules.iter().flat_map(|rule| &rule.topics);
            if read.any(|read| topics.iter().any(|sent| sent.text == read.text)) {
                self.report.error(
                    entry.at,
                    "this topic is also read, so the bridge's own message would confirm it",
                    "drop `confirm`, or have the device report on another topic",
                );
            }
        }
        Some(control)
    }

    /// A parameter of the devices that report `field`.
    pub fn field_control(
        &mut self,
        node: &Node,
        key: Arc<str>,
        field: &Field,
        scope: &Scope,
        is_polled: bool,
    ) -> Option<Control> {
        // The name may have holes; with 2 in them it is one that the catalogue can know.
        let name = field.name.sample("2");
        let mut control = self.control(node, &name, Some(field), scope.names.clone(), is_polled)?;
        let mut hasher = std::hash::DefaultHasher::new();
        node.to_json().to_string().hash(&mut hasher);
        (control.key, control.likeness) = (key, hasher.finish());
        Some(control)
    }

    fn control(
        &mut self,
        node: &Node,
        name: &str,
        field: Option<&Field>,
        given: Vec<Arc<str>>,
        is_polled: bool,
    ) -> Option<Control> {
        let interfaces = field
            .into_iter()
            .flat_map(|field| &field.interfaces)
            .chain(&self.interfaces);
        let member = self.known.parameter(name, interfaces);
        let mut spec = self.parameter(node, name, member, field);
        let mut values = Vec::new();
        let is_text = |spec: &ParameterSpec| {
            matches!(
                spec.parameter_type,
                ParameterType::Enum | ParameterType::String
            )
        };
        // A table may cover more numbers than the options offer; those are never sent.
        let mut reader = spec.clone();
        if let Some(reader) = reader.as_mut().filter(|spec| !is_text(spec)) {
            reader.options.clear();
        }
        for entry in node.entries_of("values").iter().filter(|_| spec.is_some()) {
            let value = reader
                .as_ref()?
                .accept(&Input::Text(entry.value.text().unwrap_or_default()))
                .map_err(|error| format!("`{name}`: {error}"));
            let hint = "under `values`, what is sent is on the left and the parameter's value on the right";
            values.extend(
                self.report
                    .check(entry.value.at, value, hint)
                    .map(|value| (value, entry.typed_key.to_json())),
            );
        }
        if let Some(spec) = spec
            .as_mut()
            .filter(|spec| spec.options.is_empty() && is_text(spec))
        {
            spec.options = values
                .iter()
                .map(|(value, _)| value.to_string().into())
                .collect();
        }
        if let [(Value::Bool(listed), _)] = &values[..] {
            self.report.error(
                node.at,
                format!("`{name}`: `values` has nothing to send for {}", !listed),
                "list both, or make it a command",
            );
        }
        let mut scope = Scope::outgoing(given.iter().cloned().chain(["value".into()]));
        let group = self.template_of(node, "group", &mut scope);
        let sending = self.sending(node, &given, &mut scope, is_polled, true);
        let round = node
            .number_of("round")
            .map(|digits| digits.clamp(0.0, 12.0) as i32);
        Some(Control {
            key: name.into(),
            likeness: 0,
            linear: self.linear(node),
            spec: spec?,
            group,
            values,
            round,
            sending: sending?,
        })
    }

    fn parameter(
        &mut self,
        node: &Node,
        name: &str,
        member: Option<&Member>,
        field: Option<&Field>,
    ) -> Option<ParameterSpec> {
        let own_unit = node.get("unit").and_then(|unit| self.unit(unit));
        let field_unit = field.and_then(|field| match &field.unit {
            UnitSource::Fixed(unit) => unit.clone(),
            UnitSource::Payload { .. } => None,
        });
        let listed = || match node.entries_of("values").first()?.value.content {
            Content::Bool(_) => Some(ParameterType::Bool),
            Content::Number(_) => Some(ParameterType::Double),
            _ => Some(ParameterType::Enum),
        };
        let stated = node
            .text_of("type")
            .map(|word| ParameterType::from_name(&word).unwrap_or(ParameterType::Double));
        let parameter_type = stated
            .or(member.map(|member| member.member_type.parameter_type()))
            .or_else(|| {
                field?
                    .declared_type(name, field_unit.is_some(), &self.interfaces, self.known)
                    .map(Into::into)
            })
            .or_else(listed)
            .or(node.get("options").map(|_| ParameterType::Enum))
            .or(["unit", "min", "max", "scale"]
                .into_iter()
                .find_map(|key| node.get(key))
                .map(|_| ParameterType::Double));
        let Some(parameter_type) = parameter_type else {
            self.report.error(
                node.at,
                format!("nothing tells the type of `{name}`"),
                "add `type`, such as boolean, double, int32 or string",
            );
            return None;
        };
        let field_type = parameter_type.field_type();
        self.only_if(field_type.is_numeric(), node, &["unit"], "to numbers");
        self.only_if(
            field_type.is_numeric() || field_type == FieldType::Duration,
            node,
            &["min", "max", "scale", "offset", "round"],
            "to numbers",
        );
        let mut spec = member.map_or_else(
            || ParameterSpec::new(name, parameter_type),
            |member| member.parameter_spec(name),
        );
        let unit: Option<Unit> = own_unit
            .or(spec.unit.clone())
            .or(field_unit)
            .filter(|_| field_type.is_numeric());
        if let Some(member) = member {
            let other_unit = || {
                member
                    .unit
                    .as_ref()
                    .filter(|wanted| Some(*wanted) != unit.as_ref())
                    .map(|wanted| format!("its interface wants the unit {wanted}"))
            };
            if let Some(reason) = misfit(member, field_type, unit.as_ref()).or_else(other_unit) {
                self.report.error(
                    node.at,
                    format!("`{name}`: {reason}"),
                    "drop `type` and `unit`; `scale`, `values` and `expr` shape what is sent",
                );
            }
        }
        let range = Range {
            min: node.number_of("min"),
            max: node.number_of("max"),
        }
        .within(Range {
            min: spec.min,
            max: spec.max,
        });
        if range.min.zip(range.max).is_some_and(|(min, max)| min > max) {
            self.report
                .error(node.at, format!("`{name}`: `min` is above `max`"), "");
        }
        if node.get("options").is_some() {
            spec.options = node
                .items_of("options")
                .iter()
                .filter_map(Node::text)
                .map(Into::into)
                .collect();
        }
        Some(ParameterSpec {
            parameter_type,
            unit,
            min: range.min,
            max: range.max,
            label: node.text_of("label").map(Into::into),
            ..spec
        })
    }

    pub fn command(&mut self, entry: &Entry, rules: &[Rule]) -> Option<Command> {
        let node = &entry.value;
        let defined = self
            .interfaces
            .iter()
            .find_map(|id| self.known.catalogue.get(id)?.command(&entry.key));
        let members = defined.map_or(&[][..], |command| &command.parameters);
        let mut parameters: Vec<ParameterSpec> = Vec::new();
        for written in node.entries_of("parameters") {
            let member = members.iter().find(|member| member.matches(&written.key));
            parameters.extend(self.parameter(&written.value, &written.key, member, None));
        }
        for member in members.iter().filter(|member| member.mandatory) {
            if !parameters.iter().any(|spec| member.matches(&spec.name)) {
                parameters.push(member.parameter_spec(member.name.clone()));
            }
        }
        let given = routable(rules);
        let written = node
            .entries_of("parameters")
            .iter()
            .map(|written| written.key.as_str());
        let arguments = written
            .chain(parameters.iter().map(|spec| &*spec.name))
            .map(|name| Arc::from(as_name(name)));
        let mut scope = Scope::outgoing(
            given
                .iter()
                .cloned()
                .chain(arguments)
                .chain(node.get("expr").map(|_| "value".into())),
        );
        let sending = self.sending(node, &given, &mut scope, is_polled(rules), false)?;
        Some(Command {
            spec: CommandSpec {
                name: entry.key.as_str().into(),
                parameters,
            },
            sending,
        })
    }
}

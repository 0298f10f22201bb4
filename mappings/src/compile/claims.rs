//! Checks a mapping against the interfaces that it names.

use hibridge_interfaces::{Description, Member, closest};

use super::context::Context;
use super::mapping::fields;
use crate::field::Field;
use crate::rule::Rule;
use crate::template::Part;
use crate::yaml::Node;

impl Field {
    /// Whether some payload could give this field the name `name`.
    pub(super) fn may_be_called(&self, name: &str) -> bool {
        let names = std::iter::once(&self.name).chain(&self.otherwise);
        let mut globs = names.map(|name| {
            let parts = name.parts.iter().map(|part| {
                if let Part::Literal(text) = part {
                    &**text
                } else {
                    "*"
                }
            });
            parts
                .chain(self.channel.as_ref().map(|_| "*"))
                .collect::<String>()
        });
        self.interpret.is_some()
            || (self.alarm.is_some() && name == "State")
            || globs.any(|glob| wildmatch::WildMatch::new(&glob).matches(name))
    }

    fn may_be(&self, member: &Member) -> bool {
        member.matches(&self.name.text) || self.may_be_called(&member.name.replace("%1%", "2"))
    }
}

impl Context<'_> {
    /// Reports the mandatory parts that no device of the mapping could have.
    pub fn check_claims(&mut self, node: &Node, rules: &[Rule], description: &Description) {
        for item in node.items_of("interfaces") {
            let Some(interface) = item.text().and_then(|id| self.known.catalogue.get(&id)) else {
                continue;
            };
            let is_read = |member: &Member| fields(rules).any(|field| field.may_be(member));
            let is_set = |member: &Member| {
                description
                    .parameters
                    .iter()
                    .any(|spec| member.matches(&spec.name))
                    || fields(rules).any(|field| field.control.is_some() && field.may_be(member))
            };
            let mut lacks = |kind: &str, name: &str, near: Option<&str>, section: &str| {
                let name = name.replace("%1%", "1");
                let hint = near.map_or_else(
                    || format!("add `{name}` under `{section}`, or drop the interface"),
                    |near| format!("rename `{near}` to `{name}`"),
                );
                self.report.error(
                    item.at,
                    format!("{} needs the {kind} `{name}`", interface.name),
                    hint,
                );
            };
            for member in interface
                .fields
                .iter()
                .filter(|member| member.mandatory && !is_read(member))
            {
                let names = || fields(rules).map(|field| &*field.name.text);
                let partial = || {
                    names().find(|name| {
                        name.len() > 3 && member.name.to_lowercase().contains(&name.to_lowercase())
                    })
                };
                lacks(
                    "field",
                    &member.name,
                    closest(&member.name, names()).or_else(partial),
                    "fields",
                );
            }
            for member in interface
                .parameters
                .iter()
                .filter(|member| member.mandatory && !is_set(member))
            {
                lacks(
                    "parameter",
                    &member.name,
                    closest(
                        &member.name,
                        description.parameters.iter().map(|spec| &*spec.name),
                    ),
                    "control",
                );
            }
            for command in interface
                .commands
                .iter()
                .filter(|command| command.mandatory)
            {
                if !description
                    .commands
                    .iter()
                    .any(|spec| spec.name == command.name)
                {
                    lacks(
                        "command",
                        &command.name,
                        closest(
                            &command.name,
                            description.commands.iter().map(|spec| &*spec.name),
                        ),
                        "commands",
                    );
                }
            }
        }
    }
}

//! Compiles one entry under `mappings`.

use std::sync::Arc;

use hibridge_interfaces::{Aggregate, Description, Statistics};
use jiff::tz::TimeZone;
use wildmatch::WildMatch;

use super::context::Context;
use crate::example::Example;
use crate::field::Field;
use crate::mapping::{Mapping, Selection};
use crate::profile::Options;
use crate::rule::{Rule, Yield};
use crate::template::Part;
use crate::yaml::{Node, suggest};

pub(super) fn fields(rules: &[Rule]) -> impl Iterator<Item = &Field> {
    rules.iter().flat_map(|rule| match &rule.yields {
        Yield::Fields(fields) => &fields[..],
        Yield::Availability { .. } => &[],
    })
}

fn id_variable(rules: &[Rule]) -> Option<Arc<str>> {
    let mut names =
        rules
            .iter()
            .flat_map(|rule| &rule.device)
            .map(|device| match &device.parts[..] {
                [Part::Variable { name, plus: 0 }] => Some(name),
                _ => None,
            });
    let first = names.next()??;
    names.all(|name| name == Some(first)).then(|| first.clone())
}

impl Context<'_> {
    /// `options` are there for a profile.
    pub fn mapping(
        &mut self,
        node: &Node,
        name: Arc<str>,
        zone: &TimeZone,
        options: Option<&Options>,
    ) -> Mapping {
        self.read_constants(node, options);
        self.decimal = self.decimal(node);
        for item in node.items_of("interfaces") {
            let ids = if item.text().as_deref() == Some("auto") {
                self.known.automatic()
            } else {
                self.interface(item).into_iter().collect()
            };
            for id in ids {
                if !self.interfaces.contains(&id) {
                    self.interfaces.push(id);
                }
            }
        }
        let availability = node
            .items_of("availability")
            .iter()
            .map(|rule| (rule, true));
        let all = availability.chain(node.items_of("read").iter().map(|rule| (rule, false)));
        let rules: Vec<Rule> = all
            .map(|(rule, is_availability)| self.rule(rule, node, is_availability))
            .collect();

        let controls: Vec<_> = node
            .entries_of("control")
            .iter()
            .filter_map(|entry| self.shared_control(entry, &rules))
            .map(Arc::new)
            .collect();
        let commands: Vec<_> = node
            .entries_of("commands")
            .iter()
            .filter_map(|entry| self.command(entry, &rules))
            .collect();
        let sendings = controls
            .iter()
            .map(|control| &control.sending)
            .chain(commands.iter().map(|command| &command.sending));
        let mut routed: Vec<Arc<str>> = sendings
            .flat_map(|sending| sending.needs.iter().cloned())
            .collect();
        routed.sort_unstable();
        routed.dedup();
        let id_variable = id_variable(&rules);
        routed.retain(|name| Some(name) != id_variable.as_ref());

        let description = Description {
            interfaces: self.interfaces.clone(),
            parameters: controls
                .iter()
                .map(|control| control.spec.clone())
                .collect(),
            commands: commands
                .iter()
                .map(|command| command.spec.clone())
                .collect(),
            statistics: options
                .and_then(|options| options.statistics.clone())
                .or_else(|| self.statistics(node.get("statistics")?, &rules)),
            expire_after: options
                .and_then(|options| options.expire_after)
                .or_else(|| self.interval(node, "expire_after")),
        };
        self.check_claims(node, &rules, &description);
        let own_zone = options
            .and_then(|options| options.timezone.clone())
            .or_else(|| {
                let node = node.get("timezone")?;
                self.report
                    .check(node.at, crate::time::parse_timezone(&node.text()?), "")
            });
        let examples = node
            .items_of("examples")
            .iter()
            .filter(|_| options.is_none_or(Options::is_plain));
        Mapping {
            name,
            selection: self.selection(node, options),
            description: Arc::new(description),
            trusts_zone: own_zone.is_some() || options.is_none(),
            zone: own_zone.unwrap_or_else(|| zone.clone()),
            ignored: node
                .items_of("ignore")
                .iter()
                .filter_map(|topic| self.topic(topic))
                .collect(),
            field_controls: fields(&rules)
                .filter_map(|field| field.control.clone())
                .map(|control| (control.key.clone(), control))
                .collect(),
            examples: examples
                .filter_map(|example| Example::compile(example, &mut self.report))
                .collect(),
            levels: self
                .levels
                .iter()
                .filter(|name| !self.unsafe_levels.contains(name))
                .cloned()
                .collect(),
            rules,
            controls,
            commands,
            routed,
            own_topics: std::mem::take(&mut self.own_topics),
            id_variable,
            coded: None,
        }
    }

    fn read_constants(&mut self, node: &Node, options: Option<&Options>) {
        let own = node
            .entries_of("constants")
            .iter()
            .map(|entry| (entry.key.clone(), entry.value.text().unwrap_or_default()));
        self.constants = own
            .chain(
                node.text_of("prefix")
                    .map(|prefix| ("prefix".into(), prefix)),
            )
            .collect();
        if let Some(options) = options {
            self.constants.extend(options.constants.clone());
            self.constants.extend(
                options
                    .prefix
                    .clone()
                    .map(|prefix| ("prefix".into(), prefix)),
            );
        }
        if let Some(prefix) = self.constants.get_mut("prefix") {
            prefix.truncate(prefix.trim_end_matches('/').len());
        }
    }

    fn selection(&mut self, node: &Node, options: Option<&Options>) -> Selection {
        let globs = |key, further: Option<&Vec<String>>| {
            // 0x1A may mean the number 26, or an id.
            let own = node.items_of(key).iter();
            let own = own.flat_map(|id| [id.text(), id.verbatim()]).flatten();
            own.chain(further.into_iter().flatten().cloned())
                .map(|glob| WildMatch::new(&glob))
                .collect()
        };
        let own = node.entries_of("aliases").iter().map(|entry| {
            (
                entry
                    .typed_key
                    .device_id()
                    .unwrap_or_else(|| entry.key.clone()),
                entry.value.text().unwrap_or_default(),
                entry.at,
            )
        });
        let given = options
            .into_iter()
            .flat_map(|options| options.aliases.clone())
            .map(|(native, alias)| (native, alias, Default::default()));
        let mut selection = Selection {
            only: globs("only", options.map(|options| &options.only)),
            except: globs("except", options.map(|options| &options.except)),
            aliases: Default::default(),
        };
        for (native, alias, at) in own.chain(given) {
            // Control could not tell which of the two devices is meant.
            if alias.is_empty() || selection.aliases.values().any(|known| *known == alias) {
                self.report.error(
                    at,
                    format!("the alias {alias:?} of `{native}` is empty or taken"),
                    "give each device an alias of its own",
                );
            }
            selection.aliases.insert(native.into(), alias.into());
        }
        selection
    }

    fn statistics(&mut self, node: &Node, rules: &[Rule]) -> Option<Statistics> {
        let mut functions = Vec::new();
        for item in node.items_of("functions") {
            let word = item.text().unwrap_or_default();
            match Aggregate::ALL
                .into_iter()
                .find(|function| function.name().eq_ignore_ascii_case(&word.replace('_', "")))
            {
                Some(function) if functions.contains(&function) => {}
                Some(function) => functions.push(function),
                None => self.report.error(
                    item.at,
                    format!("there is no function `{word}`"),
                    suggest(&word, Aggregate::ALL.map(Aggregate::name)),
                ),
            }
        }
        if node.get("period").is_none() || node.items_of("functions").is_empty() {
            self.report.error(
                node.at,
                "`statistics` needs a `period` and `functions`",
                "for example { period: 24h, functions: [min, max] }",
            );
        }
        for item in node.items_of("fields") {
            let name = item.text().unwrap_or_default();
            if !fields(rules).any(|field| field.may_be_called(&name)) {
                self.report.error(
                    item.at,
                    format!("no rule reads a field `{name}`"),
                    suggest(&name, fields(rules).map(|field| &*field.name.text)),
                );
            }
        }
        let fields = node
            .items_of("fields")
            .iter()
            .filter_map(Node::text)
            .map(Arc::from)
            .collect();
        Some(Statistics {
            period: self.interval(node, "period")?,
            functions,
            fields,
        })
    }
}

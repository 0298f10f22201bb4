//! Compiles one entry under `read` or `availability`.

use std::sync::Arc;

use super::context::Context;
use super::scope::Scope;
use crate::field::Field;
use crate::format::{Embedding, Format};
use crate::message::Poll;
use crate::rule::{Rule, Source, Yield};
use crate::template::{Part, Template};
use crate::topic::TopicTemplate;
use crate::yaml::Node;

impl Context<'_> {
    pub fn rule(&mut self, node: &Node, mapping: &Node, is_availability: bool) -> Rule {
        let (source, topics) = self.source(node);
        let mut scope = Scope {
            has_payload: true,
            ..Scope::default()
        };
        scope
            .names
            .extend(topics.iter().flat_map(TopicTemplate::names).cloned());
        self.levels
            .extend(topics.iter().filter_map(TopicTemplate::spanning).cloned());
        self.spanning
            .extend(topics.iter().filter_map(TopicTemplate::spanning).cloned());
        // One level of a webhook's path can hold a percent-encoded slash.
        let from_topic = if source == Source::Webhook {
            Vec::new()
        } else {
            scope.names.clone()
        };

        let mut each = Vec::new();
        for path in node
            .items_of("each")
            .iter()
            .filter_map(|item| self.path(item))
        {
            scope.names.extend(path.names());
            each.push(scope.place(&path, false));
        }
        scope.has_item = !each.is_empty();
        self.only_if(scope.has_item, node, &["embedded"], "beside `each`");

        let mut named = Vec::new();
        for entry in node.entries_of("let") {
            let alternatives = self.templates(entry.value.items(), &mut scope);
            let name: Arc<str> = entry.key.as_str().into();
            if !crate::pattern::is_name(&name) {
                self.report.error(
                    entry.at,
                    format!("`{name}` is not a name of letters, digits and _"),
                    "",
                );
            }
            self.note_levels(&name, &alternatives, &from_topic);
            scope.names.push(name.clone());
            self.lets.push(name.clone());
            named.push((name, alternatives));
        }
        let guard = self.guard(node, &mut scope);
        let device = match node.get("device").or(mapping.get("device")) {
            // With no topic to capture from, errors about captures would only repeat that one.
            Some(_) if topics.is_empty() => Vec::new(),
            Some(device) if device.items().iter().any(|item| !item.is_null()) => {
                self.templates(device.items(), &mut scope)
            }
            None if scope.names.iter().any(|name| &**name == "id") => {
                vec![self.template("{id}", node.at, &mut scope)]
            }
            _ => {
                self.report.error(
                    node.at,
                    "nothing says which device this rule is about",
                    "add `device`, such as \"{id}\" or $.id",
                );
                Vec::new()
            }
        };
        self.note_levels(&"device".into(), &device, &from_topic);
        let time = node
            .items_of("time")
            .iter()
            .filter_map(|item| self.place(item, &mut scope))
            .collect();
        self.only_if(
            node.get("time").is_some(),
            node,
            &["time_format"],
            "beside `time`",
        );

        let yields = if is_availability {
            let words = |key| node.items_of(key).iter().filter_map(Node::text).collect();
            let place = node
                .get("path")
                .and_then(|path| self.place(path, &mut scope));
            Yield::Availability {
                place,
                online: words("online"),
                offline: words("offline"),
            }
        } else {
            Yield::Fields(self.fields(
                node,
                &source,
                topics.first().map_or("", |topic| &topic.text),
                &mut scope,
            ))
        };
        let format = self.format(node);
        let charset = self.charset(node, &format);
        let embedding = node.text_of("embedded").map(|word| match word.as_str() {
            "base64" => Embedding::Base64,
            "hex" => Embedding::Hex,
            _ => Embedding::Text,
        });
        if matches!(format, Format::Text) && embedding.is_none() && !scope.in_payload.is_empty() {
            self.report.error(
                node.at,
                "with `format: text` the payload is the value, and has no paths",
                "drop `format`, or the paths",
            );
        }
        let takes_bare = match &yields {
            Yield::Fields(fields) => {
                !matches!(format, Format::Json)
                    && each.is_empty()
                    && fields.iter().any(|field| field.place.is_none())
            }
            Yield::Availability { .. } => true,
        };
        Rule {
            source,
            topics,
            format,
            charset,
            embedding,
            in_payload: scope.in_payload,
            in_item: scope.in_item,
            each,
            named,
            guard,
            device,
            time,
            time_format: node.text_of("time_format"),
            yields,
            takes_bare,
        }
    }

    /// A name that is made of a topic's levels alone may take their slashes back into a topic.
    fn note_levels(&mut self, name: &Arc<str>, alternatives: &[Template], from_topic: &[Arc<str>]) {
        let is_safe = alternatives
            .iter()
            .flat_map(|template| &template.parts)
            .all(|part| match part {
                Part::Literal(_) => true,
                Part::Variable { name, .. } => {
                    from_topic.contains(name) || self.levels.contains(name)
                }
                Part::Path(_) => false,
            });
        let spans = alternatives
            .iter()
            .flat_map(|template| &template.parts)
            .any(|part| match part {
                Part::Literal(text) => text.contains('/'),
                Part::Variable { name, .. } => self.spanning.contains(name),
                Part::Path(_) => false,
            });
        if is_safe {
            self.spanning.extend(spans.then(|| name.clone()));
            self.levels.push(name.clone());
        } else {
            self.unsafe_levels.push(name.clone());
        }
    }

    fn source(&mut self, node: &Node) -> (Source, Vec<TopicTemplate>) {
        let Some((key, topics)) = self
            .one_of(node, &["topic", "webhook", "poll"])
            .filter(|(_, topics)| !topics.items().is_empty())
        else {
            self.report.error(
                node.at,
                "a rule needs a `topic`, a `webhook` or a `poll`",
                "for example topic: lab/{id}/state",
            );
            return (Source::Mqtt, Vec::new());
        };
        self.only_if(
            key == "poll" || node.get("fields").is_none(),
            node,
            &["path", "interval"],
            "beside `poll`; a field has its own `path`",
        );
        for topic in topics.items() {
            match (key, topic.text()) {
                ("poll", Some(text)) if text.contains("://") => {
                    self.report.error(
                        topic.at,
                        "`poll` takes the name of an endpoint, not a URL",
                        "hosts belong in the config, under `endpoints`",
                    );
                }
                ("webhook", Some(text)) if text.starts_with('/') => {
                    self.report.error(
                        topic.at,
                        "`webhook` is what follows /ingest/",
                        "drop the start, as in lab/{id}",
                    );
                }
                _ => {}
            }
        }
        let source = match key {
            "topic" => Source::Mqtt,
            "webhook" => Source::Webhook,
            _ => {
                let path = node
                    .get("path")
                    .and_then(|path| self.url_path(path))
                    .unwrap_or_default();
                if path
                    .split('{')
                    .skip(1)
                    .filter_map(|rest| rest.split_once('}'))
                    .any(|(name, _)| crate::pattern::is_name(name))
                {
                    self.report.error(
                        node.at,
                        "the `path` of a poll is not a template",
                        "put what differs between devices in each endpoint's `url`",
                    );
                }
                Source::Poll(Poll {
                    path,
                    interval: self.interval(node, "interval"),
                })
            }
        };
        (
            source,
            topics
                .items()
                .iter()
                .filter_map(|topic| self.topic(topic))
                .collect(),
        )
    }

    pub fn url_path(&mut self, node: &Node) -> Option<String> {
        let path = node.text()?;
        if !(path.is_empty() || path.starts_with(['/', '?'])) || path.starts_with("//") {
            self.report.error(
                node.at,
                format!("`{path}` is not the path of a URL"),
                "start it with one /; hosts belong in the config, under `endpoints`",
            );
        }
        Some(path)
    }

    fn fields(
        &mut self,
        node: &Node,
        source: &Source,
        topic: &str,
        scope: &mut Scope,
    ) -> Vec<Field> {
        if node.get("fields").is_none() {
            self.report.error(
                node.at,
                "a read rule needs `fields`",
                "for example fields: { Temperature: { path: $.t, unit: °C } }",
            );
        }
        let is_polled = matches!(source, Source::Poll(_));
        let mut fields: Vec<Field> = node
            .entries_of("fields")
            .iter()
            .flat_map(|entry| self.alternatives(entry, topic, is_polled, scope))
            .collect();
        let is_dynamic = |field: &Field| {
            field.name.literal().is_none()
                || field.channel.is_some()
                || field.otherwise.is_some()
                || field.interpret.is_some()
        };
        let has_dynamic = fields.iter().any(is_dynamic);
        let names: Vec<Box<str>> = fields.iter().map(|field| field.name.text.clone()).collect();
        for field in &mut fields {
            field.is_contested |= has_dynamic
                || names
                    .iter()
                    .filter(|name| **name == field.name.text)
                    .count()
                    > 1;
        }
        // What is left over is known only when the others have chosen their names.
        fields.sort_by_key(|field| field.is_rest);
        fields
    }
}

//! Compiles what parameters and commands share: where to send what, and the answer to wait for.

use std::sync::Arc;

use super::context::Context;
use super::scope::Scope;
use crate::control::{
    Awaited, Body, DEFAULT_TIMEOUT, Destination, JsonTemplate, MAX_TIMEOUT, ReplyRule, Sending,
};
use crate::pattern::is_name;
use crate::template::{Part, Template};
use crate::topic::TopicTemplate;
use crate::yaml::{Content, Node};

impl Context<'_> {
    /// `given` are the names that come from a device's messages.
    pub fn sending(
        &mut self,
        node: &Node,
        given: &[Arc<str>],
        scope: &mut Scope,
        is_polled: bool,
        has_value: bool,
    ) -> Option<Sending> {
        let expression = node
            .get("expr")
            .and_then(|expression| self.expression(expression, scope));
        let is_http = node.get("http").is_some();
        let body = match self.one_of(node, &["json", "text", "hex"]) {
            Some(("json", json)) => Body::Json(self.json(json, scope)),
            Some(("hex", hex)) => Body::Hex(self.template(&hex.verbatim()?, hex.at, scope)),
            Some(_) => Body::Text(self.template_of(node, "text", scope)?),
            None if is_http || !(has_value || expression.is_some()) => Body::Empty,
            None => Body::Text(self.template("{value}", node.at, scope)),
        };
        self.only_if(!is_http, node, &["retain", "qos"], "beside `topic`");
        let destination = match self.one_of(node, &["topic", "http"]) {
            Some(("topic", topics)) if !topics.items().is_empty() => {
                self.topics(node, topics, scope)
            }
            Some(("http", http)) => self.http(http, &body, scope, is_polled),
            _ => {
                self.report.error(
                    node.at,
                    "there is nowhere to send this",
                    "add `topic`, or `http`",
                );
                return None;
            }
        };
        let awaited = node.get("confirm").map(|confirm| {
            let timeout = self.interval(confirm, "timeout").unwrap_or(DEFAULT_TIMEOUT);
            if timeout > MAX_TIMEOUT {
                self.report.error(
                    confirm.at,
                    format!("`timeout` is at most {MAX_TIMEOUT:?}"),
                    "no caller is kept waiting longer",
                );
            }
            (self.awaited(confirm, scope, is_http, has_value), timeout)
        });
        let mut needs: Vec<Arc<str>> = given
            .iter()
            .filter(|name| scope.used.contains(name))
            .cloned()
            .collect();
        needs.sort_unstable();
        needs.dedup();
        Some(Sending {
            destination,
            body,
            expression,
            awaited,
            needs,
        })
    }

    fn topics(&mut self, node: &Node, topics: &Node, scope: &mut Scope) -> Destination {
        let templates = self.templates(topics.items(), scope);
        for template in &templates {
            self.note_own_topic(template);
            let sample = template.sample("x");
            if !crate::topic::is_topic(&sample) {
                self.report.error(
                    topics.at,
                    format!(
                        "`{}` is not a topic that can be published to",
                        template.text
                    ),
                    "replace + and # with captures such as {id}",
                );
            }
        }
        Destination::Topic {
            topics: templates,
            retain: node.flag("retain"),
            qos: u8::from(node.number_of("qos") != Some(0.0)),
        }
    }

    fn http(
        &mut self,
        node: &Node,
        body: &Body,
        scope: &mut Scope,
        is_polled: bool,
    ) -> Destination {
        let path = node
            .get("path")
            .and_then(|path| self.url_path(path))
            .unwrap_or_default();
        let endpoint = node.text_of("endpoint");
        if endpoint
            .as_ref()
            .is_some_and(|name| name.contains('{') || name.contains("://"))
        {
            self.report.error(
                node.at,
                "`endpoint` is the plain name of a configured endpoint",
                "nothing that a device sends may choose a host",
            );
        } else if endpoint.is_none() && !is_polled {
            self.report.error(
                node.at,
                "these devices are not polled, so the request needs an `endpoint`",
                "name one of the config's `endpoints`",
            );
        }
        let method = node.text_of("method").unwrap_or_else(|| {
            if matches!(body, Body::Empty) {
                "GET"
            } else {
                "POST"
            }
            .into()
        });
        Destination::Http {
            method,
            path: self.template(&path, node.at, scope),
            endpoint,
            content_type: node.text_of("content_type"),
        }
    }

    fn json(&mut self, node: &Node, scope: &mut Scope) -> JsonTemplate {
        match &node.content {
            Content::Text(text) => match text.strip_prefix('$') {
                Some(literal) if literal.starts_with('$') => JsonTemplate::Fixed(literal.into()),
                Some(name) if is_name(name) => {
                    self.require(name, node.at, scope, &[]);
                    JsonTemplate::Variable(name.into())
                }
                _ => JsonTemplate::Text(self.template(text, node.at, scope)),
            },
            Content::List(items) => {
                JsonTemplate::List(items.iter().map(|item| self.json(item, scope)).collect())
            }
            Content::Map(entries) => JsonTemplate::Map(
                entries
                    .iter()
                    .map(|entry| {
                        (
                            self.template(&entry.key, entry.at, scope),
                            self.json(&entry.value, scope),
                        )
                    })
                    .collect(),
            ),
            _ => JsonTemplate::Fixed(node.to_json()),
        }
    }

    fn awaited(
        &mut self,
        node: &Node,
        scope: &mut Scope,
        is_http: bool,
        has_value: bool,
    ) -> Awaited {
        let is_reply = ["topic", "when", "unless", "error"]
            .iter()
            .any(|key| node.get(key).is_some());
        self.only_if(
            !is_reply,
            node,
            &["field", "tolerance"],
            "to a state, not to a reply",
        );
        if !is_reply {
            if !has_value {
                self.report.error(
                    node.at,
                    "a command has no value for a state to take",
                    "wait for a reply: confirm: { topic: ... }",
                );
            }
            return Awaited::State {
                field: self.template_of(node, "field", scope),
                tolerance: node.number_of("tolerance"),
            };
        }
        let topic = self.template_of(node, "topic", scope).and_then(|template| {
            let filter = self
                .report
                .check(node.at, self.for_all_devices(&template), "")?;
            self.note_own_topic(&template);
            Some((template, filter))
        });
        if node.get("topic").is_none() && !is_http {
            self.report.error(
                node.at,
                "a reply needs a `topic`",
                "only an HTTP request has a reply without one",
            );
        }
        scope.has_payload = true;
        let guard = self.guard(node, scope);
        let error = node.get("error").and_then(|path| self.place(path, scope));
        Awaited::Reply {
            topic,
            rule: Arc::new(ReplyRule {
                selector: std::mem::take(&mut scope.in_payload),
                guard,
                error,
            }),
        }
    }

    fn note_own_topic(&mut self, template: &Template) {
        // A `let` name could stand for any topic at all.
        if !template.variables().any(|name| self.lets.contains(name)) {
            self.own_topics.extend(self.for_all_devices(template));
        }
    }

    /// What the topic matches, whichever device it is for.
    fn for_all_devices(&self, template: &Template) -> Result<TopicTemplate, String> {
        let parts = template.parts.iter().map(|part| match part {
            Part::Literal(text) => &**text,
            Part::Variable { name, .. } if self.spanning.contains(name) => "\u{1}",
            _ => "\u{2}",
        });
        let marked: String = parts.collect();
        let levels = marked.split('/').map(|level| match level {
            _ if level.contains('\u{1}') => "{device...}",
            _ if level.contains('\u{2}') => "+",
            _ => level,
        });
        TopicTemplate::parse(&levels.collect::<Vec<_>>().join("/"))
    }
}

//! Fills the templates of a request, and keeps device text from changing its shape.

use std::sync::Arc;

use compact_str::CompactString;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value as Json;

use crate::expression;
use crate::scalar::{Scalar, quote};
use crate::template::{Frame, Template};
use crate::topic::is_topic;

const URL_ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'.')
    .remove(b'_')
    .remove(b'~');

#[derive(Debug)]
pub(crate) enum JsonTemplate {
    Fixed(Json),
    /// `$name`
    Variable(Arc<str>),
    Text(Template),
    List(Vec<JsonTemplate>),
    Map(Vec<(Template, JsonTemplate)>),
}

/// The values that the templates of one request see.
pub(crate) struct Variables<'v> {
    pub texts: Vec<(Arc<str>, CompactString)>,
    pub typed: Vec<(Arc<str>, Json)>,
    /// The names whose values came from a topic, and so may hold its slashes.
    pub levels: &'v [Arc<str>],
}

impl Variables<'_> {
    pub fn set(&mut self, name: Arc<str>, value: Json) {
        self.texts.insert(
            0,
            (
                name.clone(),
                Scalar::from_json(&value)
                    .into_text()
                    .unwrap_or_default()
                    .into(),
            ),
        );
        self.typed.insert(0, (name, value));
    }

    pub fn frame(&self) -> Frame<'_> {
        Frame {
            named: &self.texts,
            ..Frame::default()
        }
    }

    pub fn json(&self, name: &str) -> Option<Json> {
        let typed = self
            .typed
            .iter()
            .find(|(known, _)| **known == *name)
            .map(|(_, value)| value.clone());
        typed.or_else(|| self.frame().variable(name).map(expression::typed_text))
    }

    fn unknown(&self, template: &Template) -> String {
        let name = template
            .variables()
            .find(|name| self.frame().variable(name).is_none());
        format!(
            "`{}` of `{}` is not known for this device",
            name.map_or("a number", |name| name),
            template.text
        )
    }

    pub fn text(&self, template: &Template) -> Result<String, String> {
        template
            .render(&self.frame())
            .map(String::from)
            .ok_or_else(|| self.unknown(template))
    }

    pub fn topic(&self, template: &Template) -> Result<String, String> {
        let topic = template.render_with(&self.frame(), |name, value, out| {
            let is_argument = self.typed.iter().any(|(known, _)| **known == *name);
            let keeps_slashes = !is_argument && self.levels.iter().any(|level| **level == *name);
            for c in value.chars() {
                if matches!(c, '+' | '#') || c.is_control() || (c == '/' && !keeps_slashes) {
                    out.extend(utf8_percent_encode(
                        c.encode_utf8(&mut [0; 4]),
                        NON_ALPHANUMERIC,
                    ));
                } else {
                    out.push(c);
                }
            }
        });
        let topic = topic.ok_or_else(|| self.unknown(template))?;
        let is_reserved = topic.starts_with('$') && !template.text.starts_with('$');
        if is_topic(&topic) && !is_reserved {
            Ok(topic.into())
        } else {
            Err(format!("{} is not a valid topic", quote(&topic)))
        }
    }

    pub fn url_path(&self, template: &Template) -> Result<String, String> {
        let path = template.render_with(&self.frame(), |_, value, out| {
            out.extend(utf8_percent_encode(value, URL_ESCAPED))
        });
        let path = path.ok_or_else(|| self.unknown(template))?;
        // URLs resolve dot segments even when they are percent-encoded, and `//` would start a host.
        let climbs = path
            .split('?')
            .next()
            .unwrap_or_default()
            .split('/')
            .any(|segment| matches!(segment, "." | ".."));
        if climbs || path.starts_with("//") {
            Err(format!("{} is not a valid path", quote(&path)))
        } else {
            Ok(path.into())
        }
    }

    pub fn fill(&self, template: &JsonTemplate) -> Result<Json, String> {
        Ok(match template {
            JsonTemplate::Fixed(value) => value.clone(),
            JsonTemplate::Variable(name) => self
                .json(name)
                .ok_or_else(|| format!("`{name}` is not known for this device"))?,
            JsonTemplate::Text(template) => self.text(template)?.into(),
            JsonTemplate::List(items) => items
                .iter()
                .map(|item| self.fill(item))
                .collect::<Result<_, _>>()?,
            JsonTemplate::Map(members) => members
                .iter()
                .map(|(key, value)| Ok::<_, String>((self.text(key)?, self.fill(value)?)))
                .collect::<Result<_, _>>()?,
        })
    }
}

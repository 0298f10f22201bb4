//! Compiles the small languages: topics, paths, templates, expressions and conditions.

use std::sync::Arc;

use wildmatch::WildMatch;

use super::context::Context;
use crate::expression::Expression;
use crate::number::Decimal;
use crate::path::{Path, Selector};
use crate::pattern::is_name;
use crate::template::{Guard, Part, Place, Template, Test, Wanted};
use crate::topic::TopicTemplate;
use crate::yaml::{Node, Position, suggest};

/// What templates can refer to at some point of a mapping.
#[derive(Default)]
pub(super) struct Scope {
    pub names: Vec<Arc<str>>,
    pub used: Vec<Arc<str>>,
    /// Without a payload there are no paths.
    pub has_payload: bool,
    pub has_item: bool,
    pub in_payload: Selector,
    pub in_item: Selector,
}

impl Scope {
    /// A scope for what is sent.
    pub fn outgoing(names: impl IntoIterator<Item = Arc<str>>) -> Self {
        Self {
            names: names
                .into_iter()
                .chain(["device", "request"].map(Arc::from))
                .collect(),
            ..Self::default()
        }
    }

    pub fn place(&mut self, path: &Path, only_unnamed: bool) -> Place {
        let in_item = path.relative && self.has_item;
        let selector = if in_item {
            &mut self.in_item
        } else {
            &mut self.in_payload
        };
        Place {
            text: path.text.clone(),
            in_item,
            slot: selector.add(path, only_unnamed),
        }
    }
}

fn is_path(text: &str) -> bool {
    text.strip_prefix(['$', '@'])
        .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
}

/// What is inside the braces that `text` starts with.
fn braced(text: &str) -> Option<&str> {
    let mut depth = 0;
    let end = text.find(|c| {
        depth += i32::from(c == '{') - i32::from(c == '}');
        depth == 0
    });
    text.get(1..end?)
}

/// `name`, `name+1` or `name-1`.
fn variable(text: &str) -> Option<(&str, i64)> {
    let (name, plus) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
    let name = name
        .strip_suffix("...")
        .or(name.strip_suffix(":int"))
        .unwrap_or(name);
    is_name(name).then_some((
        name,
        if plus.is_empty() {
            0
        } else {
            plus.parse().ok()?
        },
    ))
}

impl Context<'_> {
    /// `text` with the constants filled in. An empty one takes its slash with it.
    fn with_constants(&self, text: &str) -> String {
        self.constants
            .iter()
            .fold(text.to_owned(), |text, (name, value)| {
                let hole = format!("{{{name}}}");
                let text = if value.is_empty() {
                    text.replace(&format!("{hole}/"), "")
                } else {
                    text
                };
                text.replace(&hole, value)
            })
    }

    pub fn topic(&mut self, node: &Node) -> Option<TopicTemplate> {
        let text = self.with_constants(&node.text()?);
        self.report.check(
            node.at,
            TopicTemplate::parse(&text),
            "a topic looks like lab/{id}/state",
        )
    }

    pub fn path(&mut self, node: &Node) -> Option<Path> {
        let text = node.text()?;
        let hint = if is_path(&text) {
            "put unusual keys in brackets: $['a.b']".into()
        } else {
            format!("write `$.{}`", text.trim_start_matches(['$', '.']))
        };
        self.report.check(node.at, Path::parse(text.trim()), &hint)
    }

    pub fn place(&mut self, node: &Node, scope: &mut Scope) -> Option<Place> {
        self.path(node).map(|path| scope.place(&path, false))
    }

    pub fn template_of(&mut self, node: &Node, key: &str, scope: &mut Scope) -> Option<Template> {
        let node = node.get(key)?;
        Some(self.template(&node.text()?, node.at, scope))
    }

    pub fn templates(&mut self, nodes: &[Node], scope: &mut Scope) -> Vec<Template> {
        nodes
            .iter()
            .filter_map(|node| Some(self.template(&node.text()?, node.at, scope)))
            .collect()
    }

    /// Braces around anything but a name or a path are plain text, so that JSON can be written as a template.
    pub fn template(&mut self, written: &str, at: Position, scope: &mut Scope) -> Template {
        let text = match written.strip_prefix('$') {
            _ if scope.has_payload && is_path(written) => format!("{{{written}}}"),
            Some(name) if scope.names.iter().any(|known| **known == *name) => format!("{{{name}}}"),
            _ => self.with_constants(written),
        };
        let (mut parts, mut literal, mut rest) = (Vec::new(), String::new(), text.as_str());
        while let Some(start) = rest.find('{') {
            literal.push_str(&rest[..start]);
            let hole = braced(&rest[start..])
                .and_then(|inside| Some((inside.len(), self.part(inside, at, scope)?)));
            let Some((length, part)) = hole else {
                literal.push('{');
                rest = &rest[start + 1..];
                continue;
            };
            parts.extend(
                (!literal.is_empty()).then(|| Part::Literal(std::mem::take(&mut literal).into())),
            );
            parts.push(part);
            rest = &rest[start + length + 2..];
        }
        literal.push_str(rest);
        parts.extend((!literal.is_empty()).then(|| Part::Literal(literal.into())));
        Template {
            text: written.into(),
            parts,
        }
    }

    fn part(&mut self, inside: &str, at: Position, scope: &mut Scope) -> Option<Part> {
        if is_path(inside) {
            if !scope.has_payload {
                self.report.error(
                    at,
                    format!("there is no payload here to take `{inside}` from"),
                    "name the value under `let` in a read rule, and use that name",
                );
                return None;
            }
            let path = self.report.check(at, Path::parse(inside), "")?;
            return Some(Part::Path(scope.place(&path, false)));
        }
        let (name, plus) = variable(inside)?;
        self.require(name, at, scope, &[]);
        Some(Part::Variable {
            name: name.into(),
            plus,
        })
    }

    pub fn require(&mut self, name: &str, at: Position, scope: &mut Scope, further: &[&str]) {
        scope.used.push(name.into());
        let mut names: Vec<&str> = scope
            .names
            .iter()
            .map(|name| &**name)
            .chain(further.iter().copied())
            .collect();
        if !names.contains(&name) {
            names.sort_unstable();
            names.dedup();
            let hint = if names.is_empty() {
                format!("capture it in the topic, as in lab/{{{name}}}/state")
            } else {
                suggest(name, names)
            };
            self.report
                .error(at, format!("nothing here is called `{name}`"), hint);
        }
    }

    pub fn expression(&mut self, node: &Node, scope: &mut Scope) -> Option<Expression> {
        let expression = self.report.check(
            node.at,
            Expression::compile(&node.text()?),
            "write a Jinja expression, such as value / 10",
        )?;
        let further: &[&str] = if scope.has_payload {
            &["value", "json", "item"]
        } else {
            &[]
        };
        expression
            .variables
            .iter()
            .for_each(|name| self.require(name, node.at, scope, further));
        Some(expression)
    }

    pub fn guard(&mut self, node: &Node, scope: &mut Scope) -> Guard {
        let is_textual = matches!(node.text_of("type").as_deref(), Some("string" | "enum"));
        let numbers = (!is_textual).then(|| self.decimal(node));
        Guard {
            when: self.tests(node.get("when"), numbers, scope),
            unless: self.tests(node.get("unless"), numbers, scope),
        }
    }

    fn tests(
        &mut self,
        node: Option<&Node>,
        numbers: Option<Decimal>,
        scope: &mut Scope,
    ) -> Vec<Test> {
        let Some(node) = node else { return Vec::new() };
        if !node.is_map() {
            let test = self.expression(node, scope).map(|expression| {
                // `value == '1'` asks for the text, and `value == json.code` may.
                let numbers = numbers
                    .filter(|_| !expression.has_quoted_text() && expression.variables == ["value"]);
                Test::Expression(expression, numbers)
            });
            return test.into_iter().collect();
        }
        let tests = node.entries().iter().map(|entry| {
            let subject = self.template(&entry.key, entry.at, scope);
            if !is_path(&entry.key) && !entry.key.contains('{') {
                self.report.error(
                    entry.at,
                    format!("`{}` is neither a path nor a template", entry.key),
                    format!("write `$.{0}` or \"{{{0}}}\"", entry.key),
                );
            }
            let mut wanted = Vec::new();
            for item in entry.value.items() {
                wanted.push(self.wanted(item, scope));
                // 0x1A may mean the number 26, or an id.
                let spelling = item
                    .verbatim()
                    .filter(|word| Some(word) != item.text().as_ref());
                wanted.extend(spelling.map(|word| Wanted::Word(word.into())));
            }
            Test::Is(subject, wanted)
        });
        tests.collect()
    }

    fn wanted(&mut self, node: &Node, scope: &mut Scope) -> Wanted {
        let Some(text) = node.text() else {
            return Wanted::Null;
        };
        let template = self.template(&text, node.at, scope);
        match template.literal() {
            Some(glob) if glob.contains(['*', '?']) => Wanted::Glob(WildMatch::new(glob)),
            Some(word) => Wanted::Word(word.into()),
            None => Wanted::Template(template),
        }
    }
}

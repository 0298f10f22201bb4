//! Tables for people, and JSON lines for scripts.

use std::io::{self, Write};

use hibridge_interfaces::stanza::NodeRef;
use hibridge_interfaces::stanza::sensor::Entry;
use serde_json::{Value as Json, json};

/// Rows are aligned and printed in runs of this many, so that a long history takes little memory.
const ROWS_AT_ONCE: usize = 1000;
/// A longer cell pushes its own row out of line, and not the whole table.
const WIDEST_COLUMN: usize = 48;

#[derive(Clone, Copy)]
pub struct Output {
    pub json: bool,
}

pub struct Table {
    json: bool,
    /// Until it is printed, with the first row.
    heading: Option<Vec<String>>,
    rows: Vec<Vec<String>>,
    widths: Vec<usize>,
}

impl Output {
    pub fn table(self, heading: &[&str]) -> Table {
        Table {
            json: self.json,
            heading: Some(heading.iter().map(ToString::to_string).collect()),
            rows: Vec::new(),
            widths: vec![0; heading.len()],
        }
    }
}

impl Table {
    pub fn add(&mut self, cells: Vec<String>, json: &Json) -> io::Result<()> {
        if self.json {
            return writeln!(io::stdout(), "{json}");
        }
        self.rows.extend(self.heading.take());
        self.rows
            .push(cells.iter().map(|cell| printable(cell)).collect());
        if self.rows.len() >= ROWS_AT_ONCE {
            self.flush()
        } else {
            Ok(())
        }
    }

    /// Columns only ever widen.
    pub fn flush(&mut self) -> io::Result<()> {
        for row in &self.rows {
            for (width, cell) in self.widths.iter_mut().zip(row) {
                *width = cell.chars().count().clamp(*width, WIDEST_COLUMN);
            }
        }
        let mut text = String::new();
        for row in self.rows.drain(..) {
            let cells = row
                .iter()
                .zip(&self.widths)
                .map(|(cell, &width)| format!("{cell:width$}  "));
            text += cells.collect::<String>().trim_end();
            text.push('\n');
        }
        io::stdout().write_all(text.as_bytes())
    }

    pub fn add_entry(&mut self, node: Option<&NodeRef>, entry: &Entry) -> io::Result<()> {
        let (node, time) = (node.map(|node| node.id.as_str()), entry.time());
        let (name, shown, json) = match entry {
            Entry::Error { text, .. } => (
                "(error)",
                text.clone(),
                json!({ "node": node, "time": time, "error": text }),
            ),
            Entry::Field { field, .. } => {
                let unit = field.spec.unit.as_ref().map(|unit| unit.symbol());
                let json = json!({
                    "node": node,
                    "name": field.spec.name,
                    "type": field.spec.field_type.name(),
                    "value": field.value.to_json(),
                    "unit": unit,
                    "time": time,
                    "categories": field.spec.categories.names().collect::<Vec<_>>(),
                    "quality": field.quality.names().collect::<Vec<_>>(),
                });
                let unit = unit.map(|symbol| format!(" {symbol}")).unwrap_or_default();
                (&*field.spec.name, format!("{}{unit}", field.value), json)
            }
        };
        self.add(
            vec![
                format!("{time:.0}"),
                node.unwrap_or("-").to_owned(),
                name.to_owned(),
                shown,
            ],
            &json,
        )
    }
}

/// A device's text must not drive the terminal.
fn printable(text: &str) -> String {
    text.chars()
        .map(|c| {
            if c.is_control() {
                c.escape_default().to_string()
            } else {
                c.to_string()
            }
        })
        .collect()
}

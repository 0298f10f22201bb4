//! Compiles the keys of a rule that say how its payload is encoded.

use encoding_rs::Encoding;

use super::context::Context;
use crate::format::{Format, Layout, Member};
use crate::yaml::{Entry, Node};

impl Context<'_> {
    pub fn charset(&mut self, rule: &Node, format: &Format) -> Option<&'static Encoding> {
        let is_text = !matches!(format, Format::Cbor | Format::Binary(_));
        self.only_if(is_text, rule, &["charset"], "to text");
        let node = rule.get("charset")?;
        let label = node.text()?;
        let charset = Encoding::for_label_no_replacement(label.as_bytes());
        self.report.check(
            node.at,
            charset.ok_or_else(|| format!("there is no charset `{label}`")),
            "for example windows-1251, gbk or shift_jis",
        )
    }

    pub fn format(&mut self, node: &Node) -> Format {
        let name = node.text_of("format").unwrap_or_default();
        self.only_if(
            name == "csv",
            node,
            &["delimiter", "header", "columns"],
            "with `format: csv`",
        );
        self.only_if(name == "binary", node, &["layout"], "with `format: binary`");
        match name.as_str() {
            "json" => Format::Json,
            "text" => Format::Text,
            "cbor" => Format::Cbor,
            "xml" => Format::Xml,
            "form" => Format::Form,
            "csv" => {
                let delimiter = node
                    .text_of("delimiter")
                    .unwrap_or_else(|| ",".into())
                    .replace("\\t", "\t");
                if delimiter.len() != 1 {
                    self.report.error(
                        node.at,
                        "`delimiter` must be one ASCII character",
                        "for example \";\" or \"\\t\"",
                    );
                }
                let columns = node
                    .items_of("columns")
                    .iter()
                    .map(|column| column.text().unwrap_or_default())
                    .collect();
                Format::Delimited {
                    delimiter: delimiter.bytes().next().unwrap_or(b','),
                    header: node.flag("header"),
                    columns,
                }
            }
            "binary" => {
                if node.get("layout").is_none() {
                    self.report.error(
                        node.at,
                        "`format: binary` needs a `layout`",
                        "for example layout: { t: { at: 0, type: i16be } }",
                    );
                }
                Format::Binary(
                    node.entries_of("layout")
                        .iter()
                        .filter_map(|entry| self.member(entry))
                        .collect(),
                )
            }
            _ => Format::Auto,
        }
    }

    fn member(&mut self, entry: &Entry) -> Option<Member> {
        let node = &entry.value;
        let hint = "the types are u8, i8, and u16, i16, u24, i24, u32, i32, u48, i48, u64, i64, f32, f64 followed by be or le";
        let layout = self.report.check(
            entry.at,
            Layout::parse(&node.text_of("type").unwrap_or_default()),
            hint,
        )?;
        let offset = node
            .text_of("at")
            .and_then(|at| at.parse().ok())
            .ok_or_else(|| format!("`{}` needs `at`, a whole number", entry.key));
        let offset = self
            .report
            .check(entry.at, offset, "the first byte is at 0")?;
        let bits = node.text_of("bits").map(|text| {
            let (low, high) = text.split_once('-').unwrap_or((&text, &text));
            let bits = low
                .trim()
                .parse()
                .ok()
                .zip(high.trim().parse().ok())
                .map(|(low, high): (u32, u32)| low..=high);
            let fits = |bits: &std::ops::RangeInclusive<u32>| {
                !bits.is_empty() && (*bits.end() as usize) < 8 * layout.bytes && layout.is_integer()
            };
            bits.filter(fits)
                .ok_or_else(|| format!("the bits {text} are not within this type"))
        });
        let bits = self.report.check(
            entry.at,
            bits.transpose(),
            "write one bit or a range, such as 0-13, of an integer",
        )?;
        Some(Member {
            name: entry.key.clone(),
            offset,
            layout,
            bits,
        })
    }
}

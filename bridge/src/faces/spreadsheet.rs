//! History as CSV that is safe to open in a spreadsheet.

use hibridge_interfaces::{FieldType, Value};

use crate::statistics::Row;

pub const MEDIA_TYPE: &str = "text/csv; charset=utf-8";
/// Without it, Excel reads °C as Â°C.
const BYTE_ORDER_MARK: &str = "\u{feff}";
const FORMULA_SIGNS: [char; 8] = ['=', '+', '-', '@', '＝', '＋', '－', '＠'];

/// The first line. `spans` adds the columns of downsampled rows.
pub fn header(spans: bool) -> Vec<u8> {
    let more = if spans { ",min,max,count" } else { "" };
    format!("{BYTE_ORDER_MARK}time,field,value,unit{more}\r\n").into()
}

pub struct Lines(csv::Writer<Vec<u8>>);

impl Lines {
    /// Continues after `start`.
    pub fn new(start: Vec<u8>) -> Self {
        Self(
            csv::WriterBuilder::new()
                .terminator(csv::Terminator::CRLF)
                .from_writer(start),
        )
    }

    pub fn push(&mut self, row: &Row) -> csv::Result<()> {
        let Row {
            field,
            count,
            range,
        } = row;
        self.0.write_field(field.time.to_string())?;
        self.0.write_field(inert(&field.spec.name))?;
        self.0.write_field(cell(&field.value))?;
        self.0.write_field(inert(
            field.spec.unit.as_ref().map_or("", |unit| unit.symbol()),
        ))?;
        if let Some(count) = count {
            let (min, max) = range
                .as_ref()
                .map(|(min, max)| (cell(min), cell(max)))
                .unwrap_or_default();
            return self.0.write_record([min, max, count.to_string()]);
        }
        self.0.write_record(None::<&[u8]>)
    }

    /// Short by the few kilobytes that are still buffered.
    pub fn bytes(&self) -> usize {
        self.0.get_ref().len()
    }

    pub fn finish(self) -> csv::Result<Vec<u8>> {
        self.0
            .into_inner()
            .map_err(|error| error.into_error().into())
    }
}

fn cell(value: &Value) -> String {
    match value.field_type() {
        FieldType::String | FieldType::Enum | FieldType::Duration => inert(&value.to_string()),
        _ => value.to_string(),
    }
}

/// Puts an apostrophe wherever a formula could begin: at the start, and after what a spreadsheet
/// in another locale takes for the end of a cell.
fn inert(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    if text.starts_with(['\t', '\r', '\n']) {
        safe.push('\'');
    }
    for part in text.split_inclusive([';', '\t', '\r', '\n']) {
        if part
            .trim_start_matches(|letter: char| letter.is_whitespace() || letter == '"')
            .starts_with(FORMULA_SIGNS)
        {
            safe.push('\'');
        }
        safe.push_str(part);
    }
    safe
}

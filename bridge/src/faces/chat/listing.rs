//! Tables that are shown a page at a time.

use std::iter::Peekable;

use super::Outcome;
use crate::events::one_line;

const PAGE_ROWS: usize = 20;
const MAX_CELL_CHARS: usize = 300;

pub type Row = Vec<String>;

pub struct Listing {
    pub title: String,
    pub columns: &'static [&'static str],
    rows: Peekable<Box<dyn Iterator<Item = Row> + Send>>,
}

pub struct Page {
    pub title: String,
    pub columns: &'static [&'static str],
    pub rows: Vec<Row>,
    pub rest: Option<Listing>,
}

impl Listing {
    pub fn new(
        title: impl AsRef<str>,
        columns: &'static [&'static str],
        rows: impl Iterator<Item = Row> + Send + 'static,
    ) -> Self {
        let rows: Box<dyn Iterator<Item = Row> + Send> = Box::new(rows);
        Self {
            title: shorten(title.as_ref(), MAX_CELL_CHARS),
            columns,
            rows: rows.peekable(),
        }
    }

    /// Rows may come from a long search or from disk, so they are drawn on a blocking thread.
    pub async fn page(mut self) -> Outcome<Page> {
        let draw = move || {
            let tidy = |row: Row| {
                row.iter()
                    .map(|cell| shorten(cell, MAX_CELL_CHARS))
                    .collect()
            };
            let rows = self.rows.by_ref().take(PAGE_ROWS).map(tidy).collect();
            Page {
                title: self.title.clone(),
                columns: self.columns,
                rows,
                rest: self.rows.peek().is_some().then_some(self),
            }
        };
        Ok(tokio::task::spawn_blocking(draw).await?)
    }
}

/// One line, so that a device cannot forge further ones.
pub fn shorten(text: &str, chars: usize) -> String {
    match text.char_indices().nth(chars) {
        Some((end, _)) => one_line(&text[..end]) + "…",
        None => one_line(text),
    }
}

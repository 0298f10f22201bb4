//! The language, from YAML and bytes to readings and back.

mod control;
mod draft;
mod formats;
mod mistakes;
mod structure;
mod values;

const NOTHING: [&str; 0] = [];

#[track_caller]
fn assert_rejected(lines: &[String], words: &str) {
    assert!(
        matches!(lines, [line] if line.starts_with("rejected: ") && line.contains(words)),
        "{lines:?} lacks {words:?}"
    );
}

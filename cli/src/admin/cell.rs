//! Formats a message's bytes as a table cell: one line of text that is safe to print on a terminal.

use std::fmt::Write;

use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

use crate::terminal::is_unsafe;

/// Escapes invalid UTF-8 and unsafe characters, including tabs and line ends. Empty input gives
/// `-`.
pub(super) fn escape(bytes: &[u8]) -> String {
    if bytes.is_empty() {
        return "-".into();
    }
    let mut text = String::with_capacity(bytes.len());
    for chunk in bytes.utf8_chunks() {
        for c in chunk.valid().chars() {
            if is_unsafe(c) { text.extend(c.escape_debug()) } else { text.push(c) }
        }
        _ = write!(text, "{}", chunk.invalid().escape_ascii());
    }
    text
}

/// The width of `text` in terminal columns. Terminals differ on joined emoji, so this is the larger
/// of the two widths.
pub(super) fn width(text: &str) -> usize {
    text.width().max(text.chars().filter_map(UnicodeWidthChar::width).sum())
}

/// Truncates `text` to `columns`, with an ellipsis if anything was removed.
pub(super) fn clip(text: &str, columns: usize) -> String {
    if width(text) <= columns {
        return text.into();
    }
    let ends: Vec<usize> = text.char_indices().map(|(end, _)| end).collect();
    match ends.partition_point(|&end| width(&text[..end]) < columns) {
        0 => String::new(),
        fitting => format!("{}…", &text[..ends[fitting - 1]]),
    }
}

/// Wraps `text` into lines of at most `columns`, so that the caller knows how many lines it takes.
pub(super) fn wrap(text: &str, columns: usize) -> String {
    let (mut lines, mut used) = (String::new(), 0);
    for c in text.chars() {
        let width = c.width().unwrap_or(0);
        if used + width > columns {
            lines.push('\n');
            used = 0;
        }
        lines.push(c);
        used += width;
    }
    lines + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_that_could_drive_a_terminal_is_escaped() {
        let text = "é\t\n\x1b\x7f\u{9b}\u{61c}\u{200f}\u{2028}\u{202e}\u{2066}";
        assert_eq!(
            escape(&[text.as_bytes(), b"\xff"].concat()),
            r"é\t\n\u{1b}\u{7f}\u{9b}\u{61c}\u{200f}\u{2028}\u{202e}\u{2066}\xff"
        );
    }

    #[test]
    fn a_clipped_text_fits_whatever_its_characters() {
        assert_eq!([6, 5, 4, 1, 0].map(|n| clip("一二三", n)), ["一二三", "一二…", "一…", "…", ""]);
        let text = "a❤\u{fe0f}e\u{301}👩\u{200d}🔬一b";
        assert!((0..12).all(|columns| width(&clip(text, columns)) <= columns));
    }
}

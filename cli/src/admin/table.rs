//! Lays out rows as a table, a page at a time. This module does no I/O.
//!
//! On a terminal, the columns are aligned and truncated to fit. Elsewhere, whole values are
//! separated by tabs.

use std::iter;

use super::cell;

const GAP: &str = "  ";
/// How many bytes of a value are examined for each column of the terminal's width.
const BYTES_PER_COLUMN: usize = 16;

pub(super) struct Column {
    pub(super) title: &'static str,
    /// A narrow terminal drops the column with the highest number first.
    pub(super) drop_order: u8,
    /// The column is dropped rather than made narrower than this.
    pub(super) min_width: usize,
}

pub(super) struct Table {
    columns: &'static [Column],
    terminal: Option<usize>,
    /// The widest cell of each column so far.
    content_widths: Vec<usize>,
    /// The column widths when the titles were last printed. A width of zero drops the column.
    widths: Option<Vec<usize>>,
    page: Vec<Vec<String>>,
}

impl Table {
    /// `terminal` is the terminal's width, or `None` if the output is not a terminal.
    pub(super) fn new(columns: &'static [Column], terminal: Option<usize>) -> Self {
        let content_widths = columns.iter().map(|column| column.title.len()).collect();
        Self { columns, terminal, content_widths, widths: None, page: Vec::new() }
    }

    /// Adds a row to the page, and returns the row's size in bytes.
    pub(super) fn push(&mut self, values: &[&[u8]]) -> usize {
        let max_bytes = self.terminal.map_or(usize::MAX, |width| width * BYTES_PER_COLUMN);
        let row: Vec<_> =
            values.iter().map(|it| cell::escape(&it[..it.len().min(max_bytes)])).collect();
        if self.terminal.is_some() {
            for (content_widths, text) in iter::zip(&mut self.content_widths, &row) {
                *content_widths = cell::width(text).max(*content_widths);
            }
        }
        let size = row.iter().map(String::len).sum();
        self.page.push(row);
        size
    }

    /// Removes the page and returns it as text. The titles are printed on the first page, and again
    /// whenever the column widths change.
    pub(super) fn take_page(&mut self) -> String {
        if self.page.is_empty() {
            return String::new();
        }
        let widths = self.terminal.map(|width| self.fit(width)).unwrap_or_default();
        let titles = (self.widths.as_ref() != Some(&widths))
            .then(|| self.columns.iter().map(|column| column.title.into()).collect());
        let line = |row: Vec<String>| match self.terminal {
            Some(_) => align(&row, &widths) + "\n",
            None => row.join("\t") + "\n",
        };
        let text = titles.into_iter().chain(self.page.drain(..)).map(line).collect();
        self.widths = Some(widths);
        text
    }

    fn fit(&self, terminal: usize) -> Vec<usize> {
        let mut by_drop_order: Vec<usize> = (0..self.columns.len()).collect();
        by_drop_order.sort_by_key(|&index| self.columns[index].drop_order);

        let (mut widths, mut spare) = (vec![0; self.columns.len()], terminal + GAP.len());
        for &index in &by_drop_order {
            let min_width =
                self.columns[index].min_width.min(self.content_widths[index]).min(terminal);
            let Some(rest) = spare.checked_sub(min_width + GAP.len()) else { break };
            (widths[index], spare) = (min_width, rest);
        }
        // Spare width goes to the narrowest truncated column, so that a long body cannot crowd out
        // an error.
        while spare > 0
            && let Some(&index) = (by_drop_order.iter())
                .filter(|&&index| (1..self.content_widths[index]).contains(&widths[index]))
                .min_by_key(|&&index| widths[index])
        {
            widths[index] += 1;
            spare -= 1;
        }
        // The last column can grow without moving any other.
        if let Some(last) = widths.iter_mut().rfind(|width| **width > 0) {
            *last += spare;
        }
        widths
    }
}

fn align(row: &[String], widths: &[usize]) -> String {
    let mut line = String::new();
    for (text, &width) in iter::zip(row, widths).filter(|(_, width)| **width > 0) {
        let text = cell::clip(text, width);
        line += &text;
        line.extend(iter::repeat_n(' ', width.saturating_sub(cell::width(&text))));
        line += GAP;
    }
    line.trim_end_matches(' ').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    const COLUMNS: &[Column] = &[
        Column { title: "ID", drop_order: 0, min_width: 8 },
        Column { title: "OP", drop_order: 2, min_width: 4 },
        Column { title: "BODY", drop_order: 1, min_width: 6 },
    ];

    fn page(table: &mut Table, rows: &[[&str; 3]]) -> String {
        for row in rows {
            table.push(&row.map(str::as_bytes));
        }
        table.take_page()
    }

    #[test]
    fn a_narrow_terminal_cuts_columns_and_then_leaves_them_out() {
        let rows = [["1234", "一二三", "some long text"], ["5", "", "x"]];
        let at = |width| page(&mut Table::new(COLUMNS, Some(width)), &rows);
        assert_eq!(at(80), "ID    OP      BODY\n1234  一二三  some long text\n5     -       x\n");
        assert_eq!(at(18), "ID    OP    BODY\n1234  一…   some …\n5     -     x\n");
        assert_eq!(at(15), "ID    BODY\n1234  some lon…\n5     x\n");
        assert_eq!(at(3), "ID\n12…\n5\n");
        assert!((1..40).all(|width| at(width).lines().all(|line| cell::width(line) <= width)));
    }

    #[test]
    fn the_titles_come_again_only_when_the_columns_move() {
        let mut table = Table::new(COLUMNS, Some(40));
        assert_eq!(page(&mut table, &[]), "");
        assert_eq!(page(&mut table, &[["1", "a", "x"]]), "ID  OP  BODY\n1   a   x\n");
        assert_eq!(page(&mut table, &[["2", "b", "longer"]]), "2   b   longer\n");
        assert_eq!(page(&mut table, &[["333", "c", "x"]]), "ID   OP  BODY\n333  c   x\n");
    }
}

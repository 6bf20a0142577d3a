//! Laying out rows a page at a time. Nothing here does I/O.
//!
//! On a terminal the columns are aligned and cut to fit. Elsewhere they are whole, between tabs.

use std::iter;

use super::cell;

const GAP: &str = "  ";
/// The most of a value that is looked at for each column of the terminal.
const BYTES_PER_COLUMN: usize = 16;

pub(super) struct Column {
    pub(super) title: &'static str,
    /// A narrow terminal loses the column with the highest rank first.
    pub(super) rank: u8,
    /// The column is left out rather than cut to less than this.
    pub(super) least: usize,
}

pub(super) struct Table {
    columns: &'static [Column],
    terminal: Option<usize>,
    /// The widest cell of each column so far.
    wanted: Vec<usize>,
    /// The widths under the last line of titles, once there is one. Zero leaves a column out.
    widths: Option<Vec<usize>>,
    page: Vec<Vec<String>>,
}

impl Table {
    /// `terminal` is its width, if there is one.
    pub(super) fn new(columns: &'static [Column], terminal: Option<usize>) -> Self {
        let wanted = columns.iter().map(|column| column.title.len()).collect();
        Self { columns, terminal, wanted, widths: None, page: Vec::new() }
    }

    /// Adds a row to the page, and returns the bytes that it takes.
    pub(super) fn push(&mut self, values: &[&[u8]]) -> usize {
        let most = self.terminal.map_or(usize::MAX, |width| width * BYTES_PER_COLUMN);
        let row: Vec<_> = values.iter().map(|it| cell::escape(&it[..it.len().min(most)])).collect();
        if self.terminal.is_some() {
            for (wanted, text) in iter::zip(&mut self.wanted, &row) {
                *wanted = cell::width(text).max(*wanted);
            }
        }
        let size = row.iter().map(String::len).sum();
        self.page.push(row);
        size
    }

    /// Takes the page as text. The titles come first, and again if a wider cell moves the columns.
    pub(super) fn take_page(&mut self) -> String {
        if self.page.is_empty() {
            return String::new();
        }
        let widths = self.terminal.map(|room| self.fit(room)).unwrap_or_default();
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
        let mut by_rank: Vec<usize> = (0..self.columns.len()).collect();
        by_rank.sort_by_key(|&index| self.columns[index].rank);

        let (mut widths, mut spare) = (vec![0; self.columns.len()], terminal + GAP.len());
        for &index in &by_rank {
            let least = self.columns[index].least.min(self.wanted[index]).min(terminal);
            let Some(rest) = spare.checked_sub(least + GAP.len()) else { break };
            (widths[index], spare) = (least, rest);
        }
        // The narrowest that wants more gets it, so that a long body cannot crowd out an error.
        while spare > 0
            && let Some(&index) = (by_rank.iter())
                .filter(|&&index| (1..self.wanted[index]).contains(&widths[index]))
                .min_by_key(|&&index| widths[index])
        {
            widths[index] += 1;
            spare -= 1;
        }
        // The last can grow without moving any other.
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
        Column { title: "ID", rank: 0, least: 8 },
        Column { title: "OP", rank: 2, least: 4 },
        Column { title: "BODY", rank: 1, least: 6 },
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

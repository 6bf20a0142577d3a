//! Makes text safe to print, and queries the terminal.

use std::{
    borrow::Cow,
    env,
    fmt::{self, Write as _},
    io,
    path::Path,
};

/// Stands in for what may be a password.
pub(crate) const HIDDEN: &str = "***";

/// Displays text with its control codes escaped, so that it can neither control a terminal nor
/// forge a log line.
pub(crate) struct Printable<'a>(pub(crate) &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            c if is_unsafe(c) && c != '\t' => c.escape_debug().fmt(f),
            c => f.write_char(c),
        })
    }
}

/// Whether `c` is a control code, a line break, or a mark that reorders the text around it.
pub(crate) fn is_unsafe(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}')
        || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// The width of standard output in columns, if it is a terminal.
pub(crate) fn width() -> Option<usize> {
    let columns = rustix::termios::tcgetwinsize(io::stdout()).ok()?.ws_col;
    Some(if columns == 0 { 80 } else { columns.into() })
}

/// Whether standard output is a terminal that can move its cursor.
pub(crate) fn can_redraw() -> bool {
    width().is_some() && env::var_os("TERM").is_some_and(|kind| kind != "dumb")
}

/// Returns the argument for display, or [`HIDDEN`] if it looks like a misplaced address, which may
/// hold a password.
pub(crate) fn redacted(argument: &Path) -> Cow<'_, str> {
    let text = argument.to_string_lossy();
    let may_have_login = text.contains("://") || (text.contains(':') && text.contains('@'));
    if may_have_login { HIDDEN.into() } else { text }
}

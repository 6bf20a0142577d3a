//! What may be shown, and how.

use std::{
    borrow::Cow,
    fmt::{self, Write as _},
    path::Path,
};

/// Stands in for what may be a password.
pub(crate) const HIDDEN: &str = "***";

/// Shows text with its control codes escaped, so that it can neither drive a terminal nor forge a
/// line of the log.
pub(crate) struct Printable<'a>(pub(crate) &'a str);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.chars().try_for_each(|c| match c {
            c if c.is_control() && c != '\t' => c.escape_debug().fmt(f),
            c => f.write_char(c),
        })
    }
}

/// A path from the command line, unless it looks like an address in the wrong place.
pub(crate) fn shown(path: &Path) -> Cow<'_, str> {
    let text = path.to_string_lossy();
    let may_have_login = text.contains("://") || (text.contains(':') && text.contains('@'));
    if may_have_login { HIDDEN.into() } else { text }
}

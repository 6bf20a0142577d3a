//! Reports wrong arguments without printing a password.
//!
//! clap quotes an argument that it does not recognize. That may be an address, or the part of an
//! address that follows an unquoted space. So an argument is quoted only if it is a plain word.

use std::process::ExitCode;

use clap::error::{ContextKind, ContextValue, Error, ErrorKind};

use crate::{failure::USAGE, terminal::HIDDEN};

/// Prints the error, or the help or version that clap returns as one.
pub(crate) fn report(mut error: Error) -> ExitCode {
    hide_unless(&mut error, ContextKind::InvalidValue, is_word);
    hide_unless(&mut error, ContextKind::InvalidSubcommand, is_word);
    // In every other kind of error, this is clap's own name for the argument.
    if error.kind() == ErrorKind::UnknownArgument {
        hide_unless(&mut error, ContextKind::InvalidArg, |arg| {
            arg.starts_with('-') && is_word(arg)
        });
    }
    _ = error.print();
    if error.use_stderr() { USAGE.into() } else { ExitCode::SUCCESS }
}

fn hide_unless(error: &mut Error, quote: ContextKind, is_harmless: fn(&str) -> bool) {
    if matches!(error.get(quote), Some(ContextValue::String(text)) if !is_harmless(text)) {
        error.insert(quote, ContextValue::String(HIDDEN.into()));
        // This replaces clap's own tips, which quote the argument again.
        let tip = "the argument is not shown, in case it holds a password";
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
}

fn is_word(text: &str) -> bool {
    text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c))
}

//! The error with which a command exits.

use std::{fmt, io::Write, process::ExitCode};

use wirecall::ErrorKind;

use crate::{stderr::Stderr, terminal::Printable};

/// The exit code for wrong usage.
pub(crate) const USAGE: u8 = 2;

/// An error message and an exit code.
#[derive(Debug)]
pub(crate) struct Failure {
    text: String,
    code: ExitCode,
}

impl Failure {
    pub(crate) fn new(text: impl Into<String>) -> Self {
        Self { text: text.into(), code: ExitCode::FAILURE }
    }

    /// A failure that is caused by wrong arguments.
    pub(crate) fn usage(text: impl Into<String>) -> Self {
        Self { text: text.into(), code: USAGE.into() }
    }

    pub(crate) fn interrupted() -> Self {
        Self::new("interrupted")
    }

    /// Changes the text, and keeps the exit code.
    pub(crate) fn map_text(self, words: impl FnOnce(&str) -> String) -> Self {
        Self { text: words(&self.text), ..self }
    }

    pub(crate) fn report(self) -> ExitCode {
        _ = Stderr.write_all(format!("error: {self}\n").as_bytes());
        self.code
    }
}

impl From<wirecall::Error> for Failure {
    fn from(error: wirecall::Error) -> Self {
        match error.kind() {
            // Any body is valid, so an invalid message comes from a flag.
            ErrorKind::Address | ErrorKind::Config | ErrorKind::InvalidMessage => {
                Self::usage(error.to_string())
            }
            ErrorKind::NeedsForce => Self::new(format!("{error}; --force goes ahead all the same")),
            _ => Self::new(error.to_string()),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        Printable(&self.text).fmt(f)
    }
}

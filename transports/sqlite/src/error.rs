//! SQLite's errors, in words that say what to do.

use rusqlite::{ErrorCode, ffi};
use wirecall_core::{Error, ErrorKind};

/// Why a piece of work on the file was not done.
#[derive(Debug)]
pub(crate) enum Failure {
    /// We decided against it before changing anything, so the transaction can go on.
    Declined(Error),
    /// SQLite failed, perhaps halfway, so the transaction must be rolled back.
    Sqlite(rusqlite::Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Declined(error)
    }
}

impl From<rusqlite::Error> for Failure {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

impl From<Failure> for Error {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Declined(error) => error,
            Failure::Sqlite(error) => explain(&error),
        }
    }
}

pub(crate) fn explain(error: &rusqlite::Error) -> Error {
    let (kind, text) = match error.sqlite_error_code() {
        _ if is_full(error) => {
            (ErrorKind::Refused, "the disk is full or takes no more writes; free some space")
        }
        _ if is_busy(error) => (
            ErrorKind::Timeout,
            "another process keeps the file locked; look for one that is stopped, or that has a \
             transaction open",
        ),
        Some(ErrorCode::NotADatabase) => return not_a_database(),
        Some(ErrorCode::ReadOnly | ErrorCode::PermissionDenied) => return read_only(),
        Some(ErrorCode::CannotOpen) => {
            (ErrorKind::Denied, "cannot open the file; check the rights to it and to its folder")
        }
        Some(ErrorCode::TooBig) => (ErrorKind::TooLarge, "the message is too large for SQLite"),
        Some(ErrorCode::DatabaseCorrupt) => {
            (ErrorKind::Other, "the file is damaged; restore it, or try `.recover` in `sqlite3`")
        }
        Some(ErrorCode::SystemIoFailure) => (ErrorKind::Connection, "the disk failed"),
        _ => (ErrorKind::Other, "SQLite failed"),
    };
    Error::new(kind, format!("{text} ({error})"))
}

/// A quota or a limit on file size shows as a failed write, not as `SQLITE_FULL`.
pub(crate) fn is_full(error: &rusqlite::Error) -> bool {
    matches!(
        error.sqlite_error().map(|error| error.extended_code),
        Some(ffi::SQLITE_FULL | ffi::SQLITE_IOERR_WRITE | ffi::SQLITE_IOERR_SHMSIZE)
    )
}

pub(crate) fn is_busy(error: &rusqlite::Error) -> bool {
    error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy)
}

pub(crate) fn not_a_database() -> Error {
    Error::new(ErrorKind::Address, "the file is not a SQLite database; check the path")
}

pub(crate) fn read_only() -> Error {
    let text = "the file or its folder is read-only; senders and workers both write to them";
    Error::new(ErrorKind::Denied, text)
}

pub(crate) fn stale() -> Error {
    Error::new(ErrorKind::Stale, "the message is no longer lent to this receiver")
}

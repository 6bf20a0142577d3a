//! Maps SQLite's errors to wirecall errors that say what to do.

use rusqlite::{ErrorCode, ffi};
use wirecall_core::{Error, ErrorKind};

/// Why a read or a write of the file failed, and whether its transaction can go on.
#[derive(Debug)]
pub(crate) enum StoreError {
    /// The transport rejected the call before it changed anything, so the transaction can go on.
    Rejected(Error),
    /// SQLite failed, perhaps halfway, so the transaction must be rolled back.
    Sqlite(rusqlite::Error),
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        Self::Rejected(error)
    }
}

impl From<rusqlite::Error> for StoreError {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

impl From<StoreError> for Error {
    fn from(failure: StoreError) -> Self {
        match failure {
            StoreError::Rejected(error) => error,
            StoreError::Sqlite(error) => from_sqlite(&error),
        }
    }
}

pub(crate) fn from_sqlite(error: &rusqlite::Error) -> Error {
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

/// Whether the error means that the disk is full. A quota or a limit on file size shows as a failed
/// write, not as `SQLITE_FULL`.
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

/// The error for a receipt whose message is no longer in flight with this receiver.
pub(crate) fn stale() -> Error {
    Error::new(ErrorKind::Stale, "the message is no longer lent to this receiver")
}

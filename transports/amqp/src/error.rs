//! Maps lapin's errors and the broker's reply codes to wirecall's errors.

use wirecall_core::{Error, ErrorKind};

// The broker's reply codes.
const ACCESS_REFUSED: u16 = 403;
const NOT_FOUND: u16 = 404;
const PRECONDITION_FAILED: u16 = 406;
const NOT_ALLOWED: u16 = 530;

/// Returns a function that converts a lapin error into a "cannot `what`" error.
pub(crate) fn failed(what: &str) -> impl Fn(lapin::Error) -> Error + '_ {
    move |error| {
        let lapin::ErrorKind::ProtocolError(reply) = error.kind() else {
            return Error::new(ErrorKind::Connection, format!("cannot {what}: {error}"));
        };
        let kind = match reply.get_id() {
            ACCESS_REFUSED | NOT_ALLOWED => ErrorKind::Denied,
            NOT_FOUND => ErrorKind::NotFound,
            PRECONDITION_FAILED => ErrorKind::Refused,
            _ => ErrorKind::Connection,
        };
        Error::new(kind, format!("cannot {what}: {}", reply.get_message()))
    }
}

/// The error for an attempt to do `what` on a closed connection.
pub(crate) fn connection_closed(what: &str) -> Error {
    Error::new(ErrorKind::Connection, format!("cannot {what}: the connection is closed"))
}

/// Reports the failure to open one of a receiver's extra connections as a connection error.
///
/// The broker may have refused the connection, for example at a connection limit. That must not be
/// mistaken for a missing permission on the journal, because a worker then continues without one.
pub(crate) fn as_connection_error(error: Error) -> Error {
    Error::new(ErrorKind::Connection, error.to_string())
}

use wirecall_core::{Error, ErrorKind};

// The broker's reply codes.
const ACCESS_REFUSED: u16 = 403;
const NOT_FOUND: u16 = 404;
const PRECONDITION_FAILED: u16 = 406;
const NOT_ALLOWED: u16 = 530;

/// Turns the client's errors into ours, as failures to do `what`.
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

pub(crate) fn gone(what: &str) -> Error {
    Error::new(ErrorKind::Connection, format!("cannot {what}: the connection is closed"))
}

/// A receiver's further connection has failed. If it was refused, as at a limit on connections, that
/// must not pass for a lack of rights to the journal, which a worker goes on without.
pub(crate) fn unconnected(error: Error) -> Error {
    Error::new(ErrorKind::Connection, error.to_string())
}

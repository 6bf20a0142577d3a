//! The fault records with which a service ends a connection.

use wirecall_core::{Error, ErrorKind};

use crate::wire::{MAX_FAULT, Record};

const FAULT_PREFIX: &str = "http://schemas.microsoft.com/ws/2006/05/framing/faults/";

/// The advice for a WCF peer that asks for Windows authentication.
pub(super) const WINDOWS_AUTH_HINT: &str = "wirecall has no Windows authentication; use \
    NetTcpBinding(SecurityMode.None), or SecurityMode.Transport with TcpClientCredentialType.None \
    or Certificate";

#[derive(Clone, Copy)]
pub(crate) struct FramingFault {
    /// The fault's name in WCF.
    name: &'static str,
    kind: ErrorKind,
    text: &'static str,
}

const fn fault(name: &'static str, kind: ErrorKind, text: &'static str) -> FramingFault {
    FramingFault { name, kind, text }
}

pub(super) const NO_ENDPOINT: FramingFault =
    fault("EndpointNotFound", ErrorKind::NotFound, "the host has no endpoint at this path");
pub(super) const BUSY: FramingFault =
    fault("ServerTooBusy", ErrorKind::Refused, "the service has all the connections it takes");
pub(super) const VERSION: FramingFault =
    fault("UnsupportedVersion", ErrorKind::Unsupported, "the service has another version");
pub(super) const MODE: FramingFault =
    fault("UnsupportedMode", ErrorKind::Unsupported, "both ends must use buffered transfer");
pub(super) const CODEC: FramingFault = fault(
    "ContentTypeInvalid",
    ErrorKind::Unsupported,
    "the service does not read this codec; WCF needs `Soap::binary()` and `#[contract(wcf)]`",
);
pub(super) const SECURITY: FramingFault = fault(
    "UpgradeInvalid",
    ErrorKind::Denied,
    "the two ends differ in security; both must use TLS or neither, and a WCF service needs \
     NetTcpBinding(SecurityMode.None), or Transport with the credential type None or Certificate",
);
pub(crate) const TOO_LARGE: FramingFault = fault(
    "MaxMessageSizeExceededFault",
    ErrorKind::TooLarge,
    "a message is over the size limit, and has ended the connection",
);
const UNAVAILABLE: FramingFault =
    fault("EndpointUnavailable", ErrorKind::Refused, "the endpoint is not available");

impl FramingFault {
    pub(super) fn with_text(self, text: &'static str) -> Self {
        Self { text, ..self }
    }

    /// Builds the fault record. WCF recognizes a fault only by its exact name, and shows any other
    /// text to its user unchanged.
    pub(crate) fn record(self) -> Record {
        Record::Fault(match self.text {
            WINDOWS_AUTH_HINT => WINDOWS_AUTH_HINT.to_owned(),
            _ => [FAULT_PREFIX, self.name].concat(),
        })
    }

    pub(crate) fn error(self) -> Error {
        Error::new(self.kind, self.text)
    }
}

/// Converts a fault record that the peer sent into an error.
pub(crate) fn read(fault: &str) -> Error {
    let known = [NO_ENDPOINT, BUSY, VERSION, MODE, CODEC, SECURITY, TOO_LARGE, UNAVAILABLE];
    match known.into_iter().find(|it| fault.strip_prefix(FAULT_PREFIX) == Some(it.name)) {
        Some(known) => known.error(),
        None => {
            let fault = &fault[..fault.floor_char_boundary(MAX_FAULT)];
            Error::new(ErrorKind::Connection, format!("the other end has refused: {fault:?}"))
        }
    }
}

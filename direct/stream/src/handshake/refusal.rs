//! The fault records with which a service ends a connection.

use wirecall_core::{Error, ErrorKind};

use crate::wire::{MAX_FAULT, Record};

const FAULTS: &str = "http://schemas.microsoft.com/ws/2006/05/framing/faults/";

/// What a WCF peer must change if it insists on Windows.
pub(super) const BINDINGS: &str = "wirecall has no Windows authentication; use \
    NetTcpBinding(SecurityMode.None), or SecurityMode.Transport with TcpClientCredentialType.None \
    or Certificate";

#[derive(Clone, Copy)]
pub(crate) struct Refusal {
    /// What WCF calls it.
    name: &'static str,
    kind: ErrorKind,
    text: &'static str,
}

const fn refusal(name: &'static str, kind: ErrorKind, text: &'static str) -> Refusal {
    Refusal { name, kind, text }
}

pub(super) const NO_ENDPOINT: Refusal =
    refusal("EndpointNotFound", ErrorKind::NotFound, "the host has no endpoint at this path");
pub(super) const BUSY: Refusal =
    refusal("ServerTooBusy", ErrorKind::Refused, "the service has all the connections it takes");
pub(super) const VERSION: Refusal =
    refusal("UnsupportedVersion", ErrorKind::Unsupported, "the service has another version");
pub(super) const MODE: Refusal =
    refusal("UnsupportedMode", ErrorKind::Unsupported, "both ends must use buffered transfer");
pub(super) const CODEC: Refusal = refusal(
    "ContentTypeInvalid",
    ErrorKind::Unsupported,
    "the service does not read this codec; WCF needs `Soap::binary()` and `#[contract(wcf)]`",
);
pub(super) const SECURITY: Refusal = refusal(
    "UpgradeInvalid",
    ErrorKind::Denied,
    "the two ends differ in security; both must use TLS or neither, and a WCF service needs \
     NetTcpBinding(SecurityMode.None), or Transport with the credential type None or Certificate",
);
pub(crate) const TOO_LARGE: Refusal = refusal(
    "MaxMessageSizeExceededFault",
    ErrorKind::TooLarge,
    "a message is over the size limit, and has ended the connection",
);
const UNAVAILABLE: Refusal =
    refusal("EndpointUnavailable", ErrorKind::Refused, "the endpoint is not available");

impl Refusal {
    pub(super) fn because(self, text: &'static str) -> Self {
        Self { text, ..self }
    }

    /// WCF knows a fault only by its exact name, and shows any other text as it is.
    pub(crate) fn record(self) -> Record {
        Record::Fault(match self.text {
            BINDINGS => BINDINGS.to_owned(),
            _ => [FAULTS, self.name].concat(),
        })
    }

    pub(crate) fn error(self) -> Error {
        Error::new(self.kind, self.text)
    }
}

/// The error for a fault record that has come in.
pub(crate) fn read(fault: &str) -> Error {
    let known = [NO_ENDPOINT, BUSY, VERSION, MODE, CODEC, SECURITY, TOO_LARGE, UNAVAILABLE];
    match known.into_iter().find(|it| fault.strip_prefix(FAULTS) == Some(it.name)) {
        Some(refusal) => refusal.error(),
        None => {
            let fault = &fault[..fault.floor_char_boundary(MAX_FAULT)];
            Error::new(ErrorKind::Connection, format!("the other end has refused: {fault:?}"))
        }
    }
}

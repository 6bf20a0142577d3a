use std::{error::Error as StdError, fmt, sync::Arc};

/// A result whose error is wirecall's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any error, as layers and codecs return it.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// Why a connect, a send or a settlement failed.
///
/// The text says what failed and at which address. It never holds a password.
#[derive(Clone)]
pub struct Error(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    kind: ErrorKind,
    text: String,
    address: Option<String>,
}

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The address is malformed, or no transport has its scheme.
    Address,
    /// A setting is out of range, or contradicts another.
    Config,
    /// The message cannot be encoded, or breaks a rule of the wire format.
    InvalidMessage,
    /// The message is over a size limit. It was not stored.
    TooLarge,
    /// The login or the operation was refused.
    Denied,
    /// The queue does not exist, or nothing is routed to it. The message was not stored.
    NotFound,
    /// The broker would not take the message, as when its queue or its disk is full.
    Refused,
    /// The broker is out of reach. A message that was under way may or may not be stored.
    Connection,
    /// No answer came in time. A message that was under way may or may not be stored.
    Timeout,
    /// The broker has taken a delivery back, so this receiver can no longer settle it.
    Stale,
    /// The transport cannot do this.
    Unsupported,
    /// Looking would affect the messages on this broker. The text says how.
    NeedsForce,
    /// Anything else.
    Other,
}

impl Error {
    /// Makes an error. `text` should say what failed and what to do next.
    pub fn new(kind: ErrorKind, text: impl Into<String>) -> Self {
        Self(Arc::new(Inner { kind, text: text.into(), address: None }))
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Whether the same call may succeed later with nothing changed.
    pub fn is_temporary(&self) -> bool {
        matches!(self.kind(), ErrorKind::Refused | ErrorKind::Connection | ErrorKind::Timeout)
    }

    /// The text, without the address.
    pub(crate) fn text(&self) -> &str {
        &self.0.text
    }

    /// Names the address, unless the error already has one.
    pub(crate) fn at(mut self, address: &impl fmt::Display) -> Self {
        if self.0.address.is_none() {
            Arc::make_mut(&mut self.0).address = Some(address.to_string());
        }
        self
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.address {
            Some(address) => write!(f, "{address}: {}", self.0.text),
            None => f.write_str(&self.0.text),
        }
    }
}

// `main() -> Result` prints with `Debug`, so this has to read well too.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl StdError for Error {}

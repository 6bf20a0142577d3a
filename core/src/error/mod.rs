//! Why a connect, a call or a settlement failed. A handler's own failure is a `Fault`, in
//! `outcome`.

mod kind;
mod problem;
mod remote;

use std::{error::Error as StdError, fmt, sync::Arc};

pub use kind::ErrorKind;
pub use problem::Problem;
pub use remote::RemoteFault;

/// A result whose error is wirecall's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Any error, as layers and codecs return it.
pub type BoxError = Box<dyn StdError + Send + Sync>;

/// Why a connect, a call or a settlement failed.
///
/// The text says what failed and at which address. It never holds a password.
#[derive(Clone)]
pub struct Error(Arc<Inner>);

#[derive(Clone)]
struct Inner {
    kind: ErrorKind,
    text: String,
    address: Option<String>,
    fault: Option<Box<RemoteFault>>,
}

impl Error {
    /// Makes an error. `text` should say what failed and what to do next.
    pub fn new(kind: ErrorKind, text: impl Into<String>) -> Self {
        Self(Arc::new(Inner { kind, text: text.into(), address: None, fault: None }))
    }

    /// The error for a fault with which the other end answered a call to `operation`.
    pub(crate) fn from_remote(operation: Option<&str>, fault: Box<RemoteFault>) -> Self {
        let text = format!("`{}`: {}", operation.unwrap_or_default(), fault.text);
        Self(Arc::new(Inner { kind: fault.kind, text, address: None, fault: Some(fault) }))
    }

    /// The fault that the other end sent, if this error is its answer to a direct call.
    pub fn fault(&self) -> Option<&RemoteFault> {
        self.0.fault.as_deref()
    }

    /// The typed fault of a direct call, if it is a `T`. The operation must declare it.
    pub fn detail<T: StdError + 'static>(&self) -> Option<&T> {
        self.fault()?.detail()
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

    /// Adds the address to the error, unless it already has one.
    #[doc(hidden)]
    #[must_use]
    pub fn at(mut self, address: &impl fmt::Display) -> Self {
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

//! The fault that the other end of a direct call sends back.

use std::{error::Error as StdError, sync::Arc};

use super::{ErrorKind, Problem};
use crate::message::Message;

/// The fault with which the other end answered a direct call. [`Error::fault`](crate::Error::fault)
/// returns it.
#[derive(Clone, Debug)]
pub struct RemoteFault {
    #[doc(hidden)]
    pub kind: ErrorKind,
    #[doc(hidden)]
    pub text: String,
    #[doc(hidden)]
    pub is_unexpected: bool,
    #[doc(hidden)]
    pub name: Option<String>,
    #[doc(hidden)]
    pub version: Option<String>,
    /// The detail in the session's codec. In SOAP it is the whole envelope.
    #[doc(hidden)]
    pub message: Message,
    #[doc(hidden)]
    pub problem: Option<Problem>,
    #[doc(hidden)]
    pub trace_id: Option<String>,
    pub(crate) detail: Option<Arc<dyn StdError + Send + Sync>>,
}

impl RemoteFault {
    #[doc(hidden)]
    pub fn new(kind: ErrorKind, text: impl Into<String>) -> Self {
        let (name, version, message, problem, trace_id, detail) = Default::default();
        Self {
            kind,
            text: text.into(),
            is_unexpected: false,
            name,
            version,
            message,
            problem,
            trace_id,
            detail,
        }
    }

    /// The fault's text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether this is an error that the service did not intend its caller to see.
    pub fn is_unexpected(&self) -> bool {
        self.is_unexpected
    }

    /// The `version` of the contract that answered.
    pub fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    /// The name of the fault's type, if the operation declares that type.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// The fault's value, if it is a `T` and the caller's contract also declares that type.
    pub fn detail<T: StdError + 'static>(&self) -> Option<&T> {
        self.detail.as_deref()?.downcast_ref()
    }

    /// The fault's problem details, if it came over HTTP with any.
    pub fn problem(&self) -> Option<&Problem> {
        self.problem.as_ref()
    }

    /// The fault's value, still encoded. It is empty if the fault has no value.
    pub fn body(&self) -> &[u8] {
        self.message.body()
    }
}

use std::{error::Error as StdError, sync::Arc};

use super::{ErrorKind, Problem};
use crate::message::Message;

/// What the other end of a direct call said went wrong. [`Error::fault`](crate::Error::fault) has it.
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

    /// Its text.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Whether it is an error that the service did not mean its caller to see.
    pub fn is_unexpected(&self) -> bool {
        self.is_unexpected
    }

    /// The `version` of the contract that answered.
    pub fn version(&self) -> Option<&str> {
        self.version.as_deref()
    }

    /// The name of its type, if it is one that the operation declares.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Its value, if it is a `T`, and the caller's contract declares that too.
    pub fn detail<T: StdError + 'static>(&self) -> Option<&T> {
        self.detail.as_deref()?.downcast_ref()
    }

    /// Its problem details, if it came over HTTP with any.
    pub fn problem(&self) -> Option<&Problem> {
        self.problem.as_ref()
    }

    /// Its value as it came, which is empty if it has none.
    pub fn body(&self) -> &[u8] {
        self.message.body()
    }
}

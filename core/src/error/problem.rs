//! RFC 9457 problem details, for HTTP callers.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Problem details, as in RFC 9457.
///
/// If a handler returns a `Problem` as its error, or
/// [`Endpoint::map_error`](crate::Endpoint::map_error) returns one, an HTTP caller gets all of it,
/// with its status. Any other direct caller gets its text.
///
/// ```
/// # use wirecall_core::{Fault, Problem};
/// let fault: Fault = Problem::new(409, "The invoice is paid")
///     .with_type("https://shop.example/problems/paid")
///     .with_detail("Invoice 7 was paid on Monday.")
///     .into();
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
#[must_use]
pub struct Problem {
    #[serde(rename = "type", skip_serializing_if = "Option::is_none")]
    type_uri: Option<String>,
    title: String,
    status: u16,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    trace_id: Option<String>,
}

impl Problem {
    /// Makes a problem. A status that is not from 400 to 599 counts as 500.
    pub fn new(status: u16, title: impl Into<String>) -> Self {
        let status = if (400..600).contains(&status) { status } else { 500 };
        Self { title: title.into(), status, ..Self::default() }
    }

    /// Sets the URI that names this kind of problem.
    pub fn with_type(self, uri: impl Into<String>) -> Self {
        Self { type_uri: Some(uri.into()), ..self }
    }

    /// Sets the explanation of this occurrence of the problem.
    pub fn with_detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    /// Sets the trace id. The default is the trace id in the call's `traceparent`, or else the
    /// call's id.
    pub fn with_trace_id(self, id: impl Into<String>) -> Self {
        Self { trace_id: Some(id.into()), ..self }
    }

    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// A summary of this kind of problem, for people.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// The URI that names this kind of problem, for programs.
    pub fn type_uri(&self) -> Option<&str> {
        self.type_uri.as_deref()
    }

    /// The explanation of this occurrence of the problem.
    pub fn detail(&self) -> Option<&str> {
        self.detail.as_deref()
    }

    /// The id under which the call is in the service's traces or its log.
    pub fn trace_id(&self) -> Option<&str> {
        self.trace_id.as_deref()
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.title)?;
        self.detail.iter().try_for_each(|detail| write!(f, ": {detail}"))
    }
}

impl std::error::Error for Problem {}

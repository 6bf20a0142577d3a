use std::fmt;

use serde::{Deserialize, Serialize};

/// Problem details, as in RFC 9457. As a handler's error, or as what
/// [`Endpoint::map_error`](crate::Endpoint::map_error) makes of one, it reaches an HTTP caller whole
/// and sets the status. Any other direct caller gets its text.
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
    /// A status that is not from 400 to 599 counts as 500.
    pub fn new(status: u16, title: impl Into<String>) -> Self {
        let status = if (400..600).contains(&status) { status } else { 500 };
        Self { title: title.into(), status, ..Self::default() }
    }

    /// Sets the URI that names this kind of problem.
    pub fn with_type(self, uri: impl Into<String>) -> Self {
        Self { type_uri: Some(uri.into()), ..self }
    }

    /// Sets what is special to this occurrence.
    pub fn with_detail(self, detail: impl Into<String>) -> Self {
        Self { detail: Some(detail.into()), ..self }
    }

    /// Sets the trace id. Without this it is that of the call's `traceparent`, or else the call's id.
    pub fn with_trace_id(self, id: impl Into<String>) -> Self {
        Self { trace_id: Some(id.into()), ..self }
    }

    /// The HTTP status.
    pub fn status(&self) -> u16 {
        self.status
    }

    /// What kind of problem it is, for a reader.
    pub fn title(&self) -> &str {
        &self.title
    }

    /// The same, for a program.
    pub fn type_uri(&self) -> Option<&str> {
        self.type_uri.as_deref()
    }

    /// What is special to this occurrence.
    pub fn detail(&self) -> Option<&str> {
        self.detail.as_deref()
    }

    /// What finds the call in the service's traces or its log.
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

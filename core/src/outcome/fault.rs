//! A handler's failure, and what it asks the worker to do.

use std::{any::Any, error::Error as StdError, fmt, panic, time::Duration};

use super::Reason;
use crate::error::{BoxError, ErrorKind};

/// The most bytes of a fault's text that go into a log or a dead letter.
const MAX_SUMMARY: usize = 2048;

/// A handler's failure with one message.
///
/// `?` turns any error into a fault, which is retried after the endpoint's back-off.
///
/// ```
/// # use wirecall_core::Fault;
/// fn quantity(text: &str) -> Result<u32, Fault> {
///     // No retry can fix this input.
///     text.parse().map_err(Fault::permanent)
/// }
/// assert!(quantity("many").unwrap_err().is_permanent());
/// ```
///
/// A direct call is never retried. The caller gets the error itself if the operation declares its
/// type, and the error's text if the fault is [`visible`](Self::visible). Otherwise it gets only an
/// id under which the error is in the service's log.
///
/// `Fault` does not implement [`std::error::Error`]: a type cannot both be an error and convert
/// from every error. [`Fault::into_error`] bridges the gap.
pub struct Fault {
    retry_action: RetryAction,
    error: BoxError,
    /// The kind of error that a direct caller sees, or `None` if the fault is hidden from it.
    visible_kind: Option<ErrorKind>,
}

/// What the worker is asked to do about a fault.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum RetryAction {
    Retry,
    RetryAfter(Duration),
    GiveUp(Reason),
}

impl Fault {
    /// A fault that is retried after the endpoint's back-off.
    pub fn new(error: impl Into<BoxError>) -> Self {
        Self { retry_action: RetryAction::Retry, error: error.into(), visible_kind: None }
    }

    /// A fault that skips the remaining attempts.
    pub fn permanent(error: impl Into<BoxError>) -> Self {
        Self::with_reason(Reason::Rejected, error)
    }

    /// A fault that is retried after `wait`, or a year at most. It uses up an attempt.
    pub fn retry_after(wait: Duration, error: impl Into<BoxError>) -> Self {
        Self {
            retry_action: RetryAction::RetryAfter(wait),
            error: error.into(),
            visible_kind: None,
        }
    }

    /// A permanent fault whose text the caller of a direct call gets to see.
    pub fn visible(error: impl Into<BoxError>) -> Self {
        Self::visible_as(ErrorKind::Fault, error)
    }

    /// Whether the fault skips the remaining attempts.
    pub fn is_permanent(&self) -> bool {
        matches!(self.retry_action, RetryAction::GiveUp(_))
    }

    /// The error inside, which can be downcast.
    pub fn error(&self) -> &(dyn StdError + Send + Sync + 'static) {
        &*self.error
    }

    /// Wraps the fault as an error, for a layer to return. `Fault::from` unwraps it unchanged.
    pub fn into_error(self) -> BoxError {
        Box::new(Wrapped(self))
    }

    /// A permanent fault whose dead letter has this reason.
    pub(crate) fn with_reason(reason: Reason, error: impl Into<BoxError>) -> Self {
        Self { retry_action: RetryAction::GiveUp(reason), error: error.into(), visible_kind: None }
    }

    /// A permanent fault that a direct caller sees as an error of this kind.
    pub(crate) fn visible_as(kind: ErrorKind, error: impl Into<BoxError>) -> Self {
        Self { visible_kind: Some(kind), ..Self::permanent(error) }
    }

    pub(crate) fn visible_kind(&self) -> Option<ErrorKind> {
        self.visible_kind
    }

    pub(crate) fn from_panic(payload: &(dyn Any + Send)) -> Self {
        let text = payload
            .downcast_ref::<&str>()
            .copied()
            .or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        Self::new(format!("panicked: {}", text.unwrap_or("(no text)")))
    }

    pub(crate) fn retry_action(&self) -> RetryAction {
        self.retry_action
    }

    /// The error's text with those of its sources, truncated for a log or a dead letter.
    pub(crate) fn summary(&self) -> String {
        Self::truncate(self)
    }

    /// The error's text alone, truncated in the same way.
    pub(crate) fn summary_without_sources(&self) -> String {
        Self::truncate(&self.error)
    }

    /// Cuts out the middle, because a chain of errors begins with what failed and ends with why.
    fn truncate(text: &dyn fmt::Display) -> String {
        const GAP: &str = " … ";
        let text = panic::catch_unwind(panic::AssertUnwindSafe(|| text.to_string()))
            .unwrap_or_else(|_| "(an error that cannot be shown)".into());
        if text.len() <= MAX_SUMMARY {
            return text;
        }
        let half = (MAX_SUMMARY - GAP.len()) / 2;
        let head = &text[..text.floor_char_boundary(half)];
        let tail = &text[text.ceil_char_boundary(text.len() - half)..];
        format!("{head}{GAP}{tail}")
    }
}

impl<E: Into<BoxError>> From<E> for Fault {
    fn from(error: E) -> Self {
        match error.into().downcast::<Wrapped>() {
            Ok(wrapped) => wrapped.0,
            Err(error) => Self::new(error),
        }
    }
}

/// Shows the error, then up to 16 of its sources.
impl fmt::Display for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.error)?;
        std::iter::successors(self.error.source(), |&error| error.source())
            .take(16)
            .try_for_each(|source| write!(f, ": {source}"))
    }
}

impl fmt::Debug for Fault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Fault")
            .field("retry_action", &self.retry_action)
            .field("error", &self.error)
            .finish()
    }
}

/// A fault that is passing through a layer as an error.
#[derive(Debug)]
struct Wrapped(Fault);

impl fmt::Display for Wrapped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl StdError for Wrapped {}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fault_keeps_its_retry_action_through_a_layers_error_type() {
        let wait = Duration::from_secs(7);
        let fault = Fault::from(Fault::retry_after(wait, "busy").into_error());
        assert_eq!(fault.retry_action(), RetryAction::RetryAfter(wait));
        assert_eq!(fault.to_string(), "busy");
    }

    #[test]
    fn a_converted_error_can_be_downcast() {
        let fault = Fault::from("x".parse::<u8>().unwrap_err());
        assert_eq!(fault.retry_action(), RetryAction::Retry);
        assert!(fault.error().is::<std::num::ParseIntError>());
    }

    #[test]
    fn a_long_text_keeps_both_of_its_ends() {
        let text = Fault::new(format!("what{}why", "é".repeat(5000))).summary();
        assert!(text.len() <= MAX_SUMMARY && text.starts_with("what") && text.ends_with("why"));
    }
}

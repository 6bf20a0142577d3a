use std::{any::Any, error::Error as StdError, fmt, time::Duration};

use crate::{BoxError, Reason};

/// A handler's failure with one message.
///
/// `?` turns any error into a fault, which is retried after the endpoint's back-off.
///
/// ```
/// # use wirecall_core::Fault;
/// fn quantity(text: &str) -> Result<u32, Fault> {
///     // No retry can mend this input.
///     text.parse().map_err(Fault::permanent)
/// }
/// assert!(quantity("many").unwrap_err().is_permanent());
/// ```
///
/// `Fault` does not implement [`std::error::Error`]: a type cannot both be an error and convert
/// from every error. [`Fault::into_error`] bridges the gap.
pub struct Fault {
    remedy: Remedy,
    error: BoxError,
}

/// What the policy is asked to do about a fault.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Remedy {
    Retry,
    RetryAfter(Duration),
    GiveUp(Reason),
}

impl Fault {
    /// A fault that is retried after the endpoint's back-off.
    pub fn new(error: impl Into<BoxError>) -> Self {
        Self { remedy: Remedy::Retry, error: error.into() }
    }

    /// A fault that skips the remaining attempts.
    pub fn permanent(error: impl Into<BoxError>) -> Self {
        Self::giving_up(Reason::Rejected, error)
    }

    /// A fault that is retried after `wait`, or a year at most. It uses up an attempt.
    pub fn retry_after(wait: Duration, error: impl Into<BoxError>) -> Self {
        Self { remedy: Remedy::RetryAfter(wait), error: error.into() }
    }

    /// Whether the fault skips the remaining attempts.
    pub fn is_permanent(&self) -> bool {
        matches!(self.remedy, Remedy::GiveUp(_))
    }

    /// The error inside, which can be downcast.
    pub fn error(&self) -> &(dyn StdError + Send + Sync + 'static) {
        &*self.error
    }

    /// Wraps the fault as an error, for a layer to return. `Fault::from` unwraps it unchanged.
    pub fn into_error(self) -> BoxError {
        Box::new(Wrapped(self))
    }

    pub(crate) fn giving_up(reason: Reason, error: impl Into<BoxError>) -> Self {
        Self { remedy: Remedy::GiveUp(reason), error: error.into() }
    }

    pub(crate) fn from_panic(payload: &(dyn Any + Send)) -> Self {
        let text = payload
            .downcast_ref::<&str>()
            .copied()
            .or_else(|| payload.downcast_ref::<String>().map(String::as_str));
        Self::new(format!("panicked: {}", text.unwrap_or("(no text)")))
    }

    pub(crate) fn remedy(&self) -> Remedy {
        self.remedy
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
        f.debug_struct("Fault").field("remedy", &self.remedy).field("error", &self.error).finish()
    }
}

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
    fn a_fault_keeps_its_remedy_through_a_layers_error_type() {
        let wait = Duration::from_secs(7);
        let fault = Fault::from(Fault::retry_after(wait, "busy").into_error());
        assert_eq!(fault.remedy(), Remedy::RetryAfter(wait));
        assert_eq!(fault.to_string(), "busy");
    }

    #[test]
    fn a_converted_error_can_be_downcast() {
        let fault = Fault::from("x".parse::<u8>().unwrap_err());
        assert_eq!(fault.remedy(), Remedy::Retry);
        assert!(fault.error().is::<std::num::ParseIntError>());
    }
}

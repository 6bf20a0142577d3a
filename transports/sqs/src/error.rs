//! Maps the SDK's errors and SQS's error codes to wirecall's errors.

use std::{error::Error as StdError, iter};

use aws_sdk_sqs::{
    error::{ProvideErrorMetadata, SdkError},
    types::BatchResultErrorEntry,
};
use wirecall_core::{Error, ErrorKind};

/// The most characters of a server's message that an error repeats.
const MAX_TEXT: usize = 1000;

/// A failed call to SQS.
#[derive(Clone, Debug)]
pub(crate) struct CallError {
    pub(crate) error: Error,
    /// SQS's error code, if it answered.
    pub(crate) code: Option<String>,
}

impl CallError {
    pub(crate) fn of<E>(action: &str, error: &SdkError<E>) -> Self
    where
        E: ProvideErrorMetadata + StdError + 'static,
    {
        let status = error.raw_response().map(|response| response.status().as_u16());
        let (kind, why) = match (error, error.code()) {
            (_, Some(code)) => {
                let kind = kind_of(code).unwrap_or_else(|| kind_of_status(status));
                (kind, explain(code, error.message()))
            }
            (SdkError::TimeoutError(_), _) => (ErrorKind::Timeout, causes(error)),
            (SdkError::DispatchFailure(how), _) if how.is_timeout() => {
                (ErrorKind::Timeout, causes(error))
            }
            (SdkError::DispatchFailure(_), _) if lacks_credentials(error) => {
                let hint = "there are no AWS credentials; set AWS_PROFILE or AWS_ACCESS_KEY_ID \
                    and AWS_SECRET_ACCESS_KEY, or run with a role";
                (ErrorKind::Denied, format!("{hint} ({})", causes(error)))
            }
            (SdkError::DispatchFailure(_), _) => {
                let hint = "check the region, any `endpoint`, and the network";
                (ErrorKind::Connection, format!("{}; {hint}", causes(error)))
            }
            (SdkError::ConstructionFailure(_), _) => (ErrorKind::Config, causes(error)),
            (SdkError::ServiceError(_), _) => {
                let status_text = status.unwrap_or_default();
                (kind_of_status(status), format!("the answer has the status {status_text}"))
            }
            _ => (ErrorKind::Connection, causes(error)),
        };
        let code = error.code().map(str::to_owned);
        Self { error: Error::new(kind, format!("{action} failed: {why}")), code }
    }

    /// Whether the credentials are valid, and only lack the permission for this call.
    pub(crate) fn is_forbidden(&self) -> bool {
        self.code.as_deref().is_some_and(|code| code.starts_with("AccessDenied"))
    }
}

impl From<CallError> for Error {
    fn from(failure: CallError) -> Self {
        failure.error
    }
}

/// Converts the error of one batch entry that SQS did not carry out. `senders_fault` is the kind to
/// use if the code is unknown and SQS blames the caller.
pub(crate) fn of_entry(entry: &BatchResultErrorEntry, senders_fault: ErrorKind) -> Error {
    let by_fault = if entry.sender_fault() { senders_fault } else { ErrorKind::Refused };
    let why = explain(entry.code(), entry.message());
    Error::new(kind_of(entry.code()).unwrap_or(by_fault), format!("SQS refused the message: {why}"))
}

pub(crate) fn missing(queue: &str) -> Error {
    let text = format!(
        "there is no queue `{queue}` in this region and account; \
         create it with `wirecall provision`, or start a worker without `provision=false`"
    );
    Error::new(ErrorKind::NotFound, text)
}

pub(crate) fn stale() -> Error {
    Error::new(ErrorKind::Stale, "the message's visibility has run out")
}

/// Maps an error code to a kind. Each of SQS's two protocols spells the codes differently, and KMS
/// has a third spelling.
fn kind_of(code: &str) -> Option<ErrorKind> {
    let name = code.rsplit(['.', '#']).next().unwrap_or(code);
    Some(match name.strip_suffix("Exception").unwrap_or(name) {
        "QueueDoesNotExist" | "NonExistentQueue" => ErrorKind::NotFound,
        "ReceiptHandleIsInvalid" | "MessageNotInflight" => ErrorKind::Stale,
        "RequestThrottled" | "Throttling" | "KmsThrottled" | "OverLimit" => ErrorKind::Refused,
        "QueueDeletedRecently" => ErrorKind::Refused,
        "BatchRequestTooLong" => ErrorKind::TooLarge,
        "InvalidMessageContents" => ErrorKind::InvalidMessage,
        "AccessDenied"
        | "ExpiredToken"
        | "IncompleteSignature"
        | "InvalidClientTokenId"
        | "InvalidSecurity"
        | "InvalidSignature"
        | "MissingAuthenticationToken"
        | "SignatureDoesNotMatch"
        | "UnrecognizedClient" => ErrorKind::Denied,
        _ if code.starts_with("Kms") || code.starts_with("KMS.") => ErrorKind::Denied,
        _ => return None,
    })
}

fn kind_of_status(status: Option<u16>) -> ErrorKind {
    match status {
        Some(401 | 403) => ErrorKind::Denied,
        Some(413) => ErrorKind::TooLarge,
        Some(429) => ErrorKind::Refused,
        Some(300..500) => ErrorKind::Other,
        // After a server error, as after a lost response, the request may have been carried out.
        _ => ErrorKind::Connection,
    }
}

fn explain(code: &str, message: Option<&str>) -> String {
    let text = message.map_or_else(|| code.to_owned(), |message| format!("{code}: {message}"));
    text.split_whitespace().collect::<Vec<_>>().join(" ").chars().take(MAX_TEXT).collect()
}

fn chain<'a>(
    error: &'a (dyn StdError + 'static),
) -> impl Iterator<Item = &'a (dyn StdError + 'static)> {
    iter::successors(Some(error), |&error| error.source())
}

fn lacks_credentials(error: &(dyn StdError + 'static)) -> bool {
    // The SDK wraps the cause in types that it does not export.
    chain(error).any(|cause| cause.to_string().contains("credentials"))
}

/// Describes an error by its two innermost causes. The SDK's outer errors say only "dispatch
/// failure".
fn causes(error: &(dyn StdError + 'static)) -> String {
    let causes: Vec<_> = chain(error).map(ToString::to_string).collect();
    explain(&causes[causes.len().saturating_sub(2)..].join(": "), None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_code_means_the_same_in_every_spelling() {
        for (code, kind) in [
            ("QueueDoesNotExist", ErrorKind::NotFound),
            ("AWS.SimpleQueueService.NonExistentQueue", ErrorKind::NotFound),
            ("AWS.SimpleQueueService.QueueDeletedRecently", ErrorKind::Refused),
            ("com.amazon.coral.service#AccessDeniedException", ErrorKind::Denied),
            ("KMS.ThrottlingException", ErrorKind::Refused),
            ("KMS.DisabledException", ErrorKind::Denied),
            ("OverLimit", ErrorKind::Refused),
        ] {
            assert_eq!(kind_of(code), Some(kind), "{code}");
        }
    }
}

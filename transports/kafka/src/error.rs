//! Converts librdkafka's errors to wirecall's.

use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use wirecall_core::{Error, ErrorKind};

/// Returns a function that converts a librdkafka error to one that reads "cannot `what`: ..".
pub(crate) fn failed(what: &str) -> impl Fn(KafkaError) -> Error + '_ {
    move |error| match (error.rdkafka_error_code(), error) {
        (Some(code), _) => Error::new(kind(code), format!("cannot {what}: {code}")),
        // The text of this error would quote the setting's value, which may be a secret.
        (_, KafkaError::ClientConfig(_, why, ..) | KafkaError::ClientCreation(why)) => {
            Error::new(ErrorKind::Config, format!("cannot {what}: {why}"))
        }
        (_, error) => Error::new(ErrorKind::Other, format!("cannot {what}: {error}")),
    }
}

/// Classifies a Kafka error code. A code that is not listed counts as a connection error.
pub(crate) fn kind(code: Code) -> ErrorKind {
    match code {
        Code::UnknownTopic | Code::UnknownPartition | Code::UnknownTopicOrPartition => {
            ErrorKind::NotFound
        }
        Code::Authentication
        | Code::SaslAuthenticationFailed
        | Code::TopicAuthorizationFailed
        | Code::GroupAuthorizationFailed
        | Code::ClusterAuthorizationFailed => ErrorKind::Denied,
        Code::MessageSizeTooLarge | Code::MessageBatchTooLarge => ErrorKind::TooLarge,
        Code::MessageTimedOut | Code::RequestTimedOut | Code::OperationTimedOut => {
            ErrorKind::Timeout
        }
        Code::NotEnoughReplicas | Code::InvalidRecord | Code::PolicyViolation => ErrorKind::Refused,
        _ => ErrorKind::Connection,
    }
}

/// The error for when the thread or task that should do `what` has ended.
pub(crate) fn stopped(what: &str) -> Error {
    Error::new(ErrorKind::Connection, format!("cannot {what}: the client has stopped"))
}

/// Whether the error is about a connection, which librdkafka opens again. After any other error
/// librdkafka might skip records that it could not read, and they would look like a gap.
pub(crate) fn is_connection_error(error: &KafkaError) -> bool {
    matches!(
        error.rdkafka_error_code(),
        Some(
            Code::AllBrokersDown
                | Code::BrokerTransportFailure
                | Code::Resolve
                | Code::SSL
                | Code::Authentication
                | Code::OperationTimedOut
                | Code::RequestTimedOut
        )
    )
}

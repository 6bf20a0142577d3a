use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use wirecall_core::{Error, ErrorKind};

/// Turns the client's errors into ours, as failures to do `what`.
pub(crate) fn failed(what: &str) -> impl Fn(KafkaError) -> Error + '_ {
    move |error| match (error.rdkafka_error_code(), error) {
        (Some(code), _) => Error::new(kind(code), format!("cannot {what}: {code}")),
        // Its own text would quote the value, which may be a secret.
        (_, KafkaError::ClientConfig(_, why, ..) | KafkaError::ClientCreation(why)) => {
            Error::new(ErrorKind::Config, format!("cannot {what}: {why}"))
        }
        (_, error) => Error::new(ErrorKind::Other, format!("cannot {what}: {error}")),
    }
}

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

pub(crate) fn stopped(what: &str) -> Error {
    Error::new(ErrorKind::Connection, format!("cannot {what}: the client has stopped"))
}

//! What every librdkafka client of ours has in common: logs, errors and tokens.

use std::{fmt, sync::Arc, time::SystemTime};

use parking_lot::Mutex;
use rdkafka::{
    client::OAuthToken,
    config::RDKafkaLogLevel,
    error::{KafkaError, RDKafkaErrorCode as Code},
};
use tokio::sync::SetOnce;
use wirecall_core::{BoxError, Error, ErrorKind};

use crate::error::kind;

pub(crate) type Tokens = Arc<dyn Fn() -> Result<Token, BoxError> + Send + Sync>;

/// A token for SASL OAUTHBEARER.
#[derive(Clone)]
pub struct Token {
    value: String,
    principal: String,
    expires: SystemTime,
}

impl Token {
    /// A token that names `principal`, and is good until `expires`.
    pub fn new(
        value: impl Into<String>,
        principal: impl Into<String>,
        expires: SystemTime,
    ) -> Self {
        Self { value: value.into(), principal: principal.into(), expires }
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token").field("principal", &self.principal).finish_non_exhaustive()
    }
}

/// Keeps what librdkafka says on the side, since a request itself only ever says that it timed out.
pub(crate) struct Witness {
    tokens: Option<Tokens>,
    last_trouble: Mutex<Option<String>>,
    /// Set when a login is refused.
    pub(crate) denied: SetOnce<Error>,
}

impl Witness {
    pub(crate) fn new(tokens: Option<Tokens>) -> Self {
        Self { tokens, last_trouble: Mutex::default(), denied: SetOnce::new() }
    }

    /// Adds the cause to an error that has only the symptom.
    pub(crate) fn explain(&self, error: Error) -> Error {
        match (self.denied.get(), &*self.last_trouble.lock()) {
            (Some(denied), _) => denied.clone(),
            (_, cause) if error.is_temporary() => {
                let cause = cause.as_ref().map(|cause| format!("; {cause}")).unwrap_or_default();
                let hint = "check that the brokers run, their ports and `security.protocol`";
                Error::new(ErrorKind::Connection, format!("{error}{cause}; {hint}"))
            }
            _ => error,
        }
    }

    pub(crate) fn error(&self, error: &KafkaError, reason: &str) {
        tracing::debug!(%error, reason, "librdkafka reports an error");
        match error.rdkafka_error_code() {
            // It only sums up the errors before it.
            Some(Code::AllBrokersDown) => {}
            // A connection that is cut in mid-login is reported under the same code.
            Some(code) if kind(code) == ErrorKind::Denied && !reason.contains("Disconnected") => {
                self.deny(reason);
            }
            _ => *self.last_trouble.lock() = Some(reason.to_owned()),
        }
    }

    pub(crate) fn token(&self) -> Result<OAuthToken, Box<dyn std::error::Error>> {
        let none = "OAUTHBEARER needs a token; see `Kafka::tokens`";
        let fetch = self.tokens.as_ref().ok_or(none)?;
        // A panic would end the thread that polls, and the client would then be quietly idle.
        let fetched = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| fetch()));
        let fetched = fetched.map_err(|_| "the token callback panicked")?;
        let Token { value, principal, expires } = fetched.map_err(|error| error.to_string())?;
        let expires = expires.duration_since(SystemTime::UNIX_EPOCH)?.as_millis().try_into()?;
        Ok(OAuthToken { token: value, principal_name: principal, lifetime_ms: expires })
    }

    fn deny(&self, reason: &str) {
        _ = self.denied.set(Error::new(ErrorKind::Denied, format!("cannot log in: {reason}")));
    }
}

pub(crate) fn log(level: RDKafkaLogLevel, facility: &str, text: &str) {
    // Every client gets every setting, and connection failures come as errors too.
    let noise = matches!(facility, "CONFWARN" | "FAIL");
    if !noise && level as u8 <= RDKafkaLogLevel::Warning as u8 {
        tracing::warn!(facility, "{text}");
    } else {
        tracing::debug!(facility, "{text}");
    }
}

/// Implements `ClientContext` for a type with a `witness` field.
macro_rules! witnessed {
    ($context:ty) => {
        impl rdkafka::ClientContext for $context {
            const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

            fn log(&self, level: rdkafka::config::RDKafkaLogLevel, facility: &str, text: &str) {
                $crate::client::log(level, facility, text);
            }

            fn error(&self, error: rdkafka::error::KafkaError, reason: &str) {
                self.witness.error(&error, reason);
            }

            fn generate_oauth_token(
                &self,
                _: Option<&str>,
            ) -> Result<rdkafka::client::OAuthToken, Box<dyn std::error::Error>> {
                self.witness.token()
            }
        }
    };
}
pub(crate) use witnessed;

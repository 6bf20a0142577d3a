//! What all librdkafka clients share: their configuration, their callbacks for logs, errors and
//! OAuth tokens, and the offset queries that both the receiver and the admin make.

pub(crate) mod config;
mod fetcher;
pub(crate) mod group_offsets;
pub(crate) mod native;
pub(crate) mod watermarks;

use std::{fmt, sync::Arc, time::SystemTime};

use parking_lot::Mutex;
use rdkafka::{
    client::OAuthToken,
    config::RDKafkaLogLevel,
    error::{KafkaError, RDKafkaErrorCode as Code},
};
use tokio::sync::SetOnce;
use wirecall_core::{BoxError, Error, ErrorKind};

pub(crate) use self::fetcher::Fetcher;
use crate::error::kind;

/// The program's callback that fetches an OAuth token.
pub(crate) type TokenSource = Arc<dyn Fn() -> Result<Token, BoxError> + Send + Sync>;

/// A token for SASL OAUTHBEARER.
#[derive(Clone)]
pub struct Token {
    value: String,
    principal: String,
    expires: SystemTime,
}

impl Token {
    /// Creates a token for `principal` that is valid until `expires`.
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

/// Handles a client's error and token callbacks.
///
/// A failed request only reports that it timed out. librdkafka gives the cause to the error
/// callback, so the cause is kept here.
pub(crate) struct ClientCallbacks {
    tokens: Option<TokenSource>,
    last_error: Mutex<Option<String>>,
    /// This is set when a broker refuses the login.
    pub(crate) denied: SetOnce<Error>,
}

impl ClientCallbacks {
    pub(crate) fn new(tokens: Option<TokenSource>) -> Self {
        Self { tokens, last_error: Mutex::default(), denied: SetOnce::new() }
    }

    /// Adds the cause that the error callback reported to the error of a failed request.
    pub(crate) fn add_cause(&self, error: Error) -> Error {
        match (self.denied.get(), &*self.last_error.lock()) {
            (Some(denied), _) => denied.clone(),
            (_, cause) if error.is_temporary() => {
                let cause = cause.as_ref().map(|cause| format!("; {cause}")).unwrap_or_default();
                let hint = "check that the brokers run, their ports and `security.protocol`";
                Error::new(ErrorKind::Connection, format!("{error}{cause}; {hint}"))
            }
            _ => error,
        }
    }

    pub(crate) fn on_error(&self, error: &KafkaError, reason: &str) {
        tracing::debug!(%error, reason, "librdkafka reports an error");
        match error.rdkafka_error_code() {
            // This error only sums up the errors before it.
            Some(Code::AllBrokersDown) => {}
            // A connection that drops during the login is reported with the same code as a refusal.
            Some(code) if kind(code) == ErrorKind::Denied && !reason.contains("Disconnected") => {
                self.deny(reason);
            }
            _ => *self.last_error.lock() = Some(reason.to_owned()),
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
    // Warnings about unused settings are noise, since every client gets every setting. Connection
    // failures are noise here, since the error callback gets them too.
    let noise = matches!(facility, "CONFWARN" | "FAIL");
    if !noise && level as u8 <= RDKafkaLogLevel::Warning as u8 {
        tracing::warn!(facility, "{text}");
    } else {
        tracing::debug!(facility, "{text}");
    }
}

/// Implements `ClientContext` for a type that has a field `callbacks: ClientCallbacks`.
macro_rules! impl_client_context {
    ($context:ty) => {
        impl rdkafka::ClientContext for $context {
            const ENABLE_REFRESH_OAUTH_TOKEN: bool = true;

            fn log(&self, level: rdkafka::config::RDKafkaLogLevel, facility: &str, text: &str) {
                $crate::client::log(level, facility, text);
            }

            fn error(&self, error: rdkafka::error::KafkaError, reason: &str) {
                self.callbacks.on_error(&error, reason);
            }

            fn generate_oauth_token(
                &self,
                _: Option<&str>,
            ) -> Result<rdkafka::client::OAuthToken, Box<dyn std::error::Error>> {
                self.callbacks.token()
            }
        }
    };
}
pub(crate) use impl_client_context;

//! Verifies the JSON Web Token in a request's `Authorization` header.

mod keys;

use axum::http::{HeaderMap, header::AUTHORIZATION};
use jsonwebtoken::{Validation, errors::ErrorKind as JwtError};
use keys::Keys;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};
use wirecall_core::Result;

use crate::address::BearerSettings;

const MAX_TOKEN_LEN: usize = 16 << 10;
/// How far our clock and the issuer's may differ, in seconds.
const LEEWAY: u64 = 60;

/// The claims of the caller's bearer token, which has been verified. A handler or a policy finds them
/// with `cx.get::<Claims>()`.
#[derive(Clone)]
pub struct Claims(Map<String, Value>);

impl Claims {
    /// The token's subject: its `sub` claim.
    pub fn subject(&self) -> Option<&str> {
        self.0.get("sub")?.as_str()
    }

    /// Returns a claim, if the token has it and it deserializes as a `T`.
    pub fn get<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        T::deserialize(self.0.get(name)?).ok()
    }

    /// Whether a claim equals `value`, or is a list that contains it. `scope` and `scp` may also be
    /// space-separated strings.
    pub fn has(&self, name: &str, value: &str) -> bool {
        match self.0.get(name) {
            Some(Value::Array(all)) => all.iter().any(|it| it == value),
            Some(Value::String(words)) if matches!(name, "scope" | "scp") => {
                words.split_whitespace().any(|it| it == value)
            }
            other => other.is_some_and(|it| it == value),
        }
    }
}

/// Shows only the claims' names, since their values may be private.
impl std::fmt::Debug for Claims {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_set().entries(self.0.keys()).finish()
    }
}

pub(crate) struct Verifier {
    keys: Keys,
    validation: Validation,
    is_optional: bool,
}

pub(crate) enum Rejection {
    Missing,
    Invalid(&'static str),
    /// The token may be valid, but the issuer's keys cannot be fetched.
    NoKeys,
}

impl Verifier {
    pub(crate) fn new(
        BearerSettings { issuer, audience, keys, is_optional }: &BearerSettings,
    ) -> Result<Self> {
        let mut validation = Validation::default();
        validation.set_issuer(&[issuer]);
        validation.set_audience(&[audience]);
        validation.set_required_spec_claims(&["exp", "iss", "aud"]);
        (validation.leeway, validation.validate_nbf) = (LEEWAY, true);
        Ok(Self { keys: Keys::new(keys)?, validation, is_optional: *is_optional })
    }

    /// Returns the token's claims, or `None` if tokens are optional and the request has none.
    pub(crate) async fn verify(&self, headers: &HeaderMap) -> Result<Option<Claims>, Rejection> {
        let mut all = headers.get_all(AUTHORIZATION).iter();
        let value = match (all.next(), all.next()) {
            (None, _) if self.is_optional => return Ok(None),
            (None, _) => return Err(Rejection::Missing),
            (Some(value), None) if value.len() <= MAX_TOKEN_LEN => value,
            _ => return Err(Rejection::Invalid("there are several tokens, or it is too long")),
        };
        let (scheme, token) =
            value.to_str().ok().and_then(|it| it.split_once(' ')).unwrap_or_default();
        if !scheme.eq_ignore_ascii_case("bearer") {
            return Err(Rejection::Missing);
        }
        let token = token.trim();
        let header = jsonwebtoken::decode_header(token);
        let header = header.map_err(|_| Rejection::Invalid("the token is not a signed JWT"))?;

        let mut validation = self.validation.clone();
        validation.algorithms = vec![header.alg];
        let mut why = "the token is not signed with a key of its issuer";
        for key in self.keys.for_token(&header).await.ok_or(Rejection::NoKeys)? {
            why = match jsonwebtoken::decode(token, &key, &validation).map_err(|it| it.into_kind())
            {
                Ok(token) => return Ok(Some(Claims(token.claims))),
                Err(JwtError::ExpiredSignature) => "the token has expired",
                Err(JwtError::ImmatureSignature) => "the token is not valid yet",
                Err(JwtError::InvalidIssuer) => "the token is from another issuer",
                Err(JwtError::InvalidAudience) => "the token is for another audience",
                Err(JwtError::MissingRequiredClaim(_)) => "the token needs exp, iss and aud",
                Err(_) => why,
            };
        }
        Err(Rejection::Invalid(why))
    }
}

//! The token issuer's keys: one fixed key, or a JSON Web Key Set (JWKS) that is cached and
//! refreshed.

use std::{fmt::Display, fs, sync::Arc, time::Duration};

use jsonwebtoken::{
    Algorithm, DecodingKey, Header,
    jwk::{AlgorithmParameters, Jwk, PublicKeyUse},
};
use parking_lot::RwLock;
use reqwest::Url;
use serde_json::Value;
use tokio::{sync::Mutex, time::Instant};
use wirecall_core::{BoxError, Error, ErrorKind, Result};

use crate::{address::KeySource, http_client};

/// How long a key set is cached, and so how long a revoked key is still accepted.
const JWKS_TTL: Duration = Duration::from_secs(600);
/// The least time between two fetches. Any caller can trigger a fetch by naming an unknown key.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(10);
const FETCH_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_JWKS_SIZE: usize = 1 << 20;
const MAX_KEYS: usize = 64;

pub(super) struct Keys {
    cache: Arc<RwLock<KeyCache>>,
    source: Option<JwksSource>,
    /// When the last fetch ended. The lock is held during a fetch.
    last_fetch: Arc<Mutex<Option<Instant>>>,
}

#[derive(Clone)]
enum JwksSource {
    File(String),
    Url(reqwest::Client, Url),
}

struct KeyCache {
    keys: Vec<Key>,
    fetched_at: Instant,
}

struct Key {
    id: Option<String>,
    algorithm: Option<Algorithm>,
    key: Arc<DecodingKey>,
}

fn config_error(why: impl Display) -> Error {
    Error::new(ErrorKind::Config, format!("cannot use the keys for tokens: {why}"))
}

impl Keys {
    /// Reads a key file at once. A URL is not fetched until the first token arrives.
    pub(super) fn new(source: &KeySource) -> Result<Self> {
        let single_key = |key| vec![Key { id: None, algorithm: None, key: Arc::new(key) }];
        let (keys, source) = match source {
            KeySource::Secret(secret) => (
                single_key(DecodingKey::from_secret(secret.as_bytes()).map_err(config_error)?),
                None,
            ),
            KeySource::Pem(path) => {
                let pem = fs::read(path)
                    .map_err(|it| config_error(format!("{}: {it}", path.display())))?;
                let key =
                    DecodingKey::from_rsa_pem(&pem).or_else(|_| DecodingKey::from_ec_pem(&pem));
                let key = key.or_else(|_| DecodingKey::from_ed_pem(&pem));
                (
                    single_key(key.map_err(|_| config_error("`jwt-key` is no public key in PEM"))?),
                    None,
                )
            }
            KeySource::Jwks(url) if url.contains("://") => {
                let url: Url = url.parse().map_err(config_error)?;
                let is_local = matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
                if url.scheme() != "https" && !(url.scheme() == "http" && is_local) {
                    return Err(config_error(
                        "`jwks` must be `https`, unless it is on this machine",
                    ));
                }
                (Vec::new(), Some(JwksSource::Url(http_client::build(None, FETCH_TIMEOUT)?, url)))
            }
            KeySource::Jwks(path) => {
                let keys = fs::read(path).map_err(BoxError::from).and_then(|it| parse_jwks(&it));
                (
                    keys.map_err(|it| config_error(format!("{path}: {it}")))?,
                    Some(JwksSource::File(path.clone())),
                )
            }
        };
        Ok(Self {
            cache: Arc::new(KeyCache { keys, fetched_at: Instant::now() }.into()),
            source,
            last_fetch: Arc::default(),
        })
    }

    /// Returns the keys that may have signed a token, or `None` if no key set was ever fetched.
    pub(super) async fn for_token(&self, header: &Header) -> Option<Vec<Arc<DecodingKey>>> {
        let (found, is_fresh) = self.lookup(header);
        if let Some(source) = self.source.as_ref().filter(|_| found.is_empty() || !is_fresh) {
            // A request that has a stale matching key does not wait for another request's fetch.
            let last_fetch = Arc::clone(&self.last_fetch);
            let last_fetch = if found.is_empty() {
                Some(last_fetch.lock_owned().await)
            } else {
                last_fetch.try_lock_owned().ok()
            };
            if let Some(mut last_fetch) =
                last_fetch.filter(|it| it.is_none_or(|it| it.elapsed() >= MIN_FETCH_INTERVAL))
            {
                let (source, cache) = (source.clone(), Arc::clone(&self.cache));
                // The fetch has its own task, so that a caller cannot cancel it by hanging up.
                let fetching = tokio::spawn(async move {
                    match source.fetch().await {
                        Ok(keys) => *cache.write() = KeyCache { keys, fetched_at: Instant::now() },
                        Err(error) => tracing::error!(%error, "cannot fetch the keys for tokens"),
                    }
                    *last_fetch = Some(Instant::now());
                });
                _ = fetching.await;
            }
            let has_any = !self.cache.read().keys.is_empty();
            return has_any.then(|| self.lookup(header).0);
        }
        Some(found)
    }

    /// Returns the cached keys that match the token's header, and whether the cache is fresh.
    fn lookup(&self, header: &Header) -> (Vec<Arc<DecodingKey>>, bool) {
        let cache = self.cache.read();
        let is_match = |key: &&Key| {
            (key.id.is_none() || header.kid.is_none() || key.id == header.kid)
                && key.algorithm.is_none_or(|it| it == header.alg)
        };
        let found = cache.keys.iter().filter(is_match).map(|it| Arc::clone(&it.key)).collect();
        (found, cache.fetched_at.elapsed() < JWKS_TTL)
    }
}

impl JwksSource {
    async fn fetch(&self) -> Result<Vec<Key>, BoxError> {
        match self {
            Self::File(path) => parse_jwks(&fs::read(path)?),
            Self::Url(client, url) => {
                let response = client.get(url.clone()).timeout(FETCH_TIMEOUT).send().await;
                let response = response.map_err(http_client::request_error)?.error_for_status()?;
                parse_jwks(&http_client::read_body(response, MAX_JWKS_SIZE).await?)
            }
        }
    }
}

/// Parses a key set. Skips keys of unknown types, encryption keys, and shared secrets, since a
/// secret in a key set is public.
fn parse_jwks(json: &[u8]) -> Result<Vec<Key>, BoxError> {
    let usable = |key: &Value| {
        let jwk: Jwk = serde_json::from_value(key.clone()).ok()?;
        let is_for_signing =
            jwk.common.public_key_use.as_ref().is_none_or(|it| *it == PublicKeyUse::Signature);
        if !is_for_signing || matches!(jwk.algorithm, AlgorithmParameters::OctetKey(_)) {
            return None;
        }
        let algorithm = key["alg"].as_str().map(str::parse).transpose().ok()?;
        Some(Key {
            key: Arc::new(DecodingKey::from_jwk(&jwk).ok()?),
            id: jwk.common.key_id,
            algorithm,
        })
    };
    let set: Value = serde_json::from_slice(json)?;
    let keys = Vec::from_iter(
        set["keys"].as_array().into_iter().flatten().filter_map(usable).take(MAX_KEYS),
    );
    if keys.is_empty() { Err("the set has no public key for signatures".into()) } else { Ok(keys) }
}

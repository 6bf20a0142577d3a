//! The issuer's keys: one that is given, or a set that is fetched anew as it changes.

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

use crate::{address::KeySource, fetch};

/// How long a set is used before it is fetched anew, and so how long a withdrawn key still counts.
const FRESH: Duration = Duration::from_secs(600);
/// The least time between two fetches, since any caller can name a key that we do not have.
const PAUSE: Duration = Duration::from_secs(10);
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_SET: usize = 1 << 20;
const MAX_KEYS: usize = 64;

pub(super) struct Keys {
    known: Arc<RwLock<Known>>,
    source: Option<Source>,
    /// When a fetch last ended. It is locked while one is under way.
    tried: Arc<Mutex<Option<Instant>>>,
}

#[derive(Clone)]
enum Source {
    File(String),
    Web(reqwest::Client, Url),
}

struct Known {
    keys: Vec<Key>,
    since: Instant,
}

struct Key {
    id: Option<String>,
    algorithm: Option<Algorithm>,
    key: Arc<DecodingKey>,
}

fn wrong(why: impl Display) -> Error {
    Error::new(ErrorKind::Config, format!("cannot use the keys for tokens: {why}"))
}

impl Keys {
    /// A file is read now, and a URL for the first token.
    pub(super) fn new(source: &KeySource) -> Result<Self> {
        let only = |key| vec![Key { id: None, algorithm: None, key: Arc::new(key) }];
        let (keys, source) = match source {
            KeySource::Secret(secret) => {
                (only(DecodingKey::from_secret(secret.as_bytes()).map_err(wrong)?), None)
            }
            KeySource::Pem(path) => {
                let pem =
                    fs::read(path).map_err(|it| wrong(format!("{}: {it}", path.display())))?;
                let key =
                    DecodingKey::from_rsa_pem(&pem).or_else(|_| DecodingKey::from_ec_pem(&pem));
                let key = key.or_else(|_| DecodingKey::from_ed_pem(&pem));
                (only(key.map_err(|_| wrong("`jwt-key` is no public key in PEM"))?), None)
            }
            KeySource::Set(url) if url.contains("://") => {
                let url: Url = url.parse().map_err(wrong)?;
                let is_local = matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
                if url.scheme() != "https" && !(url.scheme() == "http" && is_local) {
                    return Err(wrong("`jwks` must be `https`, unless it is on this machine"));
                }
                (Vec::new(), Some(Source::Web(fetch::client(None, TIMEOUT)?, url)))
            }
            KeySource::Set(path) => {
                let keys = fs::read(path).map_err(BoxError::from).and_then(|it| parse(&it));
                (
                    keys.map_err(|it| wrong(format!("{path}: {it}")))?,
                    Some(Source::File(path.clone())),
                )
            }
        };
        Ok(Self {
            known: Arc::new(Known { keys, since: Instant::now() }.into()),
            source,
            tried: Arc::default(),
        })
    }

    /// Those that may have signed a token. `None` if we have never had any.
    pub(super) async fn for_token(&self, header: &Header) -> Option<Vec<Arc<DecodingKey>>> {
        let (found, is_fresh) = self.look(header);
        if let Some(source) = self.source.as_ref().filter(|_| found.is_empty() || !is_fresh) {
            // One with a key at hand does not wait for another's fetch.
            let tried = Arc::clone(&self.tried);
            let tried = if found.is_empty() {
                Some(tried.lock_owned().await)
            } else {
                tried.try_lock_owned().ok()
            };
            if let Some(mut tried) = tried.filter(|it| it.is_none_or(|it| it.elapsed() >= PAUSE)) {
                let (source, known) = (source.clone(), Arc::clone(&self.known));
                // In a task, or a caller who hangs up could spend every turn to fetch.
                let fetching = tokio::spawn(async move {
                    match source.fetch().await {
                        Ok(keys) => *known.write() = Known { keys, since: Instant::now() },
                        Err(error) => tracing::error!(%error, "cannot fetch the keys for tokens"),
                    }
                    *tried = Some(Instant::now());
                });
                _ = fetching.await;
            }
            let has_any = !self.known.read().keys.is_empty();
            return has_any.then(|| self.look(header).0);
        }
        Some(found)
    }

    fn look(&self, header: &Header) -> (Vec<Arc<DecodingKey>>, bool) {
        let known = self.known.read();
        let fits = |key: &&Key| {
            (key.id.is_none() || header.kid.is_none() || key.id == header.kid)
                && key.algorithm.is_none_or(|it| it == header.alg)
        };
        let found = known.keys.iter().filter(fits).map(|it| Arc::clone(&it.key)).collect();
        (found, known.since.elapsed() < FRESH)
    }
}

impl Source {
    async fn fetch(&self) -> Result<Vec<Key>, BoxError> {
        match self {
            Self::File(path) => parse(&fs::read(path)?),
            Self::Web(client, url) => {
                let response = client.get(url.clone()).timeout(TIMEOUT).send().await;
                let response = response.map_err(fetch::failed)?.error_for_status()?;
                parse(&fetch::body(response, MAX_SET).await?)
            }
        }
    }
}

/// Passes over keys of unknown kinds, those for encrypting, and shared secrets, which a set makes public.
fn parse(json: &[u8]) -> Result<Vec<Key>, BoxError> {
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

//! A published key set, cached.

use std::sync::Arc;
use std::time::Duration;

use jsonwebtoken::jwk::{AlgorithmParameters, EllipticCurve, Jwk, PublicKeyUse};
use jsonwebtoken::{Algorithm, DecodingKey};
use parking_lot::Mutex;
use serde::Deserialize;
use synclane_core::{Error, ErrorKind, Result};
use tokio::time::Instant;
use url::Url;

use crate::pool::{self, Pool, PoolSettings};
use crate::wire;

/// However many tokens name unknown keys, fetches are this far apart.
const MIN_FETCH_INTERVAL: Duration = Duration::from_secs(1);
/// After a failed fetch, known keys are used without another try for this long.
const RETRY_INTERVAL: Duration = Duration::from_secs(30);
/// While the publisher is down, keys are still used for this long after their lifetime.
const STALE_KEY_LIFETIME: Duration = Duration::from_secs(24 * 60 * 60);
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_BYTES: usize = 1 << 20;

pub(super) struct Key {
    id: Option<String>,
    pub(super) algorithm: Algorithm,
    pub(super) public: DecodingKey,
}

pub(super) struct Jwks {
    url: Url,
    pool: Pool,
    known: Mutex<Option<(Instant, Vec<Arc<Key>>)>>,
    /// When the last fetch began, and how it went. Held while fetching.
    last_fetch: tokio::sync::Mutex<Option<(Instant, Result<()>)>>,
}

impl Jwks {
    pub(super) fn new(url: &str) -> Result<Self> {
        let url = pool::parse_url(url).map_err(|error| error.context("the JWKS URL"))?;
        if url.scheme() == "http" && !url.host().is_some_and(|host| wire::is_local(&host)) {
            tracing::warn!("the JWKS URL is plain HTTP: whoever is on its path can forge tokens");
        }
        Ok(Self {
            pool: Pool::new(PoolSettings::new(&url)),
            url,
            known: Mutex::default(),
            last_fetch: Default::default(),
        })
    }

    /// The keys that may have signed a token which names the key `id`.
    pub(super) async fn find(&self, id: Option<&str>, lifetime: Duration) -> Result<Vec<Arc<Key>>> {
        let asked = Instant::now();
        let fresh = self.cached(id, lifetime);
        if !fresh.is_empty() {
            return Ok(fresh);
        }
        let usable = lifetime.saturating_add(STALE_KEY_LIFETIME);
        if self.cached(id, usable).is_empty() {
            let mut last = self.last_fetch.lock().await;
            // Only a fetch that began after the token arrived is sure to find a new key.
            if last.as_ref().is_none_or(|(began, _)| *began < asked) {
                self.refresh(&mut last).await;
            }
            if let Some((_, Err(error))) = &*last {
                return Err(error.clone());
            }
        } else if let Ok(mut last) = self.last_fetch.try_lock() {
            // One caller renews the set, and the others carry on with the old one.
            if !matches!(&*last, Some((began, Err(_))) if began.elapsed() < RETRY_INTERVAL) {
                self.refresh(&mut last).await;
            }
        }
        Ok(self.cached(id, usable))
    }

    fn cached(&self, id: Option<&str>, max_age: Duration) -> Vec<Arc<Key>> {
        let known = self.known.lock();
        let unexpired = known.iter().filter(|(at, _)| at.elapsed() <= max_age);
        let fits = |key: &&Arc<Key>| id.is_none() || key.id.is_none() || key.id.as_deref() == id;
        unexpired
            .flat_map(|(_, keys)| keys)
            .filter(fits)
            .cloned()
            .collect()
    }

    async fn refresh(&self, last: &mut Option<(Instant, Result<()>)>) {
        let unavailable = || Error::new(ErrorKind::Unavailable, "cannot fetch the JWKS");
        if let Some((began, _)) = last {
            tokio::time::sleep_until(*began + MIN_FETCH_INTERVAL).await;
        }
        // The attempt is recorded first, so that it counts even if this future is dropped.
        let (began, outcome) = last.insert((Instant::now(), Err(unavailable())));
        match self.fetch().await {
            Ok(keys) => {
                *self.known.lock() = Some((*began, keys));
                *outcome = Ok(());
            }
            Err(cause) => {
                self.pool.reset();
                let error = unavailable().with_source(cause);
                tracing::warn!("{error:#}");
                *outcome = Err(error);
            }
        }
    }

    async fn fetch(&self) -> Result<Vec<Arc<Key>>, Box<dyn std::error::Error + Send + Sync>> {
        #[derive(Deserialize)]
        struct Set {
            keys: Vec<serde_json::Value>,
        }

        let request = self.pool.client().await?.get(self.url.clone());
        let sent = request.timeout(TIMEOUT).send().await;
        let mut response = sent.map_err(reqwest::Error::without_url)?;
        if !response.status().is_success() {
            return Err(format!("its server answered {}", response.status()).into());
        }
        let mut body = Vec::new();
        while let Some(chunk) = (response.chunk().await).map_err(reqwest::Error::without_url)? {
            body.extend_from_slice(&chunk);
            if body.len() > MAX_BYTES {
                return Err("it is too large".into());
            }
        }
        let set: Set = serde_json::from_slice(&body)?;
        Ok(set.keys.iter().filter_map(usable).map(Arc::new).collect())
    }
}

/// The key, if it is a public one for signatures. Its algorithm is fixed here,
/// so that a token has no say in how it is checked.
fn usable(json: &serde_json::Value) -> Option<Key> {
    /// The length of 32 bytes in base64.
    const ED25519_CHARS: usize = 43;

    let jwk = Jwk::deserialize(json).ok()?;
    if !matches!(
        jwk.common.public_key_use,
        None | Some(PublicKeyUse::Signature)
    ) {
        return None;
    }
    let usual = match &jwk.algorithm {
        AlgorithmParameters::RSA(_) => Algorithm::RS256,
        AlgorithmParameters::EllipticCurve(key) => match key.curve {
            EllipticCurve::P256 => Algorithm::ES256,
            EllipticCurve::P384 => Algorithm::ES384,
            _ => return None,
        },
        AlgorithmParameters::OctetKeyPair(key) if key.x.len() == ED25519_CHARS => Algorithm::EdDSA,
        _ => return None,
    };
    let algorithm = match json.get("alg") {
        Some(named) => Algorithm::deserialize(named).ok()?,
        None => usual,
    };
    (algorithm.family() == usual.family()).then_some(Key {
        public: DecodingKey::from_jwk(&jwk).ok()?,
        id: jwk.common.key_id,
        algorithm,
    })
}

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::http::HeaderMap;
use axum::http::header::COOKIE;
use axum::http::request::Parts;
use jsonwebtoken::errors::ErrorKind as JwtError;
use jsonwebtoken::{Algorithm, DecodingKey, EncodingKey, Header, Validation};
use serde::Deserialize;
use synclane_core::{
    Error, ErrorKind, Limits, Payload, Result, SystemClock, Timestamp, Token, UserId, WallClock,
};

use super::authenticator::{Authenticator, Identity, bearer};
use super::jwks::Jwks;

/// RFC 7518 asks for a key as long as the hash. A shorter one can be guessed
/// offline from any token.
const SECRET_BYTES: usize = 32;

/// Checks JSON Web Tokens. A token must have an `exp` in the future and a `sub`,
/// which is the user.
///
/// ```
/// use std::time::Duration;
/// use synclane_gateway::Jwt;
///
/// let jwt = Jwt::secret("thirty-two or more random bytes..")?.with_issuer("acme");
/// let token = jwt.mint("ada", Duration::from_secs(3600))?;
/// assert_eq!(token.user(), Some(&"ada".into()));
/// # Ok::<_, synclane_core::Error>(())
/// ```
#[derive(Clone)]
pub struct Jwt {
    keys: Keys,
    issuer: Option<String>,
    audience: Option<String>,
    cookie: Option<String>,
    key_lifetime: Duration,
}

#[derive(Clone)]
enum Keys {
    Secret(Arc<(EncodingKey, DecodingKey)>),
    Published(Arc<Jwks>),
}

impl Jwt {
    /// Takes tokens signed by HS256 with `secret`, which has at least 32 bytes.
    pub fn secret(secret: impl AsRef<[u8]>) -> Result<Self> {
        let secret = secret.as_ref();
        if secret.len() < SECRET_BYTES {
            return Err(invalid(format!(
                "the JWT secret has {} bytes and needs {SECRET_BYTES} or more; \
                 `openssl rand -hex 32` makes one",
                secret.len()
            )));
        }
        let unfit = |cause| invalid("the JWT secret is unfit").with_source(cause);
        let signing = EncodingKey::from_secret(secret).map_err(unfit)?;
        let checking = DecodingKey::from_secret(secret).map_err(unfit)?;
        Ok(Self::new(Keys::Secret(Arc::new((signing, checking)))))
    }

    /// Takes tokens signed with a key of the JSON Web Key Set at `url`, by that
    /// key's own algorithm. The set is fetched when it is first needed, and again
    /// when it is old or a token names a key that it lacks.
    pub fn jwks(url: impl AsRef<str>) -> Result<Self> {
        Ok(Self::new(Keys::Published(Arc::new(Jwks::new(
            url.as_ref(),
        )?))))
    }

    fn new(keys: Keys) -> Self {
        Self {
            keys,
            issuer: None,
            audience: None,
            cookie: None,
            key_lifetime: Duration::from_secs(5 * 60),
        }
    }

    /// Requires this `iss`.
    #[must_use]
    pub fn with_issuer(mut self, issuer: impl Into<String>) -> Self {
        self.issuer = Some(issuer.into());
        self
    }

    /// Requires this `aud`. Without it, a token that names any audience is refused.
    #[must_use]
    pub fn with_audience(mut self, audience: impl Into<String>) -> Self {
        self.audience = Some(audience.into());
        self
    }

    /// Reads the token from this cookie when a request has no bearer token.
    #[must_use]
    pub fn with_cookie(mut self, name: impl Into<String>) -> Self {
        self.cookie = Some(name.into());
        self
    }

    /// How long a fetched key set is used before it is fetched again, and so how
    /// long a withdrawn key still counts. 5 minutes by default.
    #[must_use]
    pub fn with_key_lifetime(mut self, lifetime: Duration) -> Self {
        self.key_lifetime = lifetime;
        self
    }

    /// Makes a token for `user` that this checker accepts for `lifetime`. Only a
    /// checker with a [secret](Self::secret) can.
    pub fn mint(&self, user: impl Into<UserId>, lifetime: Duration) -> Result<Token> {
        let Keys::Secret(keys) = &self.keys else {
            let message = "only the holder of the private keys can make tokens for a key set";
            return Err(Error::new(ErrorKind::Unsupported, message));
        };
        let user = user.into();
        Limits::check_id("the user", user.as_str())?;
        let now = SystemClock.now();
        let expiry = now.plus(lifetime).as_millis().saturating_add(999) / 1000;
        let mut claims =
            serde_json::json!({ "sub": user, "iat": now.as_millis() / 1000, "exp": expiry });
        for (name, value) in [("iss", &self.issuer), ("aud", &self.audience)] {
            if let Some(value) = value {
                claims[name] = value.as_str().into();
            }
        }
        jsonwebtoken::encode(&Header::new(Algorithm::HS256), &claims, &keys.0)
            .map(Token::new)
            .map_err(|cause| invalid("cannot sign a token").with_source(cause))
    }

    async fn claims(&self, token: &str) -> Result<Payload> {
        let jwks = match &self.keys {
            Keys::Secret(keys) => return self.verify(token, &keys.1, Algorithm::HS256),
            Keys::Published(jwks) => jwks,
        };
        let header = jsonwebtoken::decode_header(token).map_err(|cause| explain(cause.kind()))?;
        let mut outcome = Err(refused("the token is signed with an unknown key"));
        for key in jwks.find(header.kid.as_deref(), self.key_lifetime).await? {
            outcome = outcome.or_else(|_| self.verify(token, &key.public, key.algorithm));
        }
        outcome
    }

    fn verify(&self, token: &str, key: &DecodingKey, algorithm: Algorithm) -> Result<Payload> {
        let mut rules = Validation::new(algorithm);
        // The library allows a minute of leeway. That suits `nbf`, but expiry must be exact,
        // so `identity` checks it.
        rules.validate_exp = false;
        rules.validate_nbf = true;
        rules.required_spec_claims.insert("sub".into());
        if let Some(issuer) = &self.issuer {
            rules.set_issuer(&[issuer]);
            rules.required_spec_claims.insert("iss".into());
        }
        if let Some(audience) = &self.audience {
            rules.set_audience(&[audience]);
            rules.required_spec_claims.insert("aud".into());
        }
        let decoded = jsonwebtoken::decode(token, key, &rules);
        Ok(decoded.map_err(|cause| explain(cause.kind()))?.claims)
    }
}

#[async_trait]
impl Authenticator for Jwt {
    async fn authenticate(&self, request: &Parts) -> Result<Identity> {
        let token = bearer(&request.headers)
            .or_else(|| cookie(&request.headers, self.cookie.as_deref()?))
            .ok_or_else(|| refused("the request has no token"))?;
        identity(self.claims(token).await?, SystemClock.now())
    }
}

impl fmt::Debug for Jwt {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Jwt")
            .field("issuer", &self.issuer)
            .field("audience", &self.audience)
            .field("cookie", &self.cookie)
            .finish_non_exhaustive()
    }
}

fn identity(claims: Payload, now: Timestamp) -> Result<Identity> {
    #[derive(Deserialize)]
    struct Required {
        sub: UserId,
        exp: f64,
    }

    let Required { sub, exp } = claims
        .decode()
        .map_err(|_| refused("the token is malformed"))?;
    let expires_at = Timestamp::from_millis((exp * 1000.0) as i64);
    if expires_at <= now {
        return Err(refused("the token has expired"));
    }
    Ok(Identity::new(sub)
        .with_expiry(expires_at)
        .with_claims(claims))
}

fn cookie<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    // This works on bytes, because another cookie of the site need not be ASCII.
    let lines = headers.get_all(COOKIE).into_iter();
    let value = lines
        .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
        .find_map(|pair| (pair.trim_ascii().strip_prefix(name.as_bytes()))?.strip_prefix(b"="))?;
    Some(std::str::from_utf8(value).ok()?.trim_matches('"'))
}

fn explain(error: &JwtError) -> Error {
    match error {
        JwtError::InvalidSignature => refused("the token's signature is wrong"),
        JwtError::InvalidAlgorithm => refused("the token is signed by another algorithm"),
        JwtError::InvalidIssuer => refused("the token is of another issuer"),
        JwtError::InvalidAudience => refused("the token's audience is not this gateway's"),
        JwtError::ImmatureSignature => refused("the token is not valid yet"),
        JwtError::MissingRequiredClaim(claim) => refused(format!("the token has no `{claim}`")),
        _ => refused("the token is malformed"),
    }
}

fn refused(reason: impl Into<String>) -> Error {
    Error::new(ErrorKind::Unauthenticated, reason)
}

fn invalid(reason: impl Into<String>) -> Error {
    Error::new(ErrorKind::Invalid, reason)
}

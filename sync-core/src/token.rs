use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use serde::Deserialize;

use crate::time::{Instant, timeout};
use crate::{Error, ErrorKind, Result, SystemClock, Timestamp, UserId, WallClock};

/// Gives providers the signed-in user's token.
///
/// A [`Token`] is a source that always gives itself, and so is an async closure:
///
/// ```
/// use synclane_core::{Token, TokenCache, TokenRequest};
///
/// # async fn refresh_session() -> String { String::new() }
/// let source = |_: TokenRequest| async { Ok(Some(Token::new(refresh_session().await))) };
/// # let _ = TokenCache::new(std::sync::Arc::new(source), TokenRequest::new("gateway"));
/// ```
#[async_trait]
pub trait TokenSource: Send + Sync {
    /// A token for the provider that asks, or none if there is none for it now.
    async fn token(&self, request: TokenRequest) -> Result<Option<Token>>;
}

#[async_trait]
impl TokenSource for Token {
    async fn token(&self, _: TokenRequest) -> Result<Option<Token>> {
        Ok(Some(self.clone()))
    }
}

#[async_trait]
impl<F, Fut> TokenSource for F
where
    F: Fn(TokenRequest) -> Fut + Send + Sync,
    Fut: Future<Output = Result<Option<Token>>> + Send,
{
    async fn token(&self, request: TokenRequest) -> Result<Option<Token>> {
        self(request).await
    }
}

/// Who asks for a token, and why.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TokenRequest {
    /// The id of the provider, such as `gateway` or `convex`.
    pub provider: String,
    /// The name of the token template that this provider needs, if any.
    pub template: Option<String>,
    /// The last token was refused: do not answer from a cache.
    pub refused: bool,
}

impl TokenRequest {
    /// A request by `provider`.
    pub fn new(provider: impl Into<String>) -> Self {
        Self {
            provider: provider.into(),
            template: None,
            refused: false,
        }
    }

    /// Names the token template.
    #[must_use]
    pub fn with_template(mut self, template: impl Into<String>) -> Self {
        self.template = Some(template.into());
        self
    }
}

/// A bearer token. `Debug` does not show it.
#[derive(Clone, PartialEq, Eq)]
pub struct Token {
    secret: Arc<str>,
    expires_at: Option<Timestamp>,
    user: Option<UserId>,
}

impl Token {
    /// Takes a token. If it is a JWT, its expiry and subject are read from it,
    /// unverified: they only tell a device when to ask again and whose it is.
    pub fn new(secret: impl Into<String>) -> Self {
        #[derive(Default, Deserialize)]
        struct Claims {
            exp: Option<f64>,
            sub: Option<UserId>,
        }

        let secret: Arc<str> = secret.into().trim().into();
        let claims: Claims = (secret.split('.').nth(1))
            .and_then(|part| URL_SAFE_NO_PAD.decode(part).ok())
            .and_then(|json| serde_json::from_slice(&json).ok())
            .unwrap_or_default();
        Self {
            secret,
            expires_at: claims
                .exp
                .map(|exp| Timestamp::from_millis((exp * 1000.0) as i64)),
            user: claims.sub,
        }
    }

    /// Says when a token that is no JWT expires.
    #[must_use]
    pub fn with_expiry(mut self, expires_at: Timestamp) -> Self {
        self.expires_at = Some(expires_at);
        self
    }

    /// Says whose a token that is no JWT is.
    #[must_use]
    pub fn with_user(mut self, user: impl Into<UserId>) -> Self {
        self.user = Some(user.into());
        self
    }

    /// The token itself.
    pub fn secret(&self) -> &str {
        &self.secret
    }

    /// When it expires, if known.
    pub fn expires_at(&self) -> Option<Timestamp> {
        self.expires_at
    }

    /// Whose it is, if known.
    pub fn user(&self) -> Option<&UserId> {
        self.user.as_ref()
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Token")
            .field("expires_at", &self.expires_at)
            .field("user", &self.user)
            .finish_non_exhaustive()
    }
}

/// A token is replaced this long before it expires.
const MARGIN: Duration = Duration::from_secs(30);
/// A token is kept no longer than this, so that a sign-out is noticed even if the
/// application does not announce it.
const MAX_AGE: Duration = Duration::from_secs(60);
/// How long a source may take.
const TIMEOUT: Duration = Duration::from_secs(30);

/// What a provider puts in front of a [`TokenSource`]: it asks again shortly
/// before expiry, after a refusal, and at least every minute.
pub struct TokenCache {
    source: Arc<dyn TokenSource>,
    request: TokenRequest,
    state: tokio::sync::Mutex<Cached>,
    /// Counts the calls of `forget`. It is outside `state`, which stays locked for as
    /// long as the source takes to answer.
    generation: AtomicU64,
}

#[derive(Default)]
struct Cached {
    token: Option<(Token, Instant)>,
    /// The cache's generation when the source was asked for `token`.
    generation: u64,
    refused: bool,
}

impl TokenCache {
    /// A cache that asks `source` with `request`.
    pub fn new(source: Arc<dyn TokenSource>, request: TokenRequest) -> Self {
        Self {
            source,
            request,
            state: Default::default(),
            generation: AtomicU64::new(0),
        }
    }

    /// The token to use now. A source that fails is [`ErrorKind::Unauthenticated`],
    /// unless it says that it is [`ErrorKind::Unavailable`].
    pub async fn get(&self) -> Result<Option<Token>> {
        let mut state = self.state.lock().await;
        let generation = self.generation.load(Ordering::SeqCst);
        if let Some((token, fetched)) = &state.token
            && state.generation == generation
        {
            // Expiry goes by the wall clock, which keeps running while a device sleeps.
            let soon = SystemClock.now().plus(MARGIN);
            if fetched.elapsed() < MAX_AGE && token.expires_at.is_none_or(|end| end > soon) {
                return Ok(Some(token.clone()));
            }
        }
        let mut request = self.request.clone();
        request.refused = state.refused;
        let token = timeout(TIMEOUT, self.source.token(request))
            .await
            .map_err(|_| Error::new(ErrorKind::Unavailable, "the token source did not answer"))?
            .map_err(|cause| match cause.kind() {
                ErrorKind::Unavailable => cause,
                _ => Error::new(ErrorKind::Unauthenticated, "the token source failed")
                    .with_source(cause),
            })?;
        *state = Cached {
            token: token.clone().map(|token| (token, Instant::now())),
            generation,
            refused: false,
        };
        Ok(token)
    }

    /// Notes that the other side refused `token`.
    pub async fn refuse(&self, token: &Token) {
        let mut state = self.state.lock().await;
        if state.token.as_ref().is_some_and(|(kept, _)| kept == token) {
            state.token = None;
            state.refused = true;
        }
    }

    /// Makes the next [`get`](Self::get) ask the source. This does not wait for a `get`
    /// that is in progress. Only the caller of that `get` receives the token it fetches.
    pub async fn forget(&self) {
        self.generation.fetch_add(1, Ordering::SeqCst);
    }
}

impl fmt::Debug for TokenCache {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TokenCache")
            .field("request", &self.request)
            .finish_non_exhaustive()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_jwt_tells_its_expiry_and_user_but_debug_hides_it() {
        let claims = URL_SAFE_NO_PAD.encode(r#"{"sub":"u1","exp":1800000000}"#);
        let token = Token::new(format!("head.{claims}.signature\n"));
        assert_eq!(token.user(), Some(&"u1".into()));
        assert_eq!(
            token.expires_at(),
            Some(Timestamp::from_millis(1_800_000_000_000))
        );
        assert!(!format!("{token:?}").contains("signature"));
    }

    #[tokio::test]
    async fn the_source_is_asked_again_near_expiry_and_after_a_refusal() {
        let asked = Arc::new(parking_lot::Mutex::new(Vec::new()));
        let log = Arc::clone(&asked);
        let source = move |request: TokenRequest| {
            log.lock().push(request.refused);
            let life = if log.lock().len() == 1 {
                MARGIN / 2
            } else {
                MARGIN * 100
            };
            async move {
                Ok(Some(
                    Token::new("t").with_expiry(SystemClock.now().plus(life)),
                ))
            }
        };
        let cache = TokenCache::new(Arc::new(source), TokenRequest::new("test"));
        cache.get().await.unwrap();
        cache.get().await.unwrap();
        let kept = cache.get().await.unwrap().unwrap();
        assert_eq!(*asked.lock(), [false, false]);

        cache.refuse(&kept).await;
        cache.get().await.unwrap();
        assert_eq!(*asked.lock(), [false, false, true]);
    }

    #[tokio::test]
    async fn forgetting_neither_waits_for_a_slow_source_nor_keeps_its_late_answer() {
        use futures_util::FutureExt;

        let (answer, answered) = tokio::sync::watch::channel(false);
        let source = move |_| {
            let (mut answered, is_signed_in) = (answered.clone(), !*answered.borrow());
            async move {
                answered.wait_for(|done| *done).await.unwrap();
                Ok(is_signed_in.then(|| Token::new("old")))
            }
        };
        let cache = TokenCache::new(Arc::new(source), TokenRequest::new("test"));
        let mut early = Box::pin(cache.get());
        assert!((&mut early).now_or_never().is_none());
        assert!(cache.forget().now_or_never().is_some());
        answer.send_replace(true);
        assert!(early.await.unwrap().is_some());
        assert_eq!(cache.get().await.unwrap(), None);
    }
}

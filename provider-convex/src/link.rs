//! Keeps a session open for the current token.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use synclane_core::{Error, ErrorKind, Result, Token, TokenCache};
use tokio::time::Instant;

use crate::session::{Config, Session};

/// How long a refused token is taken for refused without asking Convex again.
const REFUSAL_KEPT: Duration = Duration::from_secs(5);

pub(crate) struct Link {
    pub(crate) config: Arc<Config>,
    /// None for a server.
    tokens: Option<TokenCache>,
    state: Mutex<State>,
    /// Held while connecting, so that callers share one attempt's socket.
    connecting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    /// The session, and the token that it last signed in with.
    current: Option<(Arc<Session>, Option<Token>)>,
    refused: Option<(Token, Instant, Error)>,
    is_disposed: bool,
}

impl State {
    /// What a caller with `token` gets without connecting.
    fn ready(&self, token: Option<&Token>) -> Option<Result<Arc<Session>>> {
        match (&self.current, &self.refused) {
            _ if self.is_disposed => Some(Err(disposed())),
            (Some((session, used)), _)
                if used.as_ref() == token && !session.line.socket.is_closed() =>
            {
                Some(Ok(Arc::clone(session)))
            }
            (_, Some((refused, when, error)))
                if Some(refused) == token && when.elapsed() < REFUSAL_KEPT =>
            {
                Some(Err(error.clone()))
            }
            _ => None,
        }
    }

    fn close(&mut self) {
        if let Some((session, _)) = self.current.take() {
            session.line.socket.close();
        }
    }
}

impl Link {
    pub(crate) fn new(config: Config, tokens: Option<TokenCache>) -> Self {
        Self {
            config: Arc::new(config),
            tokens,
            state: Mutex::default(),
            connecting: tokio::sync::Mutex::default(),
        }
    }

    pub(crate) async fn query<T: DeserializeOwned>(
        &self,
        function: &str,
        request: &impl Serialize,
    ) -> Result<T> {
        self.call(|session| async move { session.line.query(function, request).await })
            .await
    }

    pub(crate) async fn mutation<T: DeserializeOwned>(
        &self,
        function: &str,
        request: &impl Serialize,
    ) -> Result<T> {
        self.call(|session| async move { session.line.mutation(function, request).await })
            .await
    }

    /// Runs `call`, and once more on a new socket if the first is lost under it, as one
    /// is when a token expires or a device wakes. Every function may be repeated.
    pub(crate) async fn call<T, F>(&self, call: impl Fn(Arc<Session>) -> F) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let first = self.session().await?;
        match call(Arc::clone(&first)).await {
            Err(lost) if lost.kind() == ErrorKind::Unavailable && !first.line.has_timed_out() => {
                tracing::debug!(error = format!("{lost:#}"), "calling Convex again");
                let second = self.session().await?;
                match second.info.user == first.info.user {
                    true => call(second).await,
                    false => Err(lost),
                }
            }
            result => result,
        }
    }

    /// An open session for the token that the source gives now.
    pub(crate) async fn session(&self) -> Result<Arc<Session>> {
        let Some(tokens) = &self.tokens else {
            return self.session_for(None).await;
        };
        let token = self.token(tokens).await?;
        if let Some(ready) = self.state.lock().ready(Some(&token)) {
            return ready;
        }
        match self.session_for(Some(&token)).await {
            Err(error) if error.kind() == ErrorKind::Unauthenticated => {
                // The source may have answered from a cache of its own.
                tokens.refuse(&token).await;
                self.session_for(Some(&self.token(tokens).await?)).await
            }
            result => result,
        }
    }

    pub(crate) fn dispose(&self) {
        let mut state = self.state.lock();
        state.is_disposed = true;
        state.close();
    }

    async fn token(&self, tokens: &TokenCache) -> Result<Token> {
        let token = tokens.get().await?;
        token.ok_or_else(|| {
            let mut state = self.state.lock();
            state.close();
            match state.is_disposed {
                true => disposed(),
                false => Error::new(ErrorKind::Unauthenticated, "there is no token for Convex"),
            }
        })
    }

    async fn session_for(&self, token: Option<&Token>) -> Result<Arc<Session>> {
        if let Some(ready) = self.state.lock().ready(token) {
            return ready;
        }
        let limit = self.config.connect_timeout;
        tokio::time::timeout(limit, self.connect(token))
            .await
            .unwrap_or_else(|_| {
                let message = format!(
                    "cannot connect to Convex at {} within {limit:?}",
                    self.config.url
                );
                Err(Error::new(ErrorKind::Unavailable, message))
            })
    }

    async fn connect(&self, token: Option<&Token>) -> Result<Arc<Session>> {
        let _turn = self.connecting.lock().await;
        let previous = {
            let mut state = self.state.lock();
            if let Some(ready) = state.ready(token) {
                return ready;
            }
            state.current.take()
        };
        let renewed = match previous {
            Some((session, used)) => renew(session, used.as_ref(), token).await,
            None => None,
        };
        let opened = match renewed {
            Some(session) => Ok(session),
            None => Session::open(&self.config, token).await.map(Arc::new),
        };

        let mut state = self.state.lock();
        match (&opened, token) {
            (Ok(session), _) => {
                tracing::debug!(url = self.config.url, user = ?session.info.user, "signed in to Convex");
                state.current = Some((Arc::clone(session), token.cloned()));
            }
            (Err(error), Some(token)) if error.kind() == ErrorKind::Unauthenticated => {
                state.refused = Some((token.clone(), Instant::now(), error.clone()));
            }
            (Err(_), _) => {}
        }
        if state.is_disposed {
            state.close();
            return Err(disposed());
        }
        opened
    }
}

/// Gives `session` a new token of the same user, or else closes it: a mutation that is
/// queued on a socket commits as whoever signs in on it next.
async fn renew(
    session: Arc<Session>,
    used: Option<&Token>,
    token: Option<&Token>,
) -> Option<Arc<Session>> {
    /// Closes the session also if the renewal is abandoned half way.
    struct Unconfirmed(Option<Arc<Session>>);

    impl Drop for Unconfirmed {
        fn drop(&mut self) {
            if let Some(session) = &self.0 {
                session.line.socket.close();
            }
        }
    }

    let mut unconfirmed = Unconfirmed(Some(Arc::clone(&session)));
    if used?.user()? != token?.user()? || session.line.sign_in(token).await.ok()? != session.info {
        return None;
    }
    unconfirmed.0.take()
}

fn disposed() -> Error {
    Error::new(
        ErrorKind::Closed,
        "the Convex provider has been disposed of",
    )
}

impl fmt::Debug for Link {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Link")
            .field("url", &self.config.url)
            .finish_non_exhaustive()
    }
}

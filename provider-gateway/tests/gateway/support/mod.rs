mod events;
mod proxy;
pub(crate) mod realms;
mod spy;

use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use reqwest::{Method, RequestBuilder, Response};
use serde_json::{Value, json};
use synclane_core::*;
use synclane_gateway::{
    Auth, Gateway, GatewayBuilder, GatewayProvider, GatewayProviderBuilder, Jwt,
};
pub(crate) use synclane_test_support::{host, http, listen};
use tokio::task::JoinHandle;

pub(crate) use self::events::Events;
pub(crate) use self::proxy::{Link, Proxy, canned};
pub(crate) use self::spy::Spy;

pub(crate) const SECRET: &str = "a secret of more than thirty-two bytes";
pub(crate) const HOUR: Duration = Duration::from_secs(3600);
pub(crate) const BRIEF: Duration = Duration::from_millis(50);

/// A gateway on loopback, over a [`Spy`] whose workspace `w` has an owner, an
/// editor and a viewer of those names.
pub(crate) struct Server {
    pub(crate) url: String,
    pub(crate) backend: Arc<Spy>,
    pub(crate) gateway: Gateway,
    pub(crate) task: JoinHandle<Result<()>>,
}

impl Server {
    pub(crate) async fn open() -> Self {
        Self::start(Auth::none(), |builder| builder).await
    }

    pub(crate) async fn guarded() -> Self {
        Self::start(Auth::jwt(jwt()), |builder| builder).await
    }

    pub(crate) async fn start(
        auth: Auth,
        set: impl FnOnce(GatewayBuilder) -> GatewayBuilder,
    ) -> Self {
        let backend = Arc::new(Spy::default());
        for role in [Role::Owner, Role::Editor, Role::Viewer] {
            backend.admit(role.as_str(), role).await;
        }
        Self::over(backend, auth, set).await
    }

    pub(crate) async fn over(
        backend: Arc<Spy>,
        auth: Auth,
        set: impl FnOnce(GatewayBuilder) -> GatewayBuilder,
    ) -> Self {
        let builder = Gateway::builder(backend.clone(), auth).with_membership_interval(BRIEF);
        let gateway = set(builder).build().unwrap();
        let (listener, url) = listen().await;
        let task = tokio::spawn(gateway.clone().serve(listener, std::future::pending()));
        Self {
            url,
            backend,
            gateway,
            task,
        }
    }

    pub(crate) fn client(&self) -> GatewayProvider {
        GatewayProvider::new(&self.url).unwrap()
    }

    pub(crate) fn client_of(&self, user: &str) -> GatewayProvider {
        signed_in(&self.url, user).build().unwrap()
    }

    pub(crate) fn request(&self, method: Method, path: &str) -> RequestBuilder {
        http().request(method, format!("{}{path}", self.url))
    }

    pub(crate) fn get(&self, path: &str) -> RequestBuilder {
        self.request(Method::GET, path)
    }

    pub(crate) fn post(&self, route: &str, body: impl ToString) -> RequestBuilder {
        (self.request(Method::POST, &format!("/api/sync/{route}"))).body(body.to_string())
    }

    pub(crate) async fn metric(&self, series: &str) -> f64 {
        let text = send(self.get("/metrics")).await.text().await.unwrap();
        let prefix = format!("synclane_{series} ");
        let value = text.lines().find_map(|line| line.strip_prefix(&prefix));
        value
            .unwrap_or_else(|| panic!("no {series} in {text}"))
            .parse()
            .unwrap()
    }
}

pub(crate) async fn send(request: RequestBuilder) -> Response {
    soon(request.send()).await.unwrap()
}

/// The status and the JSON of the answer.
pub(crate) async fn ask(request: RequestBuilder) -> (u16, Value) {
    let response = send(request).await;
    (response.status().as_u16(), response.json().await.unwrap())
}

/// Checks that the answer is an error in the protocol's shape, and gives its message.
pub(crate) async fn refused(request: RequestBuilder, status: u16, code: &str) -> String {
    let (actual, body) = ask(request).await;
    assert_eq!(
        (actual, &body["errorCode"]),
        (status, &json!(code)),
        "{body}"
    );
    assert!(body["errorKind"].is_string(), "{body}");
    body["message"].as_str().unwrap().into()
}

pub(crate) async fn soon<T>(work: impl Future<Output = T>) -> T {
    let outcome = tokio::time::timeout(Duration::from_secs(60), work).await;
    outcome.expect("it did not happen within a minute")
}

pub(crate) async fn until(mut holds: impl AsyncFnMut() -> bool) {
    soon(async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    })
    .await;
}

pub(crate) async fn next(pages: &mut PageStream<'_>) -> Result<Page> {
    soon(pages.next()).await.expect("the subscription ended")
}

pub(crate) fn kind<T: std::fmt::Debug>(outcome: Result<T>) -> ErrorKind {
    outcome.unwrap_err().kind()
}

pub(crate) fn jwt() -> Jwt {
    Jwt::secret(SECRET).unwrap()
}

pub(crate) fn token(user: &str) -> String {
    jwt().mint(user, HOUR).unwrap().secret().into()
}

/// A token with any claims.
pub(crate) fn sign(claims: &Value) -> String {
    let key = jsonwebtoken::EncodingKey::from_secret(SECRET.as_bytes()).unwrap();
    jsonwebtoken::encode(&Default::default(), claims, &key).unwrap()
}

/// Unix time, so many seconds from now.
pub(crate) fn in_seconds(seconds: i64) -> i64 {
    SystemClock.now().as_millis() / 1000 + seconds
}

pub(crate) fn signed_in(url: &str, user: &str) -> GatewayProviderBuilder {
    GatewayProvider::builder(url).with_token_source(Arc::new(Token::new(token(user))))
}

pub(crate) fn scope() -> Scope {
    Scope::new("w")
}

pub(crate) fn from(cursor: u64) -> PullRequest {
    PullRequest::new(scope(), cursor)
}

pub(crate) fn put(key: &str) -> Operation {
    put_of(key, 1)
}

/// A put whose payload has about `bytes` bytes.
pub(crate) fn put_of(key: &str, bytes: usize) -> Operation {
    let payload = format!(r#"{{"text":"{}"}}"#, "x".repeat(bytes));
    let stamp = Stamp::new("d1", OpId::random(), "h", 1);
    Operation::put("notes", key, payload.parse().unwrap(), stamp)
}

pub(crate) fn batch(ops: impl IntoIterator<Item = Operation>) -> PushRequest {
    PushRequest::new(scope(), ops.into_iter().collect())
}

pub(crate) fn keys(page: &Page) -> Vec<&str> {
    page.changes
        .iter()
        .map(|change| change.key.as_str())
        .collect()
}

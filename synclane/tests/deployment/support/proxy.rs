//! An HTTP proxy whose conduct is up to the test.

use axum::Router;
use axum::body::{Body, Bytes, to_bytes};
use axum::extract::Request;
use axum::http::header::{CONTENT_LENGTH, HOST};
use axum::http::request::Parts;
use axum::response::Response;
use serde_json::Value;

use super::{host, http};

/// A request on its way through a [`proxy`].
pub(crate) struct Relayed {
    pub(crate) body: Bytes,
    head: Parts,
    upstream: String,
    http: reqwest::Client,
}

impl Relayed {
    /// Such as `push`.
    pub(crate) fn route(&self) -> &str {
        self.head.uri.path().trim_start_matches("/api/sync/")
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }

    pub(crate) fn rewrite(&mut self, edit: impl FnOnce(&mut Value)) {
        let mut json = self.json();
        edit(&mut json);
        self.body = json.to_string().into();
    }

    pub(crate) async fn forward(mut self) -> Response {
        self.head.headers.remove(HOST);
        self.head.headers.remove(CONTENT_LENGTH);
        let url = format!("{}{}", self.upstream, self.head.uri);
        let request = self.http.request(self.head.method, url);
        let request = request.headers(self.head.headers).body(self.body);
        Response::from(request.send().await.unwrap()).map(Body::new)
    }
}

/// Has `conduct` answer each request for `upstream`, and gives the proxy's URL.
pub(crate) async fn proxy<F: Future<Output = Response> + Send>(
    upstream: &str,
    conduct: impl Fn(Relayed) -> F + Clone + Send + Sync + 'static,
) -> String {
    let (upstream, http) = (upstream.to_owned(), http());
    let relay = async move |request: Request| {
        let (head, body) = request.into_parts();
        let relayed = Relayed {
            body: to_bytes(body, usize::MAX).await.unwrap_or_default(),
            head,
            upstream,
            http,
        };
        conduct(relayed).await
    };
    host(Router::new().fallback(relay)).await
}

//! Requests through `fetch`. The browser handles connections, TLS, cookies and the
//! decompression of answers.
//!
//! JavaScript's values cannot leave their thread. The module has only one, so `SendWrapper`
//! gives them the `Send` that the provider's traits ask for.

use std::time::Duration;

use bytes::Bytes;
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use js_sys::futures::JsFuture;
use js_sys::{Array, Promise, Uint8Array};
use send_wrapper::SendWrapper;
use synclane_core::{Error, ErrorKind, Result};
use tokio::sync::watch;
use wasm_bindgen::prelude::*;
use web_sys::{
    AbortController, Headers, ReadableStreamDefaultReader, ReadableStreamReadResult, Request,
    RequestCache, RequestCredentials, RequestInit, RequestRedirect, Url,
};

use super::{Attempt, LARGE, SendError};

#[wasm_bindgen]
extern "C" {
    fn fetch(request: &Request) -> Promise;
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Settings {
    pub(crate) compression: Option<bool>,
    pub(crate) credentials: Option<RequestCredentials>,
}

#[derive(Debug)]
pub(crate) struct Link {
    pub(crate) compresses: bool,
    credentials: RequestCredentials,
}

impl Link {
    pub(crate) fn new(url: &str, settings: Settings, _timeout: Duration) -> Result<Self> {
        let host = parse(url)?.hostname();
        let is_local = matches!(host.as_str(), "localhost" | "127.0.0.1" | "[::1]");
        Ok(Self {
            compresses: settings.compression.unwrap_or(!is_local),
            credentials: (settings.credentials).unwrap_or(RequestCredentials::SameOrigin),
        })
    }

    /// Sends `request` and waits for the head of the answer. `fetch` does not tell how far an
    /// upload has come, so a large body is reported to `progress` as taken all at once.
    pub(in crate::client) fn send(
        &self,
        request: Attempt<'_>,
        progress: &watch::Sender<usize>,
    ) -> impl Future<Output = Result<Response, SendError>> + Send {
        SendWrapper::new(async move {
            let (prepared, abort) = self.prepare(&request).map_err(|thrown| {
                let error = Error::new(ErrorKind::Invalid, "the browser refuses the request");
                SendError::NotSent(error.with_source(describe(&thrown)))
            })?;
            if let Some(body) = request.body.filter(|body| body.len() >= LARGE) {
                progress.send_replace(body.len());
            }
            let answer = JsFuture::from(fetch(&prepared)).await.map_err(|thrown| {
                // A browser does not tell a script which of these it was.
                let causes = "the network is down, or the server does not allow this origin (CORS)";
                SendError::NoConnection(format!("{causes}: {}", describe(&thrown)).into())
            })?;
            Ok(Response::new(&answer.unchecked_into(), abort))
        })
    }

    fn prepare(&self, request: &Attempt<'_>) -> Result<(Request, AbortOnDrop), JsValue> {
        let headers = Headers::new()?;
        for (name, value) in &request.headers {
            // In `fetch`, each character of a header stands for one byte.
            let value = String::from_iter(value.as_bytes().iter().copied().map(char::from));
            headers.append(name.as_str(), &value)?;
        }
        let abort = AbortOnDrop(AbortController::new()?);
        let init = RequestInit::new();
        init.set_method(request.method.as_str());
        init.set_headers(&headers);
        init.set_signal(Some(&abort.0.signal()));
        init.set_credentials(self.credentials);
        init.set_redirect(RequestRedirect::Manual);
        // The browser's cache must not keep a user's records, nor answer in the server's place.
        init.set_cache(RequestCache::NoStore);
        if let Some(body) = &request.body {
            init.set_body(&Uint8Array::from(&body[..]));
        }
        Ok((Request::new_with_str_and_init(request.url, &init)?, abort))
    }

    /// A script cannot close the browser's idle connections.
    pub(crate) fn reset(&self) {}
}

/// Frees the connection of a request that nobody waits for. A browser has only six to a host.
struct AbortOnDrop(AbortController);

impl Drop for AbortOnDrop {
    fn drop(&mut self) {
        self.0.abort();
    }
}

/// An answer whose body is still to be read.
pub(crate) struct Response {
    status: StatusCode,
    headers: HeaderMap,
    body: SendWrapper<Body>,
}

struct Body {
    reader: Option<ReadableStreamDefaultReader>,
    /// A read that has been started. It is kept so that a cancelled wait loses no bytes.
    reading: Option<JsFuture>,
    _abort: AbortOnDrop,
}

impl Response {
    fn new(answer: &web_sys::Response, abort: AbortOnDrop) -> Self {
        let header = |pair: JsValue| {
            let pair: Array = pair.unchecked_into();
            let name = HeaderName::try_from(pair.get(0).as_string()?).ok()?;
            Some((name, HeaderValue::try_from(pair.get(1).as_string()?).ok()?))
        };
        let pairs = Array::from(&answer.headers());
        Self {
            // A browser hides the status of a redirect that it did not follow.
            status: StatusCode::from_u16(answer.status()).unwrap_or(StatusCode::FOUND),
            headers: pairs.iter().filter_map(header).collect(),
            body: SendWrapper::new(Body {
                reader: answer.body().map(|body| body.get_reader().unchecked_into()),
                reading: None,
                _abort: abort,
            }),
        }
    }

    pub(crate) fn status(&self) -> StatusCode {
        self.status
    }

    pub(crate) fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    pub(crate) fn headers_mut(&mut self) -> &mut HeaderMap {
        &mut self.headers
    }

    pub(crate) fn content_length(&self) -> Option<u64> {
        let stated = self.headers.get(CONTENT_LENGTH)?;
        stated.to_str().ok()?.parse().ok()
    }

    /// The next bytes of the body, or none at its end.
    pub(crate) fn chunk(&mut self) -> impl Future<Output = Result<Option<Bytes>, String>> + Send {
        SendWrapper::new(async {
            let body = &mut *self.body;
            let Some(reader) = &body.reader else {
                return Ok(None);
            };
            let read = (body.reading.get_or_insert_with(|| reader.read().into())).await;
            body.reading = None;
            let read: ReadableStreamReadResult =
                read.map_err(|thrown| describe(&thrown))?.unchecked_into();
            let bytes = read.get_value().dyn_into::<Uint8Array>().ok();
            Ok(bytes.map(|bytes| bytes.to_vec().into()))
        })
    }
}

/// The failure of a connection that had been made.
pub(in crate::client) fn broken(cause: String) -> SendError {
    SendError::Broken(cause.into())
}

/// The standard spelling of an `http` or `https` URL.
pub(crate) fn normalize(url: &str) -> Result<String> {
    Ok(parse(url)?.href())
}

/// The browser's parser is used because the `url` crate would add its Unicode tables to
/// the download.
fn parse(url: &str) -> Result<Url> {
    let parsed = Url::new(url).ok();
    parsed
        .filter(|url| matches!(url.protocol().as_str(), "http:" | "https:"))
        .ok_or_else(|| Error::new(ErrorKind::Invalid, "expected an http:// or https:// URL"))
}

fn describe(thrown: &JsValue) -> String {
    let message = thrown.dyn_ref().map(js_sys::Error::message);
    message.map_or_else(|| "no reason was given".into(), String::from)
}

//! How to reach a gateway, or the application's API.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use js_sys::futures::JsFuture;
use js_sys::{Object, Promise, Reflect};
use send_wrapper::SendWrapper;
use serde::Deserialize;
use synclane_core::{Error, ErrorKind, Result, Token, TokenRequest, TokenSource};
use synclane_gateway::{GatewayProvider, HttpCallSender};
use wasm_bindgen::JsValue;
use web_sys::RequestCredentials;

use crate::failure::field;
use crate::host::Host;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Remote {
    url: String,
    /// Whether to ask the host for tokens.
    #[serde(default)]
    token: bool,
    /// Tells the host which of its callbacks to ask.
    #[serde(default)]
    source: String,
    #[serde(default)]
    credentials: Credentials,
    #[serde(default)]
    headers: BTreeMap<String, String>,
    timeout_ms: Option<u64>,
    poll_interval_ms: Option<u64>,
    heartbeat_timeout_ms: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Credentials {
    Omit,
    #[default]
    SameOrigin,
    Include,
}

/// Applies the settings that both builders have.
macro_rules! configure {
    ($builder:expr, $remote:expr, $host:expr) => {{
        let mut builder = $builder.with_credentials(match $remote.credentials {
            Credentials::Omit => RequestCredentials::Omit,
            Credentials::SameOrigin => RequestCredentials::SameOrigin,
            Credentials::Include => RequestCredentials::Include,
        });
        if $remote.token {
            builder = builder.with_token_source(token_source($host, $remote.source));
        }
        if let Some(millis) = $remote.timeout_ms {
            builder = builder.with_timeout(Duration::from_millis(millis));
        }
        for (name, value) in $remote.headers {
            builder = builder.with_header(name, value);
        }
        builder
    }};
}

impl Remote {
    pub(crate) fn provider(self, host: &Host) -> Result<GatewayProvider> {
        let mut builder = configure!(GatewayProvider::builder(&self.url), self, host);
        if let Some(millis) = self.poll_interval_ms {
            builder = builder.with_poll_interval(Duration::from_millis(millis));
        }
        if let Some(millis) = self.heartbeat_timeout_ms {
            builder = builder.with_heartbeat_timeout(Duration::from_millis(millis));
        }
        builder.build()
    }

    pub(crate) fn call_sender(self, host: &Host) -> Result<HttpCallSender> {
        configure!(HttpCallSender::builder(&self.url), self, host).build()
    }
}

fn token_source(host: &Host, source: String) -> Arc<dyn TokenSource> {
    let host = SendWrapper::new(host.clone());
    Arc::new(move |request: TokenRequest| {
        let answer = ask(&host, &source, request.refused);
        SendWrapper::new(async move {
            let token = async { JsFuture::from(answer?).await }
                .await
                .map_err(refusal)?;
            match token.as_string() {
                None if !token.is_null_or_undefined() => {
                    Err(Error::new(ErrorKind::Invalid, "the token is not a string"))
                }
                text => Ok(text.map(Token::new)),
            }
        })
    })
}

fn ask(host: &Host, source: &str, refused: bool) -> Result<Promise, JsValue> {
    let request = Object::new();
    Reflect::set(&request, &"source".into(), &source.into())?;
    Reflect::set(&request, &"refused".into(), &refused.into())?;
    Ok(Promise::resolve(&host.token(request.into())?))
}

fn refusal(thrown: JsValue) -> Error {
    let kind = match field(&thrown, "kind").as_deref() {
        Some("unavailable") => ErrorKind::Unavailable,
        _ => ErrorKind::Unauthenticated,
    };
    let message = field(&thrown, "message").or_else(|| thrown.as_string());
    Error::new(kind, message.unwrap_or_else(|| "it gave no reason".into()))
}

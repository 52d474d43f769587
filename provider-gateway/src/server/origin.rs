//! CORS, and the checks that refuse requests from the web pages of other origins.

use std::time::Duration;

use axum::http::header::{ACCEPT_ENCODING, DATE, HOST, ORIGIN, RETRY_AFTER};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue, Method, Uri};
use synclane_core::{Error, ErrorKind, Result};
use tower_http::cors::{AllowHeaders, AllowOrigin, CorsLayer};
use url::{Host, Position, Url};

use crate::wire;

/// The origins whose pages may call the gateway, in the form that browsers send.
#[derive(Debug)]
pub(super) struct Origins(Vec<HeaderValue>);

impl Origins {
    pub(super) fn new(origins: &[String]) -> Result<Self> {
        let parse = |origin: &String| {
            normalize(origin).ok_or_else(|| {
                let message = format!("{origin:?} is no origin like \"https://app.example.com\"");
                Error::new(ErrorKind::Invalid, message)
            })
        };
        origins.iter().map(parse).collect::<Result<_>>().map(Self)
    }

    pub(super) fn cors(&self) -> Option<CorsLayer> {
        (!self.0.is_empty()).then(|| {
            CorsLayer::new()
                .allow_origin(AllowOrigin::list(self.0.clone()))
                .allow_methods([Method::GET, Method::POST])
                .allow_headers(AllowHeaders::mirror_request())
                .allow_credentials(true)
                .expose_headers([RETRY_AFTER, DATE, ACCEPT_ENCODING])
                .max_age(Duration::from_secs(2 * 60 * 60))
        })
    }

    /// Refuses a request that a browser made for a page of another origin, unless that
    /// origin is allowed. A request with neither `Origin` nor `Sec-Fetch-Site` is not from a page.
    pub(super) fn check_site(&self, headers: &HeaderMap, uri: &Uri) -> Result<()> {
        let origin = headers.get(ORIGIN);
        let is_allowed = match (origin, headers.get("sec-fetch-site")) {
            (Some(origin), _) if self.0.contains(origin) => true,
            (_, Some(site)) => site == "same-origin" || site == "none",
            (Some(origin), None) => {
                let from = origin.to_str().ok().and_then(|text| text.split_once("://"));
                let pair = from.zip(host(headers, uri));
                pair.is_some_and(|((_, from), to)| from.eq_ignore_ascii_case(to))
            }
            (None, None) => true,
        };
        let message = "the request comes from a web page whose origin the gateway does not allow";
        (is_allowed.then_some(())).ok_or_else(|| Error::new(ErrorKind::Forbidden, message))
    }
}

/// Refuses a request for a host that is not local. This stops DNS rebinding, in which a
/// web page points its own name at this machine to pass the check of its origin.
pub(super) fn check_local(headers: &HeaderMap, uri: &Uri) -> Result<()> {
    let is_local = |text: &str| {
        let authority = text.parse::<Authority>().ok();
        let host = authority.and_then(|authority| Host::parse(authority.host()).ok());
        host.is_some_and(|host| wire::is_local(&host))
    };
    let message = "a gateway without authentication serves only localhost";
    (host(headers, uri).is_none_or(is_local).then_some(()))
        .ok_or_else(|| Error::new(ErrorKind::Forbidden, message))
}

fn host<'a>(headers: &'a HeaderMap, uri: &'a Uri) -> Option<&'a str> {
    let header = (headers.get(HOST)).map(|host| host.to_str().unwrap_or_default());
    header.or(uri.authority().map(Authority::as_str))
}

fn normalize(origin: &str) -> Option<HeaderValue> {
    let url = Url::parse(origin).ok()?;
    let is_bare = url.has_host()
        && !origin.contains(['*', '@'])
        && matches!(&url[Position::BeforePath..], "" | "/");
    HeaderValue::from_str(&url[..Position::BeforePath])
        .ok()
        .filter(|_| is_bare)
}

//! Keeps other web sites from reading, driving or framing the inspector.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::uri::Authority;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

const HEADERS: [(&str, &str); 7] = [
    // No trusted types are allowed, so the page cannot turn a string into markup.
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

pub(super) async fn protect(
    State(hosts): State<Arc<[String]>>,
    request: Request,
    next: Next,
) -> Response {
    let mut response = match refusal(&request, &hosts) {
        Some(reason) => (StatusCode::FORBIDDEN, reason).into_response(),
        None => next.run(request).await,
    };
    for (name, value) in HEADERS {
        let value = HeaderValue::from_static(value);
        response.headers_mut().insert(name, value);
    }
    response
}

fn refusal(request: &Request, hosts: &[String]) -> Option<&'static str> {
    let header = |name| {
        let value = request.headers().get(name);
        value.map(|value| value.to_str().unwrap_or_default())
    };
    let host = header("host").or(request.uri().authority().map(Authority::as_str));
    let Some(host) = host.filter(|host| is_served(host, hosts)) else {
        return Some(
            "the inspector does not answer to this host name; \
             use localhost, or name the host with `Inspector::with_host`",
        );
    };

    // A link on another site may open the page, because that site cannot read or script it.
    let opens_page = request.method() == Method::GET
        && request.uri().path() == "/"
        && header("sec-fetch-dest") == Some("document");
    let is_own = match (header("sec-fetch-site"), header("origin")) {
        (Some(site), _) => site == "same-origin" || site == "none",
        (None, Some(origin)) => origin
            .split_once("://")
            .is_some_and(|(_, from)| from.eq_ignore_ascii_case(host)),
        // This request is not from a web page, or it is a GET whose answer the browser hides
        // from the page that sent it.
        (None, None) => true,
    };
    (!is_own && !opens_page).then_some("the inspector takes no requests from other web sites")
}

fn is_served(host: &str, named: &[String]) -> bool {
    let Ok(authority) = host.parse::<Authority>() else {
        return false;
    };
    let name = authority.host().to_ascii_lowercase();
    let address = name.trim_matches(['[', ']']).parse::<IpAddr>();
    let is_named = |named: &String| [host, &name].iter().any(|h| named.eq_ignore_ascii_case(h));
    name == "localhost"
        || address.is_ok_and(|address| address.to_canonical().is_loopback())
        || named.iter().any(is_named)
}

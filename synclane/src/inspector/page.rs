//! The page and its files, which are part of the binary.

use axum::Router;
use axum::extract::OriginalUri;
use axum::http::header::CONTENT_TYPE;
use axum::response::Html;
use axum::routing::get;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use synclane_client::Replica;

macro_rules! assets {
    ($($name:literal => $kind:expr,)*) => {
        [$((concat!("/assets/", $name), $kind, include_str!(concat!("assets/", $name))),)*]
    };
}

const SCRIPT: &str = "text/javascript; charset=utf-8";

/// The characters that must not appear as they are in a link within an HTML attribute.
const UNSAFE_IN_LINK: &AsciiSet = &CONTROLS.add(b'"');

pub(super) fn routes() -> Router<Replica> {
    let assets = assets! {
        "icon.svg" => "image/svg+xml",
        "style.css" => "text/css; charset=utf-8",
        "api.js" => SCRIPT,
        "conflicts.js" => SCRIPT,
        "dialogs.js" => SCRIPT,
        "dom.js" => SCRIPT,
        "format.js" => SCRIPT,
        "main.js" => SCRIPT,
        "missing.js" => SCRIPT,
        "outbox.js" => SCRIPT,
        "overview.js" => SCRIPT,
        "pager.js" => SCRIPT,
        "records.js" => SCRIPT,
    };
    let mut router = Router::new().route("/", get(index));
    for (path, kind, text) in assets {
        router = router.route(path, get(async move || ([(CONTENT_TYPE, kind)], text)));
    }
    router
}

async fn index(OriginalUri(uri): OriginalUri) -> Html<String> {
    Html(include_str!("assets/index.html").replace("{root}", &root(uri.path())))
}

/// The inspector's root as a link from the page at `path`. It is relative, so that
/// it also holds behind a proxy that takes off a prefix.
fn root(path: &str) -> String {
    match path.rsplit('/').next() {
        None | Some("") => ".".into(),
        // The prefix may have a path parameter, so this text is untrusted and must be escaped.
        Some(last) => {
            let link = utf8_percent_encode(last, UNSAFE_IN_LINK).to_string();
            format!("./{}", link.replace('&', "&amp;"))
        }
    }
}

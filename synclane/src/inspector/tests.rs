//! The server's side. What the page does with it is tested in `browser-tests/`.

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::http::{HeaderMap, Request};
use serde_json::{Value, json};
use synclane_client::Replica;
use synclane_core::{ErrorKind, Payload};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tower::ServiceExt;

use super::{Inspector, router, serve};

const LOCAL: (&str, &str) = ("host", "localhost:8788");
const JSON: (&str, &str) = ("content-type", "application/json");

/// A replica with one pending write, entry 1.
async fn replica() -> (Replica, TempDir) {
    let dir = tempfile::tempdir().unwrap();
    let replica = Replica::open(dir.path().join("a.db"), "w").await.unwrap();
    let notes = replica.collection("notes");
    notes.put("n", &json!({"a": 1})).await.unwrap();
    (replica, dir)
}

struct Answer {
    status: u16,
    headers: HeaderMap,
    text: String,
}

/// A GET, or a POST if there is a body.
async fn ask(app: &Router, path: &str, headers: &[(&str, &str)], body: &str) -> Answer {
    let method = if body.is_empty() { "GET" } else { "POST" };
    let mut request = Request::builder().method(method).uri(path);
    for (name, value) in headers {
        request = request.header(*name, *value);
    }
    let request = request.body(Body::from(body.to_owned())).unwrap();
    let (head, body) = app.clone().oneshot(request).await.unwrap().into_parts();
    let bytes = to_bytes(body, usize::MAX).await.unwrap();
    Answer {
        status: head.status.as_u16(),
        headers: head.headers,
        text: String::from_utf8(bytes.into()).unwrap(),
    }
}

async fn read(app: &Router, path: &str) -> Value {
    let answer = ask(app, path, &[LOCAL], "").await;
    assert_eq!(answer.status, 200, "{}", answer.text);
    serde_json::from_str(&answer.text).unwrap()
}

#[tokio::test]
async fn only_local_and_named_hosts_are_served() {
    let (replica, _dir) = replica().await;
    let inspector = Inspector::new(replica).with_host("Admin.test");
    let app = inspector.with_host("ops.test:8443").router();
    for (host, status) in [
        ("localhost", 200),
        ("127.0.0.1:1", 200),
        ("[::1]:1", 200),
        ("admin.test:81", 200),
        ("ops.test:8443", 200),
        ("ops.test:8444", 403),
        ("other.test", 403),
        ("localhost.other.test", 403),
        ("127.0.0.1.other.test", 403),
        ("sub.admin.test", 403),
        ("", 403),
    ] {
        for path in ["/", "/api/overview", "/assets/main.js"] {
            let answer = ask(&app, path, &[("host", host)], "").await;
            assert_eq!(answer.status, status, "{host}{path}");
        }
    }
    assert_eq!(ask(&app, "/", &[], "").await.status, 403);
}

#[tokio::test]
async fn only_its_own_page_may_decide() {
    let (replica, _dir) = replica().await;
    let app = router(replica.clone());
    let discard = r#"{"action": "discard", "id": 1}"#;
    for (headers, status) in [
        ([JSON, ("sec-fetch-site", "cross-site")], 403),
        ([JSON, ("sec-fetch-site", "same-site")], 403),
        ([JSON, ("origin", "http://localhost:3000")], 403),
        ([JSON, ("origin", "null")], 403),
        ([("content-type", "text/plain"), ("accept", "*/*")], 415),
    ] {
        let headers = [LOCAL, headers[0], headers[1]];
        let answer = ask(&app, "/api/decide", &headers, discard).await;
        assert_eq!(answer.status, status, "{headers:?}");
        assert_eq!(replica.status().await.unwrap().pending, 1);
    }

    let own = [LOCAL, JSON, ("origin", "http://localhost:8788")];
    assert_eq!(ask(&app, "/api/decide", &own, discard).await.status, 204);
    assert_eq!(replica.status().await.unwrap().pending, 0);
    let again = ask(&app, "/api/decide", &own, discard).await;
    assert_eq!(again.status, 400);
    assert!(again.text.contains("entry 1 is discarded"));
}

#[tokio::test]
async fn another_site_may_link_to_the_page_and_no_more() {
    let (replica, _dir) = replica().await;
    let app = Router::new().nest("/in", router(replica));
    for (path, destination, status) in [
        ("/in", "document", 200),
        ("/in", "iframe", 403),
        ("/in/api/overview", "document", 403),
        ("/in/api/overview", "script", 403),
    ] {
        let site = ("sec-fetch-site", "cross-site");
        let headers = [LOCAL, site, ("sec-fetch-dest", destination)];
        let answer = ask(&app, path, &headers, "").await;
        assert_eq!(answer.status, status, "{path} as {destination}");
        let policy = answer.headers["content-security-policy"].to_str().unwrap();
        assert!(policy.contains("default-src 'none'") && policy.contains("frame-ancestors 'none'"));
    }
}

#[tokio::test]
async fn the_page_finds_its_files_under_any_prefix() {
    let (replica, _dir) = replica().await;
    let app = Router::new()
        .merge(router(replica.clone()))
        .nest("/a/b", router(replica.clone()))
        .nest("/org/{org}", router(replica.clone()))
        .nest_service("/both", router(replica));
    for (page, link, root) in [
        ("/", ".", ""),
        ("/a/b", "./b", "/a/b"),
        ("/both", "./both", "/both"),
        ("/both/", ".", "/both"),
        ("/org/x&lt;\"", "./x&amp;lt;%22", "/org/x&lt;%22"),
    ] {
        let html = ask(&app, page, &[LOCAL], "").await.text;
        let script = format!(r#"src="{link}/assets/main.js""#);
        assert!(html.contains(&script), "{page}: {html}");
        let overview = read(&app, &format!("{root}/api/overview")).await;
        assert_eq!(overview["status"]["pending"], 1);
    }
    // The application's other paths are not the inspector's to refuse.
    let elsewhere = ask(&app, "/else", &[("host", "other.test")], "").await;
    assert_eq!(elsewhere.status, 404);
}

#[tokio::test]
async fn pages_cover_every_record_and_entry_once() {
    let (replica, _dir) = replica().await;
    let keys: Vec<_> = (0..120).map(|n| format!("k{n:03}")).collect();
    let mut batch = replica.batch().await.unwrap();
    let records = keys.iter().map(|key| (key.clone(), json!({})));
    let table = replica.collection("many");
    batch.put_many(&table, records).await.unwrap();
    batch.commit().await.unwrap();

    let app = router(replica);
    let walk = async |list: &str, member: &str| {
        let (mut seen, mut path) = (Vec::new(), list.to_owned());
        loop {
            let page = read(&app, &path).await;
            let items = page["items"].as_array().unwrap();
            assert!(items.len() <= 50);
            seen.extend(items.iter().map(|item| item[member].clone()));
            match page["next"].as_str() {
                Some(next) => path = format!("{list}&from={next}"),
                None => return seen,
            }
        }
    };
    assert_eq!(walk("/api/records?table=many", "key").await, keys);
    let ids: Vec<_> = (1..=121).collect();
    assert_eq!(walk("/api/outbox?show=open", "id").await, ids);
    let tables = json!([{"name": "many", "records": 120}, {"name": "notes", "records": 1}]);
    assert_eq!(read(&app, "/api/tables").await, tables);
}

#[tokio::test]
async fn a_list_shortens_a_record_and_the_whole_is_exact() {
    let (replica, _dir) = replica().await;
    let text = format!(
        r#"{{"n":1e400,"m":1.10,"s":"\ud800a{}"}}"#,
        "é".repeat(9000)
    );
    let (table, payload) = (replica.collection("t"), Payload::parse(&text).unwrap());
    table.put("k", &payload).await.unwrap();

    let app = router(replica);
    for list in ["/api/records?table=t", "/api/outbox?show=open&from=2"] {
        let page = read(&app, list).await;
        let preview = page["items"][0]["preview"].as_str().unwrap();
        assert!(preview.len() < 400 && text.starts_with(preview.strip_suffix('…').unwrap()));
    }
    for whole in ["/api/record?table=t&key=k", "/api/entry?id=2"] {
        assert!(ask(&app, whole, &[LOCAL], "").await.text.contains(&text));
    }
}

#[tokio::test]
async fn it_serves_on_loopback_until_told_to_stop() {
    let (replica, _dir) = replica().await;
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap();
    // A request that never ends must not keep it from stopping.
    let mut stalled = TcpStream::connect(address).await.unwrap();
    stalled.write_all(b"GET / HT").await.unwrap();

    let mut answer = String::new();
    let visit = async {
        let mut stream = TcpStream::connect(address).await.unwrap();
        let request = b"GET / HTTP/1.1\r\nhost: localhost\r\nconnection: close\r\n\r\n";
        stream.write_all(request).await.unwrap();
        stream.read_to_string(&mut answer).await.unwrap();
    };
    serve(replica, listener, visit).await.unwrap();
    assert!(answer.contains("<title>Synclane inspector</title>"));
}

#[tokio::test]
async fn it_refuses_to_listen_off_loopback() {
    let (replica, _dir) = replica().await;
    let listener = TcpListener::bind("0.0.0.0:0").await.unwrap();
    let refusal = serve(replica, listener, async {}).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::Invalid);
}

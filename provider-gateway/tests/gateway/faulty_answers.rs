//! The kind of error that the client makes of each wrong answer.

use std::time::Duration;

use serde_json::json;
use synclane_core::ErrorKind::*;
use synclane_core::*;
use synclane_gateway::*;

use crate::support::*;

const PORTAL: &str = "<html><h1>Welcome to the hotel</h1></html>";

async fn answering(status: u16, headers: &str, body: impl ToString) -> GatewayProvider {
    let body = body.to_string();
    let answer = format!("HTTP/1.1 {status} X\r\nconnection: close\r\n{headers}\r\n{body}");
    GatewayProvider::new(canned(answer).await).unwrap()
}

#[tokio::test]
async fn each_status_of_a_web_page_has_its_kind_on_every_call() {
    for (status, expected) in [
        (200, Protocol),
        (302, Protocol),
        (307, Protocol),
        (400, Invalid),
        (401, Unauthenticated),
        (403, Protocol),
        (408, Unavailable),
        (413, Oversized),
        (422, Invalid),
        (429, RateLimited),
        (500, Backend),
        (502, Unavailable),
        (503, Unavailable),
        (504, Unavailable),
        (511, Protocol),
    ] {
        let client = answering(status, "location: /api/sync/info\r\n", PORTAL).await;
        let kinds = [
            kind(client.push(batch([put("a")])).await),
            kind(client.pull(from(0)).await),
            kind(
                client
                    .report_cursor(CursorReport::new(scope(), "d1", 0))
                    .await,
            ),
            kind(
                client
                    .compact(&"w".into(), &RetentionPolicy::default())
                    .await,
            ),
            kind(next(&mut client.subscribe(from(0))).await),
        ];
        assert_eq!(kinds, [expected; 5], "{status}");
    }
}

#[tokio::test]
async fn a_captive_portal_is_not_taken_for_a_server() {
    let url = host(axum::Router::new().fallback(async || axum::response::Html(PORTAL))).await;
    let client = GatewayProvider::new(url).unwrap();
    assert_eq!(
        [kind(client.info().await), kind(client.health().await)],
        [Protocol; 2]
    );
}

#[tokio::test]
async fn a_cut_body_is_unavailable_however_its_length_was_told() {
    let half = r#"{"changes":[],"nextCursor":0"#;
    for (headers, body) in [
        ("content-length: 500\r\n", half.into()),
        (
            "transfer-encoding: chunked\r\n",
            format!("{:x}\r\n{half}\r\n", half.len()),
        ),
        ("", half.into()),
    ] {
        let client = answering(200, headers, body).await;
        assert_eq!(kind(client.pull(from(0)).await), Unavailable, "{headers}");
    }
}

#[tokio::test]
async fn results_for_other_operations_settle_nothing() {
    let ops = [put("a"), put("b")];
    let [a, b] = ops.clone().map(|op| op.stamp.op_id);
    let push = async |ids: &[&OpId]| {
        let results = ids
            .iter()
            .map(|id| OpResult::applied((*id).clone(), 1.into()));
        let body = json!(PushResponse::new(results.collect(), 2.into()));
        answering(200, "", body)
            .await
            .push(batch(ops.clone()))
            .await
    };
    push(&[&a, &b]).await.unwrap();
    for ids in [
        &[][..],
        &[&a],
        &[&b, &a],
        &[&a, &a],
        &[&a, &OpId::random()],
        &[&a, &b, &b],
    ] {
        assert_eq!(kind(push(ids).await), Protocol, "{ids:?}");
    }
}

#[tokio::test]
async fn a_page_that_cannot_follow_the_cursor_moves_nothing() {
    let stamp = put("a").stamp;
    let change = |version: &u64| {
        Change::new(
            (*version).into(),
            RecordKey::new("t", "k"),
            None,
            stamp.clone(),
        )
    };
    for (versions, end, has_more) in [
        (&[][..], 4, false),
        (&[], 5, true),
        (&[5], 6, false),
        (&[7, 6], 7, false),
        (&[6, 7], 6, false),
    ] {
        let page = json!(Page::new(
            versions.iter().map(change).collect(),
            Version::new(end),
            has_more
        ));
        assert_eq!(
            kind(answering(200, "", &page).await.pull(from(5)).await),
            Protocol,
            "{page}"
        );
        let event = format!("event: changes\ndata: {page}\n\n");
        let client = answering(200, "content-type: text/event-stream\r\n", event).await;
        assert_eq!(
            kind(next(&mut client.subscribe(from(5))).await),
            Protocol,
            "{page}"
        );
    }
}

#[tokio::test]
async fn retry_after_is_read_as_seconds_or_as_a_date_by_the_servers_clock() {
    let date = "date: Sun, 06 Nov 1994 08:00:00 GMT\r\n";
    for (status, value, seconds) in [
        (429, "7", Some(7)),
        (503, "7", Some(7)),
        (429, "Sun, 06 Nov 1994 08:02:00 GMT", Some(120)),
        (429, "Sun, 06 Nov 1994 07:00:00 GMT", Some(0)),
        (429, "later", None),
        (400, "7", None),
    ] {
        let client = answering(status, &format!("{date}retry-after: {value}\r\n"), "").await;
        let wait = client.pull(from(0)).await.unwrap_err().retry_after();
        assert_eq!(wait, seconds.map(Duration::from_secs), "{status} {value}");
    }
}

#[tokio::test]
async fn a_servers_message_is_tamed_and_its_kind_must_fit_the_status() {
    let body = json!({ "message": "a\u{1b}[2J\nb", "errorCode": "CONFLICT", "errorKind": "history_diverged" });
    let error = answering(503, "", body)
        .await
        .pull(from(0))
        .await
        .unwrap_err();
    assert_eq!((error.kind(), error.message()), (Unavailable, "a [2J b"));
}

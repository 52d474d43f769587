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

/// The errors of a push, a pull, a cursor report, a compaction and a subscription.
async fn errors_of_every_call(client: &GatewayProvider) -> [Error; 5] {
    let (report, policy) = (
        CursorReport::new(scope(), "d1", 0),
        RetentionPolicy::default(),
    );
    [
        client.push(batch([put("a")])).await.unwrap_err(),
        client.pull(from(0)).await.unwrap_err(),
        client.report_cursor(report).await.unwrap_err(),
        client.compact(&"w".into(), &policy).await.unwrap_err(),
        next(&mut client.subscribe(from(0))).await.unwrap_err(),
    ]
}

#[tokio::test]
async fn a_web_page_with_status_200_is_a_protocol_error_on_every_call() {
    let errors = errors_of_every_call(&answering(200, "", PORTAL).await).await;
    assert_eq!(errors.map(|error| error.kind()), [Protocol; 5]);
}

#[tokio::test]
async fn an_error_that_is_not_the_servers_own_is_always_retried() {
    for (status, expected) in [
        (302, Protocol),
        (307, Protocol),
        (400, Protocol),
        (401, Unauthenticated),
        (403, Protocol),
        (404, Protocol),
        (408, Unavailable),
        (409, Protocol),
        (413, Oversized),
        (422, Protocol),
        (429, RateLimited),
        (500, Unavailable),
        (501, Protocol),
        (502, Unavailable),
        (503, Unavailable),
        (504, Unavailable),
        (511, Protocol),
    ] {
        for body in [
            PORTAL.into(),
            "Bad request".into(),
            String::new(),
            json!({ "message": "no" }).to_string(),
            json!({ "message": "no", "errorCode": "WAF_17" }).to_string(),
            json!({ "message": "no", "errorCode": "VALIDATION_ERROR", "traceId": 1 }).to_string(),
            // A base-protocol server's shape, but this server has `info`.
            json!({ "statusCode": status, "statusMessage": "no" }).to_string(),
        ] {
            let client = answering(status, "location: /api/sync/info\r\n", &body).await;
            for error in errors_of_every_call(&client).await {
                let outcome = (error.kind(), error.is_retryable());
                assert_eq!(outcome, (expected, true), "{status} {body}");
            }
        }
    }
}

#[tokio::test]
async fn a_servers_own_error_is_understood_without_its_kind() {
    for (status, code, expected) in [
        (400, "VALIDATION_ERROR", (Invalid, false)),
        (403, "UNAUTHORIZED", (Forbidden, false)),
        (413, "OVERSIZED", (Oversized, false)),
        (500, "SERVER_ERROR", (Backend, true)),
    ] {
        let client = answering(status, "", json!({ "message": "no", "errorCode": code })).await;
        for error in errors_of_every_call(&client).await {
            assert_eq!((error.kind(), error.is_retryable()), expected, "{status}");
        }
    }
}

#[tokio::test]
async fn a_bare_413_is_final_for_a_batch_past_the_servers_stated_limits() {
    let too_many = batch((0..=Limits::default().batch_ops).map(|_| put("a")));
    let error = answering(413, "", "")
        .await
        .push(too_many)
        .await
        .unwrap_err();
    assert_eq!((error.kind(), error.is_retryable()), (Oversized, false));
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
        (400, "7", Some(7)),
        (413, "7", Some(7)),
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
    assert_eq!(
        (error.kind(), error.message()),
        (
            Unavailable,
            "the server or a proxy answered 503 Service Unavailable: a [2J b"
        )
    );
}

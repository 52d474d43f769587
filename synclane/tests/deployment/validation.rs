//! A validator is Rust, so this gateway is part of the test's own process.

use std::sync::Arc;

use serde_json::{Value, json};
use synclane::gateway::{Auth, Gateway};
use synclane::sqlite::SqliteProvider;
use synclane::{EntryState, ErrorCode, Schema, Table};

use crate::support::*;

#[tokio::test]
async fn what_the_gateways_validator_refuses_is_rolled_back_and_kept_with_its_reason() {
    let site = Site::new();
    let table = Table::new().with_validator(|payload| {
        let note: Value = payload.decode().map_err(|error| error.to_string())?;
        match note["done"].as_u64() <= note["total"].as_u64() {
            true => Ok(()),
            false => Err("more is done than there is".into()),
        }
    });
    let backend = SqliteProvider::builder(site.path("server.db"))
        .with_schema(Schema::new().with_table("notes", table));
    let gateway = Gateway::builder(Arc::new(backend.open().await.unwrap()), Auth::none());
    let (listener, url) = listen().await;
    tokio::spawn((gateway.build().unwrap()).serve(listener, std::future::pending()));
    let (gateway, a, b) = (
        client(&url),
        site.open("a.db").await,
        site.open("b.db").await,
    );

    let note = |done: u64, total: u64| json!({ "done": done, "total": total });
    notes(&a).put("first", &note(0, 9)).await.unwrap();
    let put = notes(&a).put("refused", &note(2, 1)).await.unwrap();
    notes(&a).put("last", &note(1, 1)).await.unwrap();
    a.sync(&gateway).await.unwrap();
    b.sync(&gateway).await.unwrap();

    // Each is right where it is made, and only the gateway sees them together.
    let (shrink, advance) = (json!({ "total": 3 }), json!({ "done": 5 }));
    notes(&b).patch("first", &shrink).await.unwrap();
    let patch = notes(&a).patch("first", &advance).await.unwrap();
    b.sync(&gateway).await.unwrap();
    a.sync(&gateway).await.unwrap();

    for write in [put, patch] {
        let entry = write.settled().await.unwrap().entries.remove(0);
        let outcome = (entry.state, entry.code);
        assert_eq!(
            outcome,
            (EntryState::Failed, Some(ErrorCode::ValidationError))
        );
        assert!(entry.reason.unwrap().contains("more is done than there is"));
    }
    let expected = [("first".into(), note(0, 3)), ("last".into(), note(1, 1))].into();
    assert_same(&shown(&a).await, &expected);
    assert_same(&fold(&log(&gateway).await), &expected);
}

//! One member cannot harm a workspace through the gateway.

use serde_json::json;
use synclane::gateway::GatewayProvider;
use synclane::{
    ConflictPolicy, CursorReport, ErrorCode, OpStatus, Operation, Patch, Payload, PushRequest,
    SyncProvider,
};

use crate::support::*;

async fn member(site: &Site, server: &Server, user: &str, role: &str) -> GatewayProvider {
    let place = format!("--backend {BACKEND} --workspace {WORKSPACE}");
    site.run(&format!("member add {place} --user {user} --role {role}"))
        .await;
    signed_in(&server.url, site.token(user).await)
}

#[tokio::test]
async fn a_small_push_that_loses_to_a_large_record_gets_a_bounded_answer() {
    let site = Site::new();
    let server = site.serve().await;
    let gateway = client(&server.url);
    let large = json!({ "text": "x".repeat(500_000) });
    push_all(&gateway, vec![put("large", &large, 10)]).await;

    let losing = Vec::from_iter((0..300).map(|_| put("large", &json!({}), 1)));
    let response = gateway.push(PushRequest::new(scope(), losing)).await;
    let results = response.unwrap().results;
    let bytes = serde_json::to_vec(&results).unwrap().len();
    assert!(bytes < 10_000_000, "the answer has {bytes} bytes");
    assert_eq!(results[0].status, OpStatus::Superseded);
    assert_eq!(results[299].code, Some(ErrorCode::RateLimited));
}

#[tokio::test]
async fn one_sync_sends_all_small_edits_of_large_records_though_the_server_defers_some() {
    let site = Site::new();
    let server = site.serve().await;
    let mut records = sample("large", 0..30, 400_000);
    for batch in Vec::from_iter(records.clone()).chunks(10) {
        publish(&client(&server.url), &batch.iter().cloned().collect()).await;
    }
    let replica = site.open("a.db").await;
    replica.sync(&client(&server.url)).await.unwrap();
    let edit = json!({ "done": true });
    for (key, record) in &mut records {
        notes(&replica).patch(key, &edit).await.unwrap();
        record["done"] = true.into();
    }
    replica.sync(&client(&server.url)).await.unwrap();
    assert_same(&fold(&log(&client(&server.url)).await), &records);
}

#[tokio::test]
async fn a_stale_edit_under_another_users_device_id_is_no_more_than_a_stale_edit() {
    let site = Site::new();
    let server = site.serve_guarded(BACKEND).await;
    let ada = member(&site, &server, "ada", "editor").await;
    let bob = member(&site, &server, "bob", "editor").await;
    let replica = site.open("a.db").await;
    let write = async |text: &str| {
        let note = json!({ "text": text });
        notes(&replica).put("n", &note).await.unwrap();
        replica.sync(&ada).await.unwrap();
    };
    write("first").await;
    write("second").await;

    let (text, mut borrowed) = (Payload::encode(&json!({"text": "stale"})).ok(), stamp(9));
    borrowed.device = replica.device().clone();
    let stale = Operation::patch("notes", "n", Patch::new(text, Vec::new()), borrowed)
        .with_base_version(1)
        .with_policy(ConflictPolicy::Manual);
    let response = bob.push(PushRequest::new(scope(), vec![stale])).await;
    assert_ne!(response.unwrap().results[0].status, OpStatus::Applied);
    assert_eq!(fold(&log(&bob).await)["n"]["text"], "second");

    // The device's real user is not locked out.
    write("third").await;
    assert_eq!(fold(&log(&bob).await)["n"]["text"], "third");
}

#[tokio::test]
async fn the_devices_of_a_removed_member_no_longer_hold_compaction_back() {
    let site = Site::new();
    let server = site.serve_guarded(BACKEND).await;
    let ada = member(&site, &server, "ada", "owner").await;
    let vic = member(&site, &server, "vic", "viewer").await;
    let edits = (1..=20).map(|clock| put("n", &json!({ "n": clock }), clock));
    push_all(&ada, edits.collect()).await;
    let report = CursorReport::new(scope(), "made-up", 1);
    vic.report_cursor(report).await.unwrap();

    let place = format!("--backend {BACKEND} --workspace {WORKSPACE}");
    site.run(&format!("member remove {place} --user vic")).await;
    let said = site.run(&format!("gc {place} --retention 0")).await;
    assert!(said.contains("removed 19 changes"), "{said}");
}

//! The JSON that other programs rely on.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use synclane_core::*;

fn read<T: DeserializeOwned>(value: &Value) -> T {
    serde_json::from_str(&value.to_string()).unwrap()
}

/// `value` is exactly `wire`, and reads back the same with unknown members added.
#[track_caller]
fn assert_wire<T: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug>(
    value: &T,
    mut wire: Value,
) {
    assert_eq!(serde_json::to_value(value).unwrap(), wire);
    assert_eq!(read::<T>(&wire), *value);
    add_unknown_members(&mut wire);
    assert_eq!(read::<T>(&wire), *value);
}

fn add_unknown_members(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(add_unknown_members),
        Value::Object(members) => {
            let own = members.iter_mut().filter(|(name, _)| *name != "payload");
            own.for_each(|(_, member)| add_unknown_members(member));
            members.insert("fromTheFuture".into(), json!({"a": [null]}));
        }
        _ => {}
    }
}

fn stamp() -> (Stamp, Value) {
    let wire = json!({"deviceId": "d1", "opId": "o1", "hlc": "0mjb3k2qo:000:d1", "clock": 1});
    (Stamp::new("d1", "o1", "0mjb3k2qo:000:d1", 1), wire)
}

fn title() -> Payload {
    r#"{"title":"Hi"}"#.parse().unwrap()
}

#[test]
fn a_push_leaves_out_what_has_no_value() {
    let (stamp, wire) = stamp();
    let ops = vec![
        Operation::put("notes", "n1", title(), stamp.clone()),
        Operation::delete("notes", "n1", stamp),
    ];
    assert_wire(
        &PushRequest::new(Scope::new("w"), ops),
        json!({"scope": {"workspaceId": "w"}, "ops": [
            {"tableName": "notes", "pk": "n1", "operation": "put", "payload": {"title": "Hi"}, "stamp": wire},
            {"tableName": "notes", "pk": "n1", "operation": "delete", "stamp": wire},
        ]}),
    );
}

#[test]
fn an_operation_has_these_optional_members() {
    let (stamp, wire) = stamp();
    let mut op = Operation::put("notes", "n1", r#"{"a":null}"#.parse().unwrap(), stamp)
        .with_base_version(0)
        .with_policy(ConflictPolicy::ServerWins)
        .with_group("g")
        .with_project("p");
    op.kind = OperationKind::Patch;
    op.unset = vec!["b".into()];
    assert_wire(
        &op,
        json!({
            "tableName": "notes", "pk": "n1", "operation": "patch", "payload": {"a": null}, "unset": ["b"],
            "stamp": wire, "baseVersion": 0, "onConflict": "server_wins", "groupId": "g", "projectId": "p",
        }),
    );
}

#[test]
fn an_operation_of_an_existing_client_is_read() {
    let (stamp, wire) = stamp();
    let sent = json!({
        "id": "7", "createdAt": 1, "attempts": 0, "status": "pending",
        "tableName": "notes", "pk": "n1", "operation": "put", "payload": {"title": "Hi"}, "stamp": wire,
    });
    assert_eq!(
        read::<Operation>(&sent),
        Operation::put("notes", "n1", title(), stamp)
    );
}

#[test]
fn results_have_a_status_and_a_success() {
    let refusal = Error::new(ErrorKind::Oversized, "too big");
    let results = vec![
        OpResult::applied("o1".into(), 7.into()),
        OpResult::rejected("o2".into(), &refusal),
    ];
    assert_wire(
        &PushResponse::new(results, 7.into()),
        json!({"serverVersion": 7, "results": [
            {"opId": "o1", "success": true, "status": "applied", "serverVersion": 7},
            {"opId": "o2", "success": false, "status": "rejected", "error": "too big", "errorCode": "OVERSIZED"},
        ]}),
    );
    for (status, name, success) in [
        (OpStatus::Duplicate, "duplicate", true),
        (OpStatus::Superseded, "superseded", true),
        (OpStatus::Conflict, "conflict", false),
    ] {
        assert_wire(
            &OpResult::new("o".into(), status),
            json!({"opId": "o", "success": success, "status": name}),
        );
    }
}

#[test]
fn only_success_acknowledges() {
    let status = |wire| read::<OpResult>(&wire).status;
    assert_eq!(
        status(json!({"opId": "o", "success": true})),
        OpStatus::Applied
    );
    assert_eq!(
        status(json!({"opId": "o", "success": false})),
        OpStatus::Rejected
    );
    assert_eq!(
        status(json!({"opId": "o", "success": false, "status": "applied"})),
        OpStatus::Rejected
    );
}

#[test]
fn error_codes_keep_their_names() {
    for name in [
        "VALIDATION_ERROR",
        "UNAUTHORIZED",
        "CONFLICT",
        "NOT_FOUND",
        "RATE_LIMITED",
        "OVERSIZED",
        "SERVER_ERROR",
    ] {
        assert_eq!(json!(read::<ErrorCode>(&json!(name))), name);
    }
    assert_eq!(
        read::<ErrorCode>(&json!("NEW_CODE")),
        ErrorCode::ServerError
    );
}

#[test]
fn a_pull_is_the_base_protocol_until_it_asks_for_more() {
    let request = PullRequest::new(Scope::new("w"), 3).with_limit(10);
    assert_wire(
        &request,
        json!({"scope": {"workspaceId": "w"}, "cursor": 3, "limit": 10}),
    );
    let mut request = request
        .with_tables(["notes"])
        .with_latest_only(true)
        .with_checkpoint(Some("c".into()));
    request.scope.project = Some("p".into());
    assert_wire(
        &request,
        json!({
            "scope": {"workspaceId": "w", "projectId": "p"}, "cursor": 3, "limit": 10,
            "tables": ["notes"], "latestOnly": true, "checkpoint": "c",
        }),
    );
}

#[test]
fn a_page_leaves_out_what_has_no_value() {
    let (stamp, wire) = stamp();
    let key = RecordKey::new("notes", "n1");
    let changes = vec![
        Change::new(6.into(), key.clone(), Some(title()), stamp.clone()),
        Change::new(7.into(), key, None, stamp),
    ];
    let mut page = Page::new(changes, 7.into(), false);
    let mut wire = json!({"nextCursor": 7, "hasMore": false, "changes": [
        {"serverVersion": 6, "tableName": "notes", "pk": "n1", "op": "put", "payload": {"title": "Hi"}, "stamp": wire},
        {"serverVersion": 7, "tableName": "notes", "pk": "n1", "op": "delete", "stamp": wire},
    ]});
    assert_wire(&page, wire.clone());

    (page.head, page.horizon, page.checkpoint) = (Some(7.into()), Some(0.into()), Some("c".into()));
    (wire["head"], wire["horizon"], wire["checkpoint"]) = (json!(7), json!(0), json!("c"));
    assert_wire(&page, wire);
}

#[test]
fn a_cursor_report_names_its_device() {
    let report = CursorReport::new(Scope::new("w"), "d1", 4);
    assert_wire(
        &report,
        json!({"scope": {"workspaceId": "w"}, "deviceId": "d1", "version": 4}),
    );
}

#[test]
fn info_from_a_newer_server_is_read() {
    let wire = json!({"id": "x", "limits": {"batchOps": 5, "new": 1}, "capabilities": ["patch", "teleport"]});
    let info: ProviderInfo = read(&wire);
    assert_eq!(
        info.capabilities.iter().collect::<Vec<_>>(),
        [Capability::Patch]
    );
    assert_eq!((info.limits.batch_ops, info.limits.key_bytes), (5, 512));
}

#[test]
fn a_payload_crosses_the_wire_as_its_text() {
    let text = r#"{"n":123456789012345678901234567890,"e":1e400,"one":1.0,"s":"\ud800"}"#;
    let sent = Operation::put("notes", "n1", text.parse().unwrap(), stamp().0);
    let received: Operation = serde_json::from_str(&serde_json::to_string(&sent).unwrap()).unwrap();
    assert_eq!(received.payload.unwrap().as_str(), text);
}

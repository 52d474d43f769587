//! Runs `vectors/merge.json`, whose `about` describes the format.

use std::collections::{BTreeMap, HashSet};

use serde::Deserialize;
use serde_json::{Value, json};
use synclane_core::storage::Rules;
use synclane_core::*;

#[derive(Deserialize)]
struct Vectors {
    schema: Schema,
    cases: Vec<Case>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Case {
    name: String,
    batches: Vec<Batch>,
    log: Vec<Value>,
    state: BTreeMap<String, Option<String>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
struct Batch {
    project_id: Option<ProjectId>,
    user_id: Option<UserId>,
    ops: Vec<Value>,
    results: Vec<Value>,
}

#[tokio::test]
async fn the_planner_agrees_with_every_vector() {
    let vectors: Vectors = serde_json::from_str(include_str!("../../vectors/merge.json")).unwrap();
    let names: HashSet<_> = vectors.cases.iter().map(|case| &case.name).collect();
    assert!(!names.is_empty() && names.len() == vectors.cases.len());

    let mut faults = Vec::new();
    for case in &vectors.cases {
        if let Err(fault) = run(&vectors.schema, case).await {
            faults.push(format!("{}: {fault}", case.name));
        }
    }
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

async fn run(schema: &Schema, case: &Case) -> Result<(), String> {
    let provider = MemoryProvider::with_rules(Rules::new(schema.clone()).unwrap());
    for batch in &case.batches {
        let mut scope = Scope::new("w");
        scope.project.clone_from(&batch.project_id);
        let request = PushRequest::new(scope, batch.ops.iter().map(operation).collect());
        let request = request.with_user(batch.user_id.clone());
        let results = provider.push(request).await.unwrap().results;
        agree(
            json!(batch.results),
            results.iter().map(listed_result).collect(),
        )?;
    }

    let log = provider
        .pull(PullRequest::new(Scope::new("w"), 0))
        .await
        .unwrap()
        .changes;
    agree(json!(case.log.len()), json!(log.len()))?;
    for (change, expected) in log.iter().zip(&case.log) {
        agree(expected.clone(), listed_change(change, expected))?;
    }
    let ids: HashSet<_> = log.iter().map(|change| &change.stamp.op_id).collect();
    agree(json!(log.len()), json!(ids.len()))?;

    let mut winners = BTreeMap::new();
    for change in &log {
        let winner = winners
            .entry(format!("{}/{}", change.table, change.key))
            .or_insert(change);
        if change.stamp.beats(&winner.stamp) {
            *winner = change;
        }
    }
    let expected = json!(case.state);
    let state = winners
        .iter()
        .map(|(name, change)| (name, payload(change, &expected[name])));
    let state = state.collect();
    agree(expected, state)
}

fn operation(listed: &Value) -> Operation {
    let mut plain = listed.clone();
    plain["deltas"] = json!({});
    let mut op: Operation = serde_json::from_str(&plain.to_string()).unwrap();
    op.deltas = serde_json::from_str(listed["deltas"].as_str().unwrap_or("{}")).unwrap();
    op.payload = listed["payload"].as_str().map(|text| text.parse().unwrap());
    op
}

fn listed_result(result: &OpResult) -> Value {
    present(json!({
        "status": result.status,
        "serverVersion": result.version,
        "errorCode": result.code,
        "lostFields": (!result.lost_fields.is_empty()).then_some(&result.lost_fields),
        "heldBy": result.held_by,
        "current": result.current.as_ref().map(|change| change.version),
    }))
}

fn listed_change(change: &Change, expected: &Value) -> Value {
    present(json!({
        "serverVersion": change.version,
        "tableName": change.table,
        "pk": change.key,
        "op": change.kind,
        "payload": payload(change, &expected["payload"]),
        "opId": expected.get("opId").map(|_| &change.stamp.op_id),
        "clock": change.stamp.clock,
        "hlc": expected.get("hlc").map(|_| &change.stamp.hlc),
        "replaced": (!change.replaced.is_empty()).then_some(&change.replaced),
        "changedFields": change.changed_fields,
        "groupId": change.group,
        "projectId": change.project,
    }))
}

/// The change's payload as text, in the expected spelling if it has that value.
fn payload(change: &Change, expected: &Value) -> Value {
    match (&change.payload, expected.as_str()) {
        (Some(ours), Some(text)) if ours.same_value(&text.parse().unwrap()) => expected.clone(),
        (ours, _) => json!(ours.as_ref().map(Payload::as_str)),
    }
}

fn present(mut object: Value) -> Value {
    object
        .as_object_mut()
        .unwrap()
        .retain(|_, value| !value.is_null());
    object
}

fn agree(expected: Value, received: Value) -> Result<(), String> {
    match expected == received {
        true => Ok(()),
        false => Err(format!("\n  expected {expected}\n  received {received}")),
    }
}

//! Folding writes together, and the order in which they leave, must not change the outcome.

use std::collections::BTreeMap;

use proptest::prelude::*;
use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::properties::check;
use crate::support::*;

/// Whether the records keep rules that no schema names: a `name` is unique and never `bad`,
/// and a `link` is the key of a record.
fn is_valid(records: &BTreeMap<String, Value>) -> bool {
    let mut names = Vec::from_iter(
        records
            .values()
            .filter_map(|record| record["name"].as_str()),
    );
    let count = names.len();
    names.sort_unstable();
    names.dedup();
    let mut links = records
        .values()
        .filter_map(|record| record["link"].as_str());
    names.len() == count
        && !names.contains(&"bad")
        && links.all(|link| records.contains_key(&format!("notes/{link}")))
}

/// A line to a backend that refuses each operation which would break those rules.
fn constrained(world: &World) -> Line {
    let line = world.line();
    line.on_push(async |server, request| {
        let mut results = Vec::new();
        for op in request.ops {
            let (before, id) = (server.backup(), op.stamp.op_id.clone());
            let mut response = server
                .push(PushRequest::new(request.scope.clone(), vec![op]))
                .await?;
            if !is_valid(&live_records(&server).await) {
                server.restore(before);
                response.results = vec![OpResult::rejected(id, &error(ErrorKind::Invalid))];
            }
            results.append(&mut response.results);
        }
        Ok(PushResponse::new(
            results,
            server.head(&request.scope).await?,
        ))
    });
    line
}

#[derive(Clone, Debug)]
enum Step {
    /// A patch, a put or, with no fields, a delete.
    Write(&'static str, Option<Value>, bool),
    Sync,
}

fn step(keys: &'static [&'static str], syncs: u32) -> impl Strategy<Value = Step> {
    let names = prop::sample::select(&["red", "blue", "green", "bad"][..]);
    let fields = prop_oneof![
        3 => (0..3).prop_map(|x| json!({ "x": x })),
        1 => (0..3, 0..3).prop_map(|(x, y)| json!({ "x": x, "y": y })),
        3 => names.prop_map(|name| json!({ "name": name })),
        1 => prop::sample::select(&["a", "b"][..]).prop_map(|link| json!({ "link": link })),
    ];
    let write = (
        prop::sample::select(keys),
        prop::option::weighted(0.9, fields),
        prop::bool::weighted(0.8),
    );
    prop_oneof![
        8 => write.prop_map(|(key, fields, is_patch)| Step::Write(key, fields, is_patch)),
        syncs => Just(Step::Sync),
    ]
}

/// Makes a write, unless it is an edit of a record that the replica does not show.
async fn write(replica: &Replica, step: &Step, policy: ConflictPolicy, folds: bool) {
    let Step::Write(key, fields, is_patch) = step else {
        return;
    };
    let notes = notes(replica).with_policy(policy);
    let exists = notes.get(key).await.unwrap().is_some();
    // The writes of a transaction never fold, and one of a single write is sent as no group.
    let mut tx = match folds {
        true => replica.batch().await.unwrap(),
        false => replica.transaction().await.unwrap(),
    };
    match fields {
        Some(fields) if *is_patch && exists => tx.patch(&notes, key, fields).await.unwrap(),
        Some(fields) => tx.put(&notes, key, fields).await.unwrap(),
        None if exists => tx.delete(&notes, key).await.unwrap(),
        None => {}
    }
    tx.commit().await.unwrap();
}

#[test]
fn the_result_is_the_same_with_and_without_folding() {
    use ConflictPolicy::*;
    let steps = prop_oneof![
        3 => step(&["a", "a", "a", "b"], 1).prop_map(|step| (0, step)),
        1 => step(&["a", "b"], 6).prop_map(|step| (1, step)),
    ];
    let policy = prop::sample::select(&[Lww, Lww, ServerWins, ClientWins, Manual][..]);
    check(
        200,
        (policy, prop::collection::vec(steps, 0..14)),
        async |(policy, steps)| {
            let mut results = Vec::new();
            for folds in [true, false] {
                let world = World::new().paused();
                let line = constrained(&world);
                let devices = [world.device("a").await, world.device("b").await];
                for key in ["a", "b"] {
                    notes(&devices[0]).put(key, &json!({"x": 0})).await.unwrap();
                }
                world.sync([&devices[0], &devices[1]]).await;
                let mut created = Vec::new();
                for (who, step) in steps.iter().chain(&[(0, Step::Sync), (1, Step::Sync)]) {
                    world.clock.skip(DAY / 1000);
                    match step {
                        Step::Sync => drop(devices[*who].sync(&line).await.unwrap()),
                        // Deleting a new record cancels its creation, which is the one intended difference.
                        Step::Write(key, None, _) if created.contains(&(*who, *key)) => {}
                        Step::Write(key, ..) => {
                            if notes(&devices[*who]).get(key).await.unwrap().is_none() {
                                created.push((*who, *key));
                            }
                            write(&devices[*who], step, policy, folds).await;
                        }
                    }
                }
                results.push(world.state().await);
            }
            assert_eq!(results[0], results[1]);
        },
    );
}

#[test]
fn writes_that_are_valid_step_by_step_all_arrive() {
    let steps = prop::collection::vec(step(&["a", "b", "c"], 0), 0..25);
    check(150, steps, async |steps| {
        let world = World::new().paused();
        let a = world.device("a").await;
        let mut model = BTreeMap::new();
        for step in &steps {
            let Step::Write(key, fields, is_patch) = step else {
                continue;
            };
            let (mut next, key) = (model.clone(), format!("notes/{key}"));
            match (fields, next.get_mut(&key)) {
                (Some(Value::Object(fields)), Some(Value::Object(record))) if *is_patch => {
                    record.extend(fields.clone())
                }
                (Some(fields), _) => drop(next.insert(key, fields.clone())),
                (None, _) => drop(next.remove(&key)),
            }
            if is_valid(&next) {
                model = next;
                write(&a, step, ConflictPolicy::Lww, true).await;
            }
        }
        a.sync(&constrained(&world)).await.unwrap();
        assert_eq!(entries(&a, EntryFilter::open()).await, []);
        assert_eq!(world.state().await, model);
    });
}

#[tokio::test]
async fn an_edit_of_another_field_gives_an_old_edit_no_new_stamp() {
    for is_created_on_both in [false, true] {
        let world = World::new();
        let (a, b) = world.two_with(json!({"title": ""})).await;
        for (replica, title) in [(&a, "older"), (&b, "newer")] {
            match is_created_on_both {
                true => notes(replica).put("m", &json!({ "title": title })).await,
                false => notes(replica).patch("n", &json!({ "title": title })).await,
            }
            .unwrap();
            world.clock.skip(DAY / 24);
        }
        let key = if is_created_on_both { "m" } else { "n" };
        notes(&a)
            .patch(key, &json!({"starred": true}))
            .await
            .unwrap();
        world.sync([&b, &a]).await;
        let record = notes(&a).get(key).await.unwrap();
        assert_eq!(record, Some(json!({"title": "newer", "starred": true})));
    }
}

#[tokio::test]
async fn a_refused_edit_does_not_take_the_create_that_it_folded_into() {
    let world = picky();
    let a = world.device("a").await;
    let create = notes(&a).put("n", &json!({"text": "fine"})).await.unwrap();
    let edit = notes(&a).patch("n", &json!({"text": "bad"})).await.unwrap();
    assert_eq!(a.status().await.unwrap().pending, 1);
    world.sync([&a]).await;
    assert_eq!(world.state().await["notes/n"], json!({"text": "fine"}));
    assert!(create.settled().await.unwrap().is_confirmed());
    assert_eq!(
        edit.settled().await.unwrap().entries[0].state,
        EntryState::Failed
    );
}

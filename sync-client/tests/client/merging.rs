//! Fields whose concurrent edits are merged.

use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

const SCHEMA: &str = r#"
    [tables.issues]
    merge = { votes = "counter", labels = "set", body = "text", settings = "object", best = "custom" }
"#;

fn schema() -> Schema {
    let table = Schema::from_toml(SCHEMA)
        .unwrap()
        .table("issues")
        .cloned()
        .unwrap();
    let highest = |input: &MergeInput| {
        let score = |json: &Option<Payload>| json.as_ref()?.decode::<u64>().ok();
        let both = score(&input.mine)
            .zip(score(&input.theirs))
            .ok_or("no score")?;
        Payload::encode(&both.0.max(both.1)).map_err(|error| error.to_string())
    };
    Schema::new().with_table("issues", table.with_merge_function("best", highest))
}

fn issues(replica: &Replica) -> Collection<Value> {
    replica.collection("issues")
}

/// Two devices that both have the issue `i`.
async fn with_issue(issue: Value) -> (World, Replica, Replica) {
    let world = World::with_schema(schema());
    let (a, b) = (world.device("a").await, world.device("b").await);
    issues(&a).put("i", &issue).await.unwrap();
    world.sync([&a, &b]).await;
    (world, a, b)
}

async fn patch(replica: &Replica, fields: Value) -> WriteHandle {
    issues(replica).patch("i", &fields).await.unwrap()
}

async fn vote(replica: &Replica) {
    let add_one =
        |issue: &mut Value| issue["votes"] = (issue["votes"].as_i64().unwrap() + 1).into();
    issues(replica).update("i", add_one).await.unwrap();
}

/// Syncs the devices in order and again, and gives the issue that all then have.
async fn settled(world: &World, [a, b]: [&Replica; 2]) -> Value {
    world.sync([a, b, a, b]).await;
    let on_server = world.state().await;
    for device in [a, b] {
        assert_eq!(state(device).await, on_server);
        assert!(device.status().await.unwrap().is_synced());
    }
    on_server["issues/i"].clone()
}

async fn losses(replica: &Replica) -> Vec<Entry> {
    let all = replica.outbox().list(EntryFilter::all()).await.unwrap();
    all.into_iter().filter(Entry::has_lost).collect()
}

#[tokio::test]
async fn every_kind_keeps_both_devices_edits_under_any_policy() {
    use ConflictPolicy::*;
    for policy in [Lww, ServerWins, ClientWins, Manual] {
        let (world, a, b) = with_issue(json!({
            "votes": 0.1, "labels": ["old", "kept"], "body": "The quick fox jumps",
            "settings": {"view": {"dark": false, "wide": false}, "gone": 1}, "best": 1,
        }))
        .await;
        let edits = [
            (
                &a,
                json!({
                    "votes": 0.2, "labels": ["kept", "bug"], "body": "The slow fox jumps",
                    "settings": {"view": {"dark": true, "wide": false}}, "best": 7,
                }),
            ),
            (
                &b,
                json!({
                    "votes": 0.2, "labels": ["old", "kept", "ui", "bug"], "body": "The quick fox sleeps",
                    "settings": {"view": {"dark": false, "wide": true}, "gone": 1}, "best": 5,
                }),
            ),
        ];
        for (device, fields) in edits {
            issues(device)
                .with_policy(policy)
                .patch("i", &fields)
                .await
                .unwrap();
        }
        let mut events = b.events();
        let both = json!({
            "votes": 0.3, "labels": ["kept", "bug", "ui"], "body": "The slow fox sleeps",
            "settings": {"view": {"dark": true, "wide": true}}, "best": 7,
        });
        assert_eq!(settled(&world, [&a, &b]).await, both, "{policy}");
        assert_eq!((losses(&a).await, losses(&b).await), (vec![], vec![]));
        assert!(
            !taken(&mut events)
                .iter()
                .any(|event| matches!(event, Event::Conflict { .. }))
        );
    }
}

#[tokio::test]
async fn a_hundred_votes_count_once_each_through_lost_replies_and_a_restore() {
    let (world, a, _) = with_issue(json!({"votes": 0})).await;
    let mut devices = Vec::new();
    for number in 0..100 {
        devices.push(world.device(&format!("voter{number}")).await);
        world.sync([&devices[number]]).await;
        vote(&devices[number]).await;
    }
    let (lossy, mut backup) = (world.line(), None);
    lossy.lose_replies();
    for (number, device) in devices.iter().enumerate() {
        if number % 3 == 0 {
            device.sync(&lossy).await.unwrap_err();
        }
        if number % 2 == 0 {
            world.sync([device]).await;
        }
        backup = backup.or_else(|| (number == 40).then(|| world.server.backup()));
    }
    world.server.restore(backup.unwrap());
    for device in devices.iter().chain(&devices).chain([&a]) {
        world.sync([device]).await;
    }
    assert_eq!(world.state().await["issues/i"]["votes"], 100);
    for device in [&a, &devices[0], &devices[99]] {
        assert_eq!(state(device).await["issues/i"]["votes"], 100);
    }
}

#[tokio::test]
async fn votes_count_once_each_when_they_follow_a_create_or_each_other() {
    let (world, a, b) = with_issue(json!({"votes": 0})).await;
    issues(&a).put("new", &json!({"votes": 0})).await.unwrap();
    issues(&a).patch("new", &json!({"votes": 2})).await.unwrap();
    for device in [&a, &a, &a, &b, &b] {
        vote(device).await;
    }
    assert_eq!(state(&a).await["issues/i"]["votes"], 3);
    assert_eq!(settled(&world, [&b, &a]).await["votes"], 5);
    assert_eq!(world.state().await["issues/new"]["votes"], 2);

    issues(&a).put("i", &json!({"votes": 0})).await.unwrap();
    assert_eq!(settled(&world, [&a, &b]).await["votes"], 0);
}

#[tokio::test]
async fn a_record_that_is_put_back_has_its_own_votes_once() {
    let (world, a, b) = with_issue(json!({})).await;
    let backup = world.server.backup();
    issues(&a).put("new", &json!({"votes": 1})).await.unwrap();
    world.sync([&a, &b]).await;
    issues(&b).patch("new", &json!({"votes": 2})).await.unwrap();
    world.sync([&b]).await;
    world.server.restore(backup);
    world.sync([&b]).await;
    b.missing().put_back("issues", "new").await.unwrap();
    world.sync([&b]).await;
    assert_eq!(world.state().await["issues/new"]["votes"], 2);
}

#[tokio::test]
async fn of_adding_and_removing_one_value_the_later_holds_in_any_order_of_arrival() {
    for is_later_first in [false, true] {
        let (world, a, b) = with_issue(json!({"labels": ["bug"]})).await;
        patch(&a, json!({"labels": []})).await;
        world.clock.skip(std::time::Duration::from_secs(1));
        patch(&b, json!({"labels": []})).await;
        patch(&b, json!({"labels": ["bug"]})).await;

        let order = if is_later_first { [&b, &a] } else { [&a, &b] };
        assert_eq!(settled(&world, order).await["labels"], json!(["bug"]));
        assert_eq!(losses(&a).await.len(), usize::from(is_later_first));
    }
}

#[tokio::test]
async fn an_overlap_goes_to_the_policy_and_the_loser_keeps_its_words() {
    for (policy, word) in [
        (ConflictPolicy::ServerWins, "slow"),
        (ConflictPolicy::ClientWins, "lazy"),
    ] {
        let (world, a, b) = with_issue(json!({"body": "The quick fox jumps", "title": "t"})).await;
        let first = json!({"body": "The slow fox jumps", "title": "slow"});
        let second = json!({"body": "The lazy fox sleeps", "title": "lazy"});
        patch(&a, first.clone()).await;
        issues(&b)
            .with_policy(policy)
            .patch("i", &second)
            .await
            .unwrap();
        let expected = json!({"body": format!("The {word} fox sleeps"), "title": word});
        assert_eq!(settled(&world, [&a, &b]).await, expected);

        let (loser, winner, written) = if word == "slow" {
            (&b, &a, second)
        } else {
            (&a, &b, first)
        };
        let [lost] = &losses(loser).await[..] else {
            panic!("{policy} did not report one loss");
        };
        assert_eq!(lost.lost_fields, ["body", "title"]);
        assert_eq!(json!(lost)["payload"], written);
        assert_eq!(losses(winner).await, []);
    }
}

#[tokio::test]
async fn what_cannot_be_merged_waits_for_the_application() {
    for (fields, reason) in [
        (json!({"body": "b"}), "overlaps"),
        (json!({"best": "high"}), "no score"),
    ] {
        let (world, a, b) = with_issue(json!({"body": "x", "best": 1, "votes": 0})).await;
        patch(&a, json!({"body": "a", "best": 2, "votes": 1})).await;
        let manual = issues(&b).with_policy(ConflictPolicy::Manual);
        let mut fields = fields;
        fields["votes"] = 1.into();
        let write = manual.patch("i", &fields).await.unwrap();
        world.sync([&a, &b]).await;
        let contested = entry(&b, &write).await;
        assert_eq!(contested.state, EntryState::Conflict);
        assert!(contested.reason.unwrap().contains(reason));

        b.resolve("issues", "i", Resolution::Mine).await.unwrap();
        assert_eq!(settled(&world, [&b, &a]).await["votes"], 2);
    }
}

#[tokio::test]
async fn later_edits_of_a_text_do_not_undo_the_merge() {
    let (world, a, b) = with_issue(json!({"body": "one, two, three, four", "title": "t"})).await;
    patch(&a, json!({"body": "ONE, two, three, four"})).await;
    patch(
        &b,
        json!({"body": "one, TWO, three, four", "title": "first"}),
    )
    .await;
    patch(&b, json!({"title": "second"})).await;
    patch(&b, json!({"body": "one, TWO, THREE, four"})).await;
    issues(&b).put("other", &json!({})).await.unwrap();
    let mut tx = b.transaction().await.unwrap();
    tx.patch(&issues(&b), "other", &json!({"done": true}))
        .await
        .unwrap();
    tx.patch(&issues(&b), "i", &json!({"body": "one, TWO, THREE, FOUR"}))
        .await
        .unwrap();
    tx.commit().await.unwrap();
    let all = json!({"body": "ONE, TWO, THREE, FOUR", "title": "second"});
    assert_eq!(settled(&world, [&a, &b]).await, all);
    assert_eq!(world.state().await["issues/other"]["done"], true);
}

#[tokio::test]
async fn an_edit_of_a_deleted_text_loses_as_any_other() {
    let (world, a, b) = with_issue(json!({"body": "x"})).await;
    issues(&a).delete("i").await.unwrap();
    let edit = patch(&b, json!({"body": "y"})).await;
    world.sync([&a, &b]).await;
    assert_eq!(entry(&b, &edit).await.state, EntryState::Superseded);
    assert!(state(&b).await.is_empty());
}

/// Each device edits only its own line and never syncs in step, so no edit may be lost.
#[tokio::test]
async fn no_edit_is_lost_whatever_the_order_of_edits_syncs_and_lost_replies() {
    let seed = fastrand::u64(..);
    println!("seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..10 {
        let (world, a, b) = with_issue(json!({"body": "a:\nb:\n", "votes": 0, "labels": []})).await;
        let lossy = world.line();
        lossy.lose_replies();
        let (mut lines, mut count) = (["a:".to_owned(), "b:".to_owned()], 0);
        for step in 0..30 {
            let who = random.usize(..2);
            let device = [&a, &b][who];
            match random.u8(..8) {
                0 => world.sync([device]).await,
                1 => drop(device.sync(&lossy).await),
                2 => drop(
                    issues(device)
                        .put(&format!("other{step}"), &json!({}))
                        .await
                        .unwrap(),
                ),
                choice => {
                    let (old, also_votes) = (lines[who].clone(), choice > 5);
                    lines[who] = format!("{old} w{step}");
                    count += usize::from(also_votes);
                    let edit = |issue: &mut Value| {
                        issue["body"] = issue["body"]
                            .as_str()
                            .unwrap()
                            .replace(&old, &lines[who])
                            .into();
                        if also_votes {
                            issue["votes"] = (issue["votes"].as_i64().unwrap() + 1).into();
                            issue["labels"].as_array_mut().unwrap().push(step.into());
                        }
                    };
                    issues(device).update("i", edit).await.unwrap();
                }
            }
        }
        let issue = settled(&world, [&a, &b]).await;
        assert_eq!(issue["body"], lines.join("\n") + "\n");
        assert_eq!(
            (&issue["votes"], issue["labels"].as_array().unwrap().len()),
            (&json!(count), count)
        );
    }
}

#[tokio::test]
async fn a_value_of_the_wrong_type_is_refused_when_it_is_written() {
    let (_world, a, _) = with_issue(json!({"votes": 1})).await;
    for (fields, wanted) in [
        (json!({"votes": "2"}), "a number"),
        (json!({"votes": 1e300}), "38 digits"),
        (json!({"labels": "bug"}), "an array"),
        (json!({"body": 1}), "a string"),
        (json!({"settings": []}), "an object"),
    ] {
        let table = issues(&a);
        for result in [
            table.patch("i", &fields).await,
            table.put("i", &fields).await,
        ] {
            let error = result.unwrap_err();
            assert!(
                error.kind() == ErrorKind::Invalid && error.to_string().contains(wanted),
                "{error}"
            );
        }
    }
    patch(&a, json!({"votes": null, "labels": []})).await;
    assert_eq!(
        state(&a).await["issues/i"],
        json!({"votes": null, "labels": []})
    );
}

#[tokio::test]
async fn a_vote_waits_for_a_server_that_can_count_it() {
    let (world, a, _) = with_issue(json!({"votes": 0})).await;
    let write = patch(&a, json!({"votes": 1})).await;
    let queued = json!(entry(&a, &write).await);
    assert_eq!(queued["payload"], json!({"votes": 1}));
    assert_eq!(queued["deltas"], json!({"votes": {"add": 1}}));
    issues(&a).put("other", &json!({})).await.unwrap();
    let old = world.line();
    old.set_info(ProviderInfo::new("old", Mode::Gateway).with_capabilities(Capability::STANDARD));
    let refusal = a.sync(&old).await.unwrap_err();
    assert!(refusal.message().contains("counters"), "{refusal}");
    assert!(world.state().await.contains_key("issues/other"));
    world.sync([&a]).await;
    assert_eq!(world.state().await["issues/i"]["votes"], 1);
}

#[tokio::test]
async fn healing_repeats_no_words_in_either_order() {
    for is_first_healed_first in [false, true] {
        let (world, a, b) = with_issue(json!({"body": "milk\n"})).await;
        let backup = world.server.backup();
        patch(&a, json!({"body": "milk\neggs\n"})).await;
        patch(&b, json!({"body": "milk\ntea\n"})).await;
        let before = settled(&world, [&a, &b]).await;
        world.server.restore(backup);
        let order = if is_first_healed_first {
            [&a, &b]
        } else {
            [&b, &a]
        };
        assert_eq!(settled(&world, order).await, before);
    }
}

#[tokio::test]
async fn a_merged_vote_counts_once_from_two_copies_of_a_replica() {
    let (world, a, b) = with_issue(json!({"votes": 0, "body": "one, two"})).await;
    patch(&a, json!({"votes": 1, "body": "ONE, two"})).await;
    patch(&b, json!({"body": "one, TWO"})).await;
    a.close().await.unwrap();
    std::fs::copy(world.path("a"), world.path("copy")).unwrap();
    world.sync([&b, &world.device("a").await]).await;
    let copy = world.device("copy").await;
    assert_eq!(
        settled(&world, [&copy, &b]).await,
        json!({"votes": 1, "body": "ONE, TWO"})
    );
}

#[tokio::test]
async fn keeping_mine_keeps_their_words_that_do_not_overlap() {
    let (world, a, b) = with_issue(json!({"title": "t", "body": "one, two"})).await;
    let manual = issues(&a).with_policy(ConflictPolicy::Manual);
    manual.patch("i", &json!({"title": "a"})).await.unwrap();
    patch(&a, json!({"body": "ONE, two"})).await;
    patch(&b, json!({"title": "b", "body": "one, TWO"})).await;
    world.sync([&b, &a]).await;
    a.resolve("issues", "i", Resolution::Mine).await.unwrap();
    assert_eq!(
        settled(&world, [&a, &b]).await,
        json!({"title": "a", "body": "ONE, TWO"})
    );
}

#[tokio::test]
async fn a_retried_edit_keeps_what_was_written_since_it_failed() {
    let (world, a, b) = with_issue(json!({"body": "one, two, three"})).await;
    patch(&a, json!({"body": "ONE, two, three"})).await;
    let refusing = world.line();
    refusing.on_push(|_, _| async { Err(error(ErrorKind::Invalid)) });
    drop(a.sync(&refusing).await);
    assert_eq!(a.status().await.unwrap().failed, 1);
    patch(&b, json!({"body": "one, TWO, three"})).await;
    world.sync([&b, &a]).await;
    patch(&a, json!({"body": "one, TWO, THREE"})).await;
    world.sync([&a]).await;
    a.outbox().retry_all().await.unwrap();
    assert_eq!(settled(&world, [&a, &b]).await["body"], "ONE, TWO, THREE");
}

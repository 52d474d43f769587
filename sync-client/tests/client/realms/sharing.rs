//! Gaining and losing realms, and records that move between them.

use super::*;

#[tokio::test]
async fn each_user_gets_their_realms_their_drafts_and_the_workspace() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let server = world.device("server").await;
    put(&server, "countries/fr", json!({})).await;
    put(&ada, "drafts/d", json!({"author": "ada"})).await;
    let eve = user(&world, "eve").await;
    world.sync([&ada, &server, &ada, &bob, &eve]).await;

    assert_eq!(keys(&eve).await, ["countries/fr"]);
    assert_eq!(keys(&bob).await[1..], LIST_A);
    assert_eq!(state(&ada).await, world.state().await);
    assert_eq!(state(&server).await, world.state().await);
    for replica in [&ada, &bob, &eve] {
        assert!(replica.verify(&world.server).await.unwrap().is_sound());
    }
}

#[tokio::test]
async fn a_revocation_evicts_the_realm_with_its_copies_and_fails_pending_writes() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let earlier = put(
        &bob,
        "todos/t",
        json!({"list": "a", "text": "secret", "done": true}),
    )
    .await;
    world.sync([&bob]).await;
    let pending = patch(&bob, "todos/t", json!({"note": "mine"})).await;
    let mut events = bob.events();
    delete(&ada, "members/a-bob").await;
    world.sync([&ada, &bob]).await;

    assert_eq!(keys(&bob).await, NOTHING);
    assert_eq!(access_changes(&mut events), [("a".into(), None)]);
    assert!(is_confirmed(&earlier).await);
    let failed = entry(&bob, &pending).await;
    assert_eq!(
        (failed.state, failed.code),
        (EntryState::Failed, Some(ErrorCode::Unauthorized))
    );
    assert!(format!("{:?}", failed.action).contains("mine"));
    assert!(
        world.state().await.contains_key("todos/t"),
        "an eviction is no delete"
    );
    assert!(!file_has(&bob, "secret").await);

    let bob = user(&world, "bob").await;
    let mut events = bob.events();
    grant(&ada, "a", "bob", "editor").await;
    world.sync([&ada, &bob]).await;
    bob.outbox().retry_all().await.unwrap();
    world.sync([&bob]).await;
    assert_eq!(
        access_changes(&mut events),
        [("a".into(), Some(Role::Editor))]
    );
    assert_eq!(state(&bob).await["todos/t"]["note"], "mine");
    assert_eq!(world.state().await["todos/t"]["note"], "mine");
}

#[tokio::test]
async fn a_write_that_leaves_its_authors_view_is_confirmed_once() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let (device, before) = (ada.device().clone(), world.log().await.len());
    let line = world.line();
    let handed_over = patch(&ada, "lists/a", json!({"owner": "eve"})).await;
    let for_eve = put(&ada, "lists/c", json!({"owner": "eve"})).await;
    line.lose_replies();
    ada.sync(&line).await.unwrap_err();
    let left = delete(&bob, "members/a-bob").await;
    world.sync([&ada, &bob]).await;

    for write in [handed_over, for_eve, left] {
        assert!(is_confirmed(&write).await);
    }
    assert_eq!(world.log().await.len(), before + 3);
    assert_eq!(keys(&ada).await, ["lists/b"]);
    assert_eq!(keys(&bob).await, NOTHING);
    assert_eq!(ada.device(), &device);
}

#[tokio::test]
async fn no_answer_shows_a_record_to_someone_who_may_not_read_it() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let (todos, key) = at(&bob, "todos/t");
    let contested = todos.with_policy(ConflictPolicy::Manual);
    let edit = contested
        .patch(key, &json!({"text": "mine"}))
        .await
        .unwrap();
    patch(&ada, "todos/t", json!({"text": "classified"})).await;
    world.sync([&ada]).await;
    // The server judges the edit, but Bob hears of that only after he has lost the list.
    let line = world.line();
    line.lose_replies();
    bob.sync(&line).await.unwrap_err();
    delete(&ada, "members/a-bob").await;
    let eve = user(&world, "eve").await;
    let taken = put(&eve, "lists/a", json!({"owner": "eve"})).await;
    world.sync([&ada, &bob, &eve]).await;

    assert_eq!(entry(&bob, &edit).await.theirs, None);
    assert_eq!(entry(&eve, &taken).await.state, EntryState::Failed);
    assert!(!file_has(&bob, "classified").await);
    assert!(!file_has(&eve, "ada").await);
}

#[tokio::test]
async fn a_scan_or_a_compaction_that_skips_a_move_still_evicts() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    add_todos(&ada, "a", 6).await;
    world.sync([&ada]).await;
    let phone = user(&world, "bob-phone").await;
    phone.sync(&breaking(&world, 1)).await.unwrap_err();
    assert!(keys(&phone).await.contains(&"todos/t".into()));

    patch(&ada, "todos/t", json!({"list": "b"})).await;
    patch(&ada, "todos/t", json!({"text": "later"})).await;
    world.sync([&ada, &phone]).await;
    world.compact().await;
    world.sync([&bob]).await;
    assert!(!keys(&phone).await.contains(&"todos/t".into()));
    assert_eq!(keys(&bob).await, keys(&phone).await);
    assert_eq!(keys(&bob).await.len(), 8);
}

#[tokio::test]
async fn a_parent_that_is_out_of_sight_is_not_taken_for_deleted() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let follower = put(&bob, "todos/u", json!({"list": "a", "after": "t"})).await;
    patch(&ada, "todos/t", json!({"list": "b"})).await;
    world.sync([&ada]).await;
    world.compact().await;
    world.sync([&bob]).await;

    assert!(is_confirmed(&follower).await);
    assert_eq!(keys(&bob).await, ["lists/a", "members/a-bob", "todos/u"]);
}

#[tokio::test]
async fn what_left_and_came_back_while_a_device_was_offline_is_there_as_it_is_now() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    put(&ada, "todos/deleted", json!({"list": "a"})).await;
    put(&ada, "todos/moved", json!({"list": "a"})).await;
    put(&ada, "comments/c", json!({"todo": "t", "by": "ada"})).await;
    world.sync([&ada, &bob]).await;
    let pending = patch(&bob, "todos/t", json!({"done": true})).await;

    patch(&ada, "todos/t", json!({"list": "b"})).await;
    world.sync([&ada]).await;
    delete(&ada, "members/a-bob").await;
    patch(&ada, "todos/t", json!({"list": "a", "text": "back"})).await;
    delete(&ada, "todos/deleted").await;
    patch(&ada, "todos/moved", json!({"list": "b"})).await;
    grant(&ada, "a", "bob", "editor").await;
    world.sync([&ada, &bob]).await;

    assert!(is_confirmed(&pending).await);
    assert_eq!(keys(&bob).await[1..], LIST_A);
    assert_eq!(
        state(&bob).await["todos/t"],
        json!({"list": "a", "text": "back", "done": true})
    );
}

#[tokio::test]
async fn a_backfill_survives_changes_of_access_and_a_restart_after_each_page() {
    for disturbed_at in 0..6 {
        let world = World::with_schema(schema());
        let (ada, bob) = shared(&world).await;
        bob.close().await.unwrap();
        add_todos(&ada, "b", 9).await;
        world.sync([&ada, &user(&world, "bob").await]).await;
        grant(&ada, "b", "bob", "viewer").await;
        for page in 0.. {
            if page == disturbed_at {
                delete(&ada, "members/b-bob").await;
                patch(&ada, "todos/b0000", json!({"list": "a"})).await;
                delete(&ada, "todos/b0001").await;
                patch(&ada, "todos/t", json!({"list": "b"})).await;
            } else if page == disturbed_at + 1 {
                grant(&ada, "b", "bob", "viewer").await;
            }
            world.sync([&ada]).await;
            let bob = user(&world, "bob").await;
            let is_done = bob.sync(&breaking(&world, 1)).await.is_ok();
            if is_done && page > disturbed_at {
                assert_eq!(state(&bob).await, world.state().await, "{disturbed_at}");
                assert!(bob.status().await.unwrap().is_synced());
                break;
            }
            bob.close().await.unwrap();
            assert!(page < 40, "the backfill does not move on");
        }
    }
}

#[tokio::test]
async fn a_realm_is_created_offline_in_one_transaction_or_in_separate_writes() {
    let world = World::with_schema(schema());
    let (ada, bob) = (user(&world, "ada").await, user(&world, "bob").await);
    world.sync([&ada, &bob]).await;
    let mut tx = ada.transaction().await.unwrap();
    for (record, value) in [
        ("lists/a", json!({})),
        ("todos/t", json!({"list": "a"})),
        (
            "members/a-ada",
            json!({"list": "a", "user": "ada", "role": "owner"}),
        ),
        (
            "members/a-bob",
            json!({"list": "a", "user": "bob", "role": "viewer"}),
        ),
    ] {
        let (table, key) = at(&ada, record);
        tx.put(&table, key, &value).await.unwrap();
    }
    let together = tx.commit().await.unwrap();
    put(&ada, "lists/b", json!({"owner": "ada"})).await;
    add_todos(&ada, "b", 1).await;
    let last = grant(&ada, "b", "bob", "viewer").await;
    let line = world.line();
    ada.sync(&line).await.unwrap();
    world.sync([&bob]).await;

    assert!(is_confirmed(&together).await && is_confirmed(&last).await);
    assert_eq!(line.ops().len(), 7, "each is confirmed by its echo");
    assert_eq!(keys(&bob).await.len(), 7);
    assert_eq!(state(&ada).await, state(&bob).await);
}

#[tokio::test]
async fn a_deleted_realm_leaves_its_readers_and_its_key_starts_afresh() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let offline = user(&world, "bob-phone").await;
    world.sync([&offline]).await;
    let deleted = delete(&ada, "lists/a").await;
    world.sync([&ada, &bob]).await;
    assert!(is_confirmed(&deleted).await);
    assert_eq!(keys(&bob).await, NOTHING);

    let eve = user(&world, "eve").await;
    world.clock.skip(Duration::from_secs(1));
    let created = put(&eve, "lists/a", json!({"owner": "eve"})).await;
    grant(&eve, "a", "bob", "viewer").await;
    world.sync([&eve, &offline]).await;
    assert!(is_confirmed(&created).await);
    assert_eq!(keys(&eve).await, ["lists/a", "members/a-bob"]);
    assert_eq!(state(&offline).await, state(&eve).await);
    assert!(!file_has(&eve, "ada").await);
}

#[tokio::test]
async fn a_write_under_a_parent_that_has_just_moved_is_judged_where_that_is_now() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let comment = put(&bob, "comments/c", json!({"todo": "t", "by": "bob"})).await;
    patch(&ada, "todos/t", json!({"list": "b"})).await;
    world.sync([&ada, &bob]).await;

    assert_eq!(entry(&bob, &comment).await.state, EntryState::Failed);
    assert!(!world.state().await.contains_key("comments/c"));
    assert_eq!(keys(&bob).await, ["lists/a", "members/a-bob"]);
}

#[tokio::test]
async fn a_reader_sees_its_part_of_a_transaction_and_a_move_takes_any_number_of_descendants() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let (todos, comments) = (ada.collection("todos"), ada.collection("comments"));
    let mut tx = ada.transaction().await.unwrap();
    tx.put(&todos, "seen", &json!({"list": "a"})).await.unwrap();
    tx.put(&todos, "big", &json!({"list": "b"})).await.unwrap();
    tx.commit().await.unwrap();
    let many = (0..1200).map(|i| (i.to_string(), json!({"todo": "big", "by": "ada"})));
    let mut batch = ada.batch().await.unwrap();
    batch.put_many(&comments, many).await.unwrap();
    batch.commit().await.unwrap();
    world.sync([&ada, &bob]).await;
    assert_eq!(keys(&bob).await.len(), 4);

    // The move is no write to the comments, so it contests no edit of one.
    let phone = user(&world, "ada-phone").await;
    world.sync([&phone]).await;
    let careful = phone
        .collection("comments")
        .with_policy(ConflictPolicy::Manual);
    let edited = json!({"todo": "big", "by": "ada", "text": "edited"});
    let edit = careful.put("7", &edited).await.unwrap();
    patch(&ada, "todos/big", json!({"list": "a"})).await;
    world.sync([&ada, &phone, &bob]).await;
    assert!(is_confirmed(&edit).await);
    assert_eq!(keys(&bob).await.len(), 1205);

    patch(&ada, "todos/big", json!({"list": "b"})).await;
    world.sync([&ada, &bob]).await;
    assert_eq!(keys(&bob).await.len(), 4);
    assert_eq!(state(&ada).await, world.state().await);
}

#[tokio::test]
async fn records_that_refer_to_each_other_in_a_circle_move_and_are_deleted() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    put(&ada, "todos/u", json!({"list": "a", "after": "t"})).await;
    patch(&ada, "todos/t", json!({"after": "u"})).await;
    patch(&ada, "todos/u", json!({"list": "b"})).await;
    world.sync([&ada, &bob]).await;
    assert_eq!(keys(&bob).await, LIST_A);

    // The cascade also takes the record that Bob cannot see.
    delete(&bob, "todos/t").await;
    world.sync([&bob, &ada]).await;
    assert_eq!(keys(&ada).await, ["lists/a", "lists/b", "members/a-bob"]);
}

#[tokio::test]
async fn a_live_connection_follows_grants_and_gets_nothing_after_a_revocation() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    add_todos(&ada, "b", 3).await;
    bob.connect(world.server.clone());
    let mut todos = bob.collection::<Value>("todos").watch_all();
    let mut until_there_are =
        async |count| while soon(todos.next()).await.unwrap().unwrap().len() != count {};
    // More grants in a row than a subscription may otherwise start again.
    for round in 0..10 {
        grant(&ada, "b", "bob", "viewer").await;
        world.sync([&ada]).await;
        until_there_are(4).await;
        delete(&ada, "members/b-bob").await;
        patch(
            &ada,
            "todos/b0000",
            json!({"text": format!("unseen {round}")}),
        )
        .await;
        world.sync([&ada]).await;
        until_there_are(1).await;
    }
    assert_eq!(bob.status().await.unwrap().problem, None);
    assert!(!file_has(&bob, "unseen 9").await);
}

#[tokio::test]
async fn a_user_keeps_a_realm_for_as_long_as_any_grant_holds() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let eve = user(&world, "eve").await;
    patch(&ada, "lists/a", json!({"public": true})).await;
    world.sync([&ada, &bob, &eve]).await;
    assert_eq!(keys(&eve).await, LIST_A);

    let (mut events, line) = (bob.events(), world.line());
    delete(&ada, "members/a-bob").await;
    world.sync([&ada]).await;
    bob.sync(&line).await.unwrap();
    assert_eq!(keys(&bob).await, ["lists/a", "todos/t"]);
    assert_eq!(
        access_changes(&mut events),
        [("a".into(), Some(Role::Viewer))]
    );
    assert_eq!(line.pulls().len(), 1, "it needs no backfill");

    patch(&ada, "lists/a", json!({"public": false})).await;
    world.sync([&ada, &bob, &eve]).await;
    assert_eq!([keys(&bob).await, keys(&eve).await], [NOTHING, NOTHING]);
}

#[tokio::test]
async fn an_evicted_record_leaves_the_search_index_too() {
    let mut schema = schema();
    schema.table_mut("todos").unwrap().search = vec!["text".into()];
    let world = World::with_schema(schema);
    let (ada, bob) = shared(&world).await;
    let todos = bob.collection::<Value>("todos");
    assert_eq!(todos.search("secret", 5).await.unwrap().len(), 1);
    delete(&ada, "members/a-bob").await;
    world.sync([&ada, &bob]).await;
    assert!(todos.search("secret", 5).await.unwrap().is_empty());
    assert!(!file_has(&bob, "secret").await);
}

#[tokio::test]
async fn a_backfill_leaves_the_history_of_a_record_that_was_deleted_since_the_grant() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let value = json!({"list": "a", "text": "mine"});
    let written = put(&bob, "todos/u", value.clone()).await;
    world.sync([&bob, &ada]).await;
    grant(&ada, "b", "bob", "editor").await;
    world.sync([&ada]).await;
    patch(&ada, "todos/u", json!({"list": "b"})).await;
    world.sync([&ada]).await;
    delete(&ada, "todos/u").await;
    world.sync([&ada, &bob]).await;

    assert!(keys(&bob).await.contains(&"lists/b".into()));
    let Action::Put { payload, .. } = entry(&bob, &written).await.action else {
        panic!("the entry is a put");
    };
    assert_eq!(payload.decode::<Value>().unwrap(), value);
}

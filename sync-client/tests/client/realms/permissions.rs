//! What a device refuses by itself, and what only the server can.

use synclane_core::storage::Rules;

use super::*;

/// Writes that Bob, an editor of `a`, may not make. Each has a part of its reason.
fn forbidden() -> Vec<(&'static str, Option<Value>, &'static str)> {
    let member = |user, role| Some(json!({"list": "a", "user": user, "role": role}));
    vec![
        ("members/a-bob", member("bob", "owner"), "who has a role"),
        ("members/a-eve", member("eve", "viewer"), "who has a role"),
        (
            "lists/a",
            Some(json!({"owner": "ada", "public": true})),
            "who has a role",
        ),
        ("lists/a", None, "delete a realm"),
        (
            "comments/new",
            Some(json!({"todo": "t", "by": "ada"})),
            "its author",
        ),
        (
            "comments/adas",
            Some(json!({"todo": "t", "by": "ada", "text": ""})),
            "only its author",
        ),
        (
            "comments/adas",
            Some(json!({"todo": "t", "by": "bob"})),
            "never changes",
        ),
        (
            "comments/ok",
            Some(json!({"todo": "t", "by": "bob", "approved": true})),
            "approved",
        ),
        ("drafts/d", Some(json!({"author": "ada"})), "its realm"),
        ("todos/u", Some(json!({})), "cannot be found"),
    ]
}

async fn write(replica: &Replica, record: &str, value: Option<Value>) -> Result<WriteHandle> {
    let (table, key) = at(replica, record);
    match value {
        Some(value) => table.put(key, &value).await,
        None => table.delete(key).await,
    }
}

#[tokio::test]
async fn the_device_refuses_at_once_what_the_server_would() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    put(&ada, "comments/adas", json!({"todo": "t", "by": "ada"})).await;
    let unaware = world.builder("unaware").with_schema(Schema::new());
    let unaware = unaware.with_user("bob").open().await.unwrap();
    world.sync([&ada, &bob, &unaware]).await;
    let before = world.state().await;

    for (record, value, reason) in forbidden() {
        let refusal = write(&bob, record, value.clone()).await.unwrap_err();
        assert!(refusal.message().contains(reason), "{record}: {refusal}");
        let sent = write(&unaware, record, value).await.unwrap();
        world.sync([&unaware]).await;
        let failed = entry(&unaware, &sent).await;
        assert!(
            failed.reason.as_ref().unwrap().contains(reason),
            "{failed:?}"
        );
        unaware.outbox().discard(failed.id).await.unwrap();
    }
    assert_eq!(world.state().await, before);
}

#[tokio::test]
async fn permissions_follow_the_role() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let summary = |may: Permissions| (may.role, may.can_edit, may.can_delete, may.can_share);
    let of = async |replica, record| {
        let (table, key) = at(replica, record);
        summary(table.permissions(key).await.unwrap())
    };
    assert_eq!(
        of(&ada, "lists/a").await,
        (Some(Role::Owner), true, true, true)
    );
    assert_eq!(
        of(&bob, "lists/a").await,
        (Some(Role::Editor), true, false, false)
    );
    assert_eq!(of(&bob, "lists/b").await, (None, false, false, false));

    let todos = bob.collection::<Value>("todos");
    let mut watched = todos.watch_permissions("t");
    let first = watched.next().await.unwrap().unwrap();
    assert_eq!(
        (first.realm, first.can_delete),
        (Some(RecordKey::new("lists", "a")), true)
    );
    assert!(todos.can_put("u", &json!({"list": "a"})).await.unwrap());

    grant(&ada, "a", "bob", "viewer").await;
    world.sync([&ada, &bob]).await;
    let next = soon(watched.next()).await.unwrap().unwrap();
    assert_eq!(summary(next), (Some(Role::Viewer), false, false, false));
    assert!(!todos.can_put("u", &json!({"list": "a"})).await.unwrap());
    assert_eq!(
        of(&bob, "members/a-bob").await,
        (Some(Role::Viewer), false, true, false)
    );
}

#[tokio::test]
async fn the_reason_of_a_write_check_reaches_the_device() {
    let mut world = World::with_schema(schema());
    let todos = schema()
        .table("todos")
        .unwrap()
        .clone()
        .with_write_check(|write| {
            let is_done =
                |json: Option<&Payload>| json.is_some_and(|json| json.as_str().contains("done"));
            match is_done(write.stored) && !is_done(write.result) && write.role != Some(Role::Owner)
            {
                true => Err(format!(
                    "{} may not reopen {}",
                    write.user.unwrap(),
                    write.record
                )),
                false => Ok(()),
            }
        });
    world.server =
        MemoryProvider::with_rules(Rules::new(schema().with_table("todos", todos)).unwrap());
    let (ada, bob) = shared(&world).await;
    patch(&bob, "todos/t", json!({"done": true})).await;
    let reopened = put(&bob, "todos/t", json!({"list": "a"})).await;
    world.sync([&bob, &ada]).await;
    assert_eq!(
        entry(&bob, &reopened).await.reason.unwrap(),
        "bob may not reopen todos/t"
    );

    let reopened = put(&ada, "todos/t", json!({"list": "a"})).await;
    world.sync([&ada]).await;
    assert!(is_confirmed(&reopened).await);
}

#[tokio::test]
async fn nothing_is_sent_to_a_server_that_lacks_the_capability() {
    let world = World::with_schema(schema());
    let (ada, line) = (user(&world, "ada").await, world.line());
    line.set_info(ProviderInfo::new("old", Mode::Gateway).with_capabilities(Capability::STANDARD));
    let draft = put(&ada, "drafts/d", json!({"author": "ada"})).await;
    let refusal = ada.sync(&line).await.unwrap_err();
    assert!(refusal.message().contains("access rules"), "{refusal}");
    assert_eq!(
        (line.ops().len(), entry(&ada, &draft).await.state),
        (0, EntryState::Pending)
    );
}

#[tokio::test]
async fn nothing_is_sent_to_a_server_that_was_started_without_its_schema() {
    let world = World::with_schema(schema());
    let (ada, server) = (user(&world, "ada").await, MemoryProvider::new());
    let draft = put(&ada, "drafts/d", json!({"author": "ada"})).await;
    let refusal = ada.sync(&server).await.unwrap_err();
    assert!(refusal.message().contains("has none"), "{refusal}");

    server.set_rules(&schema()).await.unwrap();
    ada.sync(&server).await.unwrap();
    assert!(is_confirmed(&draft).await);
}

#[tokio::test]
async fn an_editor_cannot_change_a_comment_by_way_of_their_own_list() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    put(&ada, "comments/c", json!({"todo": "t", "by": "ada"})).await;
    put(&bob, "lists/own", json!({"owner": "bob"})).await;
    world.sync([&ada, &bob]).await;
    for list in ["own", "a", "own"] {
        let moved = patch(&bob, "todos/t", json!({ "list": list })).await;
        world.sync([&bob]).await;
        assert!(is_confirmed(&moved).await);
    }

    patch(&bob, "comments/c", json!({"text": "I agree"})).await;
    world.sync([&bob]).await;
    let back = patch(&bob, "todos/t", json!({"list": "a"})).await;
    world.sync([&bob, &ada]).await;
    let reason = entry(&bob, &back).await.reason.unwrap();
    assert!(reason.contains("comments/c: only its author"), "{reason}");
    assert!(!keys(&ada).await.contains(&"comments/c".into()));
}

#[tokio::test]
async fn the_key_of_a_deleted_list_does_not_bring_the_records_that_it_left() {
    let world = World::with_schema(Schema::new());
    let ada = user(&world, "ada").await;
    put(&ada, "lists/a", json!({"owner": "ada"})).await;
    put(&ada, "todos/t", json!({"list": "a"})).await;
    world.sync([&ada]).await;
    delete(&ada, "lists/a").await;
    world.sync([&ada]).await;
    world.server.set_rules(&schema()).await.unwrap();

    let eve = user(&world, "eve").await;
    world.sync([&eve]).await;
    let taken = put(&eve, "lists/a", json!({"owner": "eve"})).await;
    world.sync([&eve]).await;
    let reason = entry(&eve, &taken).await.reason.unwrap();
    assert!(reason.contains("use another key"), "{reason}");
    assert_eq!(keys(&eve).await, NOTHING);
}

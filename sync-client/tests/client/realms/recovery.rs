//! Realms through restores and changes of the rules.

use synclane_core::storage::Rules;

use super::*;

#[tokio::test]
async fn a_revocation_that_a_restore_undid_is_healed() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let backup = world.server.backup();
    delete(&ada, "members/a-bob").await;
    world.sync([&ada, &bob]).await;
    world.server.restore(backup);

    world.sync([&bob]).await;
    assert_eq!(keys(&bob).await, LIST_A, "the server says that he may");
    world.sync([&ada, &bob]).await;
    assert_eq!(keys(&bob).await, NOTHING);
    assert_eq!(bob.status().await.unwrap().missing, 0);
}

#[tokio::test]
async fn a_write_heals_once_the_grant_that_it_needs_has_healed() {
    let world = World::with_schema(schema());
    let (ada, bob) = shared(&world).await;
    let backup = world.server.backup();
    grant(&ada, "b", "bob", "editor").await;
    world.sync([&ada, &bob]).await;
    put(&bob, "todos/u", json!({"list": "b"})).await;
    put(&bob, "comments/c", json!({"todo": "u", "by": "bob"})).await;
    world.sync([&bob]).await;
    let before = world.state().await;
    world.server.restore(backup);

    world.sync([&bob]).await;
    let status = bob.status().await.unwrap();
    assert_eq!((status.failed, status.missing), (2, 4));
    world.sync([&ada, &bob]).await;
    assert_eq!(world.state().await, before);
    assert_eq!(state(&bob).await, before);
    let status = bob.status().await.unwrap();
    assert_eq!((status.failed, status.missing), (0, 0));
}

#[tokio::test]
async fn what_a_user_lost_before_a_restore_is_not_kept_as_missing() {
    for is_moved in [false, true] {
        let world = World::with_schema(schema());
        let (ada, bob) = shared(&world).await;
        let backup = world.server.backup();
        put(&bob, "drafts/d", json!({"author": "bob"})).await;
        world.sync([&bob]).await;
        world.server.restore(backup);
        match is_moved {
            true => patch(&ada, "todos/t", json!({"list": "b"})).await,
            false => delete(&ada, "members/a-bob").await,
        };
        world.sync([&ada, &bob]).await;

        assert!(world.state().await.contains_key("drafts/d"));
        assert_eq!(bob.status().await.unwrap().missing, 0);
        assert!(!file_has(&bob, "secret").await);
    }
}

#[tokio::test]
async fn a_device_that_joined_after_the_backup_still_heals() {
    let world = World::with_schema(schema());
    let (ada, _) = shared(&world).await;
    let backup = world.server.backup();
    add_todos(&ada, "a", 1).await;
    let phone = user(&world, "bob-phone").await;
    world.sync([&ada, &phone]).await;
    patch(&phone, "todos/t", json!({"done": true})).await;
    world.sync([&phone]).await;
    world.server.restore(backup);
    world.sync([&phone]).await;
    assert_eq!(world.state().await["todos/t"]["done"], true);
}

#[tokio::test]
async fn turning_realms_on_takes_effect_for_records_and_devices_and_keeps_outboxes() {
    let mut world = World::new();
    let (ada, bob) = shared(&world).await;
    assert!(keys(&bob).await.contains(&"lists/b".into()));
    let allowed = patch(&bob, "todos/t", json!({"done": true})).await;
    let refused = patch(&bob, "lists/b", json!({"title": "mine"})).await;

    let data = world.server.backup();
    world.server = MemoryProvider::with_rules(Rules::new(schema()).unwrap());
    world.server.restore(data);
    world.sync([&bob, &ada]).await;
    assert_eq!(keys(&bob).await, LIST_A);
    assert!(is_confirmed(&allowed).await);
    assert_eq!(entry(&bob, &refused).await.state, EntryState::Failed);
    assert_eq!(state(&ada).await, world.state().await);

    // A process with no schema obeys the stored rules, until they are removed on purpose.
    let data = world.server.backup();
    world.server = MemoryProvider::new();
    world.server.restore(data);
    bob.repair(&world.server).await.unwrap();
    assert_eq!(keys(&bob).await, LIST_A);
    world.server.set_rules(&Schema::new()).await.unwrap();
    world.sync([&bob]).await;
    assert_eq!(state(&bob).await, world.state().await);
}

//! Realms whose records sync only while the device subscribes.

use super::*;

const FIRST_RECORDS: [&str; 2] = ["lists/a", "members/a-bob"];

fn world() -> World {
    let mut schema = schema();
    schema.table_mut("lists").unwrap().on_demand = true;
    World::with_schema(schema)
}

#[tokio::test]
async fn a_subscription_is_kept_in_the_file_and_can_be_made_before_the_first_sync() {
    let world = world();
    let (_, bob) = shared(&world).await;
    assert_eq!(keys(&bob).await, FIRST_RECORDS);

    let phone = user(&world, "bob-phone").await;
    phone.subscribe("lists", "a").await.unwrap();
    phone.subscribe("lists", "b").await.unwrap();
    phone.close().await.unwrap();
    let phone = user(&world, "bob-phone").await;
    assert!(!phone.subscriptions().await.unwrap()[0].loaded);
    phone.connect(world.server.clone());
    for list in ["a", "b"] {
        soon(phone.subscription_loaded("lists", list))
            .await
            .unwrap();
    }
    assert_eq!(keys(&phone).await, LIST_A);

    bob.connect(world.server.clone());
    until(&bob, |status| status.connection == Connection::Live).await;
    bob.subscribe("lists", "a").await.unwrap();
    soon(bob.subscription_loaded("lists", "a")).await.unwrap();
    assert_eq!(keys(&bob).await, LIST_A);
}

#[tokio::test]
async fn pending_writes_survive_unsubscribing() {
    let world = world();
    let (_, bob) = shared(&world).await;
    bob.subscribe("lists", "a").await.unwrap();
    world.sync([&bob]).await;
    let edit = patch(&bob, "todos/t", json!({"done": true})).await;
    let comment = put(&bob, "comments/c", json!({"todo": "t", "by": "bob"})).await;
    bob.unsubscribe("lists", "a", Duration::ZERO).await.unwrap();
    assert!(!keys(&bob).await.contains(&"todos/t".into()));

    world.sync([&bob]).await;
    assert!(is_confirmed(&edit).await && is_confirmed(&comment).await);
    assert_eq!(keys(&bob).await, FIRST_RECORDS);
    assert_eq!(world.state().await["todos/t"]["done"], true);
}

#[tokio::test]
async fn a_subscription_that_lingers_costs_nothing_to_resume_and_then_ends() {
    let world = world();
    let (_, bob) = shared(&world).await;
    let minute = Duration::from_secs(60);
    bob.subscribe("lists", "a").await.unwrap();
    world.sync([&bob]).await;
    bob.unsubscribe("lists", "a", minute).await.unwrap();
    bob.subscribe_for("lists", "a", minute * 2).await.unwrap();
    world.clock.skip(minute);
    assert_eq!(bob.sync(&world.server).await.unwrap().pulled, 0);
    assert_eq!(keys(&bob).await, LIST_A);

    world.clock.skip(minute);
    world.sync([&bob]).await;
    assert_eq!(keys(&bob).await, FIRST_RECORDS);
    assert_eq!(bob.subscriptions().await.unwrap(), []);
}

#[tokio::test]
async fn a_subscription_holds_again_when_its_realm_returns() {
    let world = world();
    let (ada, bob) = shared(&world).await;
    bob.subscribe("lists", "a").await.unwrap();
    delete(&ada, "members/a-bob").await;
    world.sync([&bob, &ada, &bob]).await;
    assert_eq!(keys(&bob).await, NOTHING);
    grant(&ada, "a", "bob", "viewer").await;
    world.sync([&ada, &bob]).await;
    assert_eq!(keys(&bob).await, LIST_A);
}

#[tokio::test]
async fn the_history_of_an_unsubscribed_realm_heals_until_the_realm_is_lost() {
    let world = world();
    let (ada, bob) = shared(&world).await;
    let backup = world.server.backup();
    bob.subscribe("lists", "a").await.unwrap();
    world.sync([&bob]).await;
    patch(&bob, "todos/t", json!({"done": true})).await;
    world.sync([&bob]).await;
    bob.unsubscribe("lists", "a", Duration::ZERO).await.unwrap();
    world.server.restore(backup);
    world.sync([&bob]).await;
    assert_eq!(world.state().await["todos/t"]["done"], true);

    delete(&ada, "members/a-bob").await;
    world.sync([&ada, &bob]).await;
    assert!(!file_has(&bob, "secret").await);
}

#[tokio::test]
async fn only_a_record_that_starts_a_realm_can_be_subscribed_to() {
    let world = world();
    let bob = user(&world, "bob").await;
    let refusal = bob.subscribe("todos", "t").await.unwrap_err();
    assert!(
        refusal.message().contains("todos start no realm"),
        "{refusal}"
    );
    let unknown = bob.subscription_loaded("lists", "a").await.unwrap_err();
    assert_eq!(unknown.kind(), ErrorKind::NotFound);
}

#[tokio::test]
async fn a_write_after_unsubscribing_follows_the_devices_earlier_ones() {
    let world = world();
    let (_, bob) = shared(&world).await;
    bob.subscribe("lists", "a").await.unwrap();
    world.sync([&bob]).await;
    for done in [true, false] {
        patch(&bob, "todos/t", json!({ "done": done })).await;
        world.sync([&bob]).await;
    }
    bob.unsubscribe("lists", "a", Duration::ZERO).await.unwrap();

    let write = put(&bob, "todos/t", json!({"list": "a", "text": "new"})).await;
    world.sync([&bob]).await;
    assert!(is_confirmed(&write).await);
    assert_eq!(world.state().await["todos/t"]["text"], "new");
    delete(&bob, "todos/t").await;
    world.sync([&bob]).await;
    assert!(!world.state().await.contains_key("todos/t"));
}

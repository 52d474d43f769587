//! The streams of users who see different realms, on one feed.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use serde_json::json;
use synclane_core::*;

use crate::support::realms::*;
use crate::support::*;

#[tokio::test]
async fn of_five_thousand_streams_only_the_ten_that_may_see_a_change_get_anything() {
    let server = Server::with_realms().await;
    let users = Vec::from_iter((0..5000).map(|index| format!("u{index}")));
    let grants = users[1..10].iter().map(|user| grant("team", user));
    server
        .write_as("u0", [list("team", "u0")].into_iter().chain(grants))
        .await;
    let (router, mut streams) = (server.gateway.router(), Vec::new());
    for user in &users {
        streams.push(Events::waiting(router.clone(), user).await);
    }
    let pulls = server.backend.pulls();
    let encodings = server.metric("stream_encodings_total").await;

    server.write_as("u0", [item("plan", "team")]).await;
    let (members, others) = streams.split_at_mut(10);
    for events in members {
        assert_eq!(keys(&events.page().await), ["plan"]);
    }
    assert_eq!(
        server.metric("stream_encodings_total").await - encodings,
        1.0
    );
    // The next thing that the others get is the next change for everyone.
    server.write_as("u0", [put("notice")]).await;
    for events in others {
        assert_eq!(keys(&events.page().await), ["notice"]);
    }
    assert_eq!(server.backend.pulls() - pulls, 2);
}

#[tokio::test]
async fn a_grant_removed_on_another_gateway_stops_the_realm_at_once() {
    let first = Server::with_realms().await;
    let second = Server::open_to_all(first.backend.clone()).await;
    first.write_as("ada", [list("team", "ada")]).await;
    let mut bob = second.stream_of("bob").await;
    first.write_as("ada", [grant("team", "bob")]).await;
    assert_eq!(
        bob.page().await.realms.unwrap().access[0].role,
        Some(Role::Editor)
    );
    first.write_as("ada", [item("shared", "team")]).await;
    assert_eq!(keys(&bob.page().await), ["shared"]);

    first
        .write_as("ada", [revoke("bob"), item("later", "team")])
        .await;
    let page = bob.page().await;
    assert!(page.changes.is_empty());
    assert_eq!(page.realms.unwrap().access[0].role, None);
    first.write_as("ada", [item("latest", "team")]).await;
    first.write_as("ada", [put("notice")]).await;
    assert_eq!(keys(&bob.page().await), ["notice"]);
}

#[tokio::test]
async fn streams_that_are_open_when_realms_are_turned_on_get_no_private_record() {
    for omits_audience in [false, true] {
        let server = Server::open_to_all(Arc::default()).await;
        server.backend.omits_audience.store(omits_audience, SeqCst);
        let mut bob = server.stream_of("bob").await;
        let mut released = Events::of_user(server.gateway.router(), "eve", "cursor=0").await;
        released.page().await;
        released.settle().await;

        server.backend.memory.set_rules(&schema()).await.unwrap();
        server
            .write_as("ada", [list("diary", "ada"), put("notice")])
            .await;
        let page = bob.page().await;
        assert!(page.realms.is_some());
        assert_eq!(keys(&page), ["notice"]);
        assert_eq!(released.error().await["errorKind"], "unsupported");
    }
}

#[tokio::test]
async fn a_stream_that_starts_now_or_falls_behind_reads_only_as_its_user() {
    let server = Server::with_realms().await;
    server
        .write_as("ada", [list("diary", "ada"), put("old")])
        .await;
    let mut ada = server.stream_of("ada").await;
    server
        .backend
        .memory
        .push(batch([item("unheard", "diary")]))
        .await
        .unwrap();
    let mut bob = Events::of_user(server.gateway.router(), "bob", "cursor=now&realms=true").await;
    let page = bob.page().await;
    assert_eq!((page.changes.len(), page.next_cursor.get()), (0, 3));

    // The feed's next page starts before this stream's cursor.
    server
        .write_as("ada", [item("secret", "diary"), put("new")])
        .await;
    assert_eq!(keys(&ada.page().await), ["unheard", "secret", "new"]);
    assert_eq!(keys(&bob.page().await), ["new"]);
    assert_eq!(server.backend.unchecked_pulls.load(SeqCst), 0);
}

#[tokio::test]
async fn a_stream_hears_of_another_generation_although_it_sees_no_change() {
    let server = Server::with_realms().await;
    server.write_as("ada", [list("diary", "ada")]).await;
    let before = server.client_of("bob").pull(aware(0)).await.unwrap();
    let mut bob = server.stream_of("bob").await;
    server.backend.memory.reindex(&"w".into()).await.unwrap();
    server.backend.heads.all_moved();
    let page = bob.page().await;
    assert_eq!(page.next_cursor, before.next_cursor);
    assert_ne!(
        page.realms.unwrap().generation,
        before.realms.unwrap().generation
    );
}

#[tokio::test]
async fn a_restore_of_only_what_a_stream_skipped_does_not_end_it() {
    let server = Server::with_realms().await;
    server.write_as("ada", [list("diary", "ada")]).await;
    let backup = server.backend.memory.backup();
    let (mut ada, mut bob) = (server.stream_of("ada").await, server.stream_of("bob").await);
    server.write_as("ada", [item("lost", "diary")]).await;
    assert_eq!(keys(&ada.page().await), ["lost"]);
    bob.settle().await;

    server.backend.memory.restore(backup);
    server.write_as("ada", [put("notice")]).await;
    assert_eq!(ada.error().await["errorKind"], "history_diverged");
    assert_eq!(keys(&bob.page().await), ["notice"]);
}

#[tokio::test]
async fn a_stream_that_has_skipped_ten_thousand_versions_is_told_its_cursor() {
    let server = Server::with_realms().await;
    server.write_as("ada", [list("diary", "ada")]).await;
    let (mut ada, mut bob) = (server.stream_of("ada").await, server.stream_of("bob").await);
    for round in 0..21 {
        bob.settle().await;
        let items = (0..500).map(|index| item(&format!("{round}.{index}"), "diary"));
        server.backend.push(batch(items)).await.unwrap();
        ada.page().await;
    }
    let page = bob.page().await;
    assert_eq!((page.changes.len(), page.next_cursor.get()), (0, 10_501));
}

#[tokio::test]
async fn a_subscription_with_the_most_realms_gets_its_backfill_and_goes_on_live() {
    let message = |key: &str| record("messages", key, &json!({ "channel": "chat" }));
    for (link, polls) in [(Link::Clear, false), (Link::HoldsStreams(0), true)] {
        let server = Server::with_realms().await;
        let channel = record("channels", "chat", &json!({ "owner": "ada" }));
        server
            .write_as("ada", [channel, message("1"), message("2"), message("3")])
            .await;
        let first = server.client_of("ada").pull(aware(0)).await.unwrap();
        assert_eq!(keys(&first), ["chat"]);
        let realm = first.changes[0].realm.clone().unwrap();

        let mut request = aware(0).with_limit(1);
        request.advance(&first);
        let asked = request.realms.as_mut().unwrap();
        asked.backfill = vec![Backfill::new(realm.on_demand_part(), Version::ZERO)];
        let others = (1..Limits::SUBSCRIPTIONS).map(|n| format!("0-{n:020}-5f0c2a4e").into());
        asked.subscribed = others.chain([realm]).collect();
        let proxy = Proxy::to(&server.url, link).await;
        let timeout = if polls { BRIEF } else { HOUR };
        let ada = signed_in(&proxy.url, "ada")
            .with_poll_interval(BRIEF)
            .with_first_page_timeout(timeout);
        let ada = ada.build().unwrap();
        let mut pages = ada.subscribe(request);
        for key in ["1", "2", "3"] {
            assert_eq!(
                next(&mut pages).await.unwrap().realms.unwrap().records[0].key,
                key
            );
        }
        server.write_as("ada", [message("4")]).await;
        let page = next(&mut pages).await.unwrap();
        // Only the answer to a pull has the role.
        assert_eq!((keys(&page), page.role.is_some()), (vec!["4"], polls));
    }
}

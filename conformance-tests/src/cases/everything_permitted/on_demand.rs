//! Realms whose contents sync only while a device subscribes.

use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::Verdict;

pub(super) async fn on_demand_records_come_only_while_subscribed(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [channel("lobby", ADA), invite("lobby", BOB)])
        .await?;
    t.write(ADA, ["hi", "hey", "bye"].map(|key| message(key, "lobby")))
        .await?;
    let mut bob = Reader::of(BOB);
    let always = ["lobby", "lobby_bob"];
    t.expect(
        "the first record and the grants always sync",
        &mut bob,
        &always,
    )
    .await?;
    t.allows(
        "writing needs no subscription",
        BOB,
        [message("yo", "lobby")],
    )
    .await?;

    bob.subscribe("lobby");
    t.sync("subscribing brings the older records", &mut bob)
        .await?;
    let session = t.session(BOB).clone();
    let mut stream = session.subscribe(t.next_pull(&bob));
    for op in [message("ciao", "lobby"), delete("messages/hey")] {
        t.write(ADA, [op]).await?;
        t.follow("a subscriber gets the new changes", &mut bob, &mut stream)
            .await?;
    }

    bob.unsubscribe("lobby");
    t.write(
        ADA,
        [
            edit("messages/hi"),
            delete("messages/bye"),
            delete("notices/ping"),
        ],
    )
    .await?;
    t.expect("unsubscribing ends them", &mut bob, &always)
        .await?;
    bob.subscribe("lobby");
    let all = ["lobby", "lobby_bob", "hi", "yo", "ciao"];
    t.expect("subscribing again brings the current state", &mut bob, &all)
        .await
}

pub(super) async fn on_demand_records_follow_grants_and_moves(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            channel("lobby", ADA),
            message("hi", "lobby"),
            message("hey", "lobby"),
        ],
    )
    .await?;
    t.write(
        ADA,
        [
            channel("attic", ADA),
            invite("attic", BOB),
            message("bye", "attic"),
        ],
    )
    .await?;
    let mut bob = Reader::of(BOB);
    bob.subscribe("lobby");
    t.expect(
        "a subscription is no grant",
        &mut bob,
        &["attic", "attic_bob"],
    )
    .await?;

    let shift = |key: &str, to: &str| set(&format!("messages/{key}"), "channel_id", to);
    for (check, op) in [
        (
            "a grant brings what was subscribed to",
            invite("lobby", BOB),
        ),
        (
            "a move out of the subscription evicts",
            shift("hi", "attic"),
        ),
        ("a move into the subscription brings", shift("bye", "lobby")),
        (
            "a lost grant evicts both parts",
            delete("channel_members/lobby_bob"),
        ),
    ] {
        t.write(ADA, [op]).await?;
        t.sync(check, &mut bob).await?;
    }
    Ok(())
}

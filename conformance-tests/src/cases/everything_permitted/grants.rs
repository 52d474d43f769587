//! Realms that a user gains and loses.

use crate::ops::{delete, names};
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same};

pub(super) async fn a_grant_brings_its_realm_and_no_other(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            todo("tent", "trip"),
            todo("rope", "trip"),
        ],
    )
    .await?;
    t.write(
        ADA,
        [
            comment("note", "tent", ADA),
            edit("todos/rope"),
            notice("hello"),
        ],
    )
    .await?;
    t.write(BOB, [list("chores", BOB), todo("soap", "chores")])
        .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;

    t.write(ADA, [grant("trip", BOB, "viewer")]).await?;
    bob.received.clear();
    t.sync("a grant brings the realm's older records", &mut bob)
        .await?;
    let mut sent = Vec::from_iter(bob.received.iter().map(|change| change.key.as_str()));
    // The grant itself is both a new change and a record of the realm.
    sent.retain(|key| *key != "trip_bob");
    sent.sort_unstable();
    same(
        "a grant costs its realm, once",
        ["note", "rope", "tent", "trip"],
        sent,
    )
}

pub(super) async fn a_lost_grant_evicts_and_deletes_nothing(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            grant("trip", BOB, "editor"),
            todo("tent", "trip"),
        ],
    )
    .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;
    let stamp = |bob: &Reader| bob.get("tent").map(|change| change.stamp.clone());
    let before = stamp(&bob);

    t.write(ADA, [revoke("trip", BOB)]).await?;
    bob.received.clear();
    t.expect("a lost grant evicts its realm", &mut bob, &[])
        .await?;
    same("an eviction is no delete", [""; 0], names(&bob.received))?;
    t.expect(
        "the others keep it",
        &mut Reader::of(ADA),
        &["trip", "tent"],
    )
    .await?;

    t.write(ADA, [grant("trip", BOB, "viewer")]).await?;
    t.sync("an evicted record returns", &mut bob).await?;
    same("it returns under the same stamp", before, stamp(&bob))
}

pub(super) async fn a_grant_is_lost_and_given_again_while_offline(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            list("chores", ADA),
            grant("trip", BOB, "editor"),
        ],
    )
    .await?;
    t.write(ADA, ["tent", "rope", "soap"].map(|key| todo(key, "trip")))
        .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;

    t.write(
        ADA,
        [
            revoke("trip", BOB),
            delete("todos/tent"),
            edit("todos/rope"),
        ],
    )
    .await?;
    t.write(ADA, [move_todo("soap", "chores"), todo("map", "trip")])
        .await?;
    t.write(ADA, [grant("trip", BOB, "editor")]).await?;
    let check = "what changed between two grants is made good";
    t.expect(check, &mut bob, &["trip", "trip_bob", "rope", "map"])
        .await
}

pub(super) async fn the_highest_remaining_grant_counts(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            todo("tent", "trip"),
            todo("rope", "trip"),
        ],
    )
    .await?;
    t.write(
        ADA,
        [grant("trip", BOB, "viewer"), assign("tent", BOB, "member")],
    )
    .await?;
    t.write(ADA, [assign("rope", BOB, "member")]).await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;

    t.write(ADA, [delete("assignees/tent_bob")]).await?;
    t.sync("one of two equal grants is lost", &mut bob).await?;
    t.allows("the other still counts (P19)", BOB, [edit("todos/tent")])
        .await?;
    t.write(ADA, [delete("todos/rope")]).await?;
    t.expect(
        "the lesser grant remains",
        &mut bob,
        &["trip", "trip_bob", "tent"],
    )
    .await?;
    t.forbids("a viewer remains (P19)", BOB, [edit("todos/tent")])
        .await?;
    t.write(ADA, [set("list_members/trip_bob", "role", "unheard of")])
        .await?;
    t.expect("an unknown role gives nothing", &mut bob, &[])
        .await
}

pub(super) async fn a_public_realm_becomes_private(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), todo("tent", "trip")])
        .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;
    let mut vic = t.synced(Reader::of(VIC)).await?;

    t.write(ADA, [set("lists/trip", "is_public", true)]).await?;
    for reader in [&mut bob, &mut vic] {
        t.expect(
            "every member gets a public realm",
            reader,
            &["trip", "tent"],
        )
        .await?;
    }
    t.write(
        ADA,
        [
            todo("rope", "trip"),
            delete("todos/tent"),
            grant("trip", BOB, "editor"),
        ],
    )
    .await?;
    t.write(ADA, [set("lists/trip", "is_public", false)])
        .await?;
    t.expect(
        "a grant of one's own keeps it",
        &mut bob,
        &["trip", "trip_bob", "rope"],
    )
    .await?;
    t.expect("the other members lose it", &mut vic, &[]).await
}

/// A device may stop after any page, and anything may happen before it asks for the next.
pub(super) async fn access_changes_at_every_page_of_a_backfill(s: Session) -> Verdict {
    let events = [
        vec![revoke("trip", BOB)],
        vec![
            revoke("trip", BOB),
            delete("todos/tent"),
            grant("trip", BOB, "editor"),
        ],
        vec![
            move_todo("tent", "chores"),
            move_todo("map", "chores"),
            move_todo("soap", "trip"),
        ],
        vec![
            grant("chores", BOB, "viewer"),
            edit("todos/tent"),
            delete("todos/map"),
        ],
    ];
    for event in events {
        let mut t = Team::new(s.other_workspace()).await?;
        let items = [
            ("tent", "trip"),
            ("soap", "chores"),
            ("rope", "trip"),
            ("map", "trip"),
        ];
        let mut ops = vec![list("trip", ADA), list("chores", ADA)];
        ops.extend(items.map(|(key, list)| todo(key, list)));
        t.write(ADA, ops).await?;
        let mut bob = t.synced(Reader::of(BOB)).await?;

        t.write(ADA, [grant("trip", BOB, "viewer")]).await?;
        let mut stopped = Vec::new();
        while t.step(&mut bob).await? && stopped.len() < 10 {
            stopped.push(bob.clone());
        }
        holds(
            "a grant calls for a backfill",
            !stopped.is_empty(),
            "more to read",
            "an end",
        )?;
        t.write(ADA, event).await?;
        for reader in &mut stopped {
            t.sync("a backfill that was overtaken ends right", reader)
                .await?;
        }
    }
    Ok(())
}

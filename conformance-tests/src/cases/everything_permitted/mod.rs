//! P18. Each sync ends by comparing the reader with a model of what its user may see.

mod moves;
mod on_demand;
mod random;
mod upkeep;

use synclane_core::OpStatus::{Applied, Duplicate};

use self::moves::*;
use self::on_demand::*;
use self::random::*;
use self::upkeep::*;
use crate::ops::{delete, names};
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same};

cases![
    a_grant_brings_its_realm_and_no_other,
    a_lost_grant_evicts_and_deletes_nothing,
    a_grant_is_lost_and_given_again_while_offline,
    the_highest_remaining_grant_counts,
    a_public_realm_becomes_private,
    a_realm_is_created_at_once_or_write_by_write,
    the_readers_of_a_deleted_realm_hear_of_it,
    a_write_that_leaves_its_authors_view_is_confirmed_once,
    a_transaction_across_realms_arrives_in_part,
    a_hidden_parent_is_not_a_deleted_one,
    access_changes_at_every_page_of_a_backfill,
    a_subscription_tells_of_grants_and_moves,
    a_move_takes_its_descendants_along,
    a_record_moves_away_and_back_while_offline,
    a_grant_moves_with_its_parent,
    a_scan_skips_no_move,
    a_move_has_more_descendants_than_a_group_holds,
    references_in_a_circle_move_nothing,
    on_demand_records_come_only_while_subscribed,
    on_demand_records_follow_grants_and_moves,
    a_reader_who_sees_little_of_a_long_log_misses_nothing,
    compaction_loses_no_grant_and_no_eviction,
    grants_survive_a_restart,
    a_restore_brings_back_the_grants_of_its_backup,
    a_change_of_the_rules_reaches_existing_records_and_devices,
    random_histories_agree_with_a_model,
];

async fn a_grant_brings_its_realm_and_no_other(s: Session) -> Verdict {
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

async fn a_lost_grant_evicts_and_deletes_nothing(s: Session) -> Verdict {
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

async fn a_grant_is_lost_and_given_again_while_offline(s: Session) -> Verdict {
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

async fn the_highest_remaining_grant_counts(s: Session) -> Verdict {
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

async fn a_public_realm_becomes_private(s: Session) -> Verdict {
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

async fn a_realm_is_created_at_once_or_write_by_write(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [notice("hello")]).await?;
    let mut readers = [
        t.synced(Reader::of(ADA)).await?,
        t.synced(Reader::of(BOB)).await?,
    ];
    let realm = |key: &str, item: &str, note: &str| {
        let (item, note) = (todo(item, key), comment(note, item, ADA));
        [list(key, ADA), item, note, grant(key, BOB, "editor")]
    };
    t.write(ADA, together("g", realm("trip", "tent", "note")))
        .await?;
    t.write(ADA, realm("chores", "soap", "reply")).await?;
    for op in realm("party", "cake", "remark") {
        t.write(ADA, [op]).await?;
    }
    for reader in &mut readers {
        t.sync("new realms arrive whole", reader).await?;
        same("the reader holds all three", 13, reader.held().count())?;
    }
    Ok(())
}

async fn the_readers_of_a_deleted_realm_hear_of_it(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [public_list("trip", ADA), grant("trip", BOB, "editor")],
    )
    .await?;
    t.write(ADA, [todo("tent", "trip"), notice("hello")])
        .await?;
    let mut readers = Vec::new();
    for user in [ADA, BOB, CYD] {
        readers.push(t.synced(Reader::of(user)).await?);
    }
    t.write(ADA, [delete("lists/trip")]).await?;
    for reader in &mut readers {
        t.expect("a deleted realm leaves every device", reader, &["hello"])
            .await?;
    }
    Ok(())
}

async fn a_write_that_leaves_its_authors_view_is_confirmed_once(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", BOB, "editor")])
        .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;

    let ops = [todo("tent", "trip"), revoke("trip", BOB)].map(|op| t.mark(op));
    let first = ops.clone().map(|op| (op, Applied));
    let first = t
        .push_expecting("a user writes and leaves", BOB, first)
        .await?;
    t.expect("the writes never come back", &mut bob, &[])
        .await?;
    let again = ops.map(|op| (op, Duplicate));
    let again = t
        .push_expecting("a repeat confirms them", BOB, again)
        .await?;
    let agree = first
        .iter()
        .zip(&again)
        .all(|(a, b)| a.version == b.version);
    holds(
        "they keep their versions",
        agree,
        format!("{first:?}"),
        again,
    )?;
    t.session(SERVER)
        .expect_head("they are logged once", 4)
        .await
}

async fn a_transaction_across_realms_arrives_in_part(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            list("chores", ADA),
            grant("trip", BOB, "viewer"),
        ],
    )
    .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;
    let ops = [
        todo("tent", "trip"),
        todo("soap", "chores"),
        todo("rope", "trip"),
        draft("poem", ADA),
        todo("map", "trip"),
        todo("mop", "chores"),
    ];
    t.write(ADA, together("g", ops)).await?;

    bob.received.clear();
    while t.step(&mut bob).await? && bob.received.is_empty() {}
    let part = ["todos/tent", "todos/rope", "todos/map"];
    same(
        "the visible part comes in one page (P13)",
        part,
        names(&bob.received),
    )?;
    t.sync("the rest never comes", &mut bob).await
}

async fn a_hidden_parent_is_not_a_deleted_one(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", BOB, "viewer")])
        .await?;
    t.write(
        BOB,
        [draft("poem", BOB), set("drafts/poem", "list_id", "trip")],
    )
    .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;

    t.write(ADA, [revoke("trip", BOB)]).await?;
    t.expect("an eviction does not cascade", &mut bob, &["poem"])
        .await?;
    let under_hidden = [draft("essay", BOB), set("drafts/essay", "list_id", "trip")];
    t.allows("a record may refer to a hidden one", BOB, under_hidden)
        .await?;
    t.expect("it is kept", &mut bob, &["poem", "essay"]).await?;
    t.write(ADA, [delete("lists/trip")]).await?;
    t.expect(
        "a delete cascades to what the deleter cannot see",
        &mut bob,
        &[],
    )
    .await
}

/// A device may stop after any page, and anything may happen before it asks for the next.
async fn access_changes_at_every_page_of_a_backfill(s: Session) -> Verdict {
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

async fn a_subscription_tells_of_grants_and_moves(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [list("trip", ADA), list("chores", ADA), todo("tent", "trip")],
    )
    .await?;
    let (mut bob, session) = (t.synced(Reader::of(BOB)).await?, t.session(BOB).clone());
    let mut stream = session.subscribe(t.next_pull(&bob));
    for (check, op) in [
        ("a subscription starts", notice("hello")),
        (
            "a subscription tells of a grant",
            grant("trip", BOB, "viewer"),
        ),
        (
            "a subscription tells of a new role",
            grant("trip", BOB, "editor"),
        ),
        (
            "a subscription tells of a move away",
            move_todo("tent", "chores"),
        ),
        (
            "a subscription tells of a move back",
            move_todo("tent", "trip"),
        ),
        (
            "a subscription tells of a deleted realm",
            delete("lists/trip"),
        ),
    ] {
        t.write(ADA, [op]).await?;
        t.follow(check, &mut bob, &mut stream).await?;
    }
    Ok(())
}

//! Records that go from one realm to another.

use synclane_core::ChangeKind;

use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::{Verdict, same};

/// Ada owns two lists. Bob reads `trip`, which has a todo with a comment. Cyd reads `chores`.
async fn two_lists(s: Session) -> Verdict<(Team, Reader, Reader)> {
    let mut t = Team::new(s).await?;
    let ops = [
        list("trip", ADA),
        todo("tent", "trip"),
        comment("note", "tent", ADA),
        list("chores", ADA),
        grant("trip", BOB, "viewer"),
        grant("chores", CYD, "viewer"),
    ];
    t.write(ADA, ops).await?;
    let (bob, cyd) = (
        t.synced(Reader::of(BOB)).await?,
        t.synced(Reader::of(CYD)).await?,
    );
    Ok((t, bob, cyd))
}

pub(super) async fn a_move_takes_its_descendants_along(s: Session) -> Verdict {
    let (mut t, mut bob, mut cyd) = two_lists(s).await?;
    let mut ada = t.synced(Reader::of(ADA)).await?;
    let stamp = |reader: &Reader| reader.get("note").map(|change| change.stamp.clone());
    let before = stamp(&bob);

    t.write(ADA, [move_todo("tent", "chores")]).await?;
    t.expect("a move evicts", &mut bob, &["trip", "trip_bob"])
        .await?;
    let deletes = bob.received.iter().filter(|c| c.kind == ChangeKind::Delete);
    same("an eviction is no delete", 0, deletes.count())?;
    t.expect(
        "a move brings",
        &mut cyd,
        &["chores", "chores_cyd", "tent", "note"],
    )
    .await?;
    same("a descendant keeps its stamp", before, stamp(&cyd))?;
    t.sync("a reader of both realms keeps it", &mut ada).await?;

    // Ada's device must have noted the new realm, or it now drops the wrong records.
    t.write(ADA, [set("lists/trip", "owner_id", BOB)]).await?;
    t.sync("a moved record does not go with its old realm", &mut ada)
        .await
}

pub(super) async fn a_record_moves_away_and_back_while_offline(s: Session) -> Verdict {
    let (mut t, mut bob, mut cyd) = two_lists(s).await?;
    t.write(ADA, [move_todo("tent", "chores"), edit("comments/note")])
        .await?;
    t.write(ADA, [move_todo("tent", "trip")]).await?;
    let mut at_once = bob.clone().with_limit(20);
    for bob in [&mut bob, &mut at_once] {
        t.expect("it is back", bob, &["trip", "trip_bob", "tent", "note"])
            .await?;
    }
    t.expect(
        "it only passed through",
        &mut cyd,
        &["chores", "chores_cyd"],
    )
    .await?;

    t.write(ADA, [delete("todos/tent"), todo("tent", "chores")])
        .await?;
    t.expect(
        "a key that is used again elsewhere is gone",
        &mut bob,
        &["trip", "trip_bob"],
    )
    .await
}

pub(super) async fn a_grant_moves_with_its_parent(s: Session) -> Verdict {
    let (mut t, ..) = two_lists(s).await?;
    t.write(ADA, [assign("tent", OLGA, "member")]).await?;
    let mut olga = t.synced(Reader::of(OLGA)).await?;
    t.write(ADA, [move_todo("tent", "chores")]).await?;
    let held = ["chores", "chores_cyd", "tent", "note", "tent_olga"];
    t.expect("a grant counts in the realm where it is", &mut olga, &held)
        .await
}

pub(super) async fn a_scan_skips_no_move(s: Session) -> Verdict {
    let (mut t, ..) = two_lists(s).await?;
    let mut bob = Reader::scanning(BOB);
    while t.step(&mut bob).await? && bob.get("tent").is_none() {}
    // The edits supersede the changes by which the records left.
    t.write(
        ADA,
        [
            move_todo("tent", "chores"),
            edit("todos/tent"),
            edit("comments/note"),
        ],
    )
    .await?;
    bob.limit = 20;
    t.expect(
        "a scan tells of a superseded move",
        &mut bob,
        &["trip", "trip_bob"],
    )
    .await
}

pub(super) async fn a_move_has_more_descendants_than_a_group_holds(s: Session) -> Verdict {
    let count = s.limits().batch_ops;
    s.require_room(count, count * 500)?;
    let (mut t, mut bob, mut cyd) = two_lists(s).await?;
    let comments = (0..count).map(|n| comment(&format!("note{n}"), "tent", ADA));
    t.write(ADA, Vec::from_iter(comments)).await?;
    (bob.limit, cyd.limit) = (count / 3, count / 3);
    t.sync("the descendants arrive", &mut bob).await?;

    t.write(ADA, [move_todo("tent", "chores")]).await?;
    t.expect(
        "every descendant is evicted",
        &mut bob,
        &["trip", "trip_bob"],
    )
    .await?;
    t.sync("every descendant follows", &mut cyd).await
}

pub(super) async fn references_in_a_circle_move_nothing(s: Session) -> Verdict {
    let (mut t, mut bob, mut cyd) = two_lists(s).await?;
    let block = |key: &str, by: &str| set(&format!("todos/{key}"), "blocker_id", by);
    t.write(
        ADA,
        [
            todo("rope", "trip"),
            block("rope", "tent"),
            block("tent", "rope"),
        ],
    )
    .await?;
    t.write(ADA, [move_todo("tent", "chores")]).await?;
    t.expect(
        "only the parent gives the realm",
        &mut bob,
        &["trip", "trip_bob", "rope"],
    )
    .await?;
    t.sync("the moved record arrives", &mut cyd).await?;

    t.write(ADA, [delete("todos/rope")]).await?;
    t.expect("a cascade goes round once", &mut bob, &["trip", "trip_bob"])
        .await?;
    t.expect("and crosses realms", &mut cyd, &["chores", "chores_cyd"])
        .await
}

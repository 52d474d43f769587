//! Leaks from another time: before a grant, after its loss, or in a former realm.

use crate::ops::{Stamped, delete};
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::Verdict;

pub(super) async fn permission_is_judged_when_reading(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", BOB, "viewer")])
        .await?;
    t.write(ADA, [list("chores", ADA), grant("chores", BOB, "viewer")])
        .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;

    // Bob could have read these when they were written, but he was offline.
    t.write(
        ADA,
        [todo("tent", "trip"), edit("todos/tent"), edit("lists/trip")],
    )
    .await?;
    t.write(ADA, [todo("soap", "chores"), edit("todos/soap")])
        .await?;
    t.write(ADA, [move_todo("soap", "trip"), revoke("trip", BOB)])
        .await?;
    t.expect("a lost realm is gone", &mut bob, &["chores", "chores_bob"])
        .await?;
    t.check_new_devices(&[BOB]).await
}

pub(super) async fn a_grant_shows_no_history(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", CYD, "editor")])
        .await?;
    let mut early = t.synced(Reader::of(BOB)).await?;
    t.write(
        CYD,
        [
            todo("tent", "trip"),
            todo("soap", "trip"),
            delete("todos/soap"),
        ],
    )
    .await?;
    // This put removes a field of Cyd's, and the change lists the write that it replaced.
    t.write(
        ADA,
        [
            todo("tent", "trip").with_seen_version(2),
            revoke("trip", CYD),
        ],
    )
    .await?;
    let mut late = t.synced(Reader::of(BOB)).await?;

    t.write(ADA, [grant("trip", BOB, "viewer")]).await?;
    for bob in [&mut early, &mut late] {
        t.expect(
            "a grant brings the current state",
            bob,
            &["trip", "trip_bob", "tent"],
        )
        .await?;
    }
    t.check_new_devices(&[BOB]).await?;

    // The write that makes the list public also removes a field.
    t.write(ADA, [public_list("trip", ADA)]).await?;
    t.check_new_devices(&[OLGA]).await
}

pub(super) async fn a_move_shows_nothing_of_the_old_realm(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", CYD, "editor")])
        .await?;
    t.write(ADA, [list("chores", ADA), grant("chores", BOB, "viewer")])
        .await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;
    t.write(CYD, [todo("tent", "trip")]).await?;
    t.write(
        ADA,
        [comment("note", "tent", ADA), comment("note", "tent", ADA)],
    )
    .await?;
    t.write(ADA, [todo("tent", "chores").with_seen_version(4)])
        .await?;
    t.expect(
        "a move brings the records",
        &mut bob,
        &["chores", "chores_bob", "tent", "note"],
    )
    .await?;
    t.check_new_devices(&[BOB, CYD]).await
}

pub(super) async fn a_key_that_is_created_again_inherits_nothing(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            grant("trip", CYD, "editor"),
            todo("tent", "trip"),
        ],
    )
    .await?;
    let mut cyd = t.synced(Reader::of(CYD)).await?;
    t.write(ADA, [delete("lists/trip")]).await?;
    // Bob has never seen the tombstone, so his clock starts at 1.
    let again = [list("trip", BOB), todo("soap", "trip")].map(|op| t.mark(op).clock(1));
    t.allows("a hidden tombstone blocks no later create", BOB, again)
        .await?;

    t.expect(
        "the new owner has only the new",
        &mut Reader::of(BOB),
        &["trip", "soap"],
    )
    .await?;
    t.expect("the old readers have nothing", &mut cyd, &[])
        .await?;
    t.check_new_devices(&[ADA, BOB]).await?;
    t.forbids("an old grant gives nothing", CYD, [todo("rope", "trip")])
        .await
}

//! What a subscription must deliver.

use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::Verdict;

pub(super) async fn a_subscription_tells_of_grants_and_moves(s: Session) -> Verdict {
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

pub(super) async fn a_subscription_serves_a_backfill(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA)]).await?;
    t.write(
        ADA,
        ["tent", "rope", "map", "soap"].map(|key| todo(key, "trip")),
    )
    .await?;
    let (mut bob, session) = (t.synced(Reader::of(BOB)).await?, t.session(BOB).clone());
    t.write(ADA, [grant("trip", BOB, "viewer")]).await?;
    while t.step(&mut bob).await? && !bob.is_backfilling() {}

    // None of these pages moves the cursor.
    let mut stream = session.subscribe(t.next_pull(&bob));
    while bob.is_backfilling() {
        t.take_page(&mut bob, &mut stream).await?;
    }
    t.compare("a subscription brings the whole backfill", &bob)
}

//! Leaks through the answer to a push.

use synclane_core::ConflictPolicy;
use synclane_core::OpStatus::{Applied, Duplicate, Rejected, Superseded};

use crate::ops::{Stamped, delete};
use crate::realms::Team;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::session::Session;
use crate::verdict::{Verdict, holds};

pub(super) async fn a_result_shows_no_hidden_record(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [list("trip", ADA), todo("tent", "trip"), draft("poem", ADA)],
    )
    .await?;
    t.write(ADA, [todo("soap", "trip"), delete("todos/soap")])
        .await?;
    t.write(BOB, [list("chores", BOB)]).await?;

    // Each of these would lose, and a loser is usually shown what it lost to.
    let mut losers = Vec::new();
    for policy in [ConflictPolicy::Lww, ConflictPolicy::Manual] {
        for op in [
            todo("tent", "chores"),
            edit("todos/tent"),
            delete("todos/tent"),
            draft("poem", BOB),
            list("trip", BOB),
            todo("soap", "chores").with_base_version(1),
            edit("todos/soap"),
            delete("todos/soap"),
        ] {
            losers.push(t.mark_as_old(op.with_policy(policy)));
        }
    }
    for result in t.push(BOB, losers).await? {
        let is_blind = result.status != Applied && result.current.is_none();
        holds(
            "a stranger's write loses blindly",
            is_blind,
            "no `current`",
            result,
        )?;
    }

    let loser = t.mark_as_old(edit("todos/tent"));
    let results = t
        .push_expecting("an old write loses", ADA, [(loser, Superseded)])
        .await?;
    let is_shown = results[0].current.is_some();
    holds(
        "a reader is shown what they lost to",
        is_shown,
        "`current`",
        results,
    )
}

pub(super) async fn a_repeat_shows_no_hidden_record(s: Session) -> Verdict {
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
    let (loser, winner) = (
        t.mark_as_old(edit("todos/tent")),
        t.mark(todo("soap", "trip")),
    );
    let first = [(loser.clone(), Superseded), (winner.clone(), Applied)];
    t.push_expecting("an editor's writes are merged", BOB, first)
        .await?;

    t.write(
        ADA,
        [revoke("trip", BOB), edit("todos/tent"), edit("todos/soap")],
    )
    .await?;
    let again = [(loser, Superseded), (winner, Duplicate)];
    t.push_expecting("a repeat gets its first status (P3)", BOB, again)
        .await?;

    // The receipt of a write that lost has the names of its fields.
    let hidden = t.mark(todo("rope", "trip"));
    let field = hidden.stamp.device.to_string();
    let lost = t.mark_as_old(set("todos/rope", &field, false));
    let id = lost.stamp.op_id.clone();
    t.push_expecting(
        "an old write loses",
        ADA,
        [(hidden, Applied), (lost, Superseded)],
    )
    .await?;
    let borrowed = [edit("todos/rope"), notice("hello")].map(|op| t.mark(op).id(&id));
    let results = t.push(BOB, borrowed).await?;
    let is_refused = results[1].status == Rejected;
    holds(
        "an id is for one record (P3)",
        is_refused,
        "Rejected",
        results,
    )
}

pub(super) async fn a_refusal_names_nothing_hidden(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            todo("tent", "trip"),
            comment("note", "tent", ADA),
        ],
    )
    .await?;
    t.write(ADA, [draft("poem", ADA)]).await?;
    t.write(BOB, [list("chores", BOB), todo("soap", "chores")])
        .await?;
    // One at a time, because a caller may be told all that their own batch says.
    for op in [
        edit("todos/tent"),
        edit("comments/note"),
        delete("drafts/poem"),
        comment("reply", "tent", BOB),
        move_todo("soap", "trip"),
        delete("lists/trip"),
    ] {
        t.forbids("a stranger writes nothing (P19)", BOB, [op])
            .await?;
    }
    let group = together("g", [edit("todos/soap"), edit("todos/tent")]);
    t.forbids("a refusal holds back its group (P13)", BOB, group)
        .await
}

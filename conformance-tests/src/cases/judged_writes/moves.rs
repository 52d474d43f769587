//! Writes that take records into another realm.

use serde_json::json;
use synclane_core::Authority;
use synclane_core::OpStatus::Rejected;

use super::shared_list;
use crate::ops::delete;
use crate::realms::Team;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::session::Session;
use crate::verdict::{Verdict, same};

pub(super) async fn a_move_takes_a_role_in_both_realms(s: Session) -> Verdict {
    let mut t = shared_list(s).await?;
    t.write(
        CYD,
        [
            list("chores", CYD),
            todo("soap", "chores"),
            grant("chores", BOB, "viewer"),
        ],
    )
    .await?;
    let moves = || {
        [
            move_todo("tent", "chores"),
            todo("tent", "chores"),
            move_todo("soap", "trip"),
        ]
    };
    t.forbids("a viewer of one realm moves nothing", BOB, moves())
        .await?;
    t.forbids("nor does an owner of the other", CYD, moves())
        .await?;

    t.write(CYD, [grant("chores", BOB, "editor")]).await?;
    t.write(
        ADA,
        [
            comment("note", "tent", ADA),
            todo("rope", "trip"),
            assign("rope", OLGA, "lead"),
        ],
    )
    .await?;
    t.forbids(
        "an editor takes no grant along",
        BOB,
        [move_todo("rope", "chores")],
    )
    .await?;
    t.allows(
        "an editor of both moves, also what others wrote under it",
        BOB,
        moves(),
    )
    .await?;
    t.check_new_devices(&[CYD, OLGA]).await
}

pub(super) async fn a_detour_through_ones_own_realm_gains_no_right(s: Session) -> Verdict {
    let mut t = shared_list(s).await?;
    t.write(ADA, [comment("note", "tent", ADA)]).await?;
    t.write(
        BOB,
        [
            list("chores", BOB),
            move_todo("tent", "chores"),
            edit("comments/note"),
        ],
    )
    .await?;
    t.forbids(
        "an editor cannot bring back another's record, edited",
        BOB,
        [move_todo("tent", "trip")],
    )
    .await
}

pub(super) async fn a_key_that_has_left_records_behind_is_not_taken(s: Session) -> Verdict {
    let store = s.rule_store()?;
    let mut t = Team::new(s.clone()).await?;
    // Nothing cascades in a copy, as in a delete by SQL.
    let mut copy = t.request(
        SERVER,
        [
            list("trip", ADA),
            todo("tent", "trip"),
            delete("lists/trip"),
        ],
    );
    copy.authority = Authority::Copy;
    s.push_request(copy).await?;
    store.reindex(&s.scope.workspace).await?;
    t.write(BOB, [notice("hello")]).await?;
    t.forbids(
        "the old records do not go to a new owner",
        BOB,
        [list("trip", BOB)],
    )
    .await?;
    t.check_new_devices(&[BOB]).await
}

pub(super) async fn a_write_whose_realm_cannot_be_found_is_rejected(s: Session) -> Verdict {
    let mut t = shared_list(s).await?;
    let head = t.head();
    let homeless = [
        todo("rope", "absent"),
        record("todos", "rope", json!({})),
        record("drafts", "poem", json!({})),
        move_todo("tent", "absent"),
        set("todos/tent", "list_id", json!(null)),
    ];
    t.push_expecting(
        "a write with no realm",
        ADA,
        homeless.map(|op| (op, Rejected)),
    )
    .await?;
    same("a refused write leaves no trace", head, t.head())
}

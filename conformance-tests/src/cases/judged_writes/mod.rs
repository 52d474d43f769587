//! P19: who may write what.

mod moves;
mod order;
mod table_rules;

use serde_json::json;
use synclane_core::OpStatus::Rejected;
use synclane_core::{Authority, ErrorKind};

use self::moves::*;
use self::order::*;
use self::table_rules::*;
use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same};

cases![
    writing_in_a_realm_takes_an_editor_of_it,
    a_viewer_of_the_workspace_writes_nothing,
    a_table_may_ask_for_an_owner_or_for_server_code,
    only_its_author_or_an_owner_changes_a_record,
    the_rules_of_a_table_with_no_realm_go_by_the_workspace,
    only_an_owner_changes_roles_or_deletes_the_realm,
    a_user_may_always_leave,
    a_move_takes_a_role_in_both_realms,
    a_detour_through_ones_own_realm_gains_no_right,
    a_key_that_has_left_records_behind_is_not_taken,
    a_private_record_is_written_by_its_user_alone,
    a_write_whose_realm_cannot_be_found_is_rejected,
    server_code_that_names_a_user_is_judged_as_that_user,
    a_write_check_sees_the_write_and_gives_its_reason,
    whoever_starts_a_realm_owns_it_for_that_transaction,
    grants_count_as_they_stand_in_the_batch,
    a_write_is_judged_where_its_parent_is_now,
    a_refused_transaction_leaves_no_grant,
    no_write_commits_after_its_grant_is_gone,
];

/// Ada owns the list `trip`, which has the todo `tent`. Bob is an editor, and Cyd a viewer.
async fn shared_list(s: Session) -> Verdict<Team> {
    let mut t = Team::new(s).await?;
    let (bob, cyd) = (grant("trip", BOB, "editor"), grant("trip", CYD, "viewer"));
    t.write(ADA, [list("trip", ADA), todo("tent", "trip"), bob, cyd])
        .await?;
    Ok(t)
}

async fn writing_in_a_realm_takes_an_editor_of_it(s: Session) -> Verdict {
    let mut t = shared_list(s).await?;
    let writes = || {
        [
            todo("rope", "trip"),
            edit("lists/trip"),
            edit("todos/tent"),
            delete("todos/tent"),
        ]
    };
    t.forbids("a viewer of the realm writes nothing", CYD, writes())
        .await?;
    t.forbids("the workspace's owner has no role in it", OLGA, writes())
        .await?;
    let loser = t.mark_as_old(edit("todos/tent"));
    t.forbids("a write is refused also if it would lose", CYD, [loser])
        .await?;
    t.allows("an editor of the realm writes", BOB, writes())
        .await?;
    t.allows("server code writes anywhere", SERVER, [edit("todos/rope")])
        .await
}

async fn a_viewer_of_the_workspace_writes_nothing(s: Session) -> Verdict {
    let mut t = shared_list(s).await?;
    t.write(ADA, [grant("trip", VIC, "owner")]).await?;
    let head = t.head().get() as usize;
    let ops = [
        list("chores", VIC),
        edit("todos/tent"),
        draft("poem", VIC),
        notice("hello"),
    ];
    let request = t.request(VIC, ops);
    // A gateway refuses the whole batch.
    let answer = t.session(VIC).try_push(request).await;
    let is_refused = match &answer {
        Ok(response) => response.results.iter().all(|r| r.status == Rejected),
        Err(error) => error.kind() == ErrorKind::Forbidden,
    };
    holds(
        "a viewer of the workspace writes nothing",
        is_refused,
        "a refusal",
        answer,
    )?;
    t.session(SERVER)
        .expect_head("a refused write leaves no trace", head)
        .await
}

async fn only_an_owner_changes_roles_or_deletes_the_realm(s: Session) -> Verdict {
    let mut t = shared_list(s).await?;
    let changes = || {
        [
            grant("trip", OLGA, "viewer"),
            set("list_members/trip_bob", "role", "owner"),
            assign("tent", BOB, "lead"),
            revoke("trip", CYD),
            set("lists/trip", "is_public", true),
            set("lists/trip", "owner_id", BOB),
        ]
    };
    t.forbids("an editor changes no role", BOB, changes())
        .await?;
    t.forbids(
        "an editor does not delete the realm",
        BOB,
        [delete("lists/trip")],
    )
    .await?;
    let own = [grant("trip", OLGA, "owner"), list("trip", OLGA)];
    t.forbids("a stranger grants themselves nothing", OLGA, own)
        .await?;
    t.allows(
        "an edit that changes no role is an edit",
        BOB,
        [edit("list_members/trip_cyd")],
    )
    .await?;
    t.allows("an owner changes roles", ADA, changes()).await?;
    t.forbids(
        "an owner who has handed over is none",
        ADA,
        [delete("lists/trip")],
    )
    .await?;
    t.allows("an owner deletes the realm", BOB, [delete("lists/trip")])
        .await
}

async fn a_user_may_always_leave(s: Session) -> Verdict {
    let mut t = shared_list(s).await?;
    t.forbids("a viewer removes no other", CYD, [revoke("trip", BOB)])
        .await?;
    t.allows(
        "a viewer deletes their own grant",
        CYD,
        [revoke("trip", CYD)],
    )
    .await?;
    t.forbids("and cannot come back", CYD, [grant("trip", CYD, "viewer")])
        .await?;
    t.expect("who has left holds nothing", &mut Reader::of(CYD), &[])
        .await
}

async fn a_private_record_is_written_by_its_user_alone(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [draft("poem", ADA), edit("drafts/poem")])
        .await?;
    let writes = [
        draft("essay", ADA),
        edit("drafts/poem"),
        draft("poem", OLGA),
        delete("drafts/poem"),
    ];
    t.forbids("nobody writes another's private records", OLGA, writes)
        .await?;
    t.forbids(
        "nor hands one over",
        ADA,
        [set("drafts/poem", "author_id", BOB)],
    )
    .await?;
    t.allows("its user deletes it", ADA, [delete("drafts/poem")])
        .await
}

async fn server_code_that_names_a_user_is_judged_as_that_user(s: Session) -> Verdict {
    let mut t = shared_list(s.clone()).await?;
    let country = record("countries", "peru", json!({}));
    let mut request = t.request(CYD, [edit("todos/tent"), country, notice("hello")]);
    request.authority = Authority::Server;
    let results = s.push_request(request).await?.results;
    let rejected = Vec::from_iter(results.iter().map(|r| r.status == Rejected));
    same(
        "the user counts as an editor of the workspace",
        [true, true, false],
        rejected,
    )
}

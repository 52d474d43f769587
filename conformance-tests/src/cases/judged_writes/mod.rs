//! P19: who may write what.

mod order;

use serde_json::json;
use synclane_core::OpStatus::Rejected;
use synclane_core::{Authority, ErrorKind};

use self::order::*;
use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::schema::PAID;
use crate::session::Session;
use crate::verdict::{Verdict, holds, same, skip_if};

cases![
    writing_in_a_realm_takes_an_editor_of_it,
    a_viewer_of_the_workspace_writes_nothing,
    a_table_may_ask_for_an_owner_or_for_server_code,
    only_its_author_or_an_owner_changes_a_record,
    the_rules_of_a_table_with_no_realm_go_by_the_workspace,
    only_an_owner_changes_roles_or_deletes_the_realm,
    a_user_may_always_leave,
    a_move_takes_a_role_in_both_realms,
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

async fn a_table_may_ask_for_an_owner_or_for_server_code(s: Session) -> Verdict {
    let mut t = shared_list(s).await?;
    let label = || record("labels", "urgent", json!({"list_id": "trip"}));
    let total = || record("totals", "spent", json!({"list_id": "trip"}));
    t.allows("an owner writes where `write` is `owner`", ADA, [label()])
        .await?;
    t.forbids(
        "an editor does not",
        BOB,
        [label(), delete("labels/urgent")],
    )
    .await?;
    t.allows(
        "server code writes where `write` is `none`",
        SERVER,
        [total()],
    )
    .await?;
    t.forbids("an owner does not", ADA, [total(), delete("totals/spent")])
        .await?;
    t.allows("a cascade needs no permission", ADA, [delete("lists/trip")])
        .await?;
    t.session(SERVER)
        .expect_state("the cascade takes everything", &[])
        .await
}

async fn only_its_author_or_an_owner_changes_a_record(s: Session) -> Verdict {
    let mut t = shared_list(s).await?;
    t.write(ADA, [grant("trip", CYD, "editor")]).await?;
    let unsigned = record("comments", "note", json!({"todo_id": "tent"}));
    t.forbids(
        "a creator names themselves",
        BOB,
        [comment("note", "tent", CYD), unsigned],
    )
    .await?;
    t.forbids("so does an owner", ADA, [comment("note", "tent", BOB)])
        .await?;
    t.write(
        BOB,
        [comment("note", "tent", BOB), comment("reply", "tent", BOB)],
    )
    .await?;

    let changes = |key: &str| {
        [
            edit(&format!("comments/{key}")),
            delete(&format!("comments/{key}")),
        ]
    };
    t.forbids("another editor changes nothing", CYD, changes("note"))
        .await?;
    t.forbids("nor takes it over", CYD, [comment("note", "tent", CYD)])
        .await?;
    for user in [ADA, BOB] {
        t.forbids(
            "the author never changes",
            user,
            [set("comments/note", "created_by", ADA)],
        )
        .await?;
    }
    t.allows("the author edits and deletes", BOB, changes("note"))
        .await?;
    t.allows("so does an owner", ADA, changes("reply")).await
}

async fn the_rules_of_a_table_with_no_realm_go_by_the_workspace(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    let country = || record("countries", "peru", json!({}));
    let price = || record("prices", "tea", json!({}));
    t.forbids("`write` holds for an editor", ADA, [country(), price()])
        .await?;
    t.forbids("`write = \"none\"` holds for the owner", OLGA, [price()])
        .await?;
    t.allows("the workspace's owner is the owner", OLGA, [country()])
        .await?;

    let post = |fields| record("posts", "news", fields);
    let scored = post(json!({"created_by": ADA, "score": 5}));
    t.forbids("a creator sets no read-only field", ADA, [scored.clone()])
        .await?;
    t.write(ADA, [post(json!({"created_by": ADA}))]).await?;
    t.allows(
        "server code sets it",
        SERVER,
        [price(), set("posts/news", "score", 5)],
    )
    .await?;
    t.allows(
        "a write may leave it as it is",
        ADA,
        [scored, edit("posts/news")],
    )
    .await?;
    let changes = [
        set("posts/news", "score", 6),
        post(json!({"created_by": ADA})),
    ];
    t.forbids("a user neither changes nor removes it", ADA, changes)
        .await?;
    t.forbids(
        "`author` holds for another editor",
        BOB,
        [edit("posts/news")],
    )
    .await?;
    t.allows("the workspace's owner may edit", OLGA, [edit("posts/news")])
        .await?;
    t.expect(
        "every member reads them",
        &mut Reader::of(VIC),
        &["peru", "tea", "news"],
    )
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

async fn a_move_takes_a_role_in_both_realms(s: Session) -> Verdict {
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

async fn a_write_whose_realm_cannot_be_found_is_rejected(s: Session) -> Verdict {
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

async fn a_write_check_sees_the_write_and_gives_its_reason(s: Session) -> Verdict {
    let runs_checks = s.context.settings.runs_write_checks;
    skip_if(!runs_checks, "the server cannot run a write check")?;
    let mut t = shared_list(s).await?;
    let invoice = record("invoices", "rent", json!({"list_id": "trip", "sum": 5}));
    t.allows(
        "the check lets a write pass",
        BOB,
        [invoice, set("invoices/rent", "paid", true)],
    )
    .await?;

    let changes = [set("invoices/rent", "sum", 6), delete("invoices/rent")];
    let results = t
        .push_expecting("the check refuses", BOB, changes.map(|op| (op, Rejected)))
        .await?;
    for (result, after) in results.into_iter().zip(["6", "nothing"]) {
        let reason = format!("{PAID}: bob, an editor, would change 5 to {after}");
        let is_given = result
            .error
            .as_ref()
            .is_some_and(|text| text.contains(&reason));
        holds(
            "the result has the check's reason",
            is_given,
            reason,
            result,
        )?;
    }
    t.allows(
        "the check sees the merged record",
        BOB,
        [edit("invoices/rent")],
    )
    .await?;
    t.allows(
        "the check sees the role",
        ADA,
        [set("invoices/rent", "sum", 6)],
    )
    .await
}

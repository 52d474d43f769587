//! A table's `write`, `author` and `read_only`, and its write check.

use serde_json::json;
use synclane_core::OpStatus::Rejected;

use super::shared_list;
use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::schema::PAID;
use crate::session::Session;
use crate::verdict::{Verdict, holds, skip_if};

pub(super) async fn a_table_may_ask_for_an_owner_or_for_server_code(s: Session) -> Verdict {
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

pub(super) async fn only_its_author_or_an_owner_changes_a_record(s: Session) -> Verdict {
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

pub(super) async fn the_rules_of_a_table_with_no_realm_go_by_the_workspace(s: Session) -> Verdict {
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

pub(super) async fn a_write_check_sees_the_write_and_gives_its_reason(s: Session) -> Verdict {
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

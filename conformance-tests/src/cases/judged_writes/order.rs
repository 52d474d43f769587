//! A write is judged by the grants at its own place in the log.

use futures_util::future::{try_join, try_join_all};
use serde_json::json;
use synclane_core::OpStatus::{Applied, Rejected};

use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::session::Session;
use crate::verdict::{Verdict, holds};

pub(super) async fn whoever_starts_a_realm_owns_it_for_that_transaction(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    let ownerless = |key| record("lists", key, json!({}));
    let label = record("labels", "urgent", json!({"list_id": "trip"}));
    let ops = [
        ownerless("trip"),
        label,
        grant("trip", BOB, "owner"),
        grant("trip", ADA, "editor"),
    ];
    t.allows(
        "the rest of the transaction is an owner's",
        ADA,
        together("g", ops),
    )
    .await?;
    t.forbids(
        "afterwards only the grants count",
        ADA,
        [edit("labels/urgent")],
    )
    .await?;
    let apart = [
        (ownerless("chores"), Applied),
        (grant("chores", ADA, "owner"), Rejected),
    ];
    t.push_expecting("the rest of the batch is not", ADA, apart)
        .await?;
    t.check_new_devices(&[ADA, BOB]).await
}

pub(super) async fn grants_count_as_they_stand_in_the_batch(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA), grant("trip", BOB, "owner")])
        .await?;
    let batch = [
        (todo("tent", "trip"), Applied),
        (grant("trip", BOB, "editor"), Applied),
        (grant("trip", BOB, "owner"), Rejected),
        (todo("rope", "trip"), Applied),
        (revoke("trip", BOB), Applied),
        (todo("map", "trip"), Rejected),
        (list("chores", BOB), Applied),
        (todo("soap", "chores"), Applied),
    ];
    t.push_expecting("each write meets the grants before it", BOB, batch)
        .await
        .map(drop)
}

pub(super) async fn a_write_is_judged_where_its_parent_is_now(s: Session) -> Verdict {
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
    t.write(ADA, [list("chores", ADA), grant("chores", CYD, "editor")])
        .await?;
    t.write(BOB, [comment("note", "tent", BOB)]).await?;
    t.write(ADA, [move_todo("tent", "chores")]).await?;
    let late = [
        comment("reply", "tent", BOB),
        edit("comments/note"),
        delete("comments/note"),
    ];
    t.forbids("the old realm's editors have lost it", BOB, late)
        .await?;
    t.allows(
        "the new realm's have gained it",
        CYD,
        [comment("reply", "tent", CYD)],
    )
    .await?;

    t.write(
        ADA,
        [move_todo("tent", "trip"), comment("remark", "tent", ADA)],
    )
    .await?;
    let check = "a child goes where its parent went earlier in the batch";
    t.expect(check, &mut Reader::of(CYD), &["chores", "chores_cyd"])
        .await
}

pub(super) async fn a_refused_transaction_leaves_no_grant(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(ADA, [list("trip", ADA)]).await?;
    let ops = [
        grant("trip", BOB, "owner"),
        set("lists/trip", "owner_id", CYD),
        draft("poem", BOB),
    ];
    let [first, second, third] = together("g", ops).map(|op| (op, Rejected));
    let batch = [first, second, third, (todo("tent", "trip"), Applied)];
    t.push_expecting("a transaction is undone with its grants", ADA, batch)
        .await?;
    t.forbids("its grant gives nothing", BOB, [edit("todos/tent")])
        .await?;
    t.check_new_devices(&[BOB, CYD]).await
}

pub(super) async fn no_write_commits_after_its_grant_is_gone(s: Session) -> Verdict {
    let mut t = Team::new(s.clone()).await?;
    t.write(ADA, [list("trip", ADA)]).await?;
    let (ada, bob) = (t.session(ADA).clone(), t.session(BOB).clone());
    for round in 0..s.workload(6, 2) {
        t.write(ADA, [grant("trip", BOB, "editor")]).await?;
        let revoking = ada.push_request(t.request(ADA, [revoke("trip", BOB)]));
        let writes = (0..3).map(|n| t.request(BOB, [todo(&format!("item{round}_{n}"), "trip")]));
        let writing = try_join_all(writes.map(|w| bob.push_request(w)));
        let (revoked, written) = try_join(revoking, writing).await?;
        let end = revoked.results[0].version;
        let versions = Vec::from_iter(written.iter().map(|response| response.results[0].version));
        let is_in_time = versions.iter().all(|version| *version < end);
        let expected = format!("no version after the revocation's, {end:?}");
        holds(
            "a write is judged under the lock",
            is_in_time,
            expected,
            versions,
        )?;
    }
    Ok(())
}

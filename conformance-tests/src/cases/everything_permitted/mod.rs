//! P18. Each sync ends by comparing the reader with a model of what its user may see.

mod grants;
mod live;
mod moves;
mod on_demand;
mod random;
mod upkeep;

use synclane_core::OpStatus::{Applied, Duplicate};

use self::grants::*;
use self::live::*;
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
    a_subscription_serves_a_backfill,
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
    a_probe_gets_a_checkpoint_that_ignores_the_head,
    a_copy_is_put_in_realms_by_a_reindex,
    a_change_of_the_rules_reaches_existing_records_and_devices,
    random_histories_agree_with_a_model,
];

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

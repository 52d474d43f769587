//! Long logs, compaction, restarts, restores and changes of the rules.

use synclane_core::{Authority, Capability, ErrorKind, RealmRule, Table};

use crate::ops::delete;
use crate::realms::records::*;
use crate::realms::users::*;
use crate::realms::{Reader, Team};
use crate::schema::{with_realms, without_realms};
use crate::session::Session;
use crate::verdict::{Verdict, same};

/// A provider is likely to find such a reader's changes by an index, and not by reading the log.
pub(super) async fn a_reader_who_sees_little_of_a_long_log_misses_nothing(s: Session) -> Verdict {
    const HIDDEN: usize = 1400;
    s.require_room(HIDDEN, HIDDEN * 500)?;
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            grant("trip", BOB, "viewer"),
            todo("tent", "trip"),
        ],
    )
    .await?;
    t.write(
        ADA,
        [
            list("chores", ADA),
            todo("soap", "chores"),
            todo("rope", "trip"),
        ],
    )
    .await?;
    t.write(BOB, [channel("lobby", BOB), channel("attic", BOB)])
        .await?;
    let mut bob = Reader::of(BOB);
    bob.subscribe("lobby");
    t.sync("a first sync", &mut bob).await?;

    let hidden = (0..HIDDEN).map(|n| comment(&format!("note{n}"), "soap", ADA));
    t.write(ADA, Vec::from_iter(hidden)).await?;
    t.write(
        ADA,
        [
            move_todo("tent", "chores"),
            edit("todos/tent"),
            delete("todos/rope"),
        ],
    )
    .await?;
    t.write(
        ADA,
        [
            public_list("party", ADA),
            notice("hello"),
            todo("map", "trip"),
        ],
    )
    .await?;
    t.write(
        BOB,
        [
            draft("poem", BOB),
            message("hi", "lobby"),
            message("bye", "attic"),
        ],
    )
    .await?;
    // A page that holds all of it, so that the provider reads the whole stretch in one call.
    bob.limit = 20;
    t.sync("a reader who is far behind gets its few changes", &mut bob)
        .await?;
    t.synced(Reader::scanning(BOB).with_limit(20))
        .await
        .map(drop)
}

pub(super) async fn compaction_loses_no_grant_and_no_eviction(s: Session) -> Verdict {
    let mut t = Team::new(s.clone()).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            grant("trip", BOB, "editor"),
            todo("tent", "trip"),
        ],
    )
    .await?;
    t.write(ADA, [list("chores", ADA), grant("chores", BOB, "viewer")])
        .await?;
    t.write(ADA, [todo("soap", "chores")]).await?;
    let mut behind = t.synced(Reader::scanning(BOB)).await?;
    t.write(ADA, [edit("todos/tent")]).await?;
    let mut waited_for = t.synced(Reader::scanning(BOB)).await?;
    let cursor = waited_for.cursor().get();
    s.report("phone", cursor).await?;

    t.write(
        ADA,
        [
            move_todo("tent", "chores"),
            edit("todos/tent"),
            revoke("chores", BOB),
        ],
    )
    .await?;
    let held = ["trip", "trip_bob"];
    s.compact_to(cursor).await?;
    t.expect("what is above the horizon is kept", &mut waited_for, &held)
        .await?;
    s.report("phone", t.head().get()).await?;
    s.compact_to(t.head().get()).await?;
    t.expect("a reader below the horizon scans", &mut behind, &held)
        .await?;

    t.allows(
        "a grant outlives compaction (P19)",
        BOB,
        [todo("rope", "trip")],
    )
    .await?;
    t.write(ADA, [grant("chores", BOB, "viewer")]).await?;
    t.sync("a compacted realm is backfilled", &mut behind).await
}

pub(super) async fn grants_survive_a_restart(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            todo("tent", "trip"),
            grant("trip", CYD, "editor"),
        ],
    )
    .await?;
    let mut readers = [
        t.synced(Reader::of(BOB)).await?,
        t.synced(Reader::of(CYD)).await?,
    ];
    t.write(ADA, [grant("trip", BOB, "editor"), revoke("trip", CYD)])
        .await?;
    let mut ada = t.synced(Reader::of(ADA)).await?;

    let mut t = t.restart().await?;
    ada.received.clear();
    t.sync("a restart changes nothing", &mut ada).await?;
    same("a restart makes no device scan", 0, ada.received.len())?;
    for reader in &mut readers {
        t.sync("changes of access survive a restart", reader)
            .await?;
    }
    t.allows(
        "a grant survives a restart (P19)",
        BOB,
        [edit("todos/tent")],
    )
    .await?;
    t.forbids("so does its loss (P19)", CYD, [edit("todos/tent")])
        .await
}

pub(super) async fn a_restore_brings_back_the_grants_of_its_backup(s: Session) -> Verdict {
    let mut t = Team::new(s).await?;
    t.write(
        ADA,
        [
            list("trip", ADA),
            todo("tent", "trip"),
            grant("trip", BOB, "editor"),
        ],
    )
    .await?;
    t.backup().await?;
    let (granted, written) = (
        t.mark(grant("trip", CYD, "editor")),
        t.mark(todo("rope", "trip")),
    );
    t.write(ADA, [revoke("trip", BOB), granted.clone()]).await?;
    t.write(CYD, [written.clone()]).await?;
    let (mut bob, mut cyd) = (
        t.synced(Reader::of(BOB)).await?,
        t.synced(Reader::of(CYD)).await?,
    );

    let mut t = t.restore().await?;
    t.write(ADA, ["hello", "hey", "bye"].map(notice)).await?;
    t.sync("a restore brings back a removed grant", &mut bob)
        .await?;
    t.sync("a restore takes away a later grant", &mut cyd)
        .await?;
    t.forbids(
        "a write cannot heal without its grant (P19)",
        CYD,
        [written.clone()],
    )
    .await?;
    t.write(ADA, [granted]).await?;
    t.allows("it heals once the grant has", CYD, [written])
        .await?;
    t.sync("the realm comes again", &mut cyd).await
}

/// A device recognizes a restored server by the checkpoint of the log's start.
pub(super) async fn a_probe_gets_a_checkpoint_that_ignores_the_head(s: Session) -> Verdict {
    s.require(Capability::HistoryCheck)?;
    let mut t = Team::new(s.clone()).await?;
    t.write(ADA, [list("trip", ADA)]).await?;
    let first = s.pull(s.after(0)).await?.checkpoint;
    t.write(ADA, [notice("hello")]).await?;

    let mut probe = t.next_pull(&Reader::of(BOB));
    probe.realms.get_or_insert_default().probe = true;
    let page = t.pull(BOB, probe).await?;
    let received = (page.changes.len(), page.next_cursor.get(), page.checkpoint);
    same(
        "a probe gets the first checkpoint and no changes",
        (0, 1, first),
        received,
    )
}

pub(super) async fn a_copy_is_put_in_realms_by_a_reindex(s: Session) -> Verdict {
    let store = s.rule_store()?;
    let mut t = Team::new(s.clone()).await?;
    // In a compacted log, a child may come before its parent.
    let ops = [
        comment("note", "tent", ADA),
        grant("trip", BOB, "viewer"),
        todo("tent", "trip"),
        list("trip", ADA),
        draft("poem", ADA),
        notice("hello"),
    ];
    let mut copy = t.request(SERVER, ops);
    copy.authority = Authority::Copy;
    t.send(SERVER, copy).await?;
    store.reindex(&s.scope.workspace).await?;
    let held = ["trip", "trip_bob", "tent", "note", "hello"];
    t.expect(
        "a reindex finds each record's realm",
        &mut Reader::of(BOB),
        &held,
    )
    .await?;
    t.check_new_devices(&[ADA, CYD]).await
}

pub(super) async fn a_change_of_the_rules_reaches_existing_records_and_devices(
    s: Session,
) -> Verdict {
    let mut t = Team::new(s.clone()).await?;
    t.write(
        ADA,
        [list("trip", ADA), todo("tent", "trip"), draft("poem", ADA)],
    )
    .await?;
    t.write(ADA, [set("drafts/poem", "reader_id", BOB)]).await?;
    let mut bob = t.synced(Reader::of(BOB)).await?;

    let drafts = with_realms().table("drafts").cloned().unwrap_or_default();
    let by_reader = drafts.with_realm(RealmRule::User("reader_id".into()));
    t.set_rules(&with_realms().with_table("drafts", by_reader))
        .await?;
    t.expect("a reindex makes a reader scan", &mut bob, &["poem"])
        .await?;

    t.set_rules(&without_realms()).await?;
    t.expect(
        "looser rules open the records",
        &mut bob,
        &["trip", "tent", "poem"],
    )
    .await?;
    t.write(
        BOB,
        [
            list("chores", CYD),
            todo("soap", "chores"),
            comment("note", "soap", BOB),
        ],
    )
    .await?;
    t.write(
        BOB,
        [
            grant("chores", BOB, "viewer"),
            edit("todos/soap"),
            todo("stray", "absent"),
        ],
    )
    .await?;
    t.sync("all is open", &mut bob).await?;

    t.set_rules(&with_realms()).await?;
    let held = ["chores", "chores_bob", "soap", "note"];
    t.expect("existing records are put in realms", &mut bob, &held)
        .await?;
    t.forbids("existing grants count (P19)", BOB, [edit("todos/soap")])
        .await?;

    let circle = Table::new().with_reference("up", "folders");
    let circle = circle.with_realm(RealmRule::Parent("up".into()));
    let wrong = without_realms().with_table("folders", circle);
    let refusal = s.rule_store()?.set_rules(&wrong).await.err();
    let kind = refusal.map(|error| error.kind());
    same(
        "parents in a circle are refused",
        Some(ErrorKind::Invalid),
        kind,
    )?;
    t.write(ADA, [grant("trip", BOB, "viewer")]).await?;
    t.sync("a realm from before the change is backfilled", &mut bob)
        .await?;
    t.check_new_devices(&[CYD, OLGA]).await
}

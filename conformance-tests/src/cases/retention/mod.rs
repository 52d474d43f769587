mod devices;
mod setup;

use std::time::Duration;

use futures_util::future::try_join;
use synclane_core::OpStatus::{Applied, Conflict, Duplicate, Superseded};
use synclane_core::{Capability, ConflictPolicy, ErrorKind, Mode, RetentionPolicy};

use self::devices::*;
use self::setup::{STATE, history, horizon};
use crate::ops::{Stamped, delete, fold, patch, put, puts, versions};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same, same_list, skip_if};

cases![
    a_scan_skips_superseded_changes,
    a_scan_ends_on_the_state_at_the_head,
    compaction_removes_history_and_moves_the_horizon,
    compaction_never_takes_a_live_record,
    compaction_spares_what_is_young,
    compaction_stays_in_its_workspace,
    compaction_does_not_change_how_writes_are_judged,
    versions_go_on_after_the_whole_log_is_compacted,
    compaction_waits_for_devices,
    compaction_does_not_wait_for_an_expired_device,
    a_device_belongs_to_its_first_user,
    the_horizon_and_device_cursors_survive_a_restart,
    compaction_during_writes_loses_nothing,
    workspaces_with_a_log_are_listed,
];

async fn a_scan_skips_superseded_changes(s: Session) -> Verdict {
    history(&s).await?;
    for limit in [1, 2, 100] {
        let scan = s
            .read(s.after(0).with_latest_only(true).with_limit(limit))
            .await?;
        same(
            "a scan has the latest change of each key",
            [1, 5, 6],
            versions(&scan),
        )?;
    }
    s.expect_head("a plain pull still has them all", 6).await
}

async fn a_scan_ends_on_the_state_at_the_head(s: Session) -> Verdict {
    s.write(puts("k", 8)).await?;
    let mut request = s.after(0).with_latest_only(true).with_limit(3);
    let first = s.pull(request.clone()).await?;
    request.advance(&first);
    // Records on both sides of the scan's cursor change under it.
    let edit = |key| put(key, r#"{"v":2}"#).clock(2);
    s.write([
        edit("k0"),
        delete("k1").clock(2),
        edit("k5"),
        delete("k6").clock(2),
        put("new", "{}"),
    ])
    .await?;
    let scan = [first.changes, s.read(request).await?].concat();
    same(
        "a resumed scan has the state of the whole log",
        fold(&s.log().await?),
        fold(&scan),
    )
}

async fn compaction_removes_history_and_moves_the_horizon(s: Session) -> Verdict {
    history(&s).await?;
    same(
        "the horizon before any compaction",
        Some(0),
        horizon(&s).await?,
    )?;
    let done = s.compact_to(6).await?;
    same(
        "superseded changes and tombstones are gone",
        [1, 6],
        versions(&s.log().await?),
    )?;
    same("pages state the horizon", Some(6), horizon(&s).await?)?;
    same(
        "what went is counted",
        (3, 1),
        (done.removed_changes, done.removed_tombstones),
    )?;
    let again = s.compact_to(6).await?;
    same(
        "a second run finds nothing",
        (0, 0),
        (again.removed_changes, again.removed_tombstones),
    )
}

async fn compaction_never_takes_a_live_record(s: Session) -> Verdict {
    history(&s).await?;
    s.compact_to(6).await?;
    s.expect_state("a pull from 0 is complete", &STATE).await?;
    let scan = s
        .read(s.after(0).with_latest_only(true).with_limit(1))
        .await?;
    same("so is a scan in small pages", [1, 6], versions(&scan))
}

async fn compaction_spares_what_is_young(s: Session) -> Verdict {
    history(&s).await?;
    let done = s
        .compact(RetentionPolicy::default().with_retention(Duration::from_secs(3600)))
        .await?;
    same("the horizon", 0, done.horizon.get())?;
    s.expect_head("nothing within the retention window goes", 6)
        .await
}

async fn compaction_stays_in_its_workspace(s: Session) -> Verdict {
    let other = s.other_workspace();
    history(&s).await?;
    history(&other).await?;
    other.report("slow", 1).await?;
    s.compact_to(6).await?;
    other
        .expect_head("another workspace keeps its log", 6)
        .await?;
    same("and its horizon", Some(0), horizon(&other).await?)
}

async fn compaction_does_not_change_how_writes_are_judged(s: Session) -> Verdict {
    let first = put("gone", "{}");
    s.write([
        first.clone(),
        delete("gone").clock(2),
        put("k", r#"{"x":0,"y":0}"#).clock(5),
    ])
    .await?;
    s.write([put("k", r#"{"x":1,"y":0}"#).by("b").clock(6)])
        .await?;
    s.compact_to(4).await?;
    let batch = [(first, Duplicate), (put("k", "{}"), Superseded)];
    s.push_expecting("ids and stamps outlive compacted changes", batch)
        .await?;
    if s.info.has(Capability::Patch) {
        let edit = |set, base| {
            patch("k", set)
                .clock(9)
                .with_base_version(base)
                .with_policy(ConflictPolicy::Manual)
        };
        let batch = [
            (put("gone", "{}").clock(9).with_base_version(1), Superseded),
            (edit(r#"{"x":2}"#, 3), Conflict),
            (edit(r#"{"x":2}"#, 4), Applied),
        ];
        s.push_expecting(
            "a purged record stays deleted, and contests are still seen",
            batch,
        )
        .await?;
    }
    Ok(())
}

async fn versions_go_on_after_the_whole_log_is_compacted(s: Session) -> Verdict {
    s.write([put("k", "{}"), delete("k").clock(2)]).await?;
    s.compact_to(2).await?;
    let end = s
        .pages(s.after(0))
        .await?
        .pop()
        .map(|page| page.next_cursor.get());
    same("a pull still ends at the head", Some(2), end)?;
    same(
        "no version is given out twice",
        3,
        s.push([put("next", "{}")]).await?.head.get(),
    )
}

async fn compaction_during_writes_loses_nothing(s: Session) -> Verdict {
    s.write(puts("k", 4)).await?;
    s.compact_to(4).await?;
    let rounds = s.workload(25, 6) as u64;
    let writing = async {
        for clock in 2..=rounds {
            s.write(Vec::from_iter(
                puts("k", 4).into_iter().map(|op| op.clock(clock)),
            ))
            .await?;
            tokio::time::sleep(Duration::from_millis(3)).await;
        }
        Verdict::Ok(())
    };
    let compacting = async {
        for _ in 0..rounds / 3 {
            s.compact(Session::no_retention()).await?;
            let page = s.pull(s.after(0)).await?;
            let complete = page.has_more || fold(&page.changes).len() == 4;
            holds(
                "a pull from 0 is complete at any moment",
                complete,
                "four records",
                versions(&page.changes),
            )?;
        }
        Ok(())
    };
    try_join(writing, compacting).await?;
    s.compact_to(rounds * 4).await?;
    same_list(
        "the last writes are left",
        rounds * 4 - 3..=rounds * 4,
        versions(&s.log().await?),
    )
}

async fn workspaces_with_a_log_are_listed(s: Session) -> Verdict {
    let unused = s.other_workspace();
    s.write([put("k", "{}")]).await?;
    unused.log().await?;
    let listed = s.compaction()?.workspaces().await;
    let withheld = listed
        .as_ref()
        .is_err_and(|error| error.kind() == ErrorKind::Unsupported);
    skip_if(
        withheld && s.info.mode != Mode::Direct,
        "the server does not list its workspaces",
    )?;
    let listed = listed?;
    let count = |s: &Session| listed.iter().filter(|id| **id == s.scope.workspace).count();
    same(
        "one with a log is listed once, and one without is not",
        (1, 0),
        (count(&s), count(&unused)),
    )
}

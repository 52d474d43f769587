use std::collections::BTreeSet;

use futures_util::future::try_join;
use synclane_core::OpStatus::{Applied, Duplicate, Rejected, Superseded};
use synclane_core::{Capability, ChangeKind, Operation};

use crate::ops::{Stamped, delete, fold, name, patch, put};
use crate::session::{Session, in_parallel};
use crate::verdict::{Verdict, same, same_list};

cases![
    a_delete_takes_all_that_refers_to_it,
    a_cascade_goes_to_any_depth,
    a_cycle_ends,
    a_delete_that_loses_takes_nothing,
    a_write_under_a_deleted_parent_does_not_apply,
    a_child_goes_with_the_parent_that_it_has_now,
    a_cascade_sees_its_own_batch,
    a_repeated_delete_does_not_cascade_again,
    a_cascade_stays_in_its_workspace_and_project,
    a_cascade_is_held_back_with_its_group,
    a_cascade_may_be_larger_than_a_batch,
    references_survive_a_restart,
    children_written_during_the_delete_do_not_outlive_it,
];

const IN_T: &str = r#"{"thread_id":"t"}"#;
const IN_U: &str = r#"{"thread_id":"u"}"#;

fn folder(key: usize, parent: usize) -> Operation {
    put(
        &format!("folders/{key}"),
        &format!(r#"{{"parent_id":"{parent}"}}"#),
    )
}

fn delete_thread() -> Operation {
    delete("threads/t").clock(2)
}

/// Writes thread `t`, and in it message `m` by a device that the deleter never heard from.
async fn thread_with_message(s: &Session) -> Verdict {
    s.require_schema().await?;
    s.write([
        put("threads/t", "{}"),
        put("messages/m", IN_T).by("b").clock(7),
    ])
    .await
    .map(drop)
}

async fn a_delete_takes_all_that_refers_to_it(s: Session) -> Verdict {
    thread_with_message(&s).await?;
    // The same key in another table, and the same field outside the schema, refer to nothing.
    let spared = [
        ("messages/other", IN_U),
        ("reactions/other", r#"{"message_id":"t"}"#),
        ("note", IN_T),
    ];
    s.write(spared.map(|(name, payload)| put(name, payload)))
        .await?;
    s.write([put("reactions/r", r#"{"message_id":"m","folder_id":"f"}"#).by("c")])
        .await?;
    s.write([delete_thread()]).await?;

    let changes = s.read(s.after(6)).await?;
    let mut logged: Vec<_> = changes
        .iter()
        .map(|change| (name(change), change.kind))
        .collect();
    logged.sort_by(|a, b| a.0.cmp(&b.0));
    let expected = ["messages/m", "reactions/r", "threads/t"]
        .map(|name| (name.to_string(), ChangeKind::Delete));
    same("each has its own logged tombstone", expected, logged)?;
    let ids: BTreeSet<_> = changes.iter().map(|change| &change.stamp.op_id).collect();
    same("each tombstone has its own id", 3, ids.len())?;
    s.expect_state(
        "each tombstone beats its record, and the others live",
        &spared,
    )
    .await
}

async fn a_cascade_goes_to_any_depth(s: Session) -> Verdict {
    s.require_schema().await?;
    let depth = s.workload(120, 15);
    // Children come before their parents, which may yet arrive.
    s.write(Vec::from_iter((1..=depth).rev().map(|n| folder(n, n - 1))))
        .await?;
    s.write([put("reactions/r", &format!(r#"{{"folder_id":{depth}}}"#))])
        .await?;
    s.write([delete("folders/2").clock(2)]).await?;
    s.expect_state(
        "all below is deleted, also by an integer reference",
        &[("folders/1", r#"{"parent_id":"0"}"#)],
    )
    .await
}

async fn a_cycle_ends(s: Session) -> Verdict {
    s.require_schema().await?;
    s.write([folder(1, 2), folder(2, 3), folder(3, 1), folder(4, 4)])
        .await?;
    s.write([delete("folders/1").clock(2), delete("folders/4").clock(2)])
        .await?;
    s.expect_state("the cycles are deleted", &[]).await?;
    s.expect_head("each record has one tombstone", 8).await
}

async fn a_delete_that_loses_takes_nothing(s: Session) -> Verdict {
    thread_with_message(&s).await?;
    s.write([put("threads/t", "{}").by("b").clock(5)]).await?;
    s.send_expecting("an older delete loses", delete_thread(), Superseded)
        .await?;
    s.expect_state(
        "the children live",
        &[("threads/t", "{}"), ("messages/m", IN_T)],
    )
    .await
}

async fn a_write_under_a_deleted_parent_does_not_apply(s: Session) -> Verdict {
    thread_with_message(&s).await?;
    s.write([put("messages/elsewhere", IN_U), delete_thread()])
        .await?;
    let late = ["new", "m", "elsewhere"]
        .map(|key| (put(&format!("messages/{key}"), IN_T).clock(99), Superseded));
    s.push_expecting("a write under a deleted parent loses", late)
        .await?;
    s.send_expecting(
        "so does one under a parent that a cascade took",
        put("reactions/r", r#"{"message_id":"m"}"#),
        Superseded,
    )
    .await?;
    if s.info.has(Capability::Patch) {
        s.send_expecting(
            "so does a patch that moves there",
            patch("messages/elsewhere", IN_T).clock(2),
            Superseded,
        )
        .await?;
    }
    s.expect_state("there is no orphan", &[("messages/elsewhere", IN_U)])
        .await
}

async fn a_child_goes_with_the_parent_that_it_has_now(s: Session) -> Verdict {
    thread_with_message(&s).await?;
    let moves = if s.info.has(Capability::Patch) {
        patch
    } else {
        put
    };
    s.write([moves("messages/m", IN_U).by("b").clock(8)])
        .await?;
    s.write([delete_thread()]).await?;
    s.expect_state("a child that moved away lives", &[("messages/m", IN_U)])
        .await?;
    s.write([delete("threads/u")]).await?;
    s.expect_state("it goes with its new parent", &[]).await
}

async fn a_cascade_sees_its_own_batch(s: Session) -> Verdict {
    thread_with_message(&s).await?;
    let batch = [
        (put("reactions/r", r#"{"message_id":"m"}"#), Applied),
        (put("messages/before", IN_T), Applied),
        (delete_thread(), Applied),
        (put("messages/after", IN_T), Superseded),
    ];
    s.push_expecting("each is judged against those before it", batch)
        .await?;
    s.expect_state("there is no orphan", &[]).await
}

async fn a_repeated_delete_does_not_cascade_again(s: Session) -> Verdict {
    thread_with_message(&s).await?;
    let op = delete_thread();
    s.write([
        op.clone(),
        put("threads/t", "{}").clock(3),
        put("messages/new", IN_T),
    ])
    .await?;
    s.send_expecting("a repeat is known as one", op, Duplicate)
        .await?;
    s.expect_state(
        "the new thread and its message live",
        &[("threads/t", "{}"), ("messages/new", IN_T)],
    )
    .await
}

async fn a_cascade_stays_in_its_workspace_and_project(s: Session) -> Verdict {
    let (other, project) = (s.other_workspace(), s.in_project("p"));
    thread_with_message(&other).await?;
    thread_with_message(&project).await?;
    s.in_project("q")
        .write([put("messages/theirs", IN_T)])
        .await?;
    project
        .send_expecting(
            "a project cannot delete another's records",
            delete_thread(),
            Rejected,
        )
        .await?;
    s.expect_head("nothing of that delete is logged", 3).await?;

    s.write([delete_thread()]).await?;
    s.in_project("q")
        .expect_state("a tombstone reaches the project of its record", &[])
        .await?;
    other
        .expect_state(
            "another workspace is untouched",
            &[("threads/t", "{}"), ("messages/m", IN_T)],
        )
        .await
}

async fn a_cascade_is_held_back_with_its_group(s: Session) -> Verdict {
    s.require(Capability::Groups)?;
    thread_with_message(&s).await?;
    let batch = [delete_thread(), put("bad", "[]")].map(|op| (op.with_group("g"), Rejected));
    s.push_expecting("the group is held back", batch).await?;
    s.expect_head("no tombstone is logged", 2).await?;
    s.write([delete_thread().with_group("h")]).await?;
    s.expect_state("the reference is still known", &[]).await
}

async fn a_cascade_may_be_larger_than_a_batch(s: Session) -> Verdict {
    let count = s.limits().batch_ops.saturating_add(50);
    s.require_room(count, 0)?;
    s.require_schema().await?;
    s.write(Vec::from_iter(
        (0..count).map(|n| put(&format!("messages/m{n}"), IN_T)),
    ))
    .await?;
    s.write([delete_thread()]).await?;
    same_list("no child is left", [], fold(&s.log().await?).into_keys())
}

async fn references_survive_a_restart(s: Session) -> Verdict {
    thread_with_message(&s).await?;
    let s = s.restart().await?;
    s.write([delete_thread()]).await?;
    s.expect_state("the child goes with its parent", &[]).await
}

async fn children_written_during_the_delete_do_not_outlive_it(s: Session) -> Verdict {
    thread_with_message(&s).await?;
    let writing = in_parallel((0..s.workload(24, 8)).map(|n| {
        let s = s.clone();
        async move { s.send(put(&format!("messages/m{n}"), IN_T).by("b")).await }
    }));
    try_join(writing, s.write([delete_thread()])).await?;
    s.expect_state("there is no orphan, whichever came first", &[])
        .await
}

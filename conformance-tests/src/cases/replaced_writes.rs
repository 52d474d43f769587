use synclane_core::ConflictPolicy::{ClientWins, Manual};
use synclane_core::OpStatus::{Applied, Conflict, Rejected, Superseded};
use synclane_core::{Capability, ErrorCode, Operation, ReplacedWrite};

use crate::ops::{Stamped, delete, patch, put};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same};

cases![
    an_overwritten_field_is_listed_with_its_write,
    what_was_seen_or_is_equal_is_not_listed,
    a_put_and_a_delete_list_what_they_overwrite,
    a_revival_lists_the_delete,
    a_cascade_lists_what_the_deleter_had_not_seen,
    the_list_reaches_scans_and_subscriptions,
    the_list_survives_a_restart,
    a_client_wins_put_applies_over_a_tombstone,
    a_put_of_the_stored_value_is_no_conflict,
    a_group_whose_move_loses_does_not_delete_the_old_parent,
];

fn replaced(op: &Operation, fields: &[&str]) -> ReplacedWrite {
    ReplacedWrite::new(&op.stamp, fields.iter().map(|&name| name.into()).collect())
}

/// Pushes `op`, which must apply, and gives the list of the last change that it logs.
async fn replaced_by(s: &Session, op: Operation) -> Verdict<Vec<ReplacedWrite>> {
    s.write([op]).await?;
    let last = s.log().await?.pop();
    Ok(last.map(|change| change.replaced).unwrap_or_default())
}

/// Writes `k` as version 1, and has device `b` edit two of its fields as version 2.
async fn edited_by_b(s: &Session) -> Verdict<Operation> {
    s.require(Capability::Patch)?;
    let edit = patch("k", r#"{"x":1,"\u0000é":1}"#).by("b").clock(2);
    let edit = edit.with_base_version(1);
    s.write([put("k", r#"{"x":0,"z":0}"#), edit.clone()])
        .await?;
    Ok(edit)
}

/// A write by device `c`, which has seen only version 1 and wins by its stamp.
fn stale(op: Operation) -> Operation {
    op.by("c").clock(9).with_base_version(1)
}

async fn an_overwritten_field_is_listed_with_its_write(s: Session) -> Verdict {
    let edit = edited_by_b(&s).await?;
    same(
        "a change lists the unseen write, and the fields that it lost",
        [replaced(&edit, &["\0é"])],
        replaced_by(&s, stale(patch("k", r#"{"\u0000é":2,"z":2}"#))).await?,
    )
}

async fn what_was_seen_or_is_equal_is_not_listed(s: Session) -> Verdict {
    edited_by_b(&s).await?;
    let informed = delete("k").by("d").clock(11).with_base_version(4);
    for (check, op) in [
        ("an equal value is no loss", stale(patch("k", r#"{"x":1}"#))),
        (
            "a device's own write is no loss",
            stale(patch("k", r#"{"x":2}"#)).clock(10),
        ),
        ("a write that was seen is no loss", informed),
    ] {
        same(check, [], replaced_by(&s, op).await?)?;
    }
    Ok(())
}

async fn a_put_and_a_delete_list_what_they_overwrite(s: Session) -> Verdict {
    for op in [put("k", r#"{"x":2}"#), delete("k")] {
        let s = s.other_workspace();
        let edit = edited_by_b(&s).await?;
        same(
            "a change lists the unseen write, and the fields that it lost",
            [replaced(&edit, &["\0é", "x"])],
            replaced_by(&s, stale(op)).await?,
        )?;
    }
    Ok(())
}

async fn a_revival_lists_the_delete(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    let removal = delete("k").by("b").clock(2).with_base_version(1);
    s.write([put("k", "{}"), removal.clone()]).await?;
    same(
        "an edit that brings a record back lists the unseen delete",
        [replaced(&removal, &[])],
        replaced_by(&s, stale(put("k", "{}")).with_policy(ClientWins)).await?,
    )
}

async fn a_cascade_lists_what_the_deleter_had_not_seen(s: Session) -> Verdict {
    s.require(Capability::Cascade)?;
    s.require_schema().await?;
    let child = |name| put(name, r#"{"thread_id":"t"}"#).by("b");
    let unseen = child("messages/unseen");
    s.write([
        put("threads/t", "{}"),
        child("messages/seen"),
        unseen.clone(),
    ])
    .await?;
    s.write([delete("threads/t").clock(2).with_seen_version(2)])
        .await?;
    let tombstones = s.read(s.after(3)).await?.into_iter();
    let losses = tombstones.filter(|change| !change.replaced.is_empty());
    same(
        "only the tombstone of the unseen child lists a write",
        [("unseen".to_owned(), vec![replaced(&unseen, &["thread_id"])])],
        Vec::from_iter(losses.map(|change| (change.key, change.replaced))),
    )
}

async fn the_list_reaches_scans_and_subscriptions(s: Session) -> Verdict {
    let edit = edited_by_b(&s).await?;
    let mut feed = s.subscribe(s.after(2));
    feed.next().await?;
    s.write([stale(patch("k", r#"{"x":2}"#))]).await?;
    let mut reads = vec![("a subscription has the list", feed.read_to(3).await?)];
    if s.info.has(Capability::Retention) {
        let scan = s.read(s.after(0).with_latest_only(true)).await?;
        reads.push(("a scan has the list", scan));
    }
    for (check, changes) in reads {
        let lists = Vec::from_iter(changes.into_iter().map(|change| change.replaced));
        same(check, [[replaced(&edit, &["x"])]], lists)?;
    }
    Ok(())
}

async fn the_list_survives_a_restart(s: Session) -> Verdict {
    let edit = edited_by_b(&s).await?;
    s.write([stale(patch("k", r#"{"x":2}"#))]).await?;
    let s = s.restart().await?;
    let last = s.log().await?.pop().map(|change| change.replaced);
    same(
        "the list is stored",
        Some(vec![replaced(&edit, &["x"])]),
        last,
    )
}

async fn a_client_wins_put_applies_over_a_tombstone(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    s.write([delete("k").by("b").clock(5)]).await?;
    let create = put("k", "{}").with_policy(ClientWins);
    s.send_expecting("`client_wins` needs no base version", create, Applied)
        .await?;
    s.expect_state("it is logged under a greater stamp", &[("k", "{}")])
        .await
}

async fn a_put_of_the_stored_value_is_no_conflict(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    s.write([put("k", r#"{"x":1,"y":2}"#)]).await?;
    let rival = |json| put("k", json).by("b").with_policy(Manual);
    let batch = [
        (rival(r#"{"y":2, "x":1}"#), Superseded),
        (rival(r#"{"x":1}"#), Conflict),
    ];
    s.push_expecting("only a different value is a conflict", batch)
        .await
        .map(drop)
}

async fn a_group_whose_move_loses_does_not_delete_the_old_parent(s: Session) -> Verdict {
    for capability in [Capability::Patch, Capability::Groups, Capability::Cascade] {
        s.require(capability)?;
    }
    s.require_schema().await?;
    let (child, edited) = ("messages/m", r#"{"thread_id":"old","v":1}"#);
    s.write([
        put("threads/old", "{}"),
        put(child, r#"{"thread_id":"old"}"#),
        put(child, edited).by("b").clock(5),
    ])
    .await?;

    let moved = r#"{"thread_id":"new"}"#;
    for lost_move in [put(child, moved), patch(child, moved)] {
        let lost_move = lost_move.clock(2).with_base_version(2).with_group("g");
        let removal = delete("threads/old").clock(2).with_group("g");
        let batch = [(lost_move, Rejected), (removal, Rejected)];
        let results = s
            .push_expecting("the group is rejected whole", batch)
            .await?;
        let says_why = results.iter().all(|result| {
            result.code == Some(ErrorCode::Conflict)
                && (result.error.as_ref()).is_some_and(|reason| reason.contains(child))
        });
        let expected = format!("`CONFLICT`, and a reason with {child}");
        holds("the reason names the record", says_why, expected, results)?;
    }
    s.expect_state("the child stays", &[("threads/old", "{}"), (child, edited)])
        .await
}

//! Single writes that are made to freeze a record, to be read in two ways, or to pass for
//! someone else's.

use synclane_core::ConflictPolicy::Manual;
use synclane_core::OpStatus::{self, Applied, Conflict, Rejected};
use synclane_core::{Capability, CursorReport, Limits, Operation, Stamp};

use crate::ops::{Stamped, delete, patch, put};
use crate::session::Session;
use crate::verdict::{Verdict, same};

/// `op` by another device, with the highest clock and with `hlc`.
fn at_the_top(op: Operation, hlc: &str) -> Operation {
    let mut op = op.by("z").clock(Stamp::MAX_CLOCK);
    op.stamp.hlc = hlc.into();
    op
}

fn high_hlcs() -> [String; 3] {
    let highest = char::MAX.to_string().repeat(Limits::ID_BYTES / 4);
    ["~".into(), "~".repeat(Limits::ID_BYTES), highest]
}

pub(super) async fn the_highest_stamp_freezes_no_record(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    for hlc in high_hlcs() {
        let s = s.other_workspace();
        s.write([at_the_top(put("k", "{}"), &hlc)]).await?;
        let steps = [
            (
                patch("k", r#"{"v":1}"#).with_base_version(1),
                Some(r#"{"v":1}"#),
            ),
            (
                put("k", r#"{"v":2}"#).by("b").with_base_version(2),
                Some(r#"{"v":2}"#),
            ),
            (delete("k").with_base_version(3), None),
            (put("k", r#"{"v":3}"#).by("b"), Some(r#"{"v":3}"#)),
        ];
        for (op, record) in steps {
            let op = op.clock(Stamp::MAX_CLOCK);
            s.send_expecting("a write that has seen the record applies", op, Applied)
                .await?;
            let state = Vec::from_iter(record.map(|json| ("k", json)));
            s.expect_state("it is logged under a greater stamp", &state)
                .await?;
        }
    }
    Ok(())
}

pub(super) async fn the_highest_stamp_blocks_no_cascade(s: Session) -> Verdict {
    s.require(Capability::Cascade)?;
    s.require_schema().await?;
    s.write([put("threads/t", "{}")]).await?;
    for (n, hlc) in high_hlcs().iter().enumerate() {
        let child = put(&format!("messages/m{n}"), r#"{"thread_id":"t"}"#);
        s.write([at_the_top(child, hlc)]).await?;
    }
    s.send_expecting(
        "the parent can be deleted",
        delete("threads/t").clock(2),
        Applied,
    )
    .await?;
    s.expect_state("its children go with it", &[]).await
}

pub(super) async fn a_repeated_member_name_is_rejected(s: Session) -> Verdict {
    let mut batch = [
        (put("k", r#"{"a":{"a":1},"b":[{"a":1},{"a":2}]}"#), Applied),
        (put("top", r#"{"a":1,"a":2}"#), Rejected),
        (put("deep", r#"{"b":[{"a":1,"a":1}]}"#), Rejected),
        (put("escaped", r#"{"a":1,"\u0061":2}"#), Rejected),
    ];
    if s.info.has(Capability::Patch) {
        batch[1].0 = patch("k", r#"{"a":1,"a":2}"#).clock(2);
    }
    s.push_expecting("an object has each name once", batch)
        .await?;
    s.expect_head("nothing else is logged", 1).await
}

async fn push_as(s: &Session, user: &str, op: Operation) -> Verdict<Option<OpStatus>> {
    let request = s
        .batch([op.with_policy(Manual)])
        .with_user(Some(user.into()));
    let results = s.try_push(request).await?.results;
    Ok(results.first().map(|result| result.status))
}

pub(super) async fn a_borrowed_device_id_escapes_no_conflict(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    s.require_any_user()?;
    // All of these are by device `a`, which has never reported a cursor.
    let stale = |op: Operation| op.clock(9).with_base_version(1);
    let (own, other) = (
        "a user does not contest their own device",
        "another user does",
    );
    for (check, user, op, status) in [
        (own, "ada", put("k", r#"{"v":0}"#), Applied),
        (own, "ada", stale(patch("k", r#"{"v":1}"#)), Applied),
        (other, "bob", stale(patch("k", r#"{"v":2}"#)), Conflict),
        (other, "bob", stale(delete("k")), Conflict),
        (own, "ada", stale(patch("k", r#"{"v":3}"#)), Applied),
        (
            "other fields merge",
            "bob",
            stale(patch("k", r#"{"w":1}"#)),
            Applied,
        ),
        (other, "bob", stale(patch("k", r#"{"v":2}"#)), Conflict),
        (other, "bob", stale(put("k", "{}")), Conflict),
        (other, "ada", stale(patch("k", r#"{"w":2}"#)), Conflict),
    ] {
        same(check, Some(status), push_as(&s, user, op).await?)?;
    }
    Ok(())
}

pub(super) async fn claiming_a_device_id_first_locks_nobody_out(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    s.require_any_user()?;
    let claim = CursorReport::new(s.scope.clone(), "a", 0).with_user(Some("bob".into()));
    s.provider.report_cursor(claim).await?;
    for (user, op) in [
        ("bob", put("bobs", "{}")),
        ("ada", put("k", r#"{"v":0}"#)),
        ("ada", patch("k", r#"{"v":1}"#).clock(2)),
    ] {
        same(
            "each user can write",
            Some(Applied),
            push_as(&s, user, op).await?,
        )?;
    }
    Ok(())
}

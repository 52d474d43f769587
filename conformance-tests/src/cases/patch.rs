use synclane_core::ConflictPolicy::{ClientWins, Lww, Manual, ServerWins};
use synclane_core::OpStatus::{Applied, Conflict, Superseded};
use synclane_core::{Capability, ErrorCode, Operation};

use crate::model::{self, Features};
use crate::ops::{Stamped, Value, delete, json, patch, put};
use crate::session::{Session, in_parallel};
use crate::verdict::{Verdict, same};

cases![
    a_patch_is_logged_as_the_whole_record,
    patches_of_different_fields_both_apply,
    the_policy_settles_a_contested_field,
    manual_applies_nothing_and_shows_the_record,
    what_was_seen_or_own_or_equal_is_no_contest,
    the_policy_settles_a_contested_put_or_delete,
    an_edit_never_brings_a_deleted_record_back,
    the_schema_gives_the_default_policy,
    who_set_a_field_survives_a_restart,
    concurrent_patches_lose_no_field,
    concurrent_writers_from_one_base_have_one_winner,
    random_batches_agree_with_a_model,
];

/// Device `a` creates `k` as version 1, and device `b` sets its `x` as version 2.
async fn edited_by_another(s: &Session) -> Verdict {
    let edit = patch("k", r#"{"x":"b"}"#)
        .by("b")
        .clock(2)
        .time(5)
        .with_base_version(1);
    s.write([put("k", r#"{"x":0,"y":0}"#), edit])
        .await
        .map(drop)
}

/// A patch by device `c`, which saw only version 1.
fn concurrent(set: &str) -> Operation {
    patch("k", set).by("c").clock(2).with_base_version(1)
}

async fn a_patch_is_logged_as_the_whole_record(s: Session) -> Verdict {
    s.write([put(
        "k",
        r#"{"keep":1,"gone":1,"empty":1,"nested":{"a":1}}"#,
    )])
    .await?;
    let op = patch("k", r#"{"empty":null,"nested":{"b":2},"new":3}"#).unsetting(&["gone"]);
    s.write([op.clock(2).with_base_version(1)]).await?;
    let whole = r#"{"keep":1,"empty":null,"nested":{"b":2},"new":3}"#;
    s.expect_state(
        "fields are set whole, null is a value, and unset removes",
        &[("k", whole)],
    )
    .await
}

async fn patches_of_different_fields_both_apply(s: Session) -> Verdict {
    edited_by_another(&s).await?;
    s.send_expecting(
        "an uncontested patch applies, although its stamp is less",
        concurrent(r#"{"y":"c"}"#),
        Applied,
    )
    .await?;
    let clock = s.log().await?.last().map(|change| change.stamp.clock);
    same(
        "its clock is raised to the record's plus one",
        Some(3),
        clock,
    )?;
    s.expect_state(
        "a reader that knows only stamps has both",
        &[("k", r#"{"x":"b","y":"c"}"#)],
    )
    .await
}

async fn the_policy_settles_a_contested_field(s: Session) -> Verdict {
    for (policy, time, wins) in [
        (Lww, 9, true),
        (Lww, 1, false),
        (ServerWins, 9, false),
        (ClientWins, 1, true),
    ] {
        let s = s.other_workspace();
        edited_by_another(&s).await?;
        let op = concurrent(r#"{"x":"c","y":"c"}"#)
            .time(time)
            .with_policy(policy);
        let result = s
            .send_expecting("the uncontested field applies", op, Applied)
            .await?;
        let (state, lost) = match wins {
            true => (r#"{"x":"c","y":"c"}"#, &[][..]),
            false => (r#"{"x":"b","y":"c"}"#, &["x"][..]),
        };
        s.expect_state(
            &format!("`{policy}` settles the contested field"),
            &[("k", state)],
        )
        .await?;
        same(
            "the result names the fields that lost",
            lost,
            result.lost_fields,
        )?;
        if !wins {
            same(
                "and carries the record",
                Some(Value(json(state))),
                result.current.as_ref().and_then(Value::of),
            )?;
            let op = concurrent(r#"{"x":"again"}"#)
                .time(time)
                .with_policy(policy);
            s.send_expecting(
                "a patch that loses every field is superseded",
                op,
                Superseded,
            )
            .await?;
        }
    }
    Ok(())
}

async fn manual_applies_nothing_and_shows_the_record(s: Session) -> Verdict {
    edited_by_another(&s).await?;
    let op = concurrent(r#"{"x":"c","y":"c"}"#)
        .time(9)
        .with_policy(Manual);
    for check in ["a contested patch is a conflict", "so is its repeat"] {
        let result = s.send_expecting(check, op.clone(), Conflict).await?;
        same("the code", Some(ErrorCode::Conflict), result.code)?;
        same("the contested fields", ["x"], result.lost_fields)?;
        let current = result
            .current
            .map(|change| (change.version.get(), Value::of(&change)));
        same(
            "the server's record",
            Some((2, Some(Value(json(r#"{"x":"b","y":0}"#))))),
            current,
        )?;
    }
    s.expect_head("nothing of it is logged", 2).await
}

async fn what_was_seen_or_own_or_equal_is_no_contest(s: Session) -> Verdict {
    for (check, op) in [
        (
            "a field that the author saw is no contest",
            concurrent(r#"{"x":"c"}"#).with_base_version(2),
        ),
        (
            "a field that the same device set is no contest",
            concurrent(r#"{"x":"c"}"#).by("b"),
        ),
        (
            "the same value, however spelled, is no contest",
            concurrent(r#"{"x":"\u0062","y":1}"#),
        ),
    ] {
        let s = s.other_workspace();
        edited_by_another(&s).await?;
        s.send_expecting(check, op.with_policy(Manual), Applied)
            .await?;
    }
    Ok(())
}

async fn the_policy_settles_a_contested_put_or_delete(s: Session) -> Verdict {
    edited_by_another(&s).await?;
    let stale =
        |op: Operation, policy| op.by("c").clock(9).with_base_version(1).with_policy(policy);
    let batch = [
        (stale(put("k", "{}"), ServerWins), Superseded),
        (stale(delete("k"), ServerWins), Superseded),
        (stale(put("k", "{}"), Manual), Conflict),
        (stale(delete("k"), Manual), Conflict),
        (stale(put("k", r#"{"v":1}"#), ClientWins).clock(1), Applied),
    ];
    s.push_expecting("the policy decides, and not the stamp", batch)
        .await?;
    s.expect_state(
        "a winner with a lesser stamp is logged under a greater",
        &[("k", r#"{"v":1}"#)],
    )
    .await?;
    s.send_expecting(
        "an uncontested delete applies",
        delete("k").with_base_version(3).with_policy(Manual),
        Applied,
    )
    .await?;
    s.expect_state("the record is deleted", &[]).await
}

async fn an_edit_never_brings_a_deleted_record_back(s: Session) -> Verdict {
    s.write([put("k", "{}"), delete("k").by("b").clock(2)])
        .await?;
    let edit = |op: Operation| op.clock(9).with_base_version(1);
    let batch = [
        (edit(patch("k", r#"{"v":1}"#)), Superseded),
        (
            edit(patch("k", r#"{"v":1}"#)).with_policy(ClientWins),
            Superseded,
        ),
        (edit(put("k", r#"{"v":1}"#)), Superseded),
        (patch("never", r#"{"v":1}"#), Superseded),
    ];
    s.push_expecting("an edit needs a live record", batch)
        .await?;
    s.expect_state("nothing came back", &[]).await?;
    s.send_expecting(
        "`client_wins` on a put creates it again",
        edit(put("k", "{}")).clock(1).with_policy(ClientWins),
        Applied,
    )
    .await?;
    s.expect_state("the record is back", &[("k", "{}")]).await
}

async fn the_schema_gives_the_default_policy(s: Session) -> Verdict {
    // A provider need not know of schemas unless it cascades.
    s.require(Capability::Cascade)?;
    s.require_schema().await?;
    s.write([put("settings/k", "{}")]).await?;
    let op = || put("settings/k", r#"{"v":1}"#).by("b").clock(9);
    s.send_expecting("the table's `server_wins` holds", op(), Superseded)
        .await?;
    s.send_expecting(
        "an operation's own policy comes first",
        op().with_policy(Lww),
        Applied,
    )
    .await
    .map(drop)
}

async fn who_set_a_field_survives_a_restart(s: Session) -> Verdict {
    edited_by_another(&s).await?;
    let s = s.restart().await?;
    let batch = [
        (concurrent(r#"{"x":"c"}"#).with_policy(Manual), Conflict),
        (concurrent(r#"{"y":"c"}"#).with_policy(Manual), Applied),
    ];
    s.push_expecting(
        "only the field that the other device set is contested",
        batch,
    )
    .await
    .map(drop)
}

async fn concurrent_patches_lose_no_field(s: Session) -> Verdict {
    s.write([put("k", "{}")]).await?;
    let fields: Vec<_> = (0..s.workload(16, 6))
        .map(|n| format!(r#""f{n}":{n}"#))
        .collect();
    in_parallel(fields.iter().enumerate().map(|(n, field)| {
        let (s, op) = (
            s.clone(),
            concurrent(&format!("{{{field}}}")).by(&format!("d{n}")),
        );
        async move { s.write([op]).await }
    }))
    .await?;
    s.expect_state(
        "every field is there",
        &[("k", &format!("{{{}}}", fields.join(",")))],
    )
    .await
}

async fn concurrent_writers_from_one_base_have_one_winner(s: Session) -> Verdict {
    s.write([put("k", "{}")]).await?;
    for base in 1..=s.workload(8, 3) as u64 {
        let results = in_parallel((0..4).map(|n| {
            let op = put("k", &format!(r#"{{"round":{base},"writer":{n}}}"#))
                .by(&format!("d{base}-{n}"))
                .with_base_version(base)
                .with_policy(Manual);
            let s = s.clone();
            async move { s.send(op).await }
        }))
        .await?;
        let count = |status| {
            results
                .iter()
                .filter(|result| result.status == status)
                .count()
        };
        same(
            "one applies and the others conflict",
            (1, 3),
            (count(Applied), count(Conflict)),
        )?;
    }
    Ok(())
}

async fn random_batches_agree_with_a_model(s: Session) -> Verdict {
    model::check(
        &s,
        Features {
            patches: true,
            groups: false,
        },
    )
    .await
}

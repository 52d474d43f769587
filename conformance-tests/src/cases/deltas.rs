use synclane_core::ConflictPolicy::{ClientWins, Lww, Manual, ServerWins};
use synclane_core::OpStatus::{Applied, Conflict, Duplicate, Rejected, Superseded};
use synclane_core::{Capability, Delta, ErrorCode, Operation, ReplacedWrite};

use crate::ops::{Stamped, delete, json, patch, put};
use crate::session::{Session, in_parallel};
use crate::verdict::{Verdict, same};

cases![
    increments_add_up_under_every_policy,
    concurrent_increments_add_up,
    increments_over_two_connections_add_up,
    sums_are_exact,
    a_repeat_counts_once,
    absent_and_null_count_as_zero_or_empty,
    a_stored_value_of_another_type_is_rejected,
    a_malformed_delta_is_rejected,
    everyones_additions_and_removals_hold,
    the_later_edit_of_one_value_holds,
    who_edited_a_set_survives_a_restart,
    a_put_replaces_the_field,
    a_delta_never_brings_a_deleted_record_back,
    a_group_that_is_held_back_adds_nothing,
    a_delta_on_a_reference_is_rejected,
    only_an_override_lists_a_replaced_write,
];

fn with_delta(mut op: Operation, field: &str, delta: Delta) -> Operation {
    op.deltas.insert(field.into(), delta);
    op
}

/// A patch of `k` by a device that has seen only version 1.
fn edit(device: &str, set: &str) -> Operation {
    patch("k", set).by(device).clock(2).with_base_version(1)
}

/// An [`edit`] that adds to the counter `n`.
fn add(device: &str, amount: &str) -> Operation {
    with_delta(edit(device, "{}"), "n", Delta::counter(json(amount)))
}

/// An [`edit`] of the set `tags`. The values are JSON.
fn tag(device: &str, insert: &[&str], remove: &[&str]) -> Operation {
    let [insert, remove] = [insert, remove].map(|list| list.iter().map(|v| json(v)).collect());
    with_delta(edit(device, "{}"), "tags", Delta::set(insert, remove))
}

async fn expect_invalid(s: &Session, check: &str, op: Operation) -> Verdict {
    let result = s.send_expecting(check, op, Rejected).await?;
    same(check, Some(ErrorCode::ValidationError), result.code)
}

async fn increments_add_up_under_every_policy(s: Session) -> Verdict {
    for policy in [Lww, ServerWins, ClientWins, Manual] {
        let s = s.other_workspace();
        s.write([put("k", r#"{"n":10,"x":0}"#)]).await?;
        // One increment is earlier than the first, and one is later.
        for (device, amount, time) in [("b", "1", 5), ("c", "200", 1), ("d", "-3", 9)] {
            let op = add(device, amount).time(time).with_policy(policy);
            s.send_expecting("a delta is never contested", op, Applied)
                .await?;
        }
        s.expect_state("every increment counts", &[("k", r#"{"n":208,"x":0}"#)])
            .await?;
    }
    Ok(())
}

async fn concurrent_increments_add_up(s: Session) -> Verdict {
    race(&s, &s).await
}

async fn increments_over_two_connections_add_up(s: Session) -> Verdict {
    race(&s, &s.second_connection().await?).await
}

async fn race(s: &Session, other: &Session) -> Verdict {
    let (devices, rounds) = (s.workload(8, 4), s.workload(5, 2));
    s.write([put("k", r#"{"n":0}"#)]).await?;
    in_parallel((0..devices).map(|device| {
        let s = [s, other][device % 2].clone();
        async move {
            for _ in 0..rounds {
                s.write([add(&format!("d{device}"), "1")]).await?;
            }
            Ok(())
        }
    }))
    .await?;
    let sum = format!(r#"{{"n":{}}}"#, devices * rounds);
    s.expect_state("every increment counts", &[("k", &sum)])
        .await
}

async fn sums_are_exact(s: Session) -> Verdict {
    let nines = "9".repeat(38);
    for (stored, amount, sum) in [
        ("0.1", "0.2", "0.3"),
        ("9007199254740992", "1", "9007199254740993"),
        ("1", "18446744073709551617", "18446744073709551618"),
        ("1", "1e-20", "1.00000000000000000001"),
        ("1.50", "-2.5", "-1"),
        (&nines, "-1", &format!("{}8", &nines[1..])),
    ] {
        let s = s.other_workspace();
        let [stored, sum] = [stored, sum].map(|n| format!(r#"{{"n":{n}}}"#));
        s.write([put("k", &stored), add("b", amount)]).await?;
        s.expect_state("a sum keeps every digit", &[("k", &sum)])
            .await?;
    }
    s.write([put("k", &format!(r#"{{"n":{nines}}}"#))]).await?;
    expect_invalid(&s, "a sum past 38 digits is not rounded", add("b", "1")).await
}

async fn a_repeat_counts_once(s: Session) -> Verdict {
    s.write([put("k", r#"{"n":0}"#)]).await?;
    let op = add("b", "1");
    s.push([op.clone(), op.clone(), add("c", "10")]).await?;
    let repeat = s.send(op).await?;
    s.expect_state("a repeat adds nothing", &[("k", r#"{"n":11}"#)])
        .await?;
    same("a repeat is known as one", Duplicate, repeat.status)
}

async fn absent_and_null_count_as_zero_or_empty(s: Session) -> Verdict {
    for stored in ["{}", r#"{"n":null,"tags":null}"#] {
        let s = s.other_workspace();
        let both = with_delta(tag("b", &["1"], &["2"]), "n", Delta::counter(json("-2")));
        s.write([put("k", stored), both]).await?;
        s.expect_state(
            "a delta starts from zero, or from the empty set",
            &[("k", r#"{"n":-2,"tags":[1]}"#)],
        )
        .await?;
    }
    Ok(())
}

async fn a_stored_value_of_another_type_is_rejected(s: Session) -> Verdict {
    let stored = r#"{"n":"1","tags":{"a":1}}"#;
    s.write([put("k", stored)]).await?;
    for mut op in [add("b", "1"), tag("b", &["1"], &[])] {
        op.payload = Some(json(r#"{"x":1}"#));
        expect_invalid(&s, "a delta needs a number or an array", op).await?;
    }
    s.expect_state("nothing of the patch applies", &[("k", stored)])
        .await
}

async fn a_malformed_delta_is_rejected(s: Session) -> Verdict {
    s.write([put("k", r#"{"n":0,"tags":[]}"#)]).await?;
    let one = || Delta::counter(json("1"));
    let mut mixed = one();
    mixed.insert.push(json("1"));
    for (check, op) in [
        ("an amount is a number", add("b", r#""1""#)),
        ("an amount has at most 38 digits", add("b", "1e38")),
        (
            "a delta is for a counter or for a set",
            with_delta(edit("b", "{}"), "n", mixed),
        ),
        (
            "no value is both inserted and removed",
            tag("b", &[r#""a""#], &[r#""\u0061""#]),
        ),
        (
            "a field with a delta is not also set",
            with_delta(edit("b", r#"{"n":5}"#), "n", one()),
        ),
        (
            "a field with a delta is not also unset",
            add("b", "1").unsetting(&["n"]),
        ),
        (
            "a put has no deltas",
            with_delta(put("k", "{}").clock(2), "n", one()),
        ),
        (
            "a delete has no deltas",
            with_delta(delete("k").clock(2), "n", one()),
        ),
    ] {
        expect_invalid(&s, check, op).await?;
    }
    s.expect_head("a rejected delta is not logged", 1).await
}

async fn everyones_additions_and_removals_hold(s: Session) -> Verdict {
    s.write([
        put("k", r#"{"tags":["a","b",{"x":1,"y":2}]}"#),
        tag("b", &[r#""c""#, "1"], &[r#""a""#]).time(5),
        // Another spelling is the same value, and another type is not.
        tag("c", &[r#""\u0063""#, r#""1""#], &[r#"{"y":2, "x":1}"#]).time(9),
        tag("d", &[r#""b""#, r#""d""#], &[r#""never there""#]).with_policy(Manual),
    ])
    .await?;
    s.expect_state(
        "each value is there once, with the new ones at the end",
        &[("k", r#"{"tags":["b","c",1,"1","d"]}"#)],
    )
    .await
}

async fn the_later_edit_of_one_value_holds(s: Session) -> Verdict {
    for (inserted_at, left) in [(9, r#"{"tags":[1]}"#), (1, r#"{"tags":[]}"#)] {
        let insert = tag("b", &["1"], &[]).time(inserted_at);
        let remove = tag("c", &[], &["1"]).time(5);
        for arrivals in [[&insert, &remove], [&remove, &insert]] {
            let s = s.other_workspace();
            s.write([put("k", r#"{"tags":[1]}"#)]).await?;
            for op in arrivals {
                s.write([op.clone()]).await?;
            }
            s.expect_state("the later edit holds in either order", &[("k", left)])
                .await?;
        }
    }
    s.write([
        put("k", "{}"),
        tag("b", &["1"], &[]).time(9),
        tag("c", &[], &["1"]).time(1).with_base_version(2),
    ])
    .await?;
    s.expect_state(
        "an edit that has seen the other is later, whatever its time",
        &[("k", r#"{"tags":[]}"#)],
    )
    .await
}

async fn who_edited_a_set_survives_a_restart(s: Session) -> Verdict {
    s.write([put("k", r#"{"tags":[1]}"#), tag("b", &[], &["1"]).time(9)])
        .await?;
    let s = s.restart().await?;
    let result = s.send(tag("c", &["1", "2"], &[]).time(1)).await?;
    s.expect_state("the later removal holds", &[("k", r#"{"tags":[2]}"#)])
        .await?;
    same("the earlier edit is told", ["tags"], result.lost_fields)
}

async fn a_put_replaces_the_field(s: Session) -> Verdict {
    let reset = r#"{"n":100,"tags":[7]}"#;
    s.write([
        put("k", "{}"),
        add("b", "1"),
        tag("b", &["1"], &[]),
        put("k", reset).clock(9).with_base_version(1),
    ])
    .await?;
    s.expect_state("a put is not added to what was there", &[("k", reset)])
        .await?;
    s.write([add("c", "1"), tag("c", &["2"], &[])]).await?;
    s.expect_state(
        "a delta that arrives after it applies to its value",
        &[("k", r#"{"n":101,"tags":[7,2]}"#)],
    )
    .await
}

async fn a_delta_never_brings_a_deleted_record_back(s: Session) -> Verdict {
    s.write([put("k", r#"{"n":1}"#), delete("k").clock(2)])
        .await?;
    let late = |policy| add("b", "1").clock(9).with_policy(policy);
    let batch = [
        (late(Lww), Superseded),
        (late(ServerWins), Superseded),
        (late(ClientWins), Superseded),
        (late(Manual), Conflict),
    ];
    s.push_expecting("a delta needs a live record", batch)
        .await?;
    s.expect_head("nothing follows the tombstone", 2).await
}

async fn a_group_that_is_held_back_adds_nothing(s: Session) -> Verdict {
    s.require(Capability::Groups)?;
    s.write([put("k", r#"{"n":0}"#), edit("b", r#"{"x":"b"}"#)])
        .await?;
    let contested = edit("c", r#"{"x":"c"}"#).with_policy(Manual);
    for obstacle in [contested, add("c", "true")] {
        let group = [add("c", "1"), obstacle].map(|op| op.with_group("g"));
        s.push(group).await?;
    }
    s.write([add("d", "10")]).await?;
    s.expect_state(
        "only the increment outside the groups counts",
        &[("k", r#"{"n":10,"x":"b"}"#)],
    )
    .await
}

async fn a_delta_on_a_reference_is_rejected(s: Session) -> Verdict {
    s.require(Capability::Cascade)?;
    s.require_schema().await?;
    s.write([put("threads/1", "{}"), put("messages/m", "{}")])
        .await?;
    let op = patch("messages/m", "{}").clock(2).with_base_version(2);
    let op = with_delta(op, "thread_id", Delta::counter(json("1")));
    expect_invalid(&s, "a reference takes no delta", op).await?;
    s.expect_head("a rejected delta is not logged", 2).await
}

async fn only_an_override_lists_a_replaced_write(s: Session) -> Verdict {
    s.require(Capability::ReplacedWrites)?;
    let first = edit("b", r#"{"n":5,"x":"b","y":"b"}"#);
    s.write([put("k", "{}"), first.clone(), add("c", "1")])
        .await?;
    let mut overriding = edit("d", r#"{"x":"d","y":"d"}"#).with_base_version(3);
    overriding.overrides = vec!["x".into()];
    s.write([overriding]).await?;

    let mut lists = s.read(s.after(2)).await?.into_iter().map(|c| c.replaced);
    same("a delta replaces no write", Some(vec![]), lists.next())?;
    same(
        "an overridden write is listed, although the base version covers it",
        Some(vec![ReplacedWrite::new(&first.stamp, vec!["x".into()])]),
        lists.next(),
    )
}

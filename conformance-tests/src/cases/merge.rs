use synclane_core::OpStatus::{Applied, Superseded};
use synclane_core::{ChangeKind, Mode, OpId, Stamp, UserId};

use crate::model::{self, Features};
use crate::ops::{Stamped, Value, delete, fold, json, put, rank};
use crate::session::{Session, in_parallel};
use crate::verdict::{Verdict, holds, same};

cases![
    a_put_replaces_the_whole_record,
    the_clock_outranks_the_hlc,
    the_hlc_settles_equal_clocks_by_its_bytes,
    the_operation_id_settles_full_ties,
    the_operations_of_a_batch_see_each_other,
    a_loser_is_not_logged_and_is_shown_the_winner,
    the_log_says_who_wrote_what_and_when,
    concurrent_writers_of_one_record_settle_on_the_greatest_stamp,
    random_batches_agree_with_a_model,
];

const ONE: &str = r#"{"v":1}"#;
const TWO: &str = r#"{"v":2}"#;

async fn a_put_replaces_the_whole_record(s: Session) -> Verdict {
    s.write([put("k", r#"{"a":1,"b":1}"#), put("tasks/k", ONE).clock(9)])
        .await?;
    s.write([put("k", r#"{"b":2}"#).clock(2)]).await?;
    s.expect_state(
        "no old field is left, and tables are apart",
        &[("k", r#"{"b":2}"#), ("tasks/k", ONE)],
    )
    .await
}

async fn the_clock_outranks_the_hlc(s: Session) -> Verdict {
    s.write([put("k", ONE).clock(9).time(5)]).await?;
    // As text, 10 is less than 9; and as a 32-bit number, the last is less than both.
    for clock in [10, (1 << 32) + 1] {
        s.send_expecting(
            "a greater clock wins",
            put("k", TWO).by("b").clock(clock).time(1),
            Applied,
        )
        .await?;
    }
    s.send_expecting(
        "a lesser clock loses",
        put("k", ONE).by("c").clock(11).time(9),
        Superseded,
    )
    .await?;
    s.expect_state("the greatest clock stands", &[("k", TWO)])
        .await
}

async fn the_hlc_settles_equal_clocks_by_its_bytes(s: Session) -> Verdict {
    // The first pair turns round in a linguistic collation, the second in UTF-16.
    for (key, lesser, greater) in [("case", "B", "a"), ("plane", "\u{ff5e}", "\u{1f600}")] {
        s.write([put(key, ONE).by(lesser)]).await?;
        s.send_expecting(
            "an hlc with greater bytes wins",
            put(key, TWO).by(greater),
            Applied,
        )
        .await?;
        s.send_expecting(
            "an hlc with lesser bytes loses",
            put(key, ONE).by(lesser),
            Superseded,
        )
        .await?;
    }
    s.expect_state("the greatest hlc stands", &[("case", TWO), ("plane", TWO)])
        .await
}

async fn the_operation_id_settles_full_ties(s: Session) -> Verdict {
    let mut ids = [(); 3].map(|()| OpId::random());
    ids.sort();
    s.write([put("k", ONE).id(&ids[1])]).await?;
    s.send_expecting(
        "a lesser id loses a tie",
        put("k", "{}").id(&ids[0]),
        Superseded,
    )
    .await?;
    s.send_expecting(
        "a greater id wins a tie",
        put("k", TWO).id(&ids[2]),
        Applied,
    )
    .await?;
    s.expect_state("the greatest id stands", &[("k", TWO)])
        .await
}

async fn the_operations_of_a_batch_see_each_other(s: Session) -> Verdict {
    let batch = [
        (put("k", ONE), Applied),
        (put("k", TWO).clock(3), Applied),
        (put("k", ONE).by("b").clock(2), Superseded),
    ];
    s.push_expecting("each is judged against those before it", batch)
        .await?;
    s.send_expecting(
        "the batch's winner is stored",
        put("k", ONE).by("c").clock(2),
        Superseded,
    )
    .await?;
    s.expect_state("the greatest stamp stands", &[("k", TWO)])
        .await
}

async fn a_loser_is_not_logged_and_is_shown_the_winner(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let winner = put("k", ONE).clock(5);
    s.write([winner.clone()]).await?;
    let result = s
        .send_expecting("a lesser stamp loses", put("k", TWO).by("b"), Superseded)
        .await?;
    let current = result
        .current
        .map(|change| (change.version.get(), Value::of(&change), change.stamp));
    same(
        "the result carries the current record",
        Some((1, Some(Value(json(ONE))), winner.stamp)),
        current,
    )?;
    s.expect_head("what does not apply is not logged", 1).await
}

async fn the_log_says_who_wrote_what_and_when(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let ops = [
        put("k", r#"{"a":1,"b":1,"c":1}"#),
        put("k", r#"{"a":1,"b":2}"#).by("b").clock(2),
        delete("k").clock(3),
    ];
    // A gateway that does not authenticate has no user to vouch for.
    let trusted = (s.info.mode == Mode::Direct).then(|| UserId::from("ada"));
    let user = s.info.user.clone().or(trusted);
    s.try_push(s.batch(ops.clone()).with_user(user.clone()))
        .await?;

    let log = s.log().await?;
    let kinds: Vec<_> = log.iter().map(|change| change.kind).collect();
    same(
        "every write is logged",
        [ChangeKind::Put, ChangeKind::Put, ChangeKind::Delete],
        kinds,
    )?;
    let mut changed = log[1].changed_fields.clone().unwrap_or_default();
    changed.sort();
    same(
        "a change names the fields that it changed",
        ["b", "c"],
        changed,
    )?;
    for (change, op) in log.iter().zip(&ops) {
        same(
            "a change has its operation's stamp",
            &op.stamp,
            &change.stamp,
        )?;
        holds(
            "a change has its time",
            change.committed_at.is_some(),
            "`committedAt`",
            change,
        )?;
        if user.is_some() {
            same("a change has its user", &user, &change.user)?;
        }
    }
    Ok(())
}

async fn concurrent_writers_of_one_record_settle_on_the_greatest_stamp(s: Session) -> Verdict {
    let (rounds, writers) = (s.workload(10, 3), 6);
    for round in 0..rounds {
        let key = format!("k{round}");
        in_parallel((0..writers).map(|writer| {
            let clock = ((writer * 5 + round) % writers + 1) as u64;
            let op = put(&key, &format!(r#"{{"v":{clock}}}"#))
                .by(&format!("d{writer}"))
                .clock(clock);
            let s = s.clone();
            async move { s.send(op).await }
        }))
        .await?;
        s.send_expecting(
            "the stored record is the winner",
            put(&key, "{}").clock(5),
            Superseded,
        )
        .await?;
    }
    let log = s.log().await?;
    let state = Vec::from_iter(fold(&log).into_values());
    same(
        "the greatest stamp stands",
        vec![Value(json(r#"{"v":6}"#)); rounds],
        state,
    )?;
    if s.has_base_protocol_only {
        return Ok(());
    }
    for round in 0..rounds {
        let of_key = log
            .iter()
            .filter(|change| change.key == format!("k{round}"));
        let stamps: Vec<&Stamp> = of_key.map(|change| &change.stamp).collect();
        let rising = stamps.is_sorted_by(|a, b| rank(a) < rank(b));
        holds(
            "a record's changes have rising stamps",
            rising,
            "rising stamps",
            stamps,
        )?;
    }
    Ok(())
}

async fn random_batches_agree_with_a_model(s: Session) -> Verdict {
    model::check(&s, Features::default()).await
}

use synclane_core::OpStatus::{Applied, Duplicate, Rejected, Superseded};
use synclane_core::Version;

use crate::ops::{Stamped, delete, put, puts};
use crate::session::{Session, in_parallel};
use crate::verdict::{Verdict, same, same_list};

cases![
    a_repeat_gets_its_first_version,
    a_repeat_in_one_batch_applies_once,
    a_repeat_after_later_writes_changes_nothing,
    a_repeat_of_a_loser_loses_again,
    an_id_used_for_another_record_is_rejected,
    ids_belong_to_their_workspace,
    concurrent_repeats_apply_once,
    repeats_over_two_connections_apply_once,
];

const FIRST: Option<Version> = Some(Version::new(1));

async fn a_repeat_gets_its_first_version(s: Session) -> Verdict {
    let op = put("k", r#"{"v":1}"#);
    s.write([op.clone(), put("other", "{}")]).await?;
    let repeat = s
        .send_expecting("a repeat is known as one", op, Duplicate)
        .await?;
    same("the version of a repeat", FIRST, repeat.version)?;
    s.expect_head("a repeat is not logged", 2).await
}

async fn a_repeat_in_one_batch_applies_once(s: Session) -> Verdict {
    let op = put("k", "{}");
    let batch = [
        (op.clone(), Applied),
        (put("other", "{}"), Applied),
        (op, Duplicate),
    ];
    let results = s
        .push_expecting("a repeat within its batch is known as one", batch)
        .await?;
    same("the version of a repeat", FIRST, results[2].version)?;
    s.expect_head("a repeat is not logged", 2).await
}

async fn a_repeat_after_later_writes_changes_nothing(s: Session) -> Verdict {
    let op = put("k", r#"{"v":1}"#);
    s.write([op.clone()]).await?;
    s.write([delete("k").clock(2)]).await?;
    // Only the id makes this a repeat: its stamp would win.
    let altered = put("k", r#"{"v":2}"#).clock(9).id(&op.stamp.op_id);
    for op in [op, altered] {
        let repeat = s
            .send_expecting(
                "an id is remembered after its write is replaced",
                op,
                Duplicate,
            )
            .await?;
        same("the version of a repeat", FIRST, repeat.version)?;
    }
    s.expect_state("a repeat changes nothing", &[]).await
}

async fn a_repeat_of_a_loser_loses_again(s: Session) -> Verdict {
    s.write([put("k", r#"{"v":1}"#).clock(5)]).await?;
    let loser = put("k", r#"{"v":2}"#).by("b");
    s.send_expecting("a lesser stamp loses", loser.clone(), Superseded)
        .await?;
    s.send_expecting("a repeat gets the first answer", loser.clock(9), Superseded)
        .await?;
    s.expect_state("a repeat changes nothing", &[("k", r#"{"v":1}"#)])
        .await
}

async fn an_id_used_for_another_record_is_rejected(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let op = put("k", "{}");
    let id = op.stamp.op_id.clone();
    s.push_expecting(
        "an id names one record",
        [(op, Applied), (put("a", "{}").id(&id), Rejected)],
    )
    .await?;
    for name in ["b", "tasks/k"] {
        s.send_expecting("an id names one record", put(name, "{}").id(&id), Rejected)
            .await?;
    }
    s.expect_state("only the first use applies", &[("k", "{}")])
        .await
}

async fn ids_belong_to_their_workspace(s: Session) -> Verdict {
    let (op, other) = (put("k", "{}"), s.other_workspace());
    s.write([op.clone()]).await?;
    other
        .send_expecting("an id is new in another workspace", op, Applied)
        .await?;
    other
        .expect_state("the other workspace has the write", &[("k", "{}")])
        .await
}

async fn concurrent_repeats_apply_once(s: Session) -> Verdict {
    race(&s, &s).await
}

async fn repeats_over_two_connections_apply_once(s: Session) -> Verdict {
    race(&s, &s.second_connection().await?).await
}

async fn race(s: &Session, other: &Session) -> Verdict {
    let (rounds, size) = (s.workload(10, 3), s.limits().batch_ops.min(4));
    for round in 0..rounds {
        let ops = puts(&format!("r{round}-"), size);
        let answers = in_parallel([s, other, s, other].map(|s| {
            let (s, ops) = (s.clone(), ops.clone());
            async move { Ok(s.push(ops).await?.results) }
        }))
        .await?;
        let log = s.read(s.after((round * size) as u64)).await?;
        same("each operation is logged once", size, log.len())?;
        for results in &answers {
            let mut told: Vec<_> = results.iter().map(|r| (r.version, &r.op_id)).collect();
            told.sort();
            let logged = log
                .iter()
                .map(|change| (Some(change.version), &change.stamp.op_id));
            same_list("every sender is told the one version", logged, told)?;
        }
        if !s.has_base_protocol_only {
            let applied = answers
                .iter()
                .flatten()
                .filter(|result| result.status == Applied);
            same(
                "one sender of each operation is told `applied`",
                size,
                applied.count(),
            )?;
        }
    }
    Ok(())
}

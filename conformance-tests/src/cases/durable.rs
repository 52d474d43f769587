use futures_util::FutureExt;
use synclane_core::OpStatus::{Duplicate, Superseded};

use crate::ops::{Stamped, delete, put, puts};
use crate::session::{Session, in_parallel};
use crate::verdict::{Verdict, holds, same, same_list};

cases![
    an_acknowledged_write_is_readable_at_once,
    an_acknowledged_write_is_readable_on_another_connection,
    acknowledged_writes_survive_a_restart,
    a_restart_forgets_no_id_and_no_stamp,
    an_abandoned_push_is_safe_to_send_again,
];

async fn an_acknowledged_write_is_readable_at_once(s: Session) -> Verdict {
    read_back(&s, &s).await
}

async fn an_acknowledged_write_is_readable_on_another_connection(s: Session) -> Verdict {
    let other = s.second_connection().await?;
    read_back(&s, &other).await?;
    other.write([put("reply", "{}")]).await?;
    s.expect_head("each connection reads the other's writes", 6)
        .await
}

async fn read_back(writer: &Session, reader: &Session) -> Verdict {
    for count in 1..=5 {
        writer.write([put(&format!("k{count}"), "{}")]).await?;
        reader
            .expect_head("what was acknowledged is in the log", count)
            .await?;
    }
    Ok(())
}

async fn acknowledged_writes_survive_a_restart(s: Session) -> Verdict {
    s.write([put("k", r#"{"v":1}"#), delete("gone")]).await?;
    let before = s.log().await?;
    in_parallel((0..4).map(|writer| {
        let s = s.clone();
        async move { s.write(puts(&format!("w{writer}-"), 5)).await }
    }))
    .await?;

    // No read comes between the last acknowledgement and the restart: it might flush.
    let s = s.restart().await?;
    s.expect_head("all that was acknowledged is still there", 22)
        .await?;
    same_list(
        "what was read before is unchanged",
        before,
        s.log().await?.into_iter().take(2),
    )?;
    same(
        "versions go on where they were",
        23,
        s.push([put("next", "{}")]).await?.head.get(),
    )
}

async fn a_restart_forgets_no_id_and_no_stamp(s: Session) -> Verdict {
    let op = put("k", r#"{"v":1}"#).clock(5);
    s.write([op.clone(), delete("gone").clock(5)]).await?;
    let s = s.restart().await?;
    let batch = [
        (op, Duplicate),
        (put("k", "{}").by("b"), Superseded),
        (put("gone", "{}"), Superseded),
    ];
    let results = s
        .push_expecting("ids, records and tombstones survive a restart", batch)
        .await?;
    same(
        "the version of a repeat",
        Some(1.into()),
        results[0].version,
    )?;
    s.expect_state("nothing changed", &[("k", r#"{"v":1}"#)])
        .await
}

async fn an_abandoned_push_is_safe_to_send_again(s: Session) -> Verdict {
    let (rounds, size) = (s.workload(8, 3), 3);
    for round in 0..rounds {
        let ops = puts(&format!("r{round}-"), size);
        // Each round lets go at a later point of the call.
        let mut push = Box::pin(s.try_push(s.batch(ops.clone())));
        for _ in 0..=round {
            if push.as_mut().now_or_never().is_some() {
                break;
            }
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
        drop(push);
        for result in s.push(ops).await?.results {
            let logged = result.status.is_success() && result.version.is_some();
            holds(
                "the second attempt is acknowledged",
                logged,
                "Applied or Duplicate",
                result,
            )?;
        }
    }
    s.expect_head("each write is logged once", rounds * size)
        .await
}

use futures_util::future::try_join;

use crate::ops::{Stamped, delete, filler, put, puts, versions};
use crate::session::{Session, in_parallel};
use crate::verdict::{Verdict, same, same_list};

cases![
    the_first_page_comes_even_if_it_is_empty,
    a_subscription_catches_up_and_goes_live,
    nothing_falls_between_catching_up_and_going_live,
    subscribers_who_join_during_writes_miss_nothing,
    a_stalled_reader_holds_up_nobody_and_misses_nothing,
    dropping_a_subscription_leaves_the_others,
    writes_on_another_connection_are_delivered,
];

async fn the_first_page_comes_even_if_it_is_empty(s: Session) -> Verdict {
    let page = s.subscribe(s.after(0)).next().await?;
    same(
        "the changes and the cursor",
        (0, 0),
        (page.changes.len(), page.next_cursor.get()),
    )
}

async fn a_subscription_catches_up_and_goes_live(s: Session) -> Verdict {
    s.write(puts("old", 7)).await?;
    let mut feed = s.subscribe(s.after(2).with_limit(2));
    let mut seen = feed.read_to(7).await?;
    s.write([put("new", r#"{"v":1}"#)]).await?;
    seen.extend(feed.read_to(8).await?);
    s.write([delete("new").clock(2)]).await?;
    seen.extend(feed.read_to(9).await?);
    same_list(
        "a subscription delivers what a pull does",
        s.read(s.after(2)).await?,
        seen,
    )
}

async fn nothing_falls_between_catching_up_and_going_live(s: Session) -> Verdict {
    s.write(puts("old", 2)).await?;
    let mut feed = s.subscribe(s.after(0));
    let mut seen = feed.read_to(2).await?;
    // The stream has handed over its backlog and has not been asked for more. No
    // later write follows, which would cover up a missed wake-up.
    s.write([put("between", "{}")]).await?;
    seen.extend(feed.read_to(3).await?);
    same_list("every version is delivered once", 1..=3, versions(&seen))
}

async fn subscribers_who_join_during_writes_miss_nothing(s: Session) -> Verdict {
    let (writers, rounds) = (3, s.workload(20, 6));
    let total = writers * rounds;
    let tasks = (0..writers).map(|writer| {
        let s = s.clone();
        async move {
            let (joined, join) = tokio::sync::oneshot::channel();
            let writing = async {
                let mut joined = Some(joined);
                for round in 0..rounds {
                    if round == writer * rounds / writers {
                        joined.take().map(|joined| joined.send(()));
                    }
                    s.write([put(&format!("w{writer}-{round}"), "{}")]).await?;
                    tokio::task::yield_now().await;
                }
                Ok(())
            };
            let reading = async {
                join.await.ok();
                s.subscribe(s.after(0)).read_to(total).await
            };
            let ((), seen) = try_join(writing, reading).await?;
            same_list(
                "every version is delivered once",
                1..=total as u64,
                versions(&seen),
            )
        }
    });
    in_parallel(tasks).await.map(drop)
}

async fn a_stalled_reader_holds_up_nobody_and_misses_nothing(s: Session) -> Verdict {
    // More commits than a channel of a usual size holds, and more bytes than a socket.
    let total = s.workload(300, 20);
    let payload = filler(s.limits().payload_bytes.min(s.workload(4096, 64)));
    let (mut stalled, mut brisk) = (s.subscribe(s.after(0)), s.subscribe(s.after(0)));
    stalled.next().await?;
    let writing = async {
        for n in 0..total {
            s.write([put(&format!("k{n}"), &payload)]).await?;
        }
        Ok(())
    };
    let ((), seen) = try_join(writing, brisk.read_to(total)).await?;
    same_list(
        "the other reader gets every version",
        1..=total as u64,
        versions(&seen),
    )?;
    same_list(
        "the stalled reader gets every version",
        1..=total as u64,
        versions(&stalled.read_to(total).await?),
    )
}

async fn dropping_a_subscription_leaves_the_others(s: Session) -> Verdict {
    let (mut kept, mut dropped) = (s.subscribe(s.after(0)), s.subscribe(s.after(0)));
    kept.next().await?;
    dropped.next().await?;
    drop(dropped);
    let (seen, _) = try_join(kept.read_to(1), s.write([put("k", "{}")])).await?;
    same("the other subscription goes on", [1], versions(&seen))
}

async fn writes_on_another_connection_are_delivered(s: Session) -> Verdict {
    let other = s.second_connection().await?;
    let mut feed = s.subscribe(s.after(0));
    feed.next().await?;
    for version in 1..=2 {
        let write = other.write([put(&format!("k{version}"), "{}")]);
        let (seen, _) = try_join(feed.read_to(version), write).await?;
        same("the write is delivered", [version as u64], versions(&seen))?;
    }
    Ok(())
}

use futures_util::future::try_join;
use synclane_core::{OpResult, Version};

use crate::ops::{Stamped, names, put, puts, versions};
use crate::session::{Session, in_parallel};
use crate::verdict::{Verdict, same, same_list};

cases![
    an_unused_workspace_is_empty,
    versions_count_from_one_in_commit_order,
    writes_that_do_not_apply_leave_no_gap,
    concurrent_writers_never_show_a_gap,
    two_connections_share_one_order,
];

async fn an_unused_workspace_is_empty(s: Session) -> Verdict {
    let page = s.pull(s.after(0)).await?;
    same(
        "the changes, cursor and `hasMore`",
        (0, 0, false),
        (page.changes.len(), page.next_cursor.get(), page.has_more),
    )?;
    same("the head", Version::ZERO, s.provider.head(&s.scope).await?)
}

async fn versions_count_from_one_in_commit_order(s: Session) -> Verdict {
    // Keys and stamps run against the order of arrival, so that sorting by either shows.
    let first = s
        .push([put("z", "{}").time(9), put("tasks/y", "{}").time(8)])
        .await?;
    let second = s.push([put("x", "{}").by("b").time(1)]).await?;
    let given = first
        .results
        .iter()
        .chain(&second.results)
        .map(|result| result.version);
    same_list(
        "the versions in the results",
        (1..=3).map(|v| Some(v.into())),
        given,
    )?;
    same(
        "each response has the head",
        (2, 3),
        (first.head.get(), second.head.get()),
    )?;
    same("the head", 3, s.provider.head(&s.scope).await?.get())?;
    s.expect_head("the versions in the log", 3).await?;
    same(
        "the log is in commit order",
        ["z", "tasks/y", "x"],
        names(&s.log().await?),
    )
}

async fn writes_that_do_not_apply_leave_no_gap(s: Session) -> Verdict {
    s.require_full_protocol()?;
    let first = put("k", "{}").clock(5);
    s.write([first.clone()]).await?;
    let response = s
        .push([
            first,
            put("k", "{}").by("b"),
            put("bad", "[]"),
            put("next", "{}"),
        ])
        .await?;
    same(
        "the head after a repeat, a loser, a rejection and a write",
        2,
        response.head.get(),
    )?;
    s.write([put("last", "{}")]).await?;
    s.expect_head("only what applies takes a version", 3).await
}

async fn concurrent_writers_never_show_a_gap(s: Session) -> Verdict {
    race(&s, &s).await
}

async fn two_connections_share_one_order(s: Session) -> Verdict {
    race(&s, &s.second_connection().await?).await
}

/// Writers on both sessions, while a reader follows right behind them.
async fn race(s: &Session, other: &Session) -> Verdict {
    let (writers, rounds) = (s.workload(8, 4), s.workload(12, 4));
    // Batches differ in size, so that a later one can overtake an earlier.
    let size = |writer: usize| 1 + writer % 4 * 2;
    let total = (0..writers).map(size).sum::<usize>() * rounds;
    let writing = in_parallel((0..writers).map(|writer| {
        let s = [s, other][writer % 2].clone();
        async move {
            let mut results = Vec::new();
            for round in 0..rounds {
                results.extend(
                    s.write(puts(&format!("w{writer}-{round}-"), size(writer)))
                        .await?,
                );
            }
            Ok(results)
        }
    }));
    let reading = async {
        let (mut request, mut seen) = (s.after(0), Vec::new());
        while seen.len() < total {
            let page = s.pull(request.clone()).await?;
            let due = request.cursor.get() + 1..=page.next_cursor.get();
            same_list(
                "a version is visible only after all before it",
                due,
                versions(&page.changes),
            )?;
            request.advance(&page);
            seen.extend(page.changes);
            tokio::time::sleep(std::time::Duration::from_millis(1)).await;
        }
        Ok(seen)
    };
    let (results, seen) = try_join(writing, reading).await?;

    let mut results: Vec<OpResult> = results.into_iter().flatten().collect();
    results.sort_by_key(|result| result.version);
    same_list(
        "each write is logged under the version that it was given",
        results
            .into_iter()
            .map(|result| (result.version, result.op_id)),
        seen.iter()
            .map(|change| (Some(change.version), change.stamp.op_id.clone())),
    )?;
    same_list(
        "a later reader finds the same log",
        seen,
        other.log().await?,
    )
}

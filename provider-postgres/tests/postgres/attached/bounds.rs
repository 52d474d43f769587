//! A small push to an attached table writes and answers a bounded number of bytes, also where
//! the rows are far larger than the payloads that were sent.

use serde_json::json;
use synclane_core::OpStatus::{Applied, Rejected};
use synclane_core::*;

use super::*;

const OPS: u64 = 40;
const ROW_BYTES: usize = 500_000;

/// The table `pages`, whose only row `a` has a large column that no put can change.
async fn with_a_large_row() -> (Database, PostgresProvider) {
    let row = format!("INSERT INTO pages VALUES ('a', 'w', repeat('x', {ROW_BYTES}))");
    let schema = ATTACH_PAGES.replace(" }", ", read_only = ['title'] }");
    attach(&format!("{PAGES}{row}"), &schema).await
}

fn small_puts() -> Vec<Operation> {
    Vec::from_iter((1..=OPS).map(|n| put("pages", "a", json!({"views": n}), n + 1)))
}

/// Pushes `ops` as a device would, again and again without those that were judged. Returns
/// how many each push judged.
async fn push_until_done(provider: &PostgresProvider, mut ops: Vec<Operation>) -> Vec<usize> {
    let mut counts = Vec::new();
    while !ops.is_empty() {
        let results = push(provider, ops.clone()).await;
        let is_deferred = |result: &OpResult| result.code == Some(ErrorCode::RateLimited);
        let judged = results
            .iter()
            .take_while(|result| !is_deferred(result))
            .count();
        assert!(judged > 0 && results[judged..].iter().all(is_deferred));
        ops.drain(..judged);
        counts.push(judged);
    }
    counts
}

#[tokio::test]
async fn small_puts_of_a_large_row_are_written_a_part_at_a_time() {
    let (db, provider) = with_a_large_row().await;
    // The 17th row takes a push past 8 MiB.
    assert_eq!(push_until_done(&provider, small_puts()).await, [17, 17, 6]);
    assert_eq!(db.value("SELECT views FROM pages").await, OPS.to_string());
    assert_eq!(provider.head(&scope()).await.unwrap().get(), OPS + 1);
}

#[tokio::test]
async fn writes_that_lose_to_a_small_put_of_a_large_row_are_answered_a_part_at_a_time() {
    let (_db, provider) = with_a_large_row().await;
    let mut ops = small_puts();
    ops.reverse();
    // The first applies. The 9th answer with the row takes a response past 4 MiB.
    assert_eq!(push_until_done(&provider, ops).await, [10, 9, 9, 9, 3]);
}

#[tokio::test]
async fn a_group_whose_rows_do_not_fit_a_page_is_rejected_and_blocks_nothing() {
    let (db, provider) = with_a_large_row().await;
    let mut ops = Vec::from_iter(small_puts().into_iter().map(|op| op.with_group("g")));
    ops.push(put("pages", "b", json!({}), 1));
    let mut results = push(&provider, ops).await;
    assert_eq!(results.pop().unwrap().status, Applied);
    for result in results {
        assert_eq!(
            (result.status, result.code),
            (Rejected, Some(ErrorCode::Oversized))
        );
    }
    assert_eq!(db.value("SELECT sum(views) FROM pages").await, "0");
    assert_in_step(&db, &provider, &["w"]).await;
}

#[tokio::test]
async fn a_push_with_many_refusals_has_the_same_bound() {
    let (db, provider) = with_a_large_row().await;
    // Each refusal hides the next, so the push ends up being written unit by unit.
    let edit = |views: i64, clock| patch("pages", "a", json!({"views": views}), clock);
    let mut ops = Vec::from_iter((1..=5).map(|n| edit(-n, 2)));
    ops.extend((1..=OPS).map(|n| edit(n as i64, n + 1)));
    assert_eq!(push_until_done(&provider, ops).await, [5 + 17, 17, 6]);
    assert_eq!(db.value("SELECT views FROM pages").await, OPS.to_string());
}

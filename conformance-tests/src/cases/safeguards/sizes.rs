//! Small pushes that are made to cause large answers or large writes.

use synclane_core::OpStatus::{Applied, Rejected, Superseded};
use synclane_core::{Capability, Change, ErrorCode, OpResult, OpStatus, Operation, PushResponse};

use crate::ops::{Stamped, filler, patch, put};
use crate::session::Session;
use crate::verdict::{Verdict, holds, same, same_list, skip_if};

/// What a small push may be answered with, or may write, at the default limits.
const BOUND: usize = 10 << 20;

/// Stores the large record `k`. Gives a number of its copies that is well past the bound,
/// and that one batch can ask for.
async fn large_record(s: &Session) -> Verdict<usize> {
    let limits = s.limits();
    let bytes = limits.payload_bytes.min(512 << 10).saturating_sub(100);
    let copies = BOUND * 3 / 2 / bytes.max(1);
    skip_if(
        copies > limits.batch_ops || limits.batch_bytes.max(limits.page_bytes) > 8 << 20,
        "the provider's limits are too far from the defaults",
    )?;
    s.require_room(copies, copies * bytes)?;
    s.write([put("k", &filler(bytes)).clock(5)]).await?;
    Ok(copies)
}

fn losing_puts(count: usize) -> Vec<Operation> {
    (0..count).map(|_| put("k", "{}").by("b")).collect()
}

fn small_patches(count: usize) -> Vec<Operation> {
    let edit = |n| patch("k", &format!(r#"{{"n":{n}}}"#)).clock(6 + n as u64);
    (0..count).map(edit).collect()
}

fn grouped(ops: Vec<Operation>) -> Vec<Operation> {
    ops.into_iter().map(|op| op.with_group("g")).collect()
}

fn check_answer(response: &PushResponse, bound: usize) -> Verdict {
    let bytes = serde_json::to_vec(response).map_or(usize::MAX, |json| json.len());
    let expected = format!("at most {bound} bytes");
    holds("the answer is bounded", bytes <= bound, expected, bytes)
}

/// Sends `ops` as a device does, until none is deferred, and gives their results.
async fn push_until_judged(s: &Session, mut ops: Vec<Operation>) -> Verdict<Vec<OpResult>> {
    let is_deferred = |result: &OpResult| {
        (result.status, result.code) == (Rejected, Some(ErrorCode::RateLimited))
    };
    let mut judged = Vec::new();
    while !ops.is_empty() {
        let before = s.provider.head(&s.scope).await?;
        let response = s.push(ops.clone()).await?;
        check_answer(&response, BOUND)?;
        let written: usize = s
            .read(s.after(before))
            .await?
            .iter()
            .map(Change::size)
            .sum();
        let expected = format!("at most {BOUND} bytes");
        holds(
            "what a push writes is bounded",
            written <= BOUND,
            expected,
            written,
        )?;

        let deferred = Vec::from_iter(response.results.iter().map(is_deferred));
        let count = deferred.iter().filter(|deferred| !**deferred).count();
        holds(
            "a push makes progress, and defers only its end",
            count > 0 && deferred.is_sorted(),
            "judged operations, then deferred ones",
            deferred,
        )?;
        judged.extend(response.results.into_iter().take(count));
        ops.drain(..count);
    }
    Ok(judged)
}

fn all_end(check: &str, status: OpStatus, results: &[OpResult]) -> Verdict {
    let received = results.iter().map(|result| result.status);
    same_list(check, vec![status; results.len()], received)
}

/// A device takes a lost create with no `current` for one whose record does not exist.
fn all_name_the_winner(results: &[OpResult]) -> Verdict {
    let without = results.iter().filter(|result| result.current.is_none());
    same("each lost create has `current`", 0, without.count())
}

pub(super) async fn small_losing_writes_get_a_bounded_answer(s: Session) -> Verdict {
    let copies = large_record(&s).await?;
    let results = push_until_judged(&s, losing_puts(copies)).await?;
    all_end("each write loses in the end", Superseded, &results)?;
    all_name_the_winner(&results)
}

pub(super) async fn small_patches_write_a_bounded_amount(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    let copies = large_record(&s).await?;
    let results = push_until_judged(&s, small_patches(copies)).await?;
    all_end("each patch applies in the end", Applied, &results)
}

pub(super) async fn a_losing_group_gets_a_bounded_answer(s: Session) -> Verdict {
    s.require(Capability::Groups)?;
    let copies = large_record(&s).await?;
    let response = s.push(grouped(losing_puts(copies))).await?;
    check_answer(&response, BOUND)?;
    all_end("the group is judged whole", Superseded, &response.results)?;
    all_name_the_winner(&response.results)
}

pub(super) async fn a_group_of_small_patches_writes_a_bounded_amount(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    s.require(Capability::Groups)?;
    let copies = large_record(&s).await?;
    let results = s.push(grouped(small_patches(copies))).await?.results;
    same_list(
        "a group that would write too much is rejected for good",
        vec![(Rejected, Some(ErrorCode::Oversized)); copies],
        results.iter().map(|result| (result.status, result.code)),
    )?;
    s.expect_head("nothing of it is logged", 1).await
}

pub(super) async fn a_long_reason_is_not_repeated_for_a_whole_group(s: Session) -> Verdict {
    s.require(Capability::Patch)?;
    s.require(Capability::Groups)?;
    let long = "n".repeat(s.limits().payload_bytes.min(100_000) - 100);
    let contradiction = patch("k", &format!(r#"{{"{long}":1}}"#)).unsetting(&[&long]);
    let long_id = put("k", "{}").id(&long.as_str().into());
    for culprit in [contradiction, long_id] {
        let mut ops = losing_puts(19);
        ops.push(culprit);
        let response = s.push(grouped(ops)).await?;
        all_end("the group is rejected", Rejected, &response.results)?;
        check_answer(&response, long.len() + 20 * 2000)?;
    }
    Ok(())
}

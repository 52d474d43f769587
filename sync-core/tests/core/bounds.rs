//! What a hostile push can make the planner write and answer, beyond what the conformance
//! suite tries on every provider.

use std::time::Duration;

use synclane_core::*;

fn op(kind: OperationKind, key: &str, json: &str, device: &str, clock: u64) -> Operation {
    let stamp = Stamp::new(device, OpId::random(), "h", clock);
    let mut op = Operation::put("folders", key, json.parse().unwrap(), stamp);
    op.kind = kind;
    op
}

fn put(key: &str, json: &str, device: &str, clock: u64) -> Operation {
    op(OperationKind::Put, key, json, device, clock)
}

fn patch(key: &str, json: &str, device: &str, clock: u64) -> Operation {
    op(OperationKind::Patch, key, json, device, clock)
}

fn delete(key: &str, clock: u64) -> Operation {
    op(OperationKind::Delete, key, "{}", "a", clock)
}

fn provider() -> MemoryProvider {
    MemoryProvider::with_rules(crate::planner::rules())
}

async fn push(
    provider: &MemoryProvider,
    ops: impl IntoIterator<Item = Operation>,
) -> Vec<OpResult> {
    let request = PushRequest::new(Scope::new("w"), ops.into_iter().collect());
    provider.push(request).await.unwrap().results
}

fn count(results: &[OpResult], status: OpStatus) -> usize {
    results
        .iter()
        .filter(|result| result.status == status)
        .count()
}

fn answer_bytes(results: &[OpResult]) -> usize {
    serde_json::to_vec(results).unwrap().len()
}

#[tokio::test]
async fn a_full_batch_of_large_records_is_never_deferred() {
    let json = format!(r#"{{"x":"{}"}}"#, "x".repeat(8100));
    let ops = (0..1000).map(|n| put(&n.to_string(), &json, "a", 1));
    assert_eq!(
        count(&push(&provider(), ops).await, OpStatus::Applied),
        1000
    );
}

#[tokio::test]
async fn a_cascade_past_the_budget_is_whole_and_defers_only_what_follows() {
    let provider = provider();
    for batch in 0..30 {
        let child = |n| put(&format!("{batch}-{n}"), r#"{"parent":"root"}"#, "b", 1);
        push(&provider, (0..1000).map(child)).await;
    }
    let later = put("later", "{}", "a", 1);
    let results = push(
        &provider,
        [delete("root", 1).with_seen_version(0), later.clone()],
    )
    .await;
    assert_eq!(results[0].status, OpStatus::Applied);
    assert_eq!(results[1].code, Some(ErrorCode::RateLimited));
    assert_eq!(
        push(&provider, [later]).await[0].version,
        Some(Version::new(60_002))
    );
}

#[tokio::test]
async fn groups_that_are_rolled_back_use_up_the_budget_too() {
    let provider = provider();
    let json = format!(r#"{{"x":"{}"}}"#, "x".repeat(500_000));
    push(&provider, [put("k", &json, "a", 1)]).await;
    let failing_group = |n: u64| {
        [patch("k", r#"{"y":1}"#, "a", 2), put("bad", "[]", "a", 1)]
            .map(|op| op.with_group(n.to_string()))
    };
    let results = push(&provider, (0..100).flat_map(failing_group)).await;
    assert_eq!(results[0].code, Some(ErrorCode::ValidationError));
    assert_eq!(results[40].code, Some(ErrorCode::RateLimited));
}

#[tokio::test]
async fn only_a_true_repeat_is_told_its_long_lost_fields_again() {
    let provider = provider();
    let name = "n".repeat(400_000);
    let loser = patch("missing", &format!(r#"{{"{name}":1}}"#), "a", 1);
    for _ in 0..2 {
        assert_eq!(
            push(&provider, [loser.clone()]).await[0].lost_fields,
            [&*name]
        );
    }
    let mut small = loser.with_group("g");
    small.payload = None;
    let results = push(&provider, vec![small; 1000]).await;
    assert_eq!(count(&results, OpStatus::Superseded), 1000);
    assert!(answer_bytes(&results) < 200_000);
}

#[tokio::test]
async fn a_group_of_conflicts_with_a_large_record_gets_a_bounded_answer() {
    let provider = provider();
    let json = format!(r#"{{"x":"{}"}}"#, "x".repeat(500_000));
    push(&provider, [put("k", &json, "a", 1)]).await;
    let rival = |_| put("k", "{}", "b", 1).with_policy(ConflictPolicy::Manual);
    // Single operations come first, to use up most of the push's own budget.
    let group = (0..992).map(rival).map(|op| op.with_group("g"));
    let results = push(&provider, (0..8).map(rival).chain(group)).await;
    assert_eq!(count(&results, OpStatus::Conflict), 1000);
    assert!(answer_bytes(&results) < 9_000_000);
}

#[test]
fn long_names_of_removed_fields_do_not_pile_up_in_the_history() {
    let mut record = merge::Record::new("{}".parse().ok(), put("k", "{}", "a", 1).stamp, 1.into());
    for version in 2..50 {
        let mut unset = patch("k", "{}", "a", version);
        unset.unset = vec![format!("{version}{}", "n".repeat(100_000))];
        match merge::merge(Some(&record), &unset, version.into()).unwrap() {
            merge::Outcome::Applied(applied) => record = applied.record,
            other => panic!("{other:?}"),
        }
    }
    let bytes = record.history.encode().unwrap().len();
    assert!((200_000..300_000).contains(&bytes), "{bytes}");
}

#[tokio::test]
async fn large_histories_count_as_written() {
    let provider = provider();
    let keys = Vec::from_iter((0..60).map(|n| n.to_string()));
    for key in &keys {
        let mut unset = patch(key, "{}", "a", 2);
        unset.unset = vec!["n".repeat(250_000)];
        push(&provider, [put(key, "{}", "a", 1), unset]).await;
    }
    let edits = keys.iter().map(|key| patch(key, r#"{"x":1}"#, "a", 3));
    let applied = count(&push(&provider, edits).await, OpStatus::Applied);
    assert!((30..40).contains(&applied), "{applied}");
}

#[test]
fn a_device_that_keeps_reporting_an_old_cursor_holds_only_recent_changes() {
    let policy = RetentionPolicy::default();
    let now = Timestamp::from_millis(0).plus(Duration::from_secs(1 << 30));
    let horizon = |current: u64, cursors: &[u64]| {
        let devices = cursors.iter().map(|&cursor| (cursor.into(), now));
        let (aged, overdue) = (Version::new(60), Version::new(20));
        policy
            .next_horizon(now, current.into(), aged, overdue, devices)
            .get()
    };
    assert_eq!(horizon(5, &[20, 30]), 20);
    assert_eq!(horizon(5, &[19, 30]), 30);
    assert_eq!(horizon(40, &[30]), 60);
    assert_eq!(horizon(70, &[80]), 70);
}

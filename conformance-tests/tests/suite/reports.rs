//! What a failure and a report say.

use serde_json::json;
use synclane_conformance::Harness;
use synclane_core::MemoryProvider;

use crate::failure;
use crate::faulty::{Bug, Faulty};

#[tokio::test]
async fn a_report_says_what_broke_and_what_was_sent_expected_and_received() {
    let report = Faulty::harness(Bug::DeleteIgnoresStamps)
        .with_filter("p05")
        .run()
        .await;
    let text = report.to_string();
    for part in [
        "P5 Tombstones                 5      1       0  FAILED",
        "P5 Tombstones failed in p05_tombstones::an_older_delete_loses",
        "expected: [Superseded]",
        "received: [(Applied, None)]",
        r#""operation":"delete""#,
    ] {
        assert!(text.contains(part), "{part} is not in:\n{text}");
    }

    let report = json!(report);
    assert_eq!(
        [&report["success"], &report["passed"], &report["failed"]],
        [&json!(false), &json!(5), &json!(1)]
    );
    assert_eq!(report["cases"][0]["outcome"], "passed");
    let case = &report["cases"][3];
    assert_eq!(case["guarantee"], json!({"id": "P5", "name": "Tombstones"}));
    assert_eq!(
        [&case["outcome"], &case["expected"]],
        ["failed", "[Superseded]"]
    );
}

#[tokio::test]
async fn a_run_in_which_nothing_passed_is_no_success() {
    let report = Harness::from_running(MemoryProvider::new())
        .with_filter("restart")
        .run()
        .await;
    assert_eq!(report.tally().skipped, report.cases.len());
    assert!(!report.is_success());
    assert!(
        report
            .to_string()
            .contains("Skipped, because the harness does not offer a restart:")
    );
}

#[tokio::test(start_paused = true)]
async fn a_random_failure_is_shrunk_and_its_seed_replays_it() {
    let case = "p12_patch::random_batches";
    let run = async |seed| {
        failure(
            Faulty::harness(Bug::FieldHistoryNotStored).with_seed(seed),
            case,
        )
        .await
    };
    let operations = |sent: &[String]| {
        let lines = sent.iter().flat_map(|call| call.lines());
        Vec::from_iter(
            lines
                .filter(|line| line.contains("tableName"))
                .map(String::from),
        )
    };
    for seed in 0..3 {
        let failure = run(seed).await;
        assert!(
            failure
                .to_string()
                .contains(&format!("replay:   SYNCLANE_SEED={seed}"))
        );
        assert!(
            (2..=6).contains(&operations(&failure.sent).len()),
            "{failure}"
        );
        assert_eq!(operations(&run(seed).await.sent), operations(&failure.sent));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hang_or_a_panic_fails_its_case_and_shows_the_call() {
    for (bug, received) in [
        (Bug::PushHangs, "a time-out"),
        (Bug::PushPanics, "a panic: the index is out of range"),
    ] {
        for case in ["p01_order::versions_count", "p01_order::concurrent_writers"] {
            let failure = failure(Faulty::harness(bug), case).await;
            assert_eq!(failure.received, received);
            assert!(
                failure.sent.iter().any(|call| call.starts_with("push")),
                "{failure}"
            );
        }
    }
}

#[tokio::test]
async fn an_error_of_the_harness_is_a_failure_and_no_skip() {
    let harness = Harness::new(async |_| Err::<MemoryProvider, _>("no server\x1b[2J".into()));
    assert_eq!(
        failure(harness, "p01_order::versions_count").await.received,
        r"no server\u{1b}[2J"
    );
}

#[tokio::test]
async fn a_run_can_be_spawned_and_tells_of_each_case() {
    let (sender, ended) = std::sync::mpsc::channel();
    let harness = Harness::from_running(MemoryProvider::new()).with_filter("p05");
    let run = async move {
        harness
            .run_with_progress(|case| sender.send(case.name.clone()).unwrap())
            .await
    };
    let report = tokio::spawn(run).await.unwrap();
    assert_eq!(report.tally().passed, 6);
    assert!(
        ended
            .iter()
            .eq(report.cases.into_iter().map(|case| case.name))
    );
}

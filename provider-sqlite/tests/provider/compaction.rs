use std::time::Duration;

use synclane_core::*;

use crate::site::*;

#[tokio::test]
async fn nothing_is_left_of_what_was_deleted_and_has_expired() {
    let site = Site::new();
    let provider = site.open_with(chat("t")).await;
    for clock in 1..=2 {
        apply(
            &provider,
            (0..700).map(|n| put("messages", n, r#"{"t":"a"}"#, clock)),
        )
        .await;
    }
    let lost = provider
        .push(batch([put("messages", 0, "{}", 1)]))
        .await
        .unwrap();
    assert_eq!(lost.results[0].status, OpStatus::Superseded);
    apply(&provider, [delete("threads", "a", 1)]).await;
    let head = apply(&provider, [put("threads", "b", "{}", 1)]).await;

    let policy = keep_no_changes().with_receipt_retention(Duration::ZERO);
    let done = provider.compact(&scope().workspace, &policy).await.unwrap();
    assert_eq!(
        (
            done.horizon.get(),
            done.removed_changes,
            done.removed_tombstones
        ),
        (head, 1400, 701)
    );
    for table in ["log", "records", "commits"] {
        assert_eq!(site.count(table), 1, "{table}");
    }
    for table in [
        "receipts",
        "links",
        "key_index WHERE version < 2102",
        "op_index WHERE version < 2102",
    ] {
        assert_eq!(site.count(table), 0, "{table}");
    }
    assert_eq!(
        apply(&provider, [put("threads", "b", "{}", 2)]).await,
        head + 1
    );
}

#[tokio::test]
async fn a_push_gets_in_between_steps_and_each_step_moves_the_horizon() {
    let site = Site::new();
    let provider = site.open().await;
    for clock in 1..=4 {
        apply(&provider, (0..1000).map(|n| put("notes", n, "{}", clock))).await;
    }
    let (workspace, policy) = (scope().workspace, keep_no_changes());
    let mut compaction = provider.compact(&workspace, &policy);
    // Polled by hand, the compaction goes no further than the test lets it.
    let page = loop {
        assert!(futures_util::FutureExt::now_or_never(&mut compaction).is_none());
        apply(&provider, [note(OpId::random())]).await;
        let page = provider.pull(from_start()).await.unwrap();
        if page.horizon > Some(Version::ZERO) {
            break page;
        }
    };
    let horizon = page.horizon.unwrap();
    assert!(horizon.get() < 3000);
    assert_eq!(page.changes[0].version, horizon.next());

    // A device that turns up now holds back the steps that remain.
    provider
        .report_cursor(CursorReport::new(scope(), "late", 2200))
        .await
        .unwrap();
    let done = compaction.await.unwrap();
    assert_eq!((done.horizon.get(), done.removed_changes), (2200, 2200));
}

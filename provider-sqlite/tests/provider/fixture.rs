//! Files of released formats, which every later version must open. A fixture is
//! never made again: a new format gets a new one beside it.

use std::sync::Arc;

use synclane_core::storage::Rules;
use synclane_core::*;

use crate::site::*;

fn op(mut op: Operation, device: &str, id: &str) -> Operation {
    op.stamp = Stamp::new(device, id, "h", op.stamp.clock);
    op
}

fn patch(key: &str, json: &str, clock: u64) -> Operation {
    Operation::patch(
        "messages",
        key,
        Patch::new(json.parse().ok(), Vec::new()),
        stamp(clock),
    )
}

/// The pushes that the fixture of format 1 holds. It was compacted after the second.
fn pushes() -> [PushRequest; 4] {
    let exact = r#"{"t":"t1","n":9007199254740993,"\u0000":"é"}"#;
    [
        batch([
            op(put("threads", "t1", "{}", 1), "a", "1").with_group("g"),
            op(put("messages", "m1", r#"{"t":"t1","x":1}"#, 1), "a", "2").with_group("g"),
            op(put("messages", "m2", exact, 1), "a", "3").with_project("p"),
        ]),
        batch([op(patch("m1", r#"{"x":2}"#, 5), "b", "4")]).with_user(Some("bob".into())),
        batch([
            op(patch("m1", r#"{"x":3,"y":3}"#, 2), "a", "5"),
            op(put("messages", "m1", "{}", 1), "c", "6"),
            op(put("messages", "m1", "{}", 9), "c", "7").with_policy(ConflictPolicy::Manual),
            op(delete("threads", "t2", 4), "a", "8"),
        ]),
        PushRequest::new(
            Scope::new("other"),
            vec![op(put("threads", "t1", "{}", 1), "a", "1")],
        ),
    ]
}

async fn fill(provider: &dyn SyncProvider) {
    let workspace = scope().workspace;
    for (n, request) in pushes().into_iter().enumerate() {
        provider.push(request).await.unwrap();
        if n == 1 {
            let compaction = provider.compaction().unwrap();
            compaction
                .compact(&workspace, &keep_no_changes())
                .await
                .unwrap();
        }
    }
    let report = CursorReport::new(scope(), "a", 5).with_user(Some("ann".into()));
    provider.report_cursor(report).await.unwrap();
    let membership = provider.membership().unwrap();
    membership
        .set_member(&workspace, &"ann".into(), Role::Owner)
        .await
        .unwrap();
}

#[tokio::test]
async fn a_file_of_format_1_opens_and_carries_on() {
    let site = Site::new();
    site.sql()
        .execute_batch(include_str!("../fixtures/format-1.sql"))
        .unwrap();
    let clock = Arc::new(StoppedClock);
    let builder = site
        .builder()
        .with_schema(chat("t"))
        .with_clock(clock.clone());
    let provider = builder.open().await.unwrap();
    let model = MemoryProvider::with_rules(Rules::new(chat("t")).unwrap()).with_clock(clock);
    fill(&model).await;

    let workspace = scope().workspace;
    assert_eq!(
        provider.members(&workspace).await.unwrap(),
        [Member::new("ann", Role::Owner)]
    );
    let theft = CursorReport::new(scope(), "a", 6).with_user(Some("bob".into()));
    assert_eq!(
        provider.report_cursor(theft).await.unwrap_err().kind(),
        ErrorKind::Forbidden
    );
    let resume = PullRequest::new(scope(), 6).with_checkpoint(Some("6.061122c65cc68d9f".into()));
    assert_eq!(
        provider.pull(resume).await.unwrap().horizon,
        Some(Version::new(4))
    );

    let more = batch([
        patch("m1", r#"{"x":4,"z":4}"#, 1),
        put("threads", "t2", "{}", 1),
        delete("threads", "t1", 2),
    ]);
    for request in pushes().into_iter().chain([more]) {
        let response = provider.push(request.clone()).await.unwrap();
        assert_eq!(response, model.push(request).await.unwrap());
    }
    assert_eq!(
        read_all(&provider, from_start()).await,
        read_all(&model, from_start()).await
    );
    assert_eq!(live_keys(&provider).await, [""; 0]);
    let done = provider
        .compact(&workspace, &keep_no_changes())
        .await
        .unwrap();
    assert_eq!(
        done,
        model.compact(&workspace, &keep_no_changes()).await.unwrap()
    );
}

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

/// The pushes that the fixture of `format` holds. It was compacted after the second.
fn pushes(format: u32) -> Vec<PushRequest> {
    let exact = r#"{"t":"t1","n":9007199254740993,"\u0000":"é"}"#;
    let mut pushes = vec![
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
    ];
    if format >= 2 {
        let overwrite = op(patch("m1", r#"{"x":9}"#, 9), "a", "9").with_base_version(2);
        pushes.push(batch([overwrite]).with_user(Some("ann".into())));
    }
    pushes
}

async fn fill(provider: &dyn SyncProvider, format: u32) {
    let workspace = scope().workspace;
    for (n, request) in pushes(format).into_iter().enumerate() {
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

const FORMAT_1: &str = include_str!("../fixtures/format-1.sql");

#[tokio::test]
async fn a_file_of_format_1_opens_and_carries_on() {
    opens_and_carries_on(1, FORMAT_1, "6.061122c65cc68d9f").await;
}

#[tokio::test]
async fn a_file_of_format_2_opens_and_carries_on() {
    let dump = include_str!("../fixtures/format-2.sql");
    opens_and_carries_on(2, dump, "6.5940c9fbeb1d21d5").await;
}

#[tokio::test]
async fn the_safeguards_cover_what_format_1_stored() {
    let site = Site::new();
    site.sql().execute_batch(FORMAT_1).unwrap();
    // Ann pushed the latest change of m1, m2 has the highest stamp, and Vic was a member.
    site.sql()
        .execute_batch(
            "UPDATE log SET user = 'ann' WHERE op_id = '5';
             UPDATE log SET clock = 9007199254740991, hlc = '~' WHERE op_id = '3';
             INSERT INTO devices VALUES ('w', 'made-up', 4, 1800000000000, 'vic');",
        )
        .unwrap();
    let builder = site.builder().with_clock(Arc::new(StoppedClock));
    let provider = builder.with_schema(chat("t")).open().await.unwrap();

    for (user, status) in [("bob", OpStatus::Conflict), ("ann", OpStatus::Applied)] {
        let stale = op(patch("m1", r#"{"y":7}"#, 7), "a", user).with_base_version(4);
        let request = batch([stale.with_policy(ConflictPolicy::Manual)]);
        let response = provider.push(request.with_user(Some(user.into()))).await;
        assert_eq!(response.unwrap().results[0].status, status, "{user}");
    }
    apply(&provider, [delete("threads", "t1", 2)]).await;
    assert_eq!(live_keys(&provider).await, [""; 0]);
    let done = provider
        .compact(&scope().workspace, &keep_no_changes())
        .await;
    assert_eq!(
        done.unwrap().horizon.get(),
        5,
        "only Ann's device is waited for"
    );
}

/// Holds the file that `dump` makes against a memory provider that was sent the same.
/// `checkpoint` is the one that the file gave for version 6.
async fn opens_and_carries_on(format: u32, dump: &str, checkpoint: &str) {
    let site = Site::new();
    site.sql().execute_batch(dump).unwrap();
    let clock = Arc::new(StoppedClock);
    let builder = site
        .builder()
        .with_schema(chat("t"))
        .with_clock(clock.clone());
    let provider = builder.open().await.unwrap();
    let model = MemoryProvider::with_rules(Rules::new(chat("t")).unwrap()).with_clock(clock);
    fill(&model, format).await;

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
    let resume = PullRequest::new(scope(), 6).with_checkpoint(Some(checkpoint.into()));
    assert_eq!(
        provider.pull(resume).await.unwrap().horizon,
        Some(Version::new(4))
    );

    let more = batch([
        patch("m1", r#"{"x":4,"z":4}"#, 1),
        put("threads", "t2", "{}", 1),
        delete("threads", "t1", 2),
    ]);
    for request in pushes(format).into_iter().chain([more]) {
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

//! The library behind `serve --record`, `replay` and `copy`, on random histories.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU32, Ordering};
use std::time::Duration;

use synclane::audit::{Recorder, Replay, WorkspaceCopy};
use synclane::storage::Rules;
use synclane::*;

use crate::support::CHAT;

fn seeds() -> impl Iterator<Item = fastrand::Rng> {
    (0..60)
        .inspect(|seed| println!("seed {seed}"))
        .map(fastrand::Rng::with_seed)
}

fn backend(schema: &str, batch_ops: usize) -> MemoryProvider {
    let mut limits = Limits::default();
    limits.batch_ops = batch_ops;
    let rules = Rules::new(Schema::from_toml(schema).unwrap()).unwrap();
    MemoryProvider::with_rules(rules.with_limits(limits))
}

fn batch(rng: &mut fastrand::Rng) -> PushRequest {
    let (device, group) = (
        format!("d{}", rng.u8(..3)),
        rng.bool().then(GroupId::random),
    );
    let op = |_| {
        let table = ["threads", "messages", "messages"][rng.usize(..3)];
        let key = format!("k{}", rng.u8(..4));
        let stamp = Stamp::new(
            &device,
            rng.u128(..).to_string(),
            rng.u16(..).to_string(),
            rng.u64(1..40),
        );
        let (thread, field, value) = (rng.u8(..4), rng.char('a'..='c'), rng.u8(..3));
        let mut op = match rng.u8(..6) {
            0 => Operation::delete(table, key, stamp),
            1 | 2 => {
                let space = [" ", ""][rng.usize(..2)];
                let json = format!(r#"{{"thread":{space}"k{thread}","{field}":{value}.0}}"#);
                Operation::put(table, key, json.parse().unwrap(), stamp)
            }
            _ => {
                let set = format!(r#"{{"{field}":{value}}}"#).parse().ok();
                let unset = Vec::from_iter((field != 'a').then(|| "a".to_owned()));
                Operation::patch(table, key, Patch::new(set, unset), stamp)
            }
        };
        op.group.clone_from(&group);
        op
    };
    let ops = (0..4).map(op).collect();
    PushRequest::new(Scope::new("w"), ops).with_user(Some(device.into()))
}

async fn grow(provider: &dyn SyncProvider, rng: &mut fastrand::Rng, batches: usize) {
    for _ in 0..batches {
        provider.push(batch(rng)).await.unwrap();
    }
}

async fn compact(provider: &MemoryProvider) {
    let policy = RetentionPolicy::default().with_retention(Duration::ZERO);
    provider.compact(&"w".into(), &policy).await.unwrap();
}

async fn log(provider: &dyn SyncProvider) -> Page {
    let request = PullRequest::new(Scope::new("w"), Version::ZERO).with_limit(5000);
    let mut page = provider.pull(request).await.unwrap();
    assert!(!page.has_more);
    page.checkpoint = None;
    for change in &mut page.changes {
        change.committed_at = None;
        // The copy cannot say what changed against a record that was compacted away.
        change.changed_fields = None;
        change.replaced.clear();
    }
    page
}

async fn state(provider: &dyn SyncProvider) -> BTreeMap<RecordKey, Payload> {
    let changes = log(provider).await.changes.into_iter();
    let latest = BTreeMap::from_iter(changes.map(|change| (change.record_key(), change.payload)));
    latest
        .into_iter()
        .filter_map(|(key, payload)| Some((key, payload?)))
        .collect()
}

/// Commits each push, and after a while stops answering.
struct Failing(MemoryProvider, AtomicU32);

#[async_trait]
impl SyncProvider for Failing {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let response = self.0.push(request).await;
        match self.1.fetch_sub(1, Ordering::Relaxed) {
            0 => Err(Error::new(ErrorKind::Unavailable, "the reply was lost")),
            _ => response,
        }
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        self.0.pull(request).await
    }

    async fn info(&self) -> Result<ProviderInfo> {
        self.0.info().await
    }

    fn compaction(&self) -> Option<&dyn Compaction> {
        self.0.compaction()
    }
}

#[tokio::test]
async fn an_interrupted_copy_of_a_compacted_log_ends_as_the_same_log() {
    for mut rng in seeds() {
        let (source, target) = (backend(CHAT, 1000), backend("", 12));
        // A copy is known as one only while it shares a change with its source.
        let stamp = Stamp::new("d", "first", "h", 1);
        let lasting = Operation::put("threads", "lasting", "{}".parse().unwrap(), stamp);
        source
            .push(PushRequest::new(Scope::new("w"), vec![lasting]))
            .await
            .unwrap();
        grow(&source, &mut rng, 15).await;
        if rng.bool() {
            compact(&source).await;
        }
        grow(&source, &mut rng, 25).await;
        let copy = WorkspaceCopy::new("w");
        let failing = Failing(target.clone(), rng.u32(..8).into());
        assert_eq!(
            copy.run(&source, &failing).await.unwrap_err().kind(),
            ErrorKind::Unavailable
        );
        copy.run(&source, &target).await.unwrap();
        assert_eq!(log(&target).await, log(&source).await);

        compact(&source).await;
        for _ in 0..2 {
            grow(&source, &mut rng, 5).await;
            copy.run(&source, &target).await.unwrap();
            assert_eq!(state(&target).await, state(&source).await);
        }
    }
}

#[tokio::test]
async fn a_target_that_cascades_by_itself_comes_to_the_same_state() {
    for mut rng in seeds() {
        let (source, target) = (backend(CHAT, 1000), backend(CHAT, 1000));
        grow(&source, &mut rng, 40).await;
        WorkspaceCopy::new("w").run(&source, &target).await.unwrap();
        assert_eq!(state(&target).await, state(&source).await);
    }
}

#[tokio::test]
async fn a_copy_is_not_continued_past_deletes_that_were_compacted() {
    let (source, target) = (MemoryProvider::new(), MemoryProvider::new());
    let push = async |op| {
        source
            .push(PushRequest::new(Scope::new("w"), vec![op]))
            .await
            .unwrap()
    };
    let stamp = |clock| Stamp::new("d", OpId::random(), "h", clock);
    for key in ["kept", "gone"] {
        push(Operation::put(
            "notes",
            key,
            "{}".parse().unwrap(),
            stamp(1),
        ))
        .await;
    }
    let copy = WorkspaceCopy::new("w");
    copy.run(&source, &target).await.unwrap();
    push(Operation::delete("notes", "gone", stamp(2))).await;
    compact(&source).await;
    let error = copy.run(&source, &target).await.unwrap_err();
    assert!(error.message().contains("empty backend"), "{error}");
}

/// Each reading is six hours later.
#[derive(Debug, Default)]
struct Racing(AtomicI64);

impl WallClock for Racing {
    fn now(&self) -> Timestamp {
        Timestamp::from_millis(self.0.fetch_add(6 * 3_600_000, Ordering::Relaxed))
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn concurrent_pushes_over_many_days_replay_to_the_same_log() {
    let (folder, source) = (tempfile::tempdir().unwrap(), backend(CHAT, 1000));
    grow(&source, &mut fastrand::Rng::with_seed(99), 5).await;
    // The second recorder's clock starts over, as one that was set back.
    for round in 0..2 {
        let recorder = Recorder::open(source.clone(), folder.path()).await.unwrap();
        let recorder = Arc::new(recorder.with_clock(Arc::new(Racing::default())));
        let writers = (0..8).map(|writer| {
            let (recorder, mut rng) = (
                recorder.clone(),
                fastrand::Rng::with_seed(round * 8 + writer),
            );
            tokio::spawn(async move { grow(&recorder, &mut rng, 10).await })
        });
        futures_util::future::try_join_all(writers).await.unwrap();
        recorder.dispose().await;
    }
    assert!(folder.path().join("1970-01-02.jsonl").exists());

    let target = MemoryProvider::new();
    let replayed = Replay::new([folder.path()]).run(&target).await.unwrap();
    assert_eq!((replayed.known, replayed.superseded), (0, 0));
    assert_eq!(log(&target).await, log(&source).await);
}

#[tokio::test]
async fn keys_that_came_back_after_compaction_replay_to_the_same_state() {
    for mut rng in seeds() {
        let (folder, source) = (tempfile::tempdir().unwrap(), backend(CHAT, 1000));
        let recorder = Recorder::open(source.clone(), folder.path()).await.unwrap();
        for _ in 0..4 {
            grow(&recorder, &mut rng, 10).await;
            compact(&source).await;
        }
        let target = MemoryProvider::new();
        for _ in 0..2 {
            Replay::new([folder.path()]).run(&target).await.unwrap();
            assert_eq!(state(&target).await, state(&source).await);
        }
    }
}

#[tokio::test]
async fn a_replay_brings_back_what_a_restore_lost() {
    let (folder, source) = (tempfile::tempdir().unwrap(), backend(CHAT, 1000));
    let recorder = Recorder::open(source.clone(), folder.path()).await.unwrap();
    let mut rng = fastrand::Rng::with_seed(1);
    grow(&recorder, &mut rng, 10).await;
    let backup = source.backup();
    grow(&recorder, &mut rng, 10).await;
    let before = state(&source).await;

    source.restore(backup);
    assert_ne!(state(&source).await, before);
    Replay::new([folder.path()]).run(&source).await.unwrap();
    assert_eq!(state(&source).await, before);

    grow(&recorder, &mut rng, 10).await;
    let fresh = MemoryProvider::new();
    Replay::new([folder.path()]).run(&fresh).await.unwrap();
    assert_eq!(state(&fresh).await, state(&source).await);
}

#[tokio::test]
async fn what_was_compacted_before_it_was_recorded_is_a_gap() {
    let (folder, source) = (tempfile::tempdir().unwrap(), MemoryProvider::new());
    let recorder = Recorder::open(source.clone(), folder.path()).await.unwrap();
    let (mut rng, scope) = (fastrand::Rng::with_seed(1), Scope::new("w"));
    grow(&recorder, &mut rng, 5).await;
    let recorded = source.head(&scope).await.unwrap();
    grow(&source, &mut rng, 5).await;
    compact(&source).await;
    recorder.record(&scope.workspace).await.unwrap();

    let replayed = Replay::new([folder.path()])
        .run(&MemoryProvider::new())
        .await
        .unwrap();
    let gaps = Vec::from_iter(replayed.gaps.iter().map(|gap| (gap.first, gap.last)));
    assert_eq!(
        gaps,
        [(recorded.next(), source.head(&scope).await.unwrap())]
    );
}

#[tokio::test]
async fn a_replay_leaves_alone_what_the_backend_has_compacted_and_forgotten() {
    let (folder, source) = (tempfile::tempdir().unwrap(), MemoryProvider::new());
    let recorder = Recorder::open(source.clone(), folder.path()).await.unwrap();
    let stamp = |clock| Stamp::new("d", OpId::random(), "h", clock);
    let put = || Operation::put("notes", "k", "{}".parse().unwrap(), stamp(1));
    let batch = |ops| PushRequest::new(Scope::new("w"), ops);
    let ops = vec![put(), Operation::delete("notes", "k", stamp(2))];
    source.push(batch(ops)).await.unwrap();
    // Nothing was pushed through the recorder, so it is the compaction that records.
    let forget = RetentionPolicy::default()
        .with_retention(Duration::ZERO)
        .with_receipt_retention(Duration::ZERO);
    let compaction = recorder.compaction().unwrap();
    compaction.compact(&"w".into(), &forget).await.unwrap();
    recorder.push(batch(vec![put()])).await.unwrap();

    let replayed = Replay::new([folder.path()]).run(&source).await.unwrap();
    assert_eq!((replayed.compacted, replayed.known), (2, 1));
    assert_eq!(state(&source).await.len(), 1);
}

#[tokio::test]
async fn a_key_that_came_back_in_another_project_is_replayed_once_the_target_is_compacted() {
    let (folder, source) = (tempfile::tempdir().unwrap(), MemoryProvider::new());
    let recorder = Recorder::open(source.clone(), folder.path()).await.unwrap();
    let stamp = |clock| Stamp::new("d", OpId::random(), "h", clock);
    let put = |project| {
        Operation::put("notes", "k", "{}".parse().unwrap(), stamp(1)).with_project(project)
    };
    for op in [
        put("old"),
        Operation::delete("notes", "k", stamp(2)),
        put("new"),
    ] {
        compact(&source).await;
        let request = PushRequest::new(Scope::new("w"), vec![op]);
        recorder.push(request).await.unwrap();
    }
    let (replay, target) = (Replay::new([folder.path()]), MemoryProvider::new());
    let error = replay.run(&target).await.unwrap_err();
    assert!(error.message().contains("another project"), "{error}");
    compact(&target).await;
    replay.run(&target).await.unwrap();
    assert_eq!(log(&target).await, log(&source).await);
}

async fn push_one(provider: &dyn SyncProvider, op: Operation) {
    let request = PushRequest::new(Scope::new("w"), vec![op]);
    let response = provider.push(request).await.unwrap();
    assert_eq!(response.results[0].status, OpStatus::Applied);
}

#[tokio::test]
async fn small_edits_of_a_large_record_are_copied_though_no_push_can_write_them_all() {
    let (source, target) = (MemoryProvider::new(), MemoryProvider::new());
    let stamp = |clock| Stamp::new("d", OpId::random(), "h", clock);
    let large = format!(r#"{{"text":"{}"}}"#, "x".repeat(400_000));
    let put = Operation::put("notes", "k", large.parse().unwrap(), stamp(1));
    push_one(&source, put).await;
    for clock in 2..32 {
        let patch = Patch::new(format!(r#"{{"n":{clock}}}"#).parse().ok(), Vec::new());
        push_one(&source, Operation::patch("notes", "k", patch, stamp(clock))).await;
    }
    // The source's pages must be larger than what the target writes for one push.
    let folder = tempfile::tempdir().unwrap();
    let mut request = PullRequest::new(Scope::new("w"), Version::ZERO);
    let mut changes = Vec::new();
    while changes.len() < 31 {
        let page = source.pull(request.clone()).await.unwrap();
        request.advance(&page);
        changes.extend(page.changes);
    }
    let line =
        serde_json::json!({"workspaceId": "w", "after": 0, "cursor": 31, "changes": changes});
    std::fs::write(folder.path().join("day.jsonl"), line.to_string()).unwrap();

    let counting = Failing(target.clone(), AtomicU32::new(100));
    let replayed = Replay::new([folder.path()]).run(&counting).await.unwrap();
    assert_eq!((replayed.applied, replayed.known), (31, 0));
    assert_eq!(counting.1.into_inner(), 98, "it should take two pushes");
    let last = PullRequest::new(Scope::new("w"), 30);
    let copied = target.pull(last).await.unwrap().changes;
    assert!(copied[0].payload == changes[30].payload);
}

#[tokio::test]
async fn a_history_at_the_highest_clock_is_copied_and_replayed() {
    let (folder, source) = (tempfile::tempdir().unwrap(), MemoryProvider::new());
    let recorder = Recorder::open(source.clone(), folder.path()).await.unwrap();
    let put = |n: u8, hlc: &str, clock| {
        let payload = format!(r#"{{"n":{n}}}"#).parse().unwrap();
        Operation::put(
            "notes",
            "k",
            payload,
            Stamp::new("d", OpId::random(), hlc, clock),
        )
    };
    let highest_hlc = char::MAX.to_string().repeat(Limits::ID_BYTES / 4);
    push_one(&recorder, put(1, &highest_hlc, Stamp::MAX_CLOCK)).await;
    for n in 2..4 {
        let edit = put(n, "h", Stamp::MAX_CLOCK).with_base_version(u64::from(n - 1));
        push_one(&recorder, edit).await;
    }
    let target = MemoryProvider::new();
    WorkspaceCopy::new("w").run(&source, &target).await.unwrap();
    assert_eq!(log(&target).await, log(&source).await);

    // The key comes back with a low clock after its tombstone was compacted.
    let stamp = Stamp::new("d", OpId::random(), "h", Stamp::MAX_CLOCK);
    let delete = Operation::delete("notes", "k", stamp).with_base_version(3);
    push_one(&recorder, delete).await;
    compact(&source).await;
    push_one(&recorder, put(5, "h", 1)).await;
    push_one(&recorder, put(6, "h", 2)).await;
    let target = MemoryProvider::new();
    Replay::new([folder.path()]).run(&target).await.unwrap();
    assert_eq!(state(&target).await, state(&source).await);
}

#[tokio::test]
async fn a_copy_reports_no_loss_for_a_value_that_the_next_author_had_seen() {
    let (source, target) = (MemoryProvider::new(), MemoryProvider::new());
    let stamp = |device, clock| Stamp::new(device, OpId::random(), device, clock);
    let created = r#"{"title":"first"}"#.parse().unwrap();
    push_one(
        &source,
        Operation::put("notes", "k", created, stamp("a", 1)),
    )
    .await;
    // Both edits are made after the first write, so they have the same clock.
    for (device, json) in [("b", r#"{"done":true}"#), ("c", r#"{"title":"second"}"#)] {
        let patch = Patch::new(json.parse().ok(), Vec::new());
        let edit = Operation::patch("notes", "k", patch, stamp(device, 2));
        push_one(&source, edit.with_base_version(1)).await;
    }
    WorkspaceCopy::new("w").run(&source, &target).await.unwrap();
    let copied = target.pull(PullRequest::new(Scope::new("w"), 0)).await;
    let losses = copied
        .unwrap()
        .changes
        .into_iter()
        .map(|change| change.replaced.len());
    assert_eq!(Vec::from_iter(losses), [0, 0, 0]);
}

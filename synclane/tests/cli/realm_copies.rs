//! The library behind `copy` and `replay`, on workspaces that have realms.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::json;
use synclane::audit::{Recorder, Replay, WorkspaceCopy};
use synclane::storage::Rules;
use synclane::*;

use crate::support::LISTS;

fn backend(schema: &str) -> MemoryProvider {
    MemoryProvider::with_rules(Rules::new(Schema::from_toml(schema).unwrap()).unwrap())
}

/// Pushes writes that share lists, move todos with their comments, and delete.
async fn grow(provider: &dyn SyncProvider, rng: &mut fastrand::Rng, batches: usize) {
    for _ in 0..batches {
        let clock = provider.head(&Scope::new("w")).await.unwrap().get() + 1;
        let group = rng.bool().then(GroupId::random);
        let op = |index| {
            let [key, parent] = [(); 2].map(|()| rng.u8(..3).to_string());
            let user = ["ada", "bob"][rng.usize(..2)];
            let (table, fields) = match rng.u8(..6) {
                0 => ("lists", json!({ "owner": user })),
                1 => (
                    "members",
                    json!({ "list": parent, "user": user, "role": "viewer" }),
                ),
                2 => ("comments", json!({ "todo": parent })),
                _ => ("todos", json!({ "list": parent })),
            };
            let stamp = Stamp::new("d", rng.u128(..).to_string(), "h", clock * 3 + index);
            let mut op = match rng.u8(..10) {
                0 => Operation::delete(table, key, stamp),
                _ => Operation::put(table, key, fields.to_string().parse().unwrap(), stamp),
            };
            op.group.clone_from(&group);
            op
        };
        let ops = (0..3).map(op).collect();
        provider
            .push(PushRequest::new(Scope::new("w"), ops))
            .await
            .unwrap();
    }
}

/// The head, and the live records that the server, each user and a stranger read.
async fn views(provider: &MemoryProvider) -> Vec<(Version, BTreeMap<RecordKey, Payload>)> {
    let mut views = Vec::new();
    for user in [None, Some("ada"), Some("bob"), Some("eve")] {
        let request = PullRequest::new(Scope::new("w"), Version::ZERO).with_latest_only(true);
        let page = provider
            .pull(request.with_user(user.map(Into::into)))
            .await
            .unwrap();
        let live = |change: Change| Some((change.record_key(), change.payload?));
        views.push((
            page.next_cursor,
            page.changes.into_iter().filter_map(live).collect(),
        ));
    }
    views
}

#[tokio::test]
async fn each_user_reads_the_same_in_a_copy_and_in_a_replay_of_a_log_with_moves() {
    let mut moves = 0;
    for seed in 0..40 {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let (folder, source) = (tempfile::tempdir().unwrap(), backend(LISTS));
        let recorder = Recorder::open(source.clone(), folder.path()).await.unwrap();
        // A copy is known as one only while it shares a change with its source.
        let lasting = Operation::put(
            "notes",
            "n",
            "{}".parse().unwrap(),
            Stamp::new("d", "first", "h", 1),
        );
        recorder
            .push(PushRequest::new(Scope::new("w"), vec![lasting]))
            .await
            .unwrap();
        let (copy, replayed) = (backend(""), backend(LISTS));
        for _ in 0..3 {
            grow(&recorder, &mut rng, 12).await;
            let log = source
                .pull(PullRequest::new(Scope::new("w"), Version::ZERO))
                .await
                .unwrap();
            moves += log
                .changes
                .iter()
                .filter(|change| change.follows_parent())
                .count();
            WorkspaceCopy::new("w").run(&recorder, &copy).await.unwrap();
            assert_eq!(views(&copy).await, views(&source).await);
            Replay::new([folder.path()]).run(&replayed).await.unwrap();
            assert_eq!(views(&replayed).await, views(&source).await);
            if rng.bool() {
                source.reindex(&"w".into()).await.unwrap();
            }
        }

        // Compaction leaves a repeated change as the only one of its record.
        let policy = RetentionPolicy::default().with_retention(Duration::ZERO);
        source.compact(&"w".into(), &policy).await.unwrap();
        grow(&source, &mut rng, 6).await;
        for target in [copy, backend("")] {
            WorkspaceCopy::new("w").run(&source, &target).await.unwrap();
            assert_eq!(views(&target).await, views(&source).await);
        }
    }
    assert!(moves > 100, "{moves}");
}

#[tokio::test]
async fn a_copy_changes_the_rules_of_no_other_data() {
    let source = backend(LISTS);
    grow(&source, &mut fastrand::Rng::with_seed(0), 3).await;
    let busy = backend("");
    let op = Operation::delete("notes", "n", Stamp::new("d", "1", "h", 1));
    busy.push(PushRequest::new(Scope::new("other"), vec![op]))
        .await
        .unwrap();
    let strict = backend("[tables.notes]\nwrite = \"owner\"");
    for (target, reason) in [(busy, "other workspaces"), (strict, "other access rules")] {
        let rules = async || target.rules().await.unwrap().to_toml().unwrap();
        let before = rules().await;
        let error = WorkspaceCopy::new("w")
            .run(&source, &target)
            .await
            .unwrap_err();
        assert!(error.message().contains(reason), "{error}");
        assert_eq!(rules().await, before);
        assert!(target.head(&Scope::new("w")).await.unwrap().is_zero());
    }
}

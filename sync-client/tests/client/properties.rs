//! Properties over random histories in a tiny key space. `SYNCLANE_SEED` picks other histories.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed, TestRunner};
use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

#[derive(Clone, Debug)]
struct Write {
    table: &'static str,
    key: &'static str,
    /// None deletes.
    fields: Option<Value>,
    is_patch: bool,
    priority: i32,
}

#[derive(Clone, Debug)]
enum Step {
    Writes(Vec<Write>, ConflictPolicy),
    Sync,
    SyncLosingReplies,
}

fn write() -> impl Strategy<Value = Write> {
    let key = || prop::sample::select(&["a", "b", "c"][..]);
    let fields = prop_oneof![
        (0..3).prop_map(|x| json!({ "x": x })),
        (0..3).prop_map(|y| json!({ "y": y })),
        key().prop_map(|parent| json!({ "thread": parent })),
        key().prop_map(|parent| json!({ "reply_to": parent })),
    ];
    let table = prop::sample::select(&["threads", "messages"][..]);
    let priority = prop_oneof![4 => Just(0), 1 => Just(1)];
    (
        table,
        key(),
        prop::option::weighted(0.8, fields),
        any::<bool>(),
        priority,
    )
        .prop_map(|(table, key, fields, is_patch, priority)| Write {
            table,
            key,
            fields,
            is_patch,
            priority,
        })
}

fn step(policies: &'static [ConflictPolicy], syncs: u32) -> impl Strategy<Value = Step> {
    let writes = prop_oneof![4 => prop::collection::vec(write(), 1), 1 => prop::collection::vec(write(), 2..4)];
    prop_oneof![
        20 => (writes, prop::sample::select(policies)).prop_map(|(writes, policy)| Step::Writes(writes, policy)),
        syncs => Just(Step::Sync),
        1 => Just(Step::SyncLosingReplies),
    ]
}

/// Takes a step, and gives the write's handle. Writes of or under a missing record are skipped.
async fn take(step: &Step, replica: &Replica, line: &Line) -> Option<WriteHandle> {
    let Step::Writes(writes, policy) = step else {
        if matches!(step, Step::SyncLosingReplies) {
            line.lose_replies();
        }
        let result = replica.sync(line).await;
        assert!(
            result.is_ok() || matches!(step, Step::SyncLosingReplies),
            "{result:?}"
        );
        line.mend();
        return None;
    };
    let mut tx = if writes.len() == 1 {
        replica.batch().await
    } else {
        replica.transaction().await
    }
    .unwrap();
    for write in writes {
        let table = replica
            .collection(write.table)
            .with_policy(*policy)
            .with_priority(write.priority);
        let mut is_dangling = false;
        for parent in write
            .fields
            .iter()
            .flat_map(|fields| parents(write.table, fields))
        {
            let (table, key) = parent.split_once('/').unwrap();
            is_dangling |= tx
                .get(&replica.collection::<Value>(table), key)
                .await
                .unwrap()
                .is_none();
        }
        let result = match &write.fields {
            _ if is_dangling => Ok(()),
            None if tx.get(&table, write.key).await.unwrap().is_none() => Ok(()),
            None => tx.delete(&table, write.key).await,
            Some(fields) if write.is_patch => tx.patch(&table, write.key, fields).await,
            Some(fields) => tx.put(&table, write.key, fields).await,
        };
        assert!(
            result
                .as_ref()
                .err()
                .is_none_or(|error| error.kind() == ErrorKind::NotFound),
            "{result:?}"
        );
    }
    Some(tx.commit().await.unwrap())
}

pub(crate) fn check<S: Strategy>(cases: u32, strategy: S, property: impl AsyncFn(S::Value)) {
    let seed = std::env::var("SYNCLANE_SEED").map_or(1, |seed| seed.parse().unwrap());
    println!("SYNCLANE_SEED={seed}");
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(seed),
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&strategy, |value| {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        runtime
            .enable_time()
            .start_paused(true)
            .build()
            .unwrap()
            .block_on(property(value));
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("with SYNCLANE_SEED={seed}: {failure}"));
}

#[test]
fn three_replicas_converge() {
    use ConflictPolicy::*;
    let steps = prop::collection::vec(
        (0..3_usize, step(&[Lww, ServerWins, ClientWins, Manual], 8)),
        0..60,
    );
    check(60, steps, async |steps| {
        let world = World::with_schema(chat()).paused();
        let [a, b, c] = &[
            world.device("a").await,
            world.device("b").await,
            world.device("c").await,
        ];
        for (who, step) in &steps {
            take(step, [a, b, c][*who], &world.line()).await;
        }
        for replica in [a, b, c] {
            while replica.sync(&world.server).await.is_ok()
                && let Some(conflict) = replica.conflicts().await.unwrap().pop()
            {
                replica
                    .resolve(&conflict.table, &conflict.key, Resolution::Theirs)
                    .await
                    .unwrap();
            }
        }
        for replica in [a, b, c] {
            world.sync([replica]).await;
            assert_eq!(entries(replica, EntryFilter::open()).await, []);
            assert_eq!(state(replica).await, world.state().await);
        }
    });
}

/// Alone, a device's writes all arrive, so the server must end as the application saw
/// it before sending: whatever was folded, and in whatever order it went.
#[test]
fn coalescing_keeps_the_final_state_transactions_and_the_order_of_references() {
    let steps = prop::collection::vec(step(&[ConflictPolicy::Lww], 1), 0..50);
    check(150, steps, async |steps| {
        let world = World::with_schema(chat()).paused();
        let (a, line) = (world.device("a").await, world.line());
        let (mut model, mut transactions) = (Model::default(), Vec::new());
        for step in &steps {
            let handle = take(step, &a, &line).await;
            if let Step::Writes(writes, _) = step {
                transactions.extend(handle.filter(|_| writes.len() > 1));
                writes.iter().for_each(|write| model.write(write));
            }
            assert_eq!(state(&a).await, model.live, "after {step:?}");
        }
        a.sync(&line).await.unwrap();
        assert_eq!(world.state().await, model.live);
        assert_eq!(state(&a).await, model.live);
        assert_eq!(entries(&a, EntryFilter::lost()).await, []);

        for transaction in transactions {
            let ids: Vec<_> = transaction
                .settled()
                .await
                .unwrap()
                .entries
                .into_iter()
                .map(|entry| entry.op_id)
                .collect();
            for push in line.pushes().iter().filter(|_| ids.len() > 1) {
                let members = push
                    .ops
                    .iter()
                    .filter(|op| ids.contains(&op.stamp.op_id) && op.group.is_some());
                assert!(
                    [0, ids.len()].contains(&members.count()),
                    "a transaction was split"
                );
            }
        }
        let mut created = BTreeSet::new();
        for change in world.log().await {
            created.insert(change.record_key().to_string());
            let record = change.payload.as_ref().map(|json| json.decode().unwrap());
            for parent in record
                .iter()
                .flat_map(|record| parents(&change.table, record))
            {
                assert!(
                    created.contains(&parent),
                    "{} went before {parent}",
                    change.record_key()
                );
            }
        }
    });
}

/// What writes come to when each is applied at once.
#[derive(Default)]
struct Model {
    live: BTreeMap<String, Value>,
}

fn parents(table: &str, record: &Value) -> Vec<String> {
    let references = [("thread", "threads"), ("reply_to", "messages")]
        .into_iter()
        .filter(|_| table == "messages");
    references
        .filter_map(|(field, to)| Some(format!("{to}/{}", record[field].as_str()?)))
        .collect()
}

impl Model {
    fn write(&mut self, write: &Write) {
        let key = format!("{}/{}", write.table, write.key);
        let record = match (&write.fields, self.live.get(&key)) {
            (None, _) => return self.delete(&key),
            (Some(_), None) if write.is_patch => return,
            (Some(fields), Some(before)) if write.is_patch => {
                let mut record = before.clone();
                record
                    .as_object_mut()
                    .unwrap()
                    .extend(fields.as_object().unwrap().clone());
                record
            }
            (Some(fields), _) => fields.clone(),
        };
        if parents(write.table, &record)
            .iter()
            .all(|parent| self.live.contains_key(parent))
        {
            self.live.insert(key, record);
        }
    }

    fn delete(&mut self, key: &str) {
        if self.live.remove(key).is_some() {
            let refers = |child: &str, record| {
                parents(child.split('/').next().unwrap(), record)
                    .iter()
                    .any(|parent| parent == key)
            };
            let children: Vec<_> = self
                .live
                .iter()
                .filter(|(child, record)| refers(child, record))
                .map(|(child, _)| child.clone())
                .collect();
            children.iter().for_each(|child| self.delete(child));
        }
    }
}

//! The table `notes`, as replicas and logs show it.

use std::collections::BTreeMap;
use std::ops::Range;

use serde_json::{Value, json};
use synclane::{
    Change, Collection, OpId, OpStatus, Operation, Payload, PullRequest, PushRequest, Replica,
    Scope, Stamp, SyncProvider,
};

use super::{WORKSPACE, until};

pub(crate) type Records = BTreeMap<String, Value>;

pub(crate) fn scope() -> Scope {
    Scope::new(WORKSPACE)
}

/// Numbered notes, each with a text of `bytes` bytes.
pub(crate) fn sample(prefix: &str, numbers: Range<usize>, bytes: usize) -> Records {
    let keys = numbers.map(|number| format!("{prefix}-{number:06}"));
    keys.map(|key| (key.clone(), json!({ "id": key, "text": "x".repeat(bytes) })))
        .collect()
}

pub(crate) fn notes(replica: &Replica) -> Collection<Value> {
    replica.collection("notes")
}

pub(crate) async fn write_all(replica: &Replica, records: &Records) {
    let (mut batch, notes) = (replica.batch().await.unwrap(), notes(replica));
    batch.put_many(&notes, records.clone()).await.unwrap();
    batch.commit().await.unwrap();
}

pub(crate) async fn shown(replica: &Replica) -> Records {
    notes(replica).list().await.unwrap().into_iter().collect()
}

/// Waits until `replica` has the note `key`.
pub(crate) async fn arrival(replica: &Replica, key: &str) {
    let has_it = async || notes(replica).get(key).await.unwrap().is_some();
    until(&format!("{key} arrives"), has_it).await;
}

pub(crate) fn stamp(clock: u64) -> Stamp {
    Stamp::new("elsewhere", OpId::random(), "0", clock)
}

pub(crate) fn put(key: &str, value: &Value, clock: u64) -> Operation {
    Operation::put("notes", key, Payload::encode(value).unwrap(), stamp(clock))
}

/// Pushes operations that must all apply.
pub(crate) async fn push_all(provider: &dyn SyncProvider, ops: Vec<Operation>) {
    for batch in ops.chunks(500) {
        let response = provider.push(PushRequest::new(scope(), batch.to_vec()));
        for result in response.await.unwrap().results {
            assert_eq!(result.status, OpStatus::Applied, "{result:?}");
        }
    }
}

/// Creates notes as another device would.
pub(crate) async fn publish(provider: &dyn SyncProvider, records: &Records) {
    let ops = records.iter().map(|(key, value)| put(key, value, 1));
    push_all(provider, ops.collect()).await;
}

/// Creates one note as another device would.
pub(crate) async fn announce(provider: &dyn SyncProvider, key: &str) {
    push_all(provider, vec![put(key, &json!({}), 1)]).await;
}

/// The whole log, which must have no gap.
pub(crate) async fn log_of(provider: &dyn SyncProvider, scope: Scope) -> Vec<Change> {
    let (mut request, mut log) = (PullRequest::new(scope, 0), Vec::new());
    loop {
        let page = provider.pull(request.clone()).await.unwrap();
        request.advance(&page);
        for change in page.changes {
            assert_eq!(change.version.get(), log.len() as u64 + 1, "a gap");
            log.push(change);
        }
        if !page.has_more {
            return log;
        }
    }
}

pub(crate) async fn log(provider: &dyn SyncProvider) -> Vec<Change> {
    log_of(provider, scope()).await
}

/// The notes that `log` leaves.
pub(crate) fn fold(log: &[Change]) -> Records {
    let mut records = Records::new();
    for change in log {
        match change.live_payload() {
            Some(payload) => records.insert(change.key.clone(), payload.decode().unwrap()),
            None => records.remove(&change.key),
        };
    }
    records
}

/// Names what differs, where `assert_eq!` would print megabytes.
#[track_caller]
pub(crate) fn assert_same(actual: &Records, expected: &Records) {
    let keys = actual.keys().chain(expected.keys());
    let differing = keys.filter(|key| actual.get(*key) != expected.get(*key));
    let differing: Vec<_> = differing.take(10).collect();
    let (has, wants) = (actual.len(), expected.len());
    assert!(
        differing.is_empty(),
        "{has} records for {wants}; among those that differ: {differing:?}"
    );
}

/// Checks that `log` has one change for each of `records`, and no other.
#[track_caller]
pub(crate) fn assert_logged_once(log: &[Change], records: &Records) {
    assert_same(&fold(log), records);
    assert_eq!(log.len(), records.len(), "a write was doubled");
}

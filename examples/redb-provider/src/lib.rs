//! A provider over [redb](https://www.redb.org). It only locks, loads and stores:
//! every decision is made by [`synclane::storage`].

use std::{fs::File, sync::Arc, time::Duration};

use redb::{Database, MultimapTableDefinition, TableDefinition, backends::FileBackend};
use redb::{ReadableDatabase, ReadableMultimapTable, ReadableTable};
use serde_json::{from_str, to_string};
use synclane::Capability::{Cascade, Deltas, Groups, HistoryCheck, Patch};
use synclane::storage::{Commit, Heads, PageBuilder, Planner, Rules};
use synclane::{Error, ErrorKind, Mode, Page, PageStream, ProviderInfo, PullRequest, PushRequest};
use synclane::{PushResponse, RecordKey, Result, Schema, SyncProvider, SystemClock, Timestamp};
use synclane::{Version, WallClock, async_trait};

// Each key starts with the workspace, and each `&str` value is JSON.
type Numbered<'a> = (&'a str, u64);
type Place<'a> = (&'a str, &'a str, &'a str);
const LOG: TableDefinition<Numbered, &str> = TableDefinition::new("log");
const COMMITS: TableDefinition<Numbered, (u64, i64, i64)> = TableDefinition::new("commits");
const RECORDS: TableDefinition<Place, &str> = TableDefinition::new("records");
const RECEIPTS: TableDefinition<(&str, &str), &str> = TableDefinition::new("receipts");
const CHILDREN: MultimapTableDefinition<Place, &str> = MultimapTableDefinition::new("children");

type Fallible<T> = Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// A backend in one redb file. It keeps its whole log: there is no compaction.
#[derive(Clone, Debug)]
pub struct Redb {
    db: Arc<Database>,
    rules: Arc<Rules>,
    heads: Arc<Heads>,
}

impl Redb {
    /// Opens a file that is empty, or was written under the same references in `schema`.
    pub async fn open(file: File, schema: Schema) -> Result<Self> {
        blocking(move || {
            let db = Database::builder().create_with_backend(FileBackend::new(file))?;
            let tx = db.begin_write()?;
            // A reader cannot create the tables that it opens.
            drop((tx.open_table(LOG)?, tx.open_table(COMMITS)?));
            tx.commit()?;
            let (db, rules, heads) = (db.into(), Rules::new(schema)?.into(), Arc::default());
            Ok(Self { db, rules, heads })
        })
        .await
    }

    fn write(&self, request: PushRequest) -> Fallible<PushResponse> {
        let workspace = request.scope.workspace.clone();
        let ws = workspace.as_str();
        let mut planner = Planner::new(&self.rules, request)?;

        // Lock: redb has one writer at a time.
        let tx = self.db.begin_write()?;
        let (mut log, mut commits) = (tx.open_table(LOG)?, tx.open_table(COMMITS)?);
        let (mut records, mut receipts) = (tx.open_table(RECORDS)?, tx.open_table(RECEIPTS)?);
        let mut children = tx.open_multimap_table(CHILDREN)?;

        // Load what the planner asks for.
        while let Some(mut wanted) = planner.wanted() {
            for parent in &wanted.children_of {
                for child in children.get(place(ws, parent))? {
                    wanted.records.push(from_str(child?.value())?);
                }
            }
            for key in &wanted.records {
                if let Some(record) = records.get(place(ws, key))? {
                    planner.add_record(key.clone(), from_str(record.value())?);
                }
            }
            for id in &wanted.receipts {
                if let Some(receipt) = receipts.get((ws, id.as_str()))? {
                    planner.add_receipt(from_str(receipt.value())?);
                }
            }
        }

        // Store its plan.
        let plan = planner.plan(head(&log, ws)?, SystemClock.now());
        for change in &plan.changes {
            log.insert((ws, change.version.get()), &*to_string(change)?)?;
        }
        for write in &plan.records {
            records.insert(place(ws, &write.key), &*to_string(&write.record)?)?;
            for parent in &write.parents_removed {
                children.remove(place(ws, parent), &*to_string(&write.key)?)?;
            }
            for parent in &write.parents_added {
                children.insert(place(ws, parent), &*to_string(&write.key)?)?;
            }
        }
        for receipt in &plan.receipts {
            receipts.insert((ws, receipt.op_id.as_str()), &*to_string(receipt)?)?;
        }
        if let Some(commit) = plan.commit {
            let parts = (commit.first.get(), commit.id, commit.at.as_millis());
            commits.insert((ws, commit.last.get()), parts)?;
        }
        drop((log, commits, records, receipts, children));
        tx.commit()?;
        self.heads.moved(&workspace);
        Ok(plan.response)
    }

    fn read(&self, request: &PullRequest) -> Fallible<Page> {
        let ws = request.scope.workspace.as_str();
        let onward = |version: Version| (ws, version.get())..=(ws, u64::MAX);
        let snapshot = self.db.begin_read()?;
        let (log, commits) = (snapshot.open_table(LOG)?, snapshot.open_table(COMMITS)?);
        let commit_at = |version| -> Fallible<_> {
            let found = commits.range(onward(version))?.next().transpose()?;
            Ok(found.map(|(key, parts)| {
                let ((_, last), (first, id, at)) = (key.value(), parts.value());
                Commit::from_parts(first.into(), last.into(), id, Timestamp::from_millis(at))
            }))
        };

        let (head, horizon) = (head(&log, ws)?, Version::ZERO);
        let mut builder = PageBuilder::new(request, &self.rules.limits, head, horizon)?;
        if let Some(version) = Commit::version_to_verify(request)? {
            Commit::verify(request, commit_at(version)?)?;
        }
        for entry in log.range(onward(request.cursor.next()))? {
            if !builder.offer(from_str(entry?.1.value())?) {
                break;
            }
        }
        let mut page = builder.finish();
        let end = Commit::checkpoint_version(request, &page);
        page.checkpoint = commit_at(end)?.and_then(|commit| commit.checkpoint(end));
        Ok(page)
    }
}

#[async_trait]
impl SyncProvider for Redb {
    async fn push(&self, request: PushRequest) -> Result<PushResponse> {
        let this = self.clone();
        blocking(move || this.write(request)).await
    }

    async fn pull(&self, request: PullRequest) -> Result<Page> {
        let this = self.clone();
        blocking(move || this.read(&request)).await
    }

    fn subscribe(&self, request: PullRequest) -> PageStream<'_> {
        self.heads.follow(self, request, Duration::from_secs(60))
    }

    async fn info(&self) -> Result<ProviderInfo> {
        let info = ProviderInfo::new("redb", Mode::Direct);
        Ok(info.with_capabilities([Patch, Groups, Cascade, HistoryCheck, Deltas]))
    }
}

fn place<'a>(workspace: &'a str, key: &'a RecordKey) -> Place<'a> {
    (workspace, &key.table, &key.key)
}

/// This provider never compacts, so the last version in the log is the head.
fn head(log: &impl ReadableTable<Numbered<'static>, &'static str>, ws: &str) -> Fallible<Version> {
    let last = log.range((ws, 0)..=(ws, u64::MAX))?.next_back();
    Ok(last.transpose()?.map_or(0, |(key, _)| key.value().1).into())
}

/// Runs `job` off the async runtime. Synclane's own errors keep their kinds.
async fn blocking<T: Send + 'static>(
    job: impl FnOnce() -> Fallible<T> + Send + 'static,
) -> Result<T> {
    let joined = tokio::task::spawn_blocking(job).await;
    let result = joined.unwrap_or_else(|panic| Err(panic.into()));
    result.map_err(|cause| match cause.downcast() {
        Ok(error) => *error,
        Err(cause) => Error::new(ErrorKind::Backend, "redb failed").with_source(cause),
    })
}

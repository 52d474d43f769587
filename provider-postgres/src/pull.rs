//! Reads pages of the log.

use sqlx::postgres::PgRow;
use synclane_core::storage::{Commit, PageBuilder};
use synclane_core::{Limits, Page, PullRequest, Result, Version, WorkspaceId};

use crate::backend::Backend;
use crate::error::damaged;
use crate::rows;
use crate::sql::{Script, column};

/// Reads one page. That takes one round trip for a scan or for a page that reaches the head.
/// Any other page takes a second one, to read the commit for its checkpoint.
#[tracing::instrument(level = "debug", skip_all, fields(workspace = ?request.scope.workspace))]
pub(crate) async fn page(backend: &Backend, request: &PullRequest) -> Result<Page> {
    Limits::check_pull(request)?;
    let limits = &backend.rules.limits;
    let mut count = request
        .limit
        .min(limits.page_changes)
        .max(1)
        .saturating_add(1);
    loop {
        let [_, commits, changes] = backend.run(read(backend, request, count)?).await?;
        let (at_head, at_checkpoint) = pair(&commits)?;
        let (head, horizon) = (rows::version(at_head, 0)?, rows::version(at_head, 1)?);
        let mut builder = PageBuilder::new(request, limits, head, horizon)?;
        Commit::verify(request, rows::commit(at_checkpoint)?)?;
        for row in &changes {
            if !builder.offer(rows::change(row)?) {
                break;
            }
        }
        if !builder.is_full() && changes.len() == count {
            // The page starts with a group that is longer than the reader's limit.
            count = count.saturating_mul(8);
            continue;
        }

        let mut page = builder.finish();
        let end = Commit::to_vouch(request, &page);
        let mut commit = rows::commit(at_head)?;
        if commit.is_some_and(|last| last.first > end) {
            let script = commits_at(backend, Script::new(), request, Some(head), end);
            let [commits] = backend.run(script).await?;
            let (at_head, at_cursor) = pair(&commits)?;
            if rows::commit(at_head)? != commit {
                // The database was restored between the two reads. A checkpoint from the
                // restored history would be wrong for this page, so the page is read again.
                continue;
            }
            commit = rows::commit(at_cursor)?;
        }
        page.checkpoint = commit.and_then(|commit| commit.checkpoint(end));
        return Ok(page);
    }
}

pub(crate) fn head_query(backend: &Backend, workspace: &WorkspaceId) -> Script {
    let schema = &backend.schema;
    let sql = format!("SELECT head FROM {schema}.workspaces WHERE name = ?");
    Script::new().then(&sql, &[&workspace.as_str()])
}

/// Reads the result of [`head_query`].
pub(crate) fn head_in(found: &[PgRow]) -> Result<Version> {
    (found.first()).map_or(Ok(Version::ZERO), |row| rows::version(row, 0))
}

/// A script that reads the head, the commits to check and `count` changes in one snapshot.
fn read(backend: &Backend, request: &PullRequest, count: usize) -> Result<Script> {
    let snapshot = "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY";
    let script = Script::new().then(snapshot, &[]);
    let to_verify = Commit::to_verify(request)?.unwrap_or(request.cursor);
    let schema = &backend.schema;
    Ok(commits_at(backend, script, request, None, to_verify).then(
        &format!("SELECT * FROM {schema}.read_log(?, ?, ?, ?, ?, ?, ?)"),
        &[
            &request.scope.workspace.as_str(),
            &request.cursor,
            &request.latest_only,
            &(request.table_filter()).map(|tables| column(tables, String::as_str)),
            &request.scope.project.as_ref().map(|id| id.as_str()),
            &count,
            &backend.rules.limits.page_bytes,
        ],
    ))
}

/// Asks for the commits at `head`, by default the present one, and at `other`.
fn commits_at(
    backend: &Backend,
    script: Script,
    request: &PullRequest,
    head: Option<Version>,
    other: Version,
) -> Script {
    script.then(
        &format!(
            "SELECT * FROM {}.commits_at(?, ARRAY[?, ?])",
            backend.schema
        ),
        &[&request.scope.workspace.as_str(), &head, &other],
    )
}

fn pair(commits: &[PgRow]) -> Result<(&PgRow, &PgRow)> {
    match commits {
        [first, second] => Ok((first, second)),
        _ => Err(damaged("the list of commits")),
    }
}

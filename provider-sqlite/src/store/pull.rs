use futures_util::FutureExt;
use rusqlite::{Connection, Row};
use synclane_core::storage::{Commit, PageBuilder, RealmReader, RulesInForce};
use synclane_core::{Page, PullRequest};

use super::Workspace;
use super::log::{optional_text, read_change, select_changes, text};
use super::realms::Lookups;
use crate::error::DbResult;

const ALL: &str =
    select_changes!("FROM log WHERE position > ? AND position <= ? ORDER BY position");

/// Walks `records`, so that superseded changes are not even visited.
const LATEST: &str = select_changes!(
    "FROM records CROSS JOIN log USING (position)
     WHERE records.position > ? AND records.position <= ? ORDER BY records.position"
);

pub(crate) fn pull(db: &Connection, request: &PullRequest, rules: &RulesInForce) -> DbResult<Page> {
    let rules = super::rules::in_force(db, rules)?;
    let reader = RealmReader::new(&rules, request)?;
    let workspace = &Workspace::load(db, &request.scope.workspace)?;
    let builder = PageBuilder::new(request, &rules.limits, workspace.head(), workspace.horizon)?;
    if let Some(version) = Commit::version_to_verify(request)? {
        Commit::verify(request, workspace.commit_at(db, version)?)?;
    }

    let mut page = match reader {
        Some(reader) => {
            let lookups = &mut Lookups { db, workspace };
            let reading = reader.read(builder, workspace.generation, lookups);
            reading
                .now_or_never()
                .expect("the look-ups block, and never wait")?
        }
        None => read_all(db, workspace, request, builder)?,
    };
    let end = Commit::checkpoint_version(request, &page);
    let commit = workspace.commit_at(db, end)?;
    page.checkpoint = commit.and_then(|commit| commit.checkpoint(end));
    Ok(page)
}

/// The page for a reader who may see everything.
fn read_all(
    db: &Connection,
    workspace: &Workspace,
    request: &PullRequest,
    mut builder: PageBuilder<'_>,
) -> DbResult<Page> {
    let mut statement = db.prepare_cached(if request.latest_only { LATEST } else { ALL })?;
    let mut rows = statement.query([workspace.position(request.cursor), workspace.end()])?;
    while let Some(row) = rows.next()? {
        if may_select(request, row)? && !builder.offer(read_change(row)?) {
            break;
        }
    }
    Ok(builder.finish())
}

/// Applies the request's filters to a raw row, so that excluded rows need not be decoded.
fn may_select(request: &PullRequest, row: &Row<'_>) -> DbResult<bool> {
    if let Some(project) = &request.scope.project
        && optional_text(row, 3)? != Some(project.as_str())
    {
        return Ok(false);
    }
    let Some(tables) = request.table_filter() else {
        return Ok(true);
    };
    let table = text(row, 1)?;
    Ok(tables.iter().any(|name| name == table))
}

#[cfg(test)]
mod tests {
    use rusqlite::StatementStatus;

    use super::*;

    /// The steps that SQLite takes to scan 100 records, each written `edits` times.
    fn steps_of_a_scan(edits: u32) -> i32 {
        let db = Connection::open_in_memory().unwrap();
        db.execute_batch(&crate::file::MIGRATIONS.concat()).unwrap();
        db.execute_batch(&format!(
            "WITH RECURSIVE n(v) AS (SELECT 1 UNION ALL SELECT v + 1 FROM n WHERE v < 100 * {edits})
             INSERT INTO log (position, table_name, key, device, op_id, hlc, clock, is_receipt)
             SELECT v, 't', (v - 1) / {edits}, 'd', v, 'h', v, 1 FROM n;
             INSERT INTO records SELECT max(position), NULL FROM log GROUP BY key;"
        ))
        .unwrap();
        let mut scan = db.prepare(LATEST).unwrap();
        assert_eq!(
            scan.query_map([0, i64::MAX], |_| Ok(())).unwrap().count(),
            100
        );
        assert_eq!(scan.get_status(StatementStatus::Sort), 0);
        scan.get_status(StatementStatus::VmStep)
    }

    #[test]
    fn a_scan_does_the_same_work_however_long_the_history() {
        assert_eq!(steps_of_a_scan(10), steps_of_a_scan(1));
    }
}

//! The methods that only read. Each can be called, or subscribed to.

use serde::{Deserialize, Serialize};
use synclane_client::{EntryFilter, EntryId, EntryState, LocalId, Replica, Status, Summary};
use synclane_core::{DeviceId, Error, ErrorKind, Payload, Result, Schema, UserId, WorkspaceId};

use crate::json::{parse, text};

/// Declares the arguments of methods.
macro_rules! arguments {
    ($($name:ident { $($field:ident: $type:ty),* })*) => {$(
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        struct $name {
            $($field: $type),*
        }
    )*};
}

arguments! {
    Get { table: String, key: String }
    List { table: String, after: Option<String>, limit: Option<u64> }
    Query { sql: String, params: Option<Vec<String>> }
    Search { table: String, text: String, limit: u64 }
    CanPut { table: String, key: String, value: String }
    Setting { name: String }
    ServerId { local_id: LocalId }
    OneEntry { id: EntryId }
    Range { skip: Option<u64>, limit: Option<u64> }
    Entries {
        which: Option<Which>,
        states: Option<Vec<EntryState>>,
        after: Option<EntryId>,
        limit: Option<u64>,
        newest_first: Option<bool>
    }
}

/// The result as JSON, and the tables that it depends on; none if any commit can change it.
pub(crate) async fn read(
    replica: &Replica,
    method: &str,
    arguments: &str,
) -> Result<(String, Option<Vec<String>>)> {
    let mut tables = None;
    let result = match method {
        "get" => {
            let Get { table, key } = parse(arguments)?;
            let record = replica.collection::<Payload>(&table).get(&key).await?;
            tables = Some(vec![table]);
            text(&record.as_ref().map(Payload::as_str))
        }
        "list" => {
            let List {
                table,
                after,
                limit,
            } = parse(arguments)?;
            let (collection, after) = (
                replica.collection::<Payload>(&table),
                after.unwrap_or_default(),
            );
            let records = collection.list_after(&after, at_most(limit)).await?;
            tables = Some(vec![table]);
            records_text(&records)
        }
        "search" => {
            let search: Search = parse(arguments)?;
            let collection = replica.collection::<Payload>(&search.table);
            let records = collection
                .search(&search.text, at_most(Some(search.limit)))
                .await?;
            tables = Some(vec![search.table]);
            records_text(&records)
        }
        "query" => {
            let Query { sql, params } = parse(arguments)?;
            let mut query = replica.query(sql);
            for param in params.unwrap_or_default() {
                query = query.bind(Payload::parse(&param)?);
            }
            let result = query.rows().await?;
            tables = Some(result.tables);
            text(&Rows {
                columns: result.columns,
                rows: result.rows.iter().map(text).collect::<Result<_>>()?,
            })
        }
        "info" => text(&Info {
            user: replica.user().await?,
            workspace: replica.workspace(),
            device: replica.device(),
            schema: replica.schema(),
        }),
        "tables" => text(&replica.tables().await?),
        "setting" => text(&replica.setting(&parse::<Setting>(arguments)?.name).await?),
        "serverId" => {
            let id = replica
                .server_id(&parse::<ServerId>(arguments)?.local_id)
                .await?;
            text(&id.as_ref().map(Payload::as_str))
        }
        "filter" => text(&replica.filter().await?),
        "status" => {
            let status = replica.status().await?;
            text(&FullStatus {
                lag: status.lag(),
                is_synced: status.is_synced(),
                needs_decision: status.needs_decision(),
                summary: status.summary(),
                status,
            })
        }
        "subscriptions" => text(&replica.subscriptions().await?),
        "permissions" => {
            let Get { table, key } = parse(arguments)?;
            text(
                &replica
                    .collection::<Payload>(table)
                    .permissions(&key)
                    .await?,
            )
        }
        "canPut" => {
            let CanPut { table, key, value } = parse(arguments)?;
            let collection = replica.collection::<Payload>(table);
            text(&collection.can_put(&key, &value.parse()?).await?)
        }
        "runs" => text(&replica.runs().await?),
        "outbox.list" => text(
            &replica
                .outbox()
                .list(parse::<Entries>(arguments)?.filter())
                .await?,
        ),
        "outbox.get" => text(
            &replica
                .outbox()
                .get(parse::<OneEntry>(arguments)?.id)
                .await?,
        ),
        "conflicts" => {
            let (skip, limit) = parse::<Range>(arguments)?.bounds();
            text(&replica.some_conflicts(skip, limit).await?)
        }
        "missing.list" => {
            let (skip, limit) = parse::<Range>(arguments)?.bounds();
            text(&replica.missing().list(skip, limit).await?)
        }
        _ => Err(Error::new(
            ErrorKind::Unsupported,
            format!("this version of Synclane has no method {method:?}"),
        )),
    };
    Ok((result?, tables))
}

fn records_text(records: &[(String, Payload)]) -> Result<String> {
    text(&Vec::from_iter(
        records.iter().map(|(key, record)| (key, record.as_str())),
    ))
}

/// A `usize` has 32 bits here, and JavaScript's numbers go higher.
fn at_most(limit: Option<u64>) -> usize {
    limit
        .and_then(|limit| limit.try_into().ok())
        .unwrap_or(usize::MAX)
}

impl Range {
    fn bounds(self) -> (usize, usize) {
        (at_most(self.skip.or(Some(0))), at_most(self.limit))
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Which {
    All,
    Open,
    NeedingDecision,
    History,
    Lost,
}

impl Entries {
    fn filter(self) -> EntryFilter {
        let mut filter = match (self.states, self.which.unwrap_or(Which::Open)) {
            (Some(states), _) => EntryFilter::in_states(states),
            (None, Which::All) => EntryFilter::all(),
            (None, Which::Open) => EntryFilter::open(),
            (None, Which::NeedingDecision) => EntryFilter::needing_decision(),
            (None, Which::History) => EntryFilter::history(),
            (None, Which::Lost) => EntryFilter::lost(),
        };
        if let Some(entry) = self.after {
            filter = filter.after(entry);
        }
        if self.newest_first == Some(true) {
            filter = filter.newest_first();
        }
        filter.with_limit(at_most(self.limit))
    }
}

/// Each row is JSON text of its own, so the page can tell which rows are unchanged.
#[derive(Serialize)]
struct Rows {
    columns: Vec<String>,
    rows: Vec<String>,
}

#[derive(Serialize)]
struct Info<'a> {
    workspace: &'a WorkspaceId,
    device: &'a DeviceId,
    user: Option<UserId>,
    schema: &'a Schema,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct FullStatus {
    #[serde(flatten)]
    status: Status,
    lag: u64,
    is_synced: bool,
    needs_decision: bool,
    summary: Summary,
}

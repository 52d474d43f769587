//! The routes that the page calls. They are no public API, and change with the page.
//!
//! Arguments travel in the query or the body, never in the path: the prefix that an
//! application mounts this under may have path parameters of its own.

use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use synclane_client::{EntryFilter, EntryId, Replica, Resolution};
use synclane_core::{Error, ErrorKind, Payload};

use super::views::{ConflictCard, EntryRow, MissingRow, Overview, Page, RecordRow, TableRow};

const ROWS: usize = 50;
const CARDS: usize = 10;

pub(super) fn routes() -> Router<Replica> {
    Router::new()
        .route("/api/overview", get(overview))
        .route("/api/outbox", get(outbox))
        .route("/api/entry", get(entry))
        .route("/api/conflicts", get(conflicts))
        .route("/api/missing", get(missing))
        .route("/api/missing-record", get(missing_record))
        .route("/api/tables", get(tables))
        .route("/api/records", get(records))
        .route("/api/record", get(record))
        .route("/api/decide", post(decide))
}

struct Failure(Error);

type Answer<T> = Result<Json<T>, Failure>;

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        let status = match self.0.kind() {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::Closed => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, format!("{:#}", self.0)).into_response()
    }
}

fn not_found(what: impl std::fmt::Display) -> Failure {
    Error::new(ErrorKind::NotFound, format!("there is no {what}")).into()
}

async fn overview(State(replica): State<Replica>) -> Answer<Overview> {
    let (status, runs) = (replica.status().await?, replica.runs().await?);
    let subscriptions = replica.subscriptions().await?;
    Ok(Json(Overview::of(&replica, status, runs, subscriptions)))
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
enum Shown {
    Open,
    Undecided,
    Lost,
    History,
}

#[derive(Deserialize)]
struct OutboxQuery {
    show: Shown,
    /// The first entry to list. Ids can be negative.
    from: Option<i64>,
}

async fn outbox(
    State(replica): State<Replica>,
    Query(query): Query<OutboxQuery>,
) -> Answer<Page<EntryRow>> {
    let mut filter = match query.show {
        Shown::Open => EntryFilter::open(),
        Shown::Undecided => EntryFilter::needing_decision(),
        Shown::Lost => EntryFilter::lost(),
        Shown::History => EntryFilter::history(),
    };
    if let Some(from) = query.from {
        filter = filter.after(from.saturating_sub(1).to_string().parse()?);
    }
    let entries = replica.outbox().list(filter.with_limit(ROWS + 1)).await?;
    let rows = entries.into_iter().map(EntryRow::of);
    Ok(Json(Page::of(rows, ROWS, |row| row.id.to_string())))
}

#[derive(Deserialize)]
struct EntryQuery {
    id: EntryId,
}

async fn entry(
    State(replica): State<Replica>,
    Query(EntryQuery { id }): Query<EntryQuery>,
) -> Answer<Payload> {
    let entry = replica.outbox().get(id).await?;
    let entry = entry.ok_or_else(|| not_found(format_args!("entry {id}")))?;
    Ok(Json(Payload::encode(&entry)?))
}

#[derive(Deserialize)]
struct PositionQuery {
    #[serde(default)]
    from: usize,
}

async fn conflicts(
    State(replica): State<Replica>,
    Query(PositionQuery { from }): Query<PositionQuery>,
) -> Answer<Page<ConflictCard>> {
    let conflicts = replica.some_conflicts(from, CARDS + 1).await?.into_iter();
    let next = |_: &_| from.saturating_add(CARDS).to_string();
    Ok(Json(Page::of(conflicts.map(ConflictCard::of), CARDS, next)))
}

async fn missing(
    State(replica): State<Replica>,
    Query(PositionQuery { from }): Query<PositionQuery>,
) -> Answer<Page<MissingRow>> {
    let records = replica.missing().list(from, ROWS + 1).await?.into_iter();
    let rows = records
        .enumerate()
        .map(|(index, record)| MissingRow::of(from + index, record));
    Ok(Json(Page::of(rows, ROWS, |row| row.position.to_string())))
}

#[derive(Deserialize)]
struct MissingRecordQuery {
    position: usize,
    table: String,
    key: String,
}

/// The list is read by position. The table and key show whether it has moved since.
async fn missing_record(
    State(replica): State<Replica>,
    Query(query): Query<MissingRecordQuery>,
) -> Answer<Payload> {
    let MissingRecordQuery {
        position,
        table,
        key,
    } = query;
    let found = replica.missing().list(position, 1).await?.pop();
    let found = found.filter(|record| record.table == table && record.key == key);
    let record = found.ok_or_else(|| not_found(format_args!("missing record {table}/{key}")))?;
    Ok(Json(Payload::encode(&record)?))
}

async fn tables(State(replica): State<Replica>) -> Answer<Vec<TableRow>> {
    let mut tables = Vec::new();
    for name in replica.tables().await? {
        let sql = format!(r#"SELECT count(*) FROM "{}""#, name.replace('"', r#""""#));
        // A table that the schema lacks has no view. Its records are still listed.
        let count = replica.query(sql).fetch::<u64>().await.ok();
        let records = count.and_then(|rows| rows.first().copied());
        tables.push(TableRow { name, records });
    }
    Ok(Json(tables))
}

#[derive(Deserialize)]
struct RecordsQuery {
    table: String,
    #[serde(default)]
    from: String,
}

async fn records(
    State(replica): State<Replica>,
    Query(RecordsQuery { table, from }): Query<RecordsQuery>,
) -> Answer<Page<RecordRow>> {
    let has_realm = (replica.schema().table(&table)).is_some_and(|table| table.realm.is_some());
    let table = replica.collection::<Payload>(table);
    let rest = table.list_after(&from, ROWS + 1).await?;
    let first = table.get(&from).await?.map(|payload| (from, payload));
    let mut rows = Vec::new();
    for (key, payload) in first.into_iter().chain(rest) {
        let permissions = table.permissions(&key).await?;
        rows.push(RecordRow::of(key, &payload, &permissions, has_realm));
    }
    Ok(Json(Page::of(rows.into_iter(), ROWS, |row| {
        row.key.clone()
    })))
}

#[derive(Deserialize)]
struct RecordQuery {
    table: String,
    key: String,
}

async fn record(
    State(replica): State<Replica>,
    Query(RecordQuery { table, key }): Query<RecordQuery>,
) -> Answer<Payload> {
    let record = replica.collection(&table).get(&key).await?;
    let record = record.ok_or_else(|| not_found(format_args!("record {table}/{key}")))?;
    Ok(Json(record))
}

#[derive(Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
enum Decision {
    Retry { id: EntryId },
    Discard { id: EntryId },
    KeepMine { table: String, key: String },
    KeepTheirs { table: String, key: String },
    PutBack { table: String, key: String },
    Forget { table: String, key: String },
    PutBackAll,
    ForgetAll,
}

/// `Json` requires its content type, which a form or a simple request from another site
/// cannot set. That prevents cross-site request forgery.
async fn decide(
    State(replica): State<Replica>,
    Json(decision): Json<Decision>,
) -> Result<StatusCode, Failure> {
    match decision {
        Decision::Retry { id } => replica.outbox().retry(id).await,
        Decision::Discard { id } => replica.outbox().discard(id).await,
        Decision::KeepMine { table, key } => replica.resolve(&table, &key, Resolution::Mine).await,
        Decision::KeepTheirs { table, key } => {
            replica.resolve(&table, &key, Resolution::Theirs).await
        }
        Decision::PutBack { table, key } => replica.missing().put_back(&table, &key).await,
        Decision::Forget { table, key } => replica.missing().forget(&table, &key).await,
        Decision::PutBackAll => replica.missing().put_back_all().await.map(drop),
        Decision::ForgetAll => replica.missing().forget_all().await.map(drop),
    }?;
    Ok(StatusCode::NO_CONTENT)
}

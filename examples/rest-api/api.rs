//! An ordinary REST API over Postgres. It knows nothing about sync.

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::routing::put;
use axum::{Json, Router};
use serde::Deserialize;
use sqlx::PgPool;

pub(crate) const MIGRATION: &str = "
    CREATE TABLE IF NOT EXISTS example_pages (
        org_id text NOT NULL,
        id     text NOT NULL,
        title  text NOT NULL,
        PRIMARY KEY (org_id, id)
    )";

pub(crate) fn router(pool: PgPool) -> Router {
    Router::new()
        .route("/orgs/{org}/pages/{id}", put(save).delete(remove))
        .with_state(pool)
}

#[derive(Deserialize)]
struct Draft {
    title: String,
}

async fn save(
    State(pool): State<PgPool>,
    Path((org, id)): Path<(String, String)>,
    Json(draft): Json<Draft>,
) -> StatusCode {
    let sql = "INSERT INTO example_pages (org_id, id, title) VALUES ($1, $2, $3)
               ON CONFLICT (org_id, id) DO UPDATE SET title = excluded.title";
    let query = sqlx::query(sql).bind(org).bind(id).bind(draft.title);
    status(query.execute(&pool).await)
}

async fn remove(State(pool): State<PgPool>, Path((org, id)): Path<(String, String)>) -> StatusCode {
    let sql = "DELETE FROM example_pages WHERE org_id = $1 AND id = $2";
    status(sqlx::query(sql).bind(org).bind(id).execute(&pool).await)
}

fn status<T>(outcome: sqlx::Result<T>) -> StatusCode {
    match outcome {
        Ok(_) => StatusCode::NO_CONTENT,
        Err(error) => {
            eprintln!("{error}");
            StatusCode::INTERNAL_SERVER_ERROR
        }
    }
}

//! What an ordinary REST handler writes to Postgres appears live on a device.
//!
//! `api.rs` is the application as it was. `schema.toml` and this file add sync to it.

mod api;

use std::sync::Arc;

use serde::Deserialize;
use sqlx::PgPool;
use synclane::gateway::{Auth, Gateway, GatewayProvider};
use synclane::postgres::PostgresProvider;
use synclane::{Replica, Schema, SyncProvider};
use tokio::net::TcpListener;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Deserialize)]
struct Page {
    title: String,
}

#[tokio::main]
async fn main() -> Result {
    let url = (std::env::args().nth(1))
        .or_else(|| std::env::var("SYNCLANE_TEST_POSTGRES_URL").ok())
        .ok_or("give a database's URL as an argument, or run this under scripts/with-postgres")?;
    let pool = PgPool::connect(&url).await?;
    sqlx::query(api::MIGRATION).execute(&pool).await?;

    // Attach the table, and mount a gateway beside the application's own routes.
    let schema = Schema::from_toml(include_str!("schema.toml"))?;
    let backend = PostgresProvider::builder().with_schema(schema);
    let backend = Arc::new(backend.connect(&url).await?);
    let gateway = Gateway::builder(backend.clone(), Auth::none()).build()?;
    let app = api::router(pool.clone()).merge(gateway.sync_router());

    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let server = format!("http://{}", listener.local_addr()?);
    println!("Write through the REST API, and watch the device. Ctrl-C stops.\n");
    println!(r#"  curl -X PUT {server}/orgs/acme/pages/p1 --json '{{"title": "Hello"}}'"#);
    println!("  curl -X DELETE {server}/orgs/acme/pages/p1\n");

    let outcome = tokio::select! {
        served = axum::serve(listener, app) => served.map_err(Into::into),
        watched = device(&server) => watched,
        stopped = tokio::signal::ctrl_c() => stopped.map_err(Into::into),
    };

    // A replication slot that nobody reads would make Postgres keep its WAL for ever.
    gateway.close();
    backend.dispose().await;
    let detach = sqlx::query("SELECT synclane.detach('pages')");
    detach.execute(&pool).await?;
    outcome
}

/// A device of the organization `acme`, which prints its pages whenever they change.
async fn device(server: &str) -> Result {
    let dir = tempfile::tempdir()?;
    let replica = Replica::open(dir.path().join("device.db"), "acme").await?;
    replica.connect(GatewayProvider::new(server)?);

    let mut live = replica.collection::<Page>("pages").watch_all();
    while let Some(pages) = live.next().await {
        let titles: Vec<_> = pages?.into_iter().map(|(_, page)| page.title).collect();
        println!("The device has {titles:?}");
    }
    Ok(())
}

//! One application, on whichever backend it was built for.
//!
//! Only this file looks at the features. `app.rs` is the same for all.

mod app;

use std::path::Path;

use synclane::SyncProvider;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[tokio::main]
async fn main() -> Result {
    let dir = tempfile::tempdir()?;
    let backend = backend(dir.path()).await?;
    let outcome = app::run(&backend, dir.path()).await;
    backend.dispose().await;
    outcome
}

// Cargo's features add up, so where several are on, the first of these wins.
cfg_select! {
    feature = "postgres" => {
        async fn backend(_: &Path) -> Result<impl SyncProvider + use<>> {
            let url = std::env::args().nth(1).ok_or("give the database's URL as an argument")?;
            Ok(synclane::postgres::PostgresProvider::connect(&url).await?)
        }
    }
    feature = "convex" => {
        async fn backend(_: &Path) -> Result<impl SyncProvider + use<>> {
            let url = std::env::args().nth(1).ok_or("give the deployment's URL as an argument")?;
            let key = std::env::var("SYNCLANE_CONVEX_KEY").map_err(|_| "set SYNCLANE_CONVEX_KEY")?;
            Ok(synclane::convex::ConvexProvider::builder(url).with_server_key(key).build()?)
        }
    }
    feature = "redb" => {
        async fn backend(dir: &Path) -> Result<impl SyncProvider + use<>> {
            let file = std::fs::File::create_new(dir.join("server.redb"))?;
            Ok(synclane_redb_example::Redb::open(file, synclane::Schema::new()).await?)
        }
    }
    _ => {
        async fn backend(dir: &Path) -> Result<impl SyncProvider + use<>> {
            Ok(synclane::sqlite::SqliteProvider::open(dir.join("server.db")).await?)
        }
    }
}

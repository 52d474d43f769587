//! A plain web page and a Rust replica share a to-do list through one gateway.
//!
//! The page is in `page/`: `sync.js` speaks the protocol with `fetch` and `EventSource`.

use std::sync::Arc;

use axum::Router;
use axum::response::Html;
use axum::routing::{MethodRouter, get};
use serde::{Deserialize, Serialize};
use synclane::gateway::{Auth, Gateway, GatewayProvider};
use synclane::sqlite::SqliteProvider;
use synclane::{Replica, inspector};
use tokio::net::TcpListener;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Serialize, Deserialize)]
struct Todo {
    title: String,
    done: bool,
}

#[tokio::main]
async fn main() -> Result {
    let dir = tempfile::tempdir()?;
    let backend = SqliteProvider::open(dir.path().join("server.db")).await?;
    let gateway = Gateway::builder(Arc::new(backend), Auth::none()).build()?;
    let replica = Replica::open(dir.path().join("device.db"), "web").await?;

    let app = Router::new()
        .route("/", get(Html(include_str!("page/index.html"))))
        .route("/app.js", script(include_str!("page/app.js")))
        .route("/sync.js", script(include_str!("page/sync.js")))
        .nest("/inspector", inspector::router(replica.clone()))
        .merge(gateway.router());
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let server = format!("http://{}", listener.local_addr()?);
    println!("Open {server} in two windows. Ctrl-C stops.");
    println!("The Rust replica's inspector is at {server}/inspector\n");

    replica.connect(GatewayProvider::new(&server)?);
    tokio::select! {
        served = axum::serve(listener, app) => Ok(served?),
        watched = device(&replica) => watched,
        stopped = tokio::signal::ctrl_c() => Ok(stopped?),
    }
}

fn script(source: &'static str) -> MethodRouter {
    get(([("content-type", "text/javascript; charset=utf-8")], source))
}

/// Adds a to-do, and prints the list whenever it changes.
async fn device(replica: &Replica) -> Result {
    let todos = replica.collection::<Todo>("todos");
    let first = Todo {
        title: "Tick this, and watch the terminal".into(),
        done: false,
    };
    let key = replica.sort_key().await?;
    todos.put(key.as_str(), &first).await?;

    let mut live = todos.watch_all();
    while let Some(list) = live.next().await {
        let line = |(_, todo): (_, Todo)| {
            let tick = if todo.done { 'x' } else { ' ' };
            format!("[{tick}] {:?}", todo.title)
        };
        let lines: Vec<_> = list?.into_iter().map(line).collect();
        println!("The Rust replica has: {}", lines.join(", "));
    }
    Ok(())
}

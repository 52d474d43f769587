//! Two devices edit the same note while one of them is cut off, and end up the same.

mod cable;

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use synclane::gateway::{Auth, Gateway, GatewayProvider};
use synclane::sqlite::SqliteProvider;
use synclane::{Collection, Connection, Replica};
use tokio::net::TcpListener;

use crate::cable::Cable;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Note {
    title: String,
    done: bool,
}

#[tokio::main]
async fn main() -> Result {
    let patience = tokio::time::timeout(Duration::from_secs(120), demo());
    patience.await.map_err(|_| "the devices did not converge")?
}

async fn demo() -> Result {
    let dir = tempfile::tempdir()?;

    let backend = SqliteProvider::open(dir.path().join("server.db")).await?;
    let gateway = Gateway::builder(Arc::new(backend), Auth::none()).build()?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let server = listener.local_addr()?;
    tokio::spawn(gateway.serve(listener, pending()));
    println!("A gateway on SQLite listens at http://{server}.");

    // Each device has a file of its own. The phone's network runs through a cable.
    let cable = Cable::to(server).await?;
    let laptop = Replica::open(dir.path().join("laptop.db"), "demo").await?;
    let phone = Replica::open(dir.path().join("phone.db"), "demo").await?;
    laptop.connect(GatewayProvider::new(format!("http://{server}"))?);
    phone.connect(GatewayProvider::new(format!("http://{}", cable.end))?);
    let on_laptop = laptop.collection::<Note>("notes");
    let on_phone = phone.collection::<Note>("notes");

    println!("\n1. The laptop writes a note, and the phone gets it live.");
    let note = Note {
        title: "Buy milk".into(),
        done: false,
    };
    on_laptop.put("n1", &note).await?;
    until_shown(&on_phone, &note).await?;
    show(&laptop, &phone).await?;

    println!("\n2. The phone's network is cut. Both edit the note.");
    cable.cut();
    until_offline(&phone).await?;
    let ticked = on_phone.update("n1", |note| note.done = true).await?;
    let renamed = on_laptop.update("n1", |note| note.title = "Buy oat milk".into());
    let _ = renamed.await?.settled().await?;
    show(&laptop, &phone).await?;

    println!("\n3. The network is back. Both edits survive, on both devices.");
    cable.mend();
    phone.network_is_back();
    let _ = ticked.settled().await?;
    let merged = Note {
        title: "Buy oat milk".into(),
        done: true,
    };
    until_shown(&on_laptop, &merged).await?;
    until_shown(&on_phone, &merged).await?;
    show(&laptop, &phone).await?;

    println!("\nThe devices have converged.");
    laptop.close().await?;
    phone.close().await?;
    Ok(())
}

/// Waits on a live query, which yields again whenever the record changes.
async fn until_shown(notes: &Collection<Note>, wanted: &Note) -> Result {
    let mut note = notes.watch("n1");
    while note.next().await.ok_or("closed")??.as_ref() != Some(wanted) {}
    Ok(())
}

async fn until_offline(device: &Replica) -> Result {
    let mut status = device.watch_status();
    while status.next().await.ok_or("closed")??.connection != Connection::Offline {}
    Ok(())
}

async fn show(laptop: &Replica, phone: &Replica) -> Result {
    for (name, device) in [("laptop", laptop), ("phone", phone)] {
        let note: Option<Note> = device.collection("notes").get("n1").await?;
        let Note { title, done } = note.ok_or("the note is gone")?;
        let tick = if done { 'x' } else { ' ' };
        let status = device.status().await?;
        let remark = match status.connection {
            Connection::Offline => format!("  (offline, {} write waiting)", status.pending),
            _ => String::new(),
        };
        println!("   {name:<6}  [{tick}] {title}{remark}");
    }
    Ok(())
}

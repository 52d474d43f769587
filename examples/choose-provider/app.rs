//! The application. It knows its backend only as a `SyncProvider`.

use std::path::Path;

use serde::{Deserialize, Serialize};
use synclane::{Replica, SyncProvider, WorkspaceId};

#[derive(Serialize, Deserialize)]
struct Note {
    title: String,
}

pub(crate) async fn run(backend: &dyn SyncProvider, dir: &Path) -> crate::Result {
    println!("The backend is {}.", backend.info().await?.id);
    let workspace = WorkspaceId::random();

    let laptop = Replica::open(dir.join("laptop.db"), &workspace).await?;
    let title = "Written on the laptop".into();
    laptop
        .collection("notes")
        .put("n1", &Note { title })
        .await?;
    laptop.sync(backend).await?;

    let phone = Replica::open(dir.join("phone.db"), &workspace).await?;
    phone.sync(backend).await?;
    let note: Option<Note> = phone.collection("notes").get("n1").await?;
    println!("The phone reads: {}", note.ok_or("no note came")?.title);

    laptop.close().await?;
    phone.close().await?;
    Ok(())
}

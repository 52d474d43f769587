//! A chat between two devices: stable order, live queries, working offline, and cascade.
//!
//! `chat.rs` is the application. This file plays a conversation through it.

mod chat;

use std::sync::Arc;

use synclane::sqlite::SqliteProvider;
use synclane::{Replica, Schema};

use crate::chat::Chat;

type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

#[tokio::main]
async fn main() -> Result {
    let dir = tempfile::tempdir()?;
    let schema = Schema::from_toml(include_str!("schema.toml"))?;
    let server = SqliteProvider::builder(dir.path().join("server.db")).with_schema(schema.clone());
    let server = Arc::new(server.open().await?);

    let join = async |name: &str| -> Result<Chat> {
        let replica = Replica::builder(dir.path().join(format!("{name}.db")))
            .with_workspace("team")
            .with_schema(schema.clone())
            .open()
            .await?;
        replica.connect(server.clone());
        Ok(Chat::new(replica, name))
    };
    let (laptop, phone) = (join("laptop").await?, join("phone").await?);

    println!("The laptop starts a thread, and the phone's live query shows it.");
    let lunch = laptop.start("Lunch", "Noodles at noon?").await?;
    show("phone", &phone, &lunch, 1).await?;

    println!("\nThe phone goes offline, and both keep talking.");
    phone.replica.disconnect().await;
    phone.say(&lunch, "Yes! In a tunnel, back soon.").await?;
    show("phone", &phone, &lunch, 2).await?;
    laptop.say(&lunch, "I booked a table.").await?;
    show("laptop", &laptop, &lunch, 2).await?;

    println!("\nThe phone is back. Both show the same order, whichever message arrived first.");
    phone.replica.connect(server.clone());
    show("phone", &phone, &lunch, 3).await?;
    show("laptop", &laptop, &lunch, 3).await?;

    println!("\nOffline, the phone deletes the thread. That takes a message it never saw, too.");
    phone.replica.disconnect().await;
    phone.delete(&lunch).await?;
    let _ = laptop.say(&lunch, "Hello?").await?.settled().await?;
    phone.replica.sync(&server).await?;
    show("phone", &phone, &lunch, 0).await?;
    show("laptop", &laptop, &lunch, 0).await?;

    laptop.replica.close().await?;
    phone.replica.close().await?;
    Ok(())
}

/// Prints a thread once it has `length` messages. An application would draw every result.
async fn show(screen: &str, chat: &Chat, thread: &str, length: usize) -> Result {
    let mut live = chat.watch(thread);
    let messages = loop {
        let messages = live.next().await.ok_or("closed")??;
        if messages.len() == length {
            break messages;
        }
    };
    println!("  On the {screen}:");
    for message in &messages {
        println!("    <{}> {}", message.author, message.text);
    }
    if messages.is_empty() {
        println!("    (no messages)");
    }
    Ok(())
}

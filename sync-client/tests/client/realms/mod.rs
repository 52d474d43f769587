//! Private and shared records, as users meet them on their devices.

mod on_demand;
mod permissions;
mod recovery;
mod sharing;

use std::time::Duration;

use serde_json::{Value, json};
use synclane_client::*;
use synclane_core::*;

use crate::support::*;

const SCHEMA: &str = r#"
    [tables.lists]
    realm = "own"
    grants = [{ user = "owner", role = "owner" }, { members_if = "public", role = "viewer" }]

    [tables.members]
    references = { list = "lists" }
    realm = { parent = "list" }
    grants = [{ user = "user", role_field = "role" }]

    [tables.todos]
    references = { list = "lists", after = "todos" }
    realm = { parent = "list" }

    [tables.comments]
    references = { todo = "todos" }
    realm = { parent = "todo" }
    author = "by"
    read_only = ["approved"]

    [tables.drafts]
    realm = { user = "author" }

    [tables.countries]
    write = "owner"
"#;

fn schema() -> Schema {
    Schema::from_toml(SCHEMA).unwrap()
}

/// Ada owns the lists `a` and `b`. Bob edits `a`, which has the todo `t`.
async fn shared(world: &World) -> (Replica, Replica) {
    let (ada, bob) = (user(world, "ada").await, user(world, "bob").await);
    put(&ada, "lists/a", json!({"owner": "ada"})).await;
    put(&ada, "lists/b", json!({"owner": "ada"})).await;
    put(&ada, "todos/t", json!({"list": "a", "text": "secret"})).await;
    grant(&ada, "a", "bob", "editor").await;
    world.sync([&ada, &bob]).await;
    (ada, bob)
}

const LIST_A: [&str; 3] = ["lists/a", "members/a-bob", "todos/t"];
const NOTHING: [&str; 0] = [];

/// A device of the user whose name `file` starts with, as in `ada` or `ada-phone`.
async fn user(world: &World, file: &str) -> Replica {
    let name = file.split('-').next().unwrap();
    world.builder(file).with_user(name).open().await.unwrap()
}

fn at<'a>(replica: &Replica, record: &'a str) -> (Collection<Value>, &'a str) {
    let (table, key) = record.split_once('/').unwrap();
    (replica.collection(table), key)
}

async fn put(replica: &Replica, record: &str, value: Value) -> WriteHandle {
    let (table, key) = at(replica, record);
    table.put(key, &value).await.unwrap()
}

async fn patch(replica: &Replica, record: &str, fields: Value) -> WriteHandle {
    let (table, key) = at(replica, record);
    table.patch(key, &fields).await.unwrap()
}

async fn delete(replica: &Replica, record: &str) -> WriteHandle {
    let (table, key) = at(replica, record);
    table.delete(key).await.unwrap()
}

async fn grant(owner: &Replica, list: &str, user: &str, role: &str) -> WriteHandle {
    let member = json!({"list": list, "user": user, "role": role});
    put(owner, &format!("members/{list}-{user}"), member).await
}

async fn add_todos(replica: &Replica, list: &str, count: usize) {
    let todos = (0..count).map(|i| (format!("{list}{i:04}"), json!({ "list": list })));
    let mut batch = replica.batch().await.unwrap();
    batch
        .put_many(&replica.collection("todos"), todos)
        .await
        .unwrap();
    batch.commit().await.unwrap();
}

async fn is_confirmed(write: &WriteHandle) -> bool {
    soon(write.settled()).await.unwrap().is_confirmed()
}

/// A line that gives `pages` pages of two changes, and then breaks.
fn breaking(world: &World, pages: usize) -> Line {
    let (line, left) = (
        world.line(),
        std::sync::Arc::new(parking_lot::Mutex::new(pages)),
    );
    line.on_pull(move |server, request| {
        let is_probe = request.realms.as_ref().is_some_and(|realms| realms.probe);
        let mut left = left.lock();
        let is_broken = *left == 0 && !is_probe;
        *left = left.saturating_sub((!is_probe).into());
        async move {
            match is_broken {
                true => Err(error(ErrorKind::Backend)),
                false => server.pull(request.with_limit(2)).await,
            }
        }
    });
    line
}

/// Closes the replica, and says whether its file has `text` anywhere, free pages included.
async fn file_has(replica: &Replica, text: &str) -> bool {
    replica.close().await.unwrap();
    let bytes = std::fs::read(replica.path()).unwrap();
    bytes
        .windows(text.len())
        .any(|part| part == text.as_bytes())
}

fn access_changes(events: &mut Live<Event>) -> Vec<(String, Option<Role>)> {
    let changes = taken(events).into_iter().filter_map(|event| match event {
        Event::AccessChanged { key, role, .. } => Some((key, role)),
        _ => None,
    });
    changes.collect()
}

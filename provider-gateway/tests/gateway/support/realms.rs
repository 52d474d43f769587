//! A workspace with realms: lists, their members and their items.

use std::sync::Arc;

use serde_json::{Value, json};
use synclane_core::*;
use synclane_gateway::Auth;

use super::{Events, Server, Spy, batch, from, jwt};

pub(crate) fn schema() -> Schema {
    let toml = r#"
        [tables.lists]
        realm = "own"
        grants = [{ user = "owner", role = "owner" }]

        [tables.members]
        references = { list = "lists" }
        realm = { parent = "list" }
        grants = [{ user = "user", role = "editor" }]

        [tables.items]
        references = { list = "lists" }
        realm = { parent = "list" }

        [tables.channels]
        realm = "own"
        grants = [{ user = "owner", role = "owner" }]
        on_demand = true

        [tables.messages]
        references = { channel = "channels" }
        realm = { parent = "channel" }

        [tables.notes]
    "#;
    Schema::from_toml(toml).unwrap()
}

impl Server {
    /// A gateway whose workspace has realms, and is open to every user.
    pub(crate) async fn with_realms() -> Self {
        let backend = Arc::new(Spy::default());
        backend.memory.set_rules(&schema()).await.unwrap();
        Self::open_to_all(backend).await
    }

    pub(crate) async fn open_to_all(backend: Arc<Spy>) -> Self {
        let auth = Auth::jwt(jwt());
        Self::over(backend, auth, |builder| {
            builder.with_open_workspace("w", Role::Editor)
        })
        .await
    }

    /// Pushes over HTTP. Every operation must apply.
    pub(crate) async fn write_as(&self, user: &str, ops: impl IntoIterator<Item = Operation>) {
        let response = self.client_of(user).push(batch(ops)).await.unwrap();
        for result in response.results {
            assert_eq!(result.status, OpStatus::Applied, "{result:?}");
        }
    }

    /// A stream that has had everything so far, and waits for the feed.
    pub(crate) async fn stream_of(&self, user: &str) -> Events {
        Events::waiting(self.gateway.router(), user).await
    }
}

impl Events {
    pub(crate) async fn waiting(router: axum::Router, user: &str) -> Self {
        let mut events = Self::of_user(router, user, "cursor=0&realms=true").await;
        events.page().await;
        events.settle().await;
        events
    }
}

/// A pull by a reader who understands realms.
pub(crate) fn aware(cursor: u64) -> PullRequest {
    from(cursor).with_user(None)
}

pub(crate) fn record(table: &str, key: &str, fields: &Value) -> Operation {
    let stamp = Stamp::new("d1", OpId::random(), "h", 1);
    Operation::put(table, key, fields.to_string().parse().unwrap(), stamp)
}

pub(crate) fn list(key: &str, owner: &str) -> Operation {
    record("lists", key, &json!({ "owner": owner }))
}

pub(crate) fn item(key: &str, list: &str) -> Operation {
    record("items", key, &json!({ "list": list }))
}

pub(crate) fn grant(list: &str, user: &str) -> Operation {
    record("members", user, &json!({ "list": list, "user": user }))
}

pub(crate) fn revoke(user: &str) -> Operation {
    Operation::delete("members", user, Stamp::new("d1", OpId::random(), "i", 2))
}

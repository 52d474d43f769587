//! Short ways to write the records of `realms.toml`.
//!
//! The search for leaks goes by whole words. So each key is one word, which no other record of
//! the case has and which no error message is likely to use.

use serde_json::json;
use synclane_core::Operation;

use super::users::User;
use crate::ops::{delete, patch, put};

/// A put of the record `table/key`.
pub(crate) fn record(table: &str, key: &str, fields: serde_json::Value) -> Operation {
    put(&format!("{table}/{key}"), &fields.to_string())
}

/// A patch of one field.
pub(crate) fn set(name: &str, field: &str, value: impl Into<serde_json::Value>) -> Operation {
    patch(name, &json!({ field: value.into() }).to_string())
}

/// A patch that changes only the text, which the [`Team`](super::Team) fills in.
pub(crate) fn edit(name: &str) -> Operation {
    patch(name, "{}")
}

pub(crate) fn notice(key: &str) -> Operation {
    record("notices", key, json!({}))
}

pub(crate) fn list(key: &str, owner: User) -> Operation {
    record("lists", key, json!({"owner_id": owner}))
}

pub(crate) fn public_list(key: &str, owner: User) -> Operation {
    record("lists", key, json!({"owner_id": owner, "is_public": true}))
}

/// Gives `user` a role in `list`, by a record whose key is such as `trip_bob`.
pub(crate) fn grant(list: &str, user: User, role: &str) -> Operation {
    let fields = json!({"list_id": list, "user_id": user, "role": role});
    record("list_members", &format!("{list}_{user}"), fields)
}

pub(crate) fn revoke(list: &str, user: User) -> Operation {
    delete(&format!("list_members/{list}_{user}"))
}

pub(crate) fn todo(key: &str, list: &str) -> Operation {
    record("todos", key, json!({"list_id": list}))
}

pub(crate) fn move_todo(key: &str, list: &str) -> Operation {
    set(&format!("todos/{key}"), "list_id", list)
}

pub(crate) fn comment(key: &str, todo: &str, author: User) -> Operation {
    record(
        "comments",
        key,
        json!({"todo_id": todo, "created_by": author}),
    )
}

/// Gives `user` a role in the list that `todo` is in, by a record such as `tent_bob`.
pub(crate) fn assign(todo: &str, user: User, role: &str) -> Operation {
    let fields = json!({"todo_id": todo, "user_id": user, "role": role});
    record("assignees", &format!("{todo}_{user}"), fields)
}

pub(crate) fn draft(key: &str, author: User) -> Operation {
    record("drafts", key, json!({"author_id": author}))
}

pub(crate) fn channel(key: &str, owner: User) -> Operation {
    record("channels", key, json!({"owner_id": owner}))
}

/// Makes `user` an editor of `channel`, by a record such as `lobby_bob`.
pub(crate) fn invite(channel: &str, user: User) -> Operation {
    let fields = json!({"channel_id": channel, "user_id": user, "role": "editor"});
    record("channel_members", &format!("{channel}_{user}"), fields)
}

pub(crate) fn message(key: &str, channel: &str) -> Operation {
    record("messages", key, json!({"channel_id": channel}))
}

/// Makes `ops` one transaction.
pub(crate) fn together<const N: usize>(group: &str, ops: [Operation; N]) -> [Operation; N] {
    ops.map(|op| op.with_group(group))
}

//! What users and server code write in a run with realms, and what devices subscribe to.

use std::time::Duration;

use serde_json::Value;
use synclane_core::{ConflictPolicy, OperationKind, Payload, PushRequest, RecordKey};

use super::device::Device;
use super::oracle::{Edit, Record, Records, Subscribed};
use super::plan::pick;
use super::users::USERS;
use super::violation::Checked;
use super::world::World;

/// A subscription for this long has ended when the run is audited.
const BRIEFLY: Duration = Duration::from_secs(2);
/// A subscription for this long outlasts the run.
const ALL_DAY: Duration = Duration::from_secs(24 * 60 * 60);

impl World {
    /// A write by `user`, who is shown `shown`. Most of these are allowed, and some are not.
    pub(super) fn realm_write(&self, user: &str, shown: &Records) -> (RecordKey, Edit) {
        let table = match self.draw(|rng| rng.u8(..20)) {
            0..4 => "lists",
            4..9 => "members",
            9..15 => "todos",
            15..18 => "comments",
            18 => "drafts",
            _ => "countries",
        };
        self.write_in(table, user, shown)
    }

    fn write_in(&self, table: &str, user: &str, shown: &Records) -> (RecordKey, Edit) {
        // The server refuses a key that a hidden record has, so users seldom choose one.
        let is_taken = |key: &RecordKey| {
            !shown.contains_key(key) && self.oracle.lock().history.live(key).is_some()
        };
        let mut keys = (0..3).map(|_| self.any_key(table));
        let key = (keys.find(|key| !is_taken(key))).unwrap_or_else(|| self.any_key(table));
        let mut record = self.realm_record(table, user, shown);
        let edit = match (shown.contains_key(&key), self.draw(|rng| rng.u8(..10))) {
            (false, _) | (true, 0) => Edit::Put(record),
            (true, 1) => Edit::Delete,
            (true, 2) if table == "members" => Edit::Delete,
            (true, _) => {
                let kept = if self.one_in(2) { "a" } else { "b" };
                record.retain(|name, _| match name.as_str() {
                    "owner_id" | "created_by" => self.one_in(5),
                    name => name == kept || self.one_in(2),
                });
                Edit::Patch(record, Vec::new())
            }
        };
        (key, edit)
    }

    /// A record with a value that was never written, mostly under a parent that is shown.
    pub(super) fn realm_record(&self, table: &str, user: &str, shown: &Records) -> Record {
        let anyone = || Value::from(self.draw(|rng| pick(rng, &USERS)));
        let author = || {
            if self.one_in(8) {
                anyone()
            } else {
                user.into()
            }
        };
        let parent = |table: &str| {
            let parents = Vec::from_iter(shown.keys().filter(|key| key.table == table));
            let parent = self.draw(|rng| rng.choice(parents).filter(|_| rng.u8(..10) > 0));
            Value::from(parent.cloned().unwrap_or_else(|| self.any_key(table)).key)
        };
        let role = || self.draw(|rng| pick(rng, &["viewer", "editor", "editor", "owner", "owner"]));
        let mut fields = match table {
            "lists" => vec![("owner_id", author()), ("is_public", self.one_in(3).into())],
            "members" => vec![
                ("list_id", parent("lists")),
                ("user_id", anyone()),
                ("role", role().into()),
            ],
            "todos" => vec![("list_id", parent("lists"))],
            "comments" => vec![("todo_id", parent("todos")), ("created_by", author())],
            "drafts" => vec![("author_id", author())],
            _ => Vec::new(),
        };
        let value = Value::from(self.oracle.lock().fresh_value());
        fields.extend([("a", value.clone()), ("b", value)]);
        (fields.into_iter().map(|(name, value)| (name.into(), value))).collect()
    }

    /// Fills the workspace before any device has synced, so that there is something to lose.
    pub(super) fn populate(&self) -> Checked {
        for (table, most) in [("lists", 4), ("members", 6), ("todos", 3), ("comments", 3)] {
            for _ in 0..self.draw(|rng| rng.u8(most / 3..=most)) {
                self.write_as_server(Some(table))?;
            }
        }
        Ok(())
    }

    /// Server code may do what no user may, such as give away a draft or write under a
    /// parent that does not exist yet.
    pub(super) fn write_as_server(&self, table: Option<&str>) -> Checked {
        let mut records = self.oracle.lock().history.records();
        let user = self.draw(|rng| pick(rng, &USERS));
        let (key, edit) = match table {
            Some(table) => self.write_in(table, user, &records),
            None => self.realm_write(user, &records),
        };
        self.say(None, "server code wrote", format_args!("{key} {edit}"));
        edit.apply(&key, &mut records);
        let mut op = self
            .foreign_put(&key)?
            .with_policy(ConflictPolicy::ClientWins);
        op.payload = records.get(&key).map(Payload::encode).transpose()?;
        if op.payload.is_none() {
            op.kind = OperationKind::Delete;
        }
        self.push(None, PushRequest::new(self.scope(), vec![op]))?;
        Ok(())
    }

    fn any_key(&self, table: &str) -> RecordKey {
        let keys = self.plan.keys + if table == "members" { 2 } else { 0 };
        RecordKey::new(table, self.draw(|rng| rng.u8(..keys)).to_string())
    }
}

impl Device {
    /// Subscribes to a list or unsubscribes, whether or not the device has that list.
    pub(super) async fn change_subscription(&self) -> Checked {
        let (world, replica) = (&self.world, &self.replica);
        self.act(async |_| {
            let list = world.any_key("lists");
            let (table, key) = (&list.table, &list.key);
            let was = world.oracle.lock().devices[self.index].subscribed(&list);
            let time = world.draw(|rng| pick(rng, &[Duration::ZERO, BRIEFLY, BRIEFLY, ALL_DAY]));
            let (kind, time) = if was == Subscribed::Yes {
                replica.unsubscribe(table, key, time).await?;
                ("unsubscribed", Some(time))
            } else if time.is_zero() || world.one_in(2) {
                replica.subscribe(table, key).await?;
                ("subscribed", None)
            } else {
                replica.subscribe_for(table, key, time).await?;
                ("subscribed for a while", Some(time))
            };
            self.say(kind, format_args!("{list} {time:?}"));
            let is = match time {
                None => Subscribed::Yes,
                Some(_) if world.plan.skews || was == Subscribed::Perhaps => Subscribed::Perhaps,
                Some(ALL_DAY) => Subscribed::Yes,
                Some(_) => Subscribed::No,
            };
            (world.oracle.lock().devices[self.index].subscriptions).insert(list, is);
            Ok(())
        })
        .await
    }
}

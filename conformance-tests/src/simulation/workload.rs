//! What users write. There are few keys, so that writes collide. Nearly every value is
//! written only once, so that it can be traced to its write.

use serde_json::Value;
use synclane_client::{Collection, EntryId, Filter};
use synclane_core::{
    Capability, ConflictPolicy, Error, ErrorKind, Patch, Payload, RecordKey, Result,
};

use super::device::Device;
use super::oracle::{Edit, Record, Records, Sight, Write};
use super::plan::{LONGEST_TRANSACTION, PROJECT, REFERENCES, Workload, is_child, pick, project_of};
use super::violation::{Checked, require};

/// A write that is about to be made.
struct Intent {
    key: RecordKey,
    edit: Edit,
    policy: Option<ConflictPolicy>,
    saw: Option<Record>,
    collection: Collection<Record>,
}

impl Device {
    pub(super) async fn write(&self) -> Checked {
        self.act(async |sight| {
            let Some((key, edit)) = self.choose(sight, &[]) else {
                return Ok(());
            };
            let saw = sight.records.get(&key).cloned();
            let edit = edit.unwrap_or_else(|| self.any_edit(&key, saw.is_some(), true));
            let intent = self.intend(saw, key, edit);
            let (collection, key) = (&intent.collection, &intent.key.key);
            let written = match &intent.edit {
                Edit::Put(record) => collection.put(key, record).await,
                Edit::Patch(set, unset) => collection.apply(key, patch(set, unset)?).await,
                Edit::Delete => collection.delete(key).await,
            };
            let Some(handle) = self.unless_refused(written, &intent)? else {
                return Ok(());
            };
            match handle.entries().next() {
                Some(entry) => self.wrote("wrote", vec![(intent, entry)], sight)?,
                None => {
                    let key = intent.key;
                    require!(
                        AppliesOnce,
                        intent.saw.is_none(),
                        "a write to {key} got no entry"
                    );
                }
            }
            Ok(())
        })
        .await
    }

    /// Makes two or three writes in a transaction, and now and then gives it up.
    pub(super) async fn transact(&self) -> Checked {
        self.act(async |sight| {
            let (mut tx, mut intents) = (self.replica.transaction().await?, Vec::new());
            for _ in 0..self.world.draw(|rng| rng.u8(2..=LONGEST_TRANSACTION)) {
                let Some((key, edit)) = self.choose(sight, &intents) else {
                    continue;
                };
                let table = self.replica.collection::<Record>(&key.table);
                let saw = tx.get(&table, &key.key).await?;
                let edit = edit.unwrap_or_else(|| self.any_edit(&key, saw.is_some(), false));
                let intent = self.intend(saw, key, edit);
                let (collection, key) = (&intent.collection, &intent.key.key);
                let written = match &intent.edit {
                    Edit::Put(record) => tx.put(collection, key, record).await,
                    Edit::Patch(set, unset) => tx.apply(collection, key, patch(set, unset)?).await,
                    Edit::Delete => tx.delete(collection, key).await,
                };
                intents.extend(self.unless_refused(written, &intent)?.map(|()| intent));
            }
            if self.world.one_in(10) {
                self.say("rolled back", "");
                return Ok(());
            }
            let entries: Vec<_> = tx.commit().await?.entries().collect();
            let writes = intents.len();
            require!(
                AppliesOnce,
                entries.len() == writes,
                "{writes} writes became {entries:?}"
            );
            (self.world.oracle.lock().devices[self.index].transactions).push(entries.clone());
            let writes = intents.into_iter().zip(entries).collect();
            self.wrote("wrote in a transaction", writes, sight)
        })
        .await
    }

    pub(super) async fn change_filter(&self) -> Checked {
        let tables = self.world.plan.tables;
        let filter = self.world.draw(|rng| match rng.u8(..5) {
            0 => Filter::all().with_project(PROJECT),
            1 | 2 => Filter::all().with_tables([pick(rng, tables), pick(rng, tables)]),
            _ => Filter::all(),
        });
        self.act(async |_| {
            self.replica.set_filter(filter.clone()).await?;
            self.say(
                "filtered",
                format_args!("{:?} {:?}", filter.tables, filter.project),
            );
            Ok(())
        })
        .await
    }

    /// The record to write after `earlier` writes of the same transaction. In a run with realms
    /// or counters, the edit is chosen with it.
    fn choose(&self, sight: &Sight, earlier: &[Intent]) -> Option<(RecordKey, Option<Edit>)> {
        let world = &self.world;
        if world.plan.workload() == Workload::Records {
            let mut keys = (0..3).map(|_| world.draw(|rng| world.plan.key(rng)));
            return keys.find(|key| sight.holds(key)).map(|key| (key, None));
        }
        let mut shown = sight.records.clone();
        for intent in earlier {
            intent.edit.apply(&intent.key, &mut shown);
        }
        let (key, edit) = match world.plan.user_of(self.index) {
            Some(user) => world.realm_write(user.name, &shown),
            None => world.vote(&shown)?,
        };
        Some((key, Some(edit)))
    }

    fn any_edit(&self, key: &RecordKey, sees_record: bool, may_delete_unseen: bool) -> Edit {
        let world = &self.world;
        let edit = match (sees_record, world.draw(|rng| rng.u8(..10))) {
            (false, 0) if may_delete_unseen => Edit::Delete,
            (false, _) | (true, 0..2) => Edit::Put(self.fresh_record(&key.table)),
            (true, 2..4) => Edit::Delete,
            (true, _) => {
                let mut set = self.fresh_record(&key.table);
                // Without patches, others send old fields again; `a` alone is always new.
                let kept = if world.has(Capability::Patch) && world.one_in(2) {
                    "b"
                } else {
                    "a"
                };
                set.retain(|name, _| name == kept || world.one_in(2));
                let unsets = !set.contains_key("b") && world.one_in(5);
                Edit::Patch(set, Vec::from_iter(unsets.then(|| "b".into())))
            }
        };
        self.same_as_another(key, sees_record).unwrap_or(edit)
    }

    fn intend(&self, saw: Option<Record>, key: RecordKey, edit: Edit) -> Intent {
        let world = &self.world;
        let policy = world.draw(|rng| rng.choice(world.plan.policies).copied());
        let mut collection = self.replica.collection(&key.table);
        if let Some(policy) = policy {
            collection = collection.with_policy(policy);
        }
        if let Some(project) = project_of(&key) {
            collection = collection.with_project(project);
        }
        if world.one_in(5) {
            collection = collection.with_priority(world.draw(|rng| rng.i32(-1..=2)));
        }
        Intent {
            key,
            edit,
            policy,
            saw,
            collection,
        }
    }

    /// Now and then, the very edit that another device made to the record last.
    fn same_as_another(&self, key: &RecordKey, sees_record: bool) -> Option<Edit> {
        if !self.world.one_in(12) {
            return None;
        }
        let mut oracle = self.world.oracle.lock();
        let other = &oracle.devices[(self.index + 1) % oracle.devices.len()];
        let edit = other
            .writes
            .iter()
            .rfind(|write| write.key == *key)?
            .edit
            .clone();
        oracle.may_repeat(&edit);
        (sees_record || matches!(edit, Edit::Put(_))).then_some(edit)
    }

    /// A record with a value that was never written, under parents drawn at random.
    pub(super) fn fresh_record(&self, table: &str) -> Record {
        if let Some(user) = self.world.plan.user_of(self.index) {
            return self.world.realm_record(table, user.name, &Records::new());
        }
        let value = Value::from(self.world.oracle.lock().fresh_value());
        let mut record = Record::from([("a".into(), value.clone()), ("b".into(), value)]);
        for (_, field, _) in REFERENCES.iter().filter(|(child, ..)| *child == table) {
            // One past the last key stands for no parent.
            let parent = self.world.draw(|rng| rng.u8(..=self.world.plan.keys));
            let parent = (parent < self.world.plan.keys).then(|| parent.to_string());
            record.insert((*field).into(), parent.into());
        }
        record
    }

    /// A device may refuse a write under a deleted parent, and one that its user may not make.
    fn unless_refused<T>(&self, written: Result<T>, intent: &Intent) -> Checked<Option<T>> {
        match written.as_ref().map_err(Error::kind) {
            Err(ErrorKind::NotFound) if is_child(&intent.key) => Ok(None),
            Err(ErrorKind::Forbidden) if self.world.plan.realms.is_some() => {
                self.say(
                    "may not write",
                    format_args!("{} {}", intent.key, intent.edit),
                );
                Ok(None)
            }
            _ => Ok(Some(written?)),
        }
    }

    /// Tells the oracle of writes that were made together, after `sight`.
    fn wrote(&self, kind: &'static str, writes: Vec<(Intent, EntryId)>, sight: &Sight) -> Checked {
        let (mut shown, mut written): (Records, Vec<_>) = (sight.records.clone(), Vec::new());
        for (intent, entry) in writes {
            let Intent {
                key,
                edit,
                policy,
                saw,
                ..
            } = intent;
            let named = policy.map_or("", ConflictPolicy::as_str);
            self.say(kind, format_args!("#{entry} {key} {edit} {named}"));
            if sight.entries.iter().any(|earlier| earlier.id == entry) {
                self.world.trace.lock().count("folded");
            }
            edit.apply(&key, &mut shown);
            let write = Write {
                entry,
                insists: policy == Some(ConflictPolicy::ClientWins),
                saw,
                was_writing: sight.is_writing(&key) || written.contains(&key),
                spared: shown.clone(),
                cursor: sight.status.cursor,
                at: self.time_if_right(),
                key: key.clone(),
                edit,
            };
            written.push(key);
            self.world.oracle.lock().wrote(self.index, write, sight)?;
        }
        Ok(())
    }
}

fn patch(set: &Record, unset: &[String]) -> Result<Patch> {
    Ok(Patch::new(Some(Payload::encode(set)?), unset.to_vec()))
}

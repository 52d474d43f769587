//! The two sides of a conflict.

use std::collections::BTreeSet;

use synclane_core::{Fields, Payload, Result, Version};

use super::entry::OutboxEntry;
use super::record::{Confirmed, Record};
use super::write::Edit;
use crate::model::conflict::{Conflict, FieldConflict};
use crate::model::entry::EntryId;
use crate::model::progress::Progress;

pub(crate) struct Sides {
    /// The contested entries, oldest first.
    pub(crate) entries: Vec<OutboxEntry>,
    base: Option<Payload>,
    pub(crate) mine: Option<Payload>,
    pub(crate) theirs: Confirmed,
}

impl Sides {
    /// The conflict among a record's open entries, if there is one.
    pub(crate) fn of(
        record: &Record,
        mut entries: Vec<OutboxEntry>,
        progress: &Progress,
    ) -> Result<Option<Self>> {
        entries.retain(OutboxEntry::is_contested);
        let Some(base) = entries.first().map(|first| first.write.before.clone()) else {
            return Ok(None);
        };
        // The answer may have shown a newer record than the cursor has reached, or one of a
        // realm that the replica has not subscribed to.
        let is_out_of_sight = progress.realms.is_some() && record.confirmed.version.is_zero();
        let cursor = if is_out_of_sight {
            Version::ZERO
        } else {
            progress.position.cursor
        };
        let answered = entries
            .iter()
            .filter_map(|entry| entry.details.theirs.as_ref());
        let ahead = answered.filter(|change| change.version > cursor.max(record.confirmed.version));
        let newest = ahead.max_by_key(|change| change.version);
        let theirs = newest.map_or_else(|| record.confirmed.clone(), Confirmed::of);

        let mut mine = base.clone();
        for write in entries.iter().map(|entry| &entry.write) {
            mine = match &write.edit {
                Edit::Put(payload) => Some(payload.clone()),
                _ => write.apply_to(mine.as_ref().or(write.before.as_ref()))?,
            };
        }
        Ok(Some(Self {
            entries,
            base,
            mine,
            theirs,
        }))
    }

    pub(crate) fn to_public(&self, record: Record) -> Result<Conflict> {
        Ok(Conflict {
            table: record.key.table,
            key: record.key.key,
            entries: self.entries.iter().map(|entry| EntryId(entry.id)).collect(),
            fields: compare([&self.base, &self.mine, &self.theirs.payload])?,
            base: self.base.clone(),
            mine: self.mine.clone(),
            theirs: self.theirs.payload.clone(),
        })
    }
}

fn compare(sides: [&Option<Payload>; 3]) -> Result<Vec<FieldConflict>> {
    let [base, mine, theirs] = sides.map(|side| Fields::of_optional(side.as_ref()));
    let (base, mine, theirs) = (base?, mine?, theirs?);
    let names: BTreeSet<_> = base
        .names()
        .chain(mine.names())
        .chain(theirs.names())
        .collect();
    let mut fields = Vec::new();
    for name in names {
        let value = |side: &Fields<'_>| side.get(name).map(Payload::parse).transpose();
        let (mine_changed, theirs_changed) =
            (!base.agree_on(&mine, name), !base.agree_on(&theirs, name));
        if mine_changed || theirs_changed {
            fields.push(FieldConflict {
                name: name.into(),
                base: value(&base)?,
                mine: value(&mine)?,
                theirs: value(&theirs)?,
                contested: mine_changed && theirs_changed && !mine.agree_on(&theirs, name),
            });
        }
    }
    Ok(fields)
}

//! Compares the confirmed records with a copy of the provider's.

use synclane_core::{Result, Version};

use super::reads;
use super::writer::Db;
use crate::model::verification::{Difference, Verification};
use crate::storage::backfills;
pub(crate) use crate::storage::staging::Staging;

/// How many differences are named.
const NAMED: usize = 1000;

/// Where the scan of the provider ended.
#[derive(Clone, Copy)]
pub(crate) struct Scanned {
    pub(crate) head: Version,
    pub(crate) horizon: Version,
    pub(crate) restored: bool,
    pub(crate) has_other_rules: bool,
}

pub(crate) fn compare(db: &Db, remote: &Staging, scanned: Scanned) -> Result<Verification> {
    let progress = reads::progress(db)?;
    let cursor = progress.position.cursor;
    // A replica that is due to scan cannot be expected to match yet.
    let is_due = progress.scan.is_some() || cursor < scanned.horizon || scanned.has_other_rules;
    // Records come and go with grants, whatever their own versions are.
    let may_differ_in_realms =
        progress.realms.is_some() && (cursor != scanned.head || backfills::count(db)? > 0);
    let mut result = Verification {
        restored: scanned.restored,
        ..Verification::default()
    };
    remote.beside_records(db, |rows| {
        for row in rows {
            let (key, ((version_here, local), (version_there, remote))) = row?;
            let is_same = match (&local, &remote) {
                (Some(local), Some(remote)) => local.same_value(remote),
                (local, remote) => local == remote,
            };
            if is_same {
                result.matching += u64::from(local.is_some());
            } else if !scanned.restored
                && (is_due
                    || (may_differ_in_realms && local.is_some() != remote.is_some())
                    || version_here > scanned.head
                    || version_there > cursor)
            {
                result.behind += 1;
            } else {
                result.differing += 1;
                if result.differences.len() < NAMED {
                    result.differences.push(Difference {
                        table: key.table,
                        key: key.key,
                        local,
                        remote,
                    });
                }
            }
        }
        Ok(result)
    })
}

//! The merge rule: what an operation does to the stored state of its key.
//!
//! - Under `lww`, a put or delete applies when its stamp is greater than that of
//!   the record or tombstone. A delete leaves a tombstone, also for a key never seen.
//! - A patch is judged field by field. A field is *contested* when another device
//!   set it after the patch's base version, to a different value. A put sets the
//!   fields that it has and those that it removes. Uncontested fields apply.
//! - Under another policy, a put or delete is contested when another device changed
//!   the live record after the base version, and otherwise applies. Against a
//!   tombstone, stamps alone decide a delete and a put with no base version.
//! - The [`ConflictPolicy`] settles what is contested.
//! - An edit never brings a deleted record back: a patch with no live record does
//!   not apply, nor does a put with a base version, unless it says `client_wins`.
//! - What applies becomes the whole resulting record under a stamp greater than the
//!   one before, so a reader that knows only last-writer-wins converges too.
//!
//! `vectors/merge.json` in this crate holds the rule's cases, for implementations
//! in other languages.

mod record;

pub use record::{History, Record};

use crate::{
    ConflictPolicy, Error, ErrorKind, Fields, Operation, OperationKind, Payload, Result, Stamp,
    Version,
};

/// What the merge rule decided.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Outcome {
    /// The operation applies, whole or in part.
    Applied(Box<Applied>),
    /// The operation lost.
    Superseded {
        /// For a patch, its fields.
        lost_fields: Vec<String>,
    },
    /// The operation is contested and its policy is `manual`.
    Conflict {
        /// For a patch, the contested fields.
        contested_fields: Vec<String>,
    },
}

/// The effect of an operation that applies.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Applied {
    /// The key's new state.
    pub record: Record,
    /// The fields whose value changed, sorted; none for a creation or a delete.
    pub changed_fields: Option<Vec<String>>,
    /// The fields of a patch that did not apply, sorted.
    pub lost_fields: Vec<String>,
}

/// Judges `op` against `stored`. If it applies, it does so as `version`.
///
/// The operation must have passed [`Limits::check_operation`](crate::Limits). The
/// one error left is a record whose clock cannot be raised any further.
pub fn merge(stored: Option<&Record>, op: &Operation, version: Version) -> Result<Outcome> {
    let contest = Contest {
        op,
        version,
        base: op.base_version.unwrap_or_default(),
        policy: op.on_conflict.unwrap_or_default(),
    };
    let live = stored.and_then(|record| Some((record, record.payload.as_ref()?)));
    match (op.kind, live) {
        (OperationKind::Patch, Some((record, payload))) => contest.patch(record, payload),
        (OperationKind::Patch, None) => {
            let set = Fields::of_optional(op.payload.as_ref())?;
            Ok(contest.lose(touched(&set, &op.unset)))
        }
        (_, Some((record, _))) => contest.against_live(record),
        (_, None) => contest.against_nothing(stored),
    }
}

struct Contest<'a> {
    op: &'a Operation,
    version: Version,
    base: Version,
    policy: ConflictPolicy,
}

impl Contest<'_> {
    fn against_live(&self, record: &Record) -> Result<Outcome> {
        let wins = match self.policy {
            ConflictPolicy::Lww => self.op.stamp.beats(&record.stamp),
            ConflictPolicy::ClientWins => true,
            _ => record.last_change_not_by(&self.op.stamp.device) <= self.base,
        };
        match wins {
            true => self.replace(Some(record)),
            false => Ok(self.lose(Vec::new())),
        }
    }

    fn against_nothing(&self, tombstone: Option<&Record>) -> Result<Outcome> {
        let is_edit = self.op.kind == OperationKind::Put && !self.base.is_zero();
        if is_edit && self.policy != ConflictPolicy::ClientWins {
            Ok(self.lose(Vec::new()))
        } else if is_edit || tombstone.is_none_or(|dead| self.op.stamp.beats(&dead.stamp)) {
            self.replace(tombstone)
        } else {
            Ok(Outcome::Superseded {
                lost_fields: Vec::new(),
            })
        }
    }

    fn replace(&self, stored: Option<&Record>) -> Result<Outcome> {
        let payload = self
            .op
            .payload
            .as_ref()
            .filter(|_| self.op.kind == OperationKind::Put);
        let mut record = self.successor(stored, payload.cloned())?;
        let mut changed_fields = None;
        if let (Some(before), Some(after)) = (stored.and_then(|r| r.payload.as_ref()), payload) {
            let (before, after) = (Fields::of(before)?, Fields::of(after)?);
            let removed = before.names().filter(|name| after.get(name).is_none());
            let removed: Vec<_> = removed.map(String::from).collect();
            let mut changed = touched(&after, &removed);
            changed.retain(|name| !before.agree_on(&after, name));
            changed_fields = Some(changed);
            record
                .history
                .note(self.version, &record.stamp, removed, &after);
        }
        Ok(applied(record, changed_fields, Vec::new()))
    }

    fn patch(&self, stored: &Record, payload: &Payload) -> Result<Outcome> {
        let before = Fields::of(payload)?;
        let mut set = Fields::of_optional(self.op.payload.as_ref())?;
        let writers = stored.writers(&before);

        let (lost, won): (Vec<_>, Vec<_>) =
            touched(&set, &self.op.unset).into_iter().partition(|name| {
                writers.of(name).is_some_and(|(version, stamp)| {
                    let contested = stamp.device != self.op.stamp.device
                        && version > self.base
                        && !before.agree_on(&set, name);
                    contested && !self.takes_field_from(stamp)
                })
            });
        if !lost.is_empty() && (won.is_empty() || self.policy == ConflictPolicy::Manual) {
            return Ok(self.lose(lost));
        }

        let is_won = |name: &str| won.binary_search_by(|won| won.as_str().cmp(name)).is_ok();
        let mut after = before.clone();
        after.retain(|name| !is_won(name) || set.get(name).is_some());
        set.retain(is_won);
        after.set_all(&set);

        let changed = won.iter().filter(|name| !before.agree_on(&after, name));
        let changed = changed.cloned().collect();
        let mut record = self.successor(Some(stored), Some(after.to_payload()?))?;
        record.history.inherit_fields(stored);
        // Fields keep the operation's own stamp and not a raised one, so that
        // concurrent patches settle the same way in any order of arrival.
        record
            .history
            .note(self.version, &self.op.stamp, won, &after);
        Ok(applied(record, Some(changed), lost))
    }

    fn takes_field_from(&self, holder: &Stamp) -> bool {
        match self.policy {
            ConflictPolicy::Lww => self.op.stamp.beats(holder),
            ConflictPolicy::ClientWins => true,
            ConflictPolicy::ServerWins | ConflictPolicy::Manual => false,
        }
    }

    fn successor(&self, stored: Option<&Record>, payload: Option<Payload>) -> Result<Record> {
        match stored {
            Some(stored) => stored.succeeded_by(payload, &self.op.stamp, self.version),
            None => Ok(Record {
                project: self.op.project.clone(),
                ..Record::new(payload, self.op.stamp.clone(), self.version)
            }),
        }
    }

    fn lose(&self, fields: Vec<String>) -> Outcome {
        match self.policy {
            ConflictPolicy::Manual => Outcome::Conflict {
                contested_fields: fields,
            },
            _ => Outcome::Superseded {
                lost_fields: fields,
            },
        }
    }
}

fn applied(record: Record, changed: Option<Vec<String>>, lost_fields: Vec<String>) -> Outcome {
    Outcome::Applied(Box::new(Applied {
        record,
        changed_fields: changed,
        lost_fields,
    }))
}

/// The names in `set` and `unset`, sorted and distinct.
pub(crate) fn touched(set: &Fields<'_>, unset: &[String]) -> Vec<String> {
    let mut names: Vec<_> = set
        .names()
        .map(String::from)
        .chain(unset.iter().cloned())
        .collect();
    names.sort_unstable();
    names.dedup();
    names
}

fn clock_exhausted() -> Error {
    let limit = Stamp::MAX_CLOCK;
    Error::new(
        ErrorKind::Invalid,
        format!("the record's clock is at its limit of {limit}"),
    )
}

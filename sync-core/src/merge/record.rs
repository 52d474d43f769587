use std::collections::{HashMap, HashSet};

use serde::{Deserialize, Serialize};

use crate::{
    Change, DeviceId, Error, ErrorKind, Fields, Payload, ProjectId, RecordKey, Result, Stamp,
    Version,
};

/// How many removed fields a record remembers the remover of. Without a bound, a
/// record used as a map would grow with every name it ever had.
const REMOVED_FIELDS_KEPT: usize = 1000;

/// What a provider stores for a key: a live record or a tombstone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Record {
    /// The record, or none for a tombstone.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub payload: Option<Payload>,
    /// The stamp of its latest change.
    pub stamp: Stamp,
    /// The version of its latest change.
    pub version: Version,
    /// Its project.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub project: Option<ProjectId>,
    /// What the merge rule remembers of earlier writes.
    #[serde(default, skip_serializing_if = "History::is_empty")]
    pub history: History,
}

impl Record {
    /// A record with no project and no history.
    pub fn new(payload: Option<Payload>, stamp: Stamp, version: Version) -> Self {
        Self {
            payload,
            stamp,
            version,
            project: None,
            history: History::default(),
        }
    }

    /// This state as the change that a reader would be shown.
    pub fn to_change(&self, key: RecordKey) -> Change {
        Change {
            project: self.project.clone(),
            ..Change::new(self.version, key, self.payload.clone(), self.stamp.clone())
        }
    }

    /// The state after a write that replaces this one whole.
    pub(crate) fn succeeded_by(
        &self,
        payload: Option<Payload>,
        stamp: &Stamp,
        version: Version,
    ) -> Result<Self> {
        let mut history = History::default();
        if self.payload.is_some() && payload.is_some() {
            history.other_device = self.last_change_not_by(&stamp.device);
        }
        Ok(Self {
            payload,
            stamp: stamp
                .above(&self.stamp)
                .ok_or_else(super::clock_exhausted)?,
            version,
            project: self.project.clone(),
            history,
        })
    }

    /// The last version at which a device other than `device` changed this record
    /// since it was created, or zero.
    pub(super) fn last_change_not_by(&self, device: &DeviceId) -> Version {
        match self.stamp.device == *device {
            true => self.history.other_device,
            false => self.version,
        }
    }

    pub(super) fn writers<'a>(&'a self, fields: &'a Fields<'a>) -> Writers<'a> {
        let named = self.history.writes.iter().flat_map(|write| {
            (write.fields.iter()).map(|name| (name.as_str(), (write.version, &write.stamp)))
        });
        Writers {
            fields,
            named: named.collect(),
            put: match &self.history.put {
                Some(put) => (put.version, &put.stamp),
                None => (self.version, &self.stamp),
            },
        }
    }
}

/// Finds the write that last set a field.
pub(super) struct Writers<'a> {
    fields: &'a Fields<'a>,
    named: HashMap<&'a str, (Version, &'a Stamp)>,
    put: (Version, &'a Stamp),
}

impl Writers<'_> {
    pub(super) fn of(&self, name: &str) -> Option<(Version, &Stamp)> {
        let by_put = || self.fields.get(name).map(|_| self.put);
        self.named.get(name).copied().or_else(by_put)
    }
}

/// Which write last set each field of a record. A provider stores it as opaque
/// text; it is empty for a record that one device has only ever put.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct History {
    /// The last change by another device than the author of the latest.
    #[serde(rename = "other", skip_serializing_if = "Version::is_zero")]
    other_device: Version,
    /// The last put, unless it is the latest change. It set every present field
    /// that `writes` does not name.
    #[serde(skip_serializing_if = "Option::is_none")]
    put: Option<Write>,
    /// Oldest first. No field is named twice.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    writes: Vec<Write>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Write {
    version: Version,
    stamp: Stamp,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    fields: Vec<String>,
}

impl History {
    /// Whether there is nothing to store.
    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    /// The text to store, which has no NUL; none if there is nothing to store.
    pub fn encode(&self) -> Option<String> {
        (!self.is_empty())
            .then(|| serde_json::to_string(self).ok())
            .flatten()
    }

    /// Reads what [`encode`](Self::encode) gave.
    pub fn decode(text: Option<&str>) -> Result<Self> {
        text.map_or(Ok(Self::default()), serde_json::from_str)
            .map_err(|cause| {
                Error::new(ErrorKind::Backend, "a record's stored history is damaged")
                    .with_source(cause)
            })
    }

    /// Carries over who set the fields of `previous`, for a patch of it.
    pub(super) fn inherit_fields(&mut self, previous: &Record) {
        self.writes.clone_from(&previous.history.writes);
        self.put = previous.history.put.clone().or_else(|| {
            Some(Write {
                version: previous.version,
                stamp: previous.stamp.clone(),
                fields: Vec::new(),
            })
        });
    }

    /// Notes that a write set or removed the fields `names`, leaving `record`.
    pub(super) fn note(
        &mut self,
        version: Version,
        stamp: &Stamp,
        mut names: Vec<String>,
        record: &Fields<'_>,
    ) {
        names.sort_unstable();
        let taken: HashSet<_> = names.iter().collect();
        for write in &mut self.writes {
            write.fields.retain(|name| !taken.contains(name));
        }
        self.writes.push(Write {
            version,
            stamp: stamp.clone(),
            fields: names,
        });
        let mut removed = 0;
        for write in self.writes.iter_mut().rev() {
            write.fields.retain(|name| {
                let present = record.get(name).is_some();
                removed += usize::from(!present);
                present || removed <= REMOVED_FIELDS_KEPT
            });
        }
        self.writes.retain(|write| !write.fields.is_empty());
    }
}

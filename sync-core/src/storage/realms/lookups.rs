use crate::model::access::Access;
use crate::{Change, RealmId, Result, UserId, Version};

/// What a [`RealmReader`](super::RealmReader) looks up in one workspace. All the calls for a
/// page must see the same snapshot.
///
/// A provider whose storage is synchronous never has to wait, and can poll the reader once.
#[allow(async_fn_in_trait)]
pub trait RealmLookups {
    /// The first changes of `range`, in version order.
    async fn log(&mut self, range: &LogRange<'_>) -> Result<Vec<Logged>>;

    /// The entries that `wanted` names, in any order.
    async fn access(&mut self, wanted: &AccessWanted) -> Result<Vec<Access>>;

    /// The first `limit` entries for `user` or for every member whose version is above `after`
    /// and at most `until`, in version order.
    async fn access_of_user(
        &mut self,
        user: &UserId,
        after: Version,
        until: Version,
        limit: usize,
    ) -> Result<Vec<Access>>;
}

/// A stretch of the log to read.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct LogRange<'a> {
    /// It starts after this version.
    pub after: Version,
    /// It ends with this version.
    pub until: Version,
    /// Only the changes whose `realm` or `left_realm` is one of these. Find them by an index.
    pub realms: Option<&'a [RealmId]>,
    /// Leave out superseded changes, unless they have a `left_realm`.
    pub latest_only: bool,
    /// Stop after this many changes.
    pub count: usize,
    /// Stop, if you like, once the payloads so far have this many bytes.
    pub bytes: usize,
}

impl LogRange<'_> {
    /// The version up to which `found` has all of the range.
    pub(super) fn covered_by(&self, found: &[Logged]) -> Version {
        let payloads = found.iter().filter_map(|row| row.change.payload.as_ref());
        let bytes: usize = payloads.map(|json| json.as_str().len()).sum();
        match found.last() {
            Some(last) if found.len() >= self.count || bytes >= self.bytes => last.change.version,
            _ => self.until,
        }
    }
}

/// A change, and what has become of its record since.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Logged {
    /// The change.
    pub change: Change,
    /// Whether it is the latest of its record.
    pub is_latest: bool,
    /// The realm of the record's latest change.
    pub current_realm: Option<RealmId>,
}

impl Logged {
    /// The latest change of its record.
    pub fn latest(change: Change) -> Self {
        Self {
            current_realm: change.realm.clone(),
            is_latest: true,
            change,
        }
    }

    /// An earlier change of a record that is in `current_realm` now.
    pub fn superseded(change: Change, current_realm: Option<RealmId>) -> Self {
        Self {
            change,
            is_latest: false,
            current_realm,
        }
    }
}

/// Which entries of the index of grants to load.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct AccessWanted {
    /// The realms, each named once.
    pub realms: Vec<RealmId>,
    /// Only the entries for these few users, each named once, and those for every member.
    /// With no list, all entries of the realms.
    pub users: Option<Vec<UserId>>,
}

impl AccessWanted {
    /// Wants those of `realms` that have grants at all.
    pub(crate) fn new<'a>(
        realms: impl IntoIterator<Item = &'a RealmId>,
        users: Option<Vec<UserId>>,
    ) -> Self {
        let mut realms = Vec::from_iter(realms.into_iter().filter(|realm| realm.is_shared()));
        realms.dedup();
        let mut realms = Vec::from_iter(realms.into_iter().map(RealmId::main_part));
        realms.sort_unstable();
        realms.dedup();
        Self { realms, users }
    }
}

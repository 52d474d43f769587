use crate::{Checkpoint, Error, ErrorKind, Page, PullRequest, Result, Timestamp, Version};

/// A run of versions that were committed together, under a random id.
///
/// The ids make checkpoints (P16). A server that was restored from a backup gives the same
/// versions out again, but under other ids, so a device's checkpoint no longer matches.
///
/// A provider needs only one look-up for this, called *the commit at* a version: the first
/// commit whose `last` is at or above that version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Commit {
    /// The first version.
    pub first: Version,
    /// The last version.
    pub last: Version,
    /// The random id.
    pub id: i64,
    /// When it was made.
    pub at: Timestamp,
}

impl Commit {
    /// A new commit, with a fresh id.
    pub fn new(first: Version, last: Version, at: Timestamp) -> Self {
        let (high, low) = uuid::Uuid::new_v4().as_u64_pair();
        Self::from_parts(first, last, (high ^ low).cast_signed(), at)
    }

    /// A commit as it was stored.
    pub fn from_parts(first: Version, last: Version, id: i64, at: Timestamp) -> Self {
        Self {
            first,
            last,
            id,
            at,
        }
    }

    /// The version whose [`checkpoint`](Self::checkpoint) goes with `page`.
    ///
    /// Usually that is the page's next cursor. For a `latest_only` page it is the head. Such
    /// a page skips changes because later ones superseded them, so it is only right as long
    /// as the server still has those later changes. The same goes for a page of realms, which
    /// depends on the grants at the head.
    pub fn checkpoint_version(request: &PullRequest, page: &Page) -> Version {
        let head = (page.head).filter(|_| request.latest_only || page.realms.is_some());
        head.unwrap_or(page.next_cursor)
    }

    /// Another name for [`checkpoint_version`](Self::checkpoint_version).
    pub fn to_vouch(request: &PullRequest, page: &Page) -> Version {
        Self::checkpoint_version(request, page)
    }

    /// The checkpoint for `cursor`. Call it on the commit at that version. The cursor zero
    /// has no checkpoint, because every history shares it.
    pub fn checkpoint(&self, cursor: Version) -> Option<Checkpoint> {
        // If the commit that held the cursor has expired, the next one stands in for it.
        let version = cursor.max(self.first);
        (!cursor.is_zero()).then(|| format!("{version}.{:016x}", self.id).into())
    }

    /// The version whose commit [`verify`](Self::verify) needs; none if the request
    /// has no checkpoint.
    pub fn version_to_verify(request: &PullRequest) -> Result<Option<Version>> {
        let Some(checkpoint) = &request.checkpoint else {
            return Ok(None);
        };
        let version = (checkpoint.as_str().split_once('.'))
            .and_then(|(version, _)| version.parse().ok())
            .map(Version::new)
            .filter(|version| !version.is_zero() && *version >= request.cursor);
        version.map(Some).ok_or_else(diverged)
    }

    /// Another name for [`version_to_verify`](Self::version_to_verify).
    pub fn to_verify(request: &PullRequest) -> Result<Option<Version>> {
        Self::version_to_verify(request)
    }

    /// Checks the request's checkpoint against `found`, the commit at the version
    /// that [`version_to_verify`](Self::version_to_verify) gave.
    pub fn verify(request: &PullRequest, found: Option<Self>) -> Result<()> {
        let Some(version) = Self::version_to_verify(request)? else {
            return Ok(());
        };
        match found {
            // The commit has expired, so the reader is below the horizon and will scan.
            Some(commit) if commit.first > version => Ok(()),
            Some(commit) if commit.checkpoint(version) == request.checkpoint => Ok(()),
            _ => Err(diverged()),
        }
    }
}

fn diverged() -> Error {
    Error::new(
        ErrorKind::HistoryDiverged,
        "the checkpoint is not of this history; the server was restored or replaced",
    )
}

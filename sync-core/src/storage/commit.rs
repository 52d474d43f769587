use crate::{Checkpoint, Error, ErrorKind, Page, PullRequest, Result, Timestamp, Version};

/// A run of versions that were committed together, under a random id.
///
/// The ids make checkpoints (P16): a server restored from a backup gives the same
/// versions out again, but never under the same ids. A provider needs one look-up
/// for all of this, *the commit at* a version: the first whose `last` is at or
/// above it.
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

    /// The version whose [`checkpoint`](Self::checkpoint) goes with `page`. For a scan it
    /// is the head: what the page skips is superseded only as long as that history stands.
    pub fn to_vouch(request: &PullRequest, page: &Page) -> Version {
        let head = page.head.filter(|_| request.latest_only);
        head.unwrap_or(page.next_cursor)
    }

    /// The checkpoint for `cursor`, this being the commit at it. None for the
    /// cursor zero, which every history shares.
    pub fn checkpoint(&self, cursor: Version) -> Option<Checkpoint> {
        // Where the commit that held the cursor has expired, a later one vouches for it.
        let version = cursor.max(self.first);
        (!cursor.is_zero()).then(|| format!("{version}.{:016x}", self.id).into())
    }

    /// The version whose commit [`verify`](Self::verify) needs; none if the request
    /// has no checkpoint.
    pub fn to_verify(request: &PullRequest) -> Result<Option<Version>> {
        let Some(checkpoint) = &request.checkpoint else {
            return Ok(None);
        };
        let version = (checkpoint.as_str().split_once('.'))
            .and_then(|(version, _)| version.parse().ok())
            .map(Version::new)
            .filter(|version| !version.is_zero() && *version >= request.cursor);
        version.map(Some).ok_or_else(diverged)
    }

    /// Checks the request's checkpoint against `found`, the commit at the version
    /// that [`to_verify`](Self::to_verify) gave.
    pub fn verify(request: &PullRequest, found: Option<Self>) -> Result<()> {
        let Some(version) = Self::to_verify(request)? else {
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

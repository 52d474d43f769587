use crate::{Change, Error, ErrorKind, Limits, Page, PullRequest, Result, Version};

/// Builds one page of the log. It applies the request's filters, keeps to the limits on
/// count and bytes, and never splits a group (P7, P9, P13).
///
/// Offer it the changes after the cursor in version order, until it declines one
/// or the log ends. Changes that the filters exclude may be left out beforehand;
/// for `latest_only`, superseded ones must be.
#[derive(Debug)]
pub struct PageBuilder<'a> {
    request: &'a PullRequest,
    limits: Limits,
    head: Version,
    horizon: Version,
    changes: Vec<Change>,
    bytes: usize,
    /// Where the last group, or the last change if it has none, starts in `changes`.
    group_start: usize,
    /// The first version that did not fit.
    declined: Option<Version>,
}

impl<'a> PageBuilder<'a> {
    /// Starts a page. `head` and `horizon` must be of the same snapshot as the
    /// changes. Fails for a malformed request and for a cursor past the head.
    pub fn new(
        request: &'a PullRequest,
        limits: &Limits,
        head: Version,
        horizon: Version,
    ) -> Result<Self> {
        Limits::check_pull(request)?;
        if request.cursor > head {
            let cursor = request.cursor;
            let message = format!(
                "the cursor {cursor} is past the head {head}; the server was restored or replaced"
            );
            return Err(Error::new(ErrorKind::HistoryDiverged, message));
        }
        Ok(Self {
            request,
            limits: *limits,
            head,
            horizon,
            changes: Vec::new(),
            bytes: 0,
            group_start: 0,
            declined: None,
        })
    }

    /// The request's limit, clamped. It takes one change more than this to fill a
    /// page, and more still if the page starts with a long group.
    pub fn limit(&self) -> usize {
        self.request.limit.min(self.limits.page_changes).max(1)
    }

    pub(super) fn head(&self) -> Version {
        self.head
    }

    pub(super) fn len(&self) -> usize {
        self.changes.len()
    }

    /// Whether a change has been declined.
    pub fn is_full(&self) -> bool {
        self.declined.is_some()
    }

    /// Offers the next change, and says whether to go on.
    pub fn offer(&mut self, change: Change) -> bool {
        if self.is_full() || change.version > self.head {
            return false;
        }
        if change.version <= self.request.cursor || !self.request.selects(&change) {
            return true;
        }
        if !self.continues_group(&change) {
            self.group_start = self.changes.len();
        }
        let bytes = self.bytes + change.size();
        // The first group may exceed the reader's limit: the cursor has to move.
        let room = match self.group_start {
            0 => self.limits.page_changes,
            _ => self.limit(),
        };
        if self.changes.is_empty() || (self.changes.len() < room && bytes <= self.limits.page_bytes)
        {
            self.bytes = bytes;
            self.changes.push(change);
            return true;
        }
        let unfinished = match self.group_start {
            0 => None,
            start => self.changes.drain(start..).next(),
        };
        self.declined = Some(unfinished.unwrap_or(change).version);
        false
    }

    /// The page, without a checkpoint: see [`Commit::checkpoint`](super::Commit::checkpoint).
    pub fn finish(self) -> Page {
        let next_cursor = self.declined.map_or(self.head, Version::previous);
        Page {
            head: Some(self.head),
            horizon: Some(self.horizon),
            ..Page::new(self.changes, next_cursor, self.declined.is_some())
        }
    }

    fn continues_group(&self, change: &Change) -> bool {
        self.changes.last().is_some_and(|last| {
            last.group.is_some()
                && last.group == change.group
                && last.committed_at == change.committed_at
        })
    }
}

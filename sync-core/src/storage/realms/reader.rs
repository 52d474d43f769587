use super::lookups::{AccessWanted, LogRange, Logged, RealmLookups};
use super::view::{View, as_state};
use crate::model::access::{Access, Audience};
use crate::storage::page::PageBuilder;
use crate::storage::rules::Rules;
use crate::{
    AccessChange, Backfill, Change, Error, ErrorKind, Eviction, Limits, Page, PullRequest, RealmId,
    RealmPage, RealmRequest, Result, UserId, Version,
};

/// How many versions are read first, to learn how much of the log the user sees.
const SAMPLE: u64 = 256;
/// If they see less than one change in this many, the index of realms is the faster way.
const SPARSE: usize = 4;
/// How many changes of access a page has, at most, besides those of its last group.
const ACCESS_CHANGES: usize = 5000;

/// Builds a page of a workspace that has realms (P17, P18).
///
/// A reader who is up to date costs a look-up for each new change, however many realms they
/// have. One who is far behind and sees little costs what they see, however long the log is.
#[derive(Debug)]
pub struct RealmReader<'a> {
    rules: &'a Rules,
    request: &'a PullRequest,
    /// None for server code that wants the audience.
    user: Option<(&'a UserId, &'a RealmRequest)>,
}

impl<'a> RealmReader<'a> {
    /// The reader for `request`, or none if a plain [`PageBuilder`] serves it. Fails if the
    /// caller may not read at all.
    pub fn new(rules: &'a Rules, request: &'a PullRequest) -> Result<Option<Self>> {
        let member = rules.member(request.user.as_ref(), request.authority)?;
        if !rules.schema.has_realms() || (member.is_none() && !request.wants_audience) {
            return Ok(None);
        }
        let outdated = || {
            let message = "this workspace has private and shared records, which this version of \
                           the application cannot sync; upgrade it";
            Error::new(ErrorKind::Unsupported, message)
        };
        let user = match member {
            Some((user, _)) => Some((user, request.realms.as_ref().ok_or_else(outdated)?)),
            None => None,
        };
        Ok(Some(Self {
            rules,
            request,
            user,
        }))
    }

    /// Fills `builder`, and gives the page without a checkpoint. `generation` is that of the
    /// workspace's last [`Reindex`](super::Reindex), or zero.
    pub async fn read(
        &self,
        builder: PageBuilder<'_>,
        generation: i64,
        lookups: &mut impl RealmLookups,
    ) -> Result<Page> {
        let (generation, root_tables) =
            (format!("{generation:x}"), self.rules.schema.root_tables());
        let Some((user, asked)) = self.user else {
            let (mut page, access) = self.read_for_all(builder, lookups).await?;
            page.audience = Some(Box::new(Audience {
                generation,
                root_tables,
                access,
            }));
            return Ok(page);
        };
        if asked.probe {
            let (head, mut page) = (builder.head(), builder.finish());
            page.next_cursor = head.min(self.request.cursor.next());
            page.has_more = page.next_cursor < head;
            return Ok(page);
        }
        let (mut view, limit) = (View::new(user, asked), builder.limit());
        let mut page = self.read_log(builder, &mut view, lookups).await?;
        let mut realms = RealmPage {
            generation,
            root_tables,
            access: self.read_access(&mut page, &mut view, lookups).await?,
            ..RealmPage::default()
        };
        if !page.has_more && !asked.backfill.is_empty() {
            let used: usize = page.changes.iter().map(Change::size).sum();
            let room = Room {
                changes: limit.saturating_sub(page.changes.len()),
                bytes: self.rules.limits.page_bytes.saturating_sub(used),
            };
            learn(
                &mut view,
                asked.backfill.iter().map(|b| &b.realm).collect(),
                lookups,
            )
            .await?;
            self.backfill(&asked.backfill, room, &view, &mut realms, lookups)
                .await?;
        }
        let evicted = (page.changes).extract_if(.., |change| change.left_realm.is_some());
        realms.evicted.extend(evicted.map(|change| Eviction {
            version: change.version,
            table: change.table,
            key: change.key,
            realm: change.realm,
        }));
        page.realms = Some(Box::new(realms));
        Ok(page)
    }

    fn range(&self, after: Version, until: Version, count: usize) -> LogRange<'static> {
        LogRange {
            after,
            until,
            realms: None,
            latest_only: self.request.latest_only,
            count,
            bytes: self.rules.limits.page_bytes,
        }
    }

    /// Every change, and the entries of the realms that they touch.
    async fn read_for_all(
        &self,
        mut builder: PageBuilder<'_>,
        lookups: &mut impl RealmLookups,
    ) -> Result<(Page, Vec<Access>)> {
        let (mut after, head) = (self.request.cursor, builder.head());
        while after < head && !builder.is_full() {
            let range = self.range(after, head, builder.limit() + 1);
            let found = lookups.log(&range).await?;
            after = range.covered_by(&found);
            found.into_iter().all(|row| builder.offer(row.change));
        }
        let page = builder.finish();
        let realms = (page.changes.iter()).flat_map(|c| c.realm.iter().chain(&c.left_realm));
        let wanted = AccessWanted::new(realms, None);
        let mut access = match wanted.realms.is_empty() {
            true => Vec::new(),
            false => lookups.access(&wanted).await?,
        };
        Audience::sort(&mut access);
        Ok((page, access))
    }

    /// The changes and evictions for one user. It reads ever longer stretches of the log, and
    /// turns to the index of realms when most of what it reads is not for this user.
    async fn read_log(
        &self,
        mut builder: PageBuilder<'_>,
        view: &mut View<'_>,
        lookups: &mut impl RealmLookups,
    ) -> Result<Page> {
        let (mut after, head, limit) = (self.request.cursor, builder.head(), builder.limit());
        let (mut span, mut read, mut shown) = (SAMPLE, 0, 0);
        let mut followed = None::<Vec<RealmId>>;
        while after < head && !builder.is_full() {
            let is_far_behind = head.get() - after.get() > SAMPLE * 4;
            if followed.is_none() && is_far_behind && shown * SPARSE < read {
                let all = lookups.access_of_user(view.user, Version::ZERO, head, usize::MAX);
                view.learn([], &all.await?);
                followed = Some(view.followed());
            }
            let until = head.min(after.get().saturating_add(span).into());
            let count = (limit + 1).saturating_sub(builder.len()).max(32);
            let range = LogRange {
                realms: followed.as_deref(),
                ..self.range(after, until, count)
            };
            let found = lookups.log(&range).await?;
            after = range.covered_by(&found);
            if after == until {
                span = span.saturating_mul(8);
            }
            learn(view, found.iter().flat_map(realms_of).collect(), lookups).await?;
            read += found.len();
            let visible = (found.into_iter()).filter_map(|row| view.show(row, range.latest_only));
            visible
                .inspect(|_| shown += 1)
                .all(|change| builder.offer(change));
        }
        Ok(builder.finish())
    }

    /// The user's changes of access during `page`. If there are too many, it cuts the page short.
    async fn read_access(
        &self,
        page: &mut Page,
        view: &mut View<'_>,
        lookups: &mut impl RealmLookups,
    ) -> Result<Vec<AccessChange>> {
        let (user, cursor) = (view.user, self.request.cursor);
        if page.next_cursor == cursor {
            return Ok(Vec::new());
        }
        let reading = lookups.access_of_user(user, cursor, page.next_cursor, ACCESS_CHANGES);
        let mut entries = reading.await?;
        if let Some(last) = entries.get(ACCESS_CHANGES - 1) {
            cut_after(page, last.version);
            let reading = lookups.access_of_user(user, cursor, page.next_cursor, usize::MAX);
            entries = reading.await?;
        }
        let realms = AccessWanted::new(entries.iter().map(|entry| &entry.realm), None).realms;
        learn(view, realms.iter().collect(), lookups).await?;
        let change = |realm: RealmId| {
            let standing = view.standing(&realm);
            AccessChange {
                new: standing.role.is_some() && realm.first_version() > Some(cursor),
                role: standing.role,
                since: standing.since,
                realm,
            }
        };
        Ok(realms.into_iter().map(change).collect())
    }

    /// Adds the live records of the realms `asked`, one realm after another, while there is room.
    ///
    /// The page has reached the head, so every record that is newer than the cursor is in it.
    async fn backfill(
        &self,
        asked: &[Backfill],
        mut room: Room,
        view: &View<'_>,
        page: &mut RealmPage,
        lookups: &mut impl RealmLookups,
    ) -> Result<()> {
        let end = self.request.cursor;
        for Backfill { realm, after, .. } in asked {
            let mut reached = Backfill::new(realm.clone(), *after);
            while reached.after < end && view.follows_since(realm).is_some() {
                let range = LogRange {
                    realms: Some(std::slice::from_ref(realm)),
                    latest_only: true,
                    ..self.range(reached.after, end, room.changes + 1)
                };
                let found = lookups.log(&range).await?;
                reached.after = range.covered_by(&found);
                for Logged {
                    change, is_latest, ..
                } in found
                {
                    let is_live = is_latest && change.payload.is_some();
                    if !is_live
                        || change.realm.as_ref() != Some(realm)
                        || !self.request.selects(&change)
                    {
                        continue;
                    }
                    let record = as_state(change);
                    if !room.take(&record, &self.rules.limits) {
                        reached.after = record.version.previous();
                        page.backfilled.push(reached);
                        return Ok(());
                    }
                    page.records.push(record);
                }
            }
            reached.done = true;
            page.backfilled.push(reached);
        }
        Ok(())
    }
}

/// What is left of a page's limits.
struct Room {
    changes: usize,
    bytes: usize,
}

impl Room {
    /// An empty page takes a record of any size, so that a backfill always moves on.
    fn take(&mut self, record: &Change, limits: &Limits) -> bool {
        let size = record.size();
        let fits = self.changes > 0 && (size <= self.bytes || self.bytes == limits.page_bytes);
        self.changes = self.changes.saturating_sub(1);
        self.bytes = self.bytes.saturating_sub(size);
        fits
    }
}

fn realms_of(row: &Logged) -> impl Iterator<Item = &RealmId> {
    let realms = [
        &row.change.realm,
        &row.change.left_realm,
        &row.current_realm,
    ];
    realms.into_iter().flatten()
}

/// Looks up the user's role in those of `realms` that `view` does not know yet.
async fn learn(
    view: &mut View<'_>,
    mut realms: Vec<&RealmId>,
    lookups: &mut impl RealmLookups,
) -> Result<()> {
    realms.dedup();
    realms.retain(|realm| !view.knows(realm));
    if !realms.is_empty() {
        let wanted = AccessWanted::new(realms, Some(vec![view.user.clone()]));
        let entries = lookups.access(&wanted).await?;
        view.learn(wanted.realms, &entries);
    }
    Ok(())
}

/// Ends `page` at `version`, or at the end of the group that goes on past it.
fn cut_after(page: &mut Page, version: Version) {
    let mut kept = page.changes.partition_point(|c| c.version <= version);
    while let Some([last, next]) = kept
        .checked_sub(1)
        .and_then(|at| page.changes.get(at..=kept))
        && last.group.is_some()
        && last.group == next.group
    {
        kept += 1;
    }
    page.changes.truncate(kept);
    let end = (page.changes.last()).map_or(version, |last| last.version.max(version));
    page.has_more |= end < page.next_cursor;
    page.next_cursor = end;
}

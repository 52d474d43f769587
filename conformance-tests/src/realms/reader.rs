//! The least that a device must do to follow a workspace that has realms.

use std::collections::{BTreeMap, BTreeSet};

use synclane_core::{
    AccessChange, Backfill, Change, Checkpoint, Page, PullRequest, RealmId, RealmPage, RecordKey,
    Role, Version,
};

use super::users::User;

/// One device's records, and all that it has to remember between two pages.
#[derive(Clone, Debug)]
pub(crate) struct Reader {
    pub(crate) user: User,
    /// The limit of its pulls. It is tiny, so that every case crosses the ends of pages.
    pub(crate) limit: usize,
    /// Whether it skips superseded changes when it reads from the start.
    pub(crate) scans: bool,
    /// Every change and backfilled record that it was ever sent.
    pub(crate) received: Vec<Change>,
    /// The channels that it wants the messages of.
    pub(super) channels: BTreeSet<RecordKey>,
    pub(super) state: State,
}

/// What a reader forgets when it has to read from the start.
#[derive(Clone, Debug, Default)]
pub(super) struct State {
    pub(super) cursor: Version,
    pub(super) records: BTreeMap<RecordKey, Change>,
    pub(super) roles: BTreeMap<RealmId, Role>,
    checkpoint: Option<Checkpoint>,
    /// The head when the first page was read.
    first_head: Version,
    generation: Option<String>,
    /// For each realm, the end of the last page that had a change of access to it.
    known_at: BTreeMap<RealmId, Version>,
    subscribed: BTreeSet<RealmId>,
    backfills: Vec<Backfill>,
}

impl Reader {
    /// A new device of `user`, which reads the whole log.
    pub(crate) fn of(user: User) -> Self {
        Self {
            user,
            limit: 2,
            scans: false,
            received: Vec::new(),
            channels: BTreeSet::new(),
            state: State::default(),
        }
    }

    /// A new device of `user`, which begins with a scan of the latest changes.
    pub(crate) fn scanning(user: User) -> Self {
        Self {
            scans: true,
            ..Self::of(user)
        }
    }

    pub(crate) fn with_limit(self, limit: usize) -> Self {
        Self { limit, ..self }
    }

    pub(crate) fn subscribe(&mut self, channel: &str) {
        self.channels.insert(RecordKey::new("channels", channel));
        self.update_subscriptions();
    }

    pub(crate) fn unsubscribe(&mut self, channel: &str) {
        self.channels.remove(&RecordKey::new("channels", channel));
        self.update_subscriptions();
    }

    pub(crate) fn cursor(&self) -> Version {
        self.state.cursor
    }

    pub(crate) fn get(&self, key: &str) -> Option<&Change> {
        self.held().find(|change| change.key == key)
    }

    pub(crate) fn held(&self) -> impl Iterator<Item = &Change> {
        self.state.records.values()
    }

    pub(crate) fn is_backfilling(&self) -> bool {
        !self.state.backfills.is_empty()
    }

    /// Makes `request` the one for this reader's next page.
    pub(super) fn fill_in(&self, request: &mut PullRequest) {
        let state = &self.state;
        request.cursor = state.cursor;
        request.checkpoint.clone_from(&state.checkpoint);
        request.limit = self.limit;
        request.latest_only =
            self.scans && (state.cursor.is_zero() || state.cursor < state.first_head);
        let realms = request.realms.get_or_insert_default();
        realms.subscribed = state.subscribed.iter().cloned().collect();
        realms.backfill.clone_from(&state.backfills);
    }

    pub(super) fn start_over(&mut self) {
        self.state = State::default();
    }

    /// Applies the next page, and says whether there is more to read.
    pub(super) fn apply(&mut self, page: Page) -> bool {
        let state = &mut self.state;
        let generation = (page.realms.as_ref()).map(|realms| realms.generation.clone());
        if state.cursor.is_zero() {
            (state.first_head, state.generation) = (page.head.unwrap_or_default(), generation);
        } else if generation != state.generation
            || page.horizon > Some(state.cursor.max(state.first_head))
        {
            self.start_over();
            return true;
        }
        (state.cursor, state.checkpoint) = (page.next_cursor, page.checkpoint);

        let RealmPage {
            records,
            evicted,
            backfilled,
            access,
            ..
        } = *page.realms.unwrap_or_default();
        for change in records.into_iter().chain(page.changes) {
            self.received.push(change.clone());
            match change.live_payload() {
                Some(_) => state.records.insert(change.record_key(), change),
                None => state.records.remove(&change.record_key()),
            };
        }
        for eviction in evicted {
            let key = eviction.record_key();
            if (state.records.get(&key)).is_some_and(|held| held.version <= eviction.version) {
                state.records.remove(&key);
            }
        }
        for reached in backfilled {
            if let Some(asked) = state
                .backfills
                .iter_mut()
                .find(|b| b.realm == reached.realm)
            {
                *asked = reached;
            }
        }
        state.backfills.retain(|backfill| !backfill.done);
        access
            .into_iter()
            .for_each(|change| state.change_access(change));
        self.update_subscriptions();
        page.has_more || self.is_backfilling()
    }

    /// A reader learns a channel's realm from its first record, so it can subscribe only to the
    /// channels that it holds.
    fn update_subscriptions(&mut self) {
        let state = &mut self.state;
        let realm = |channel: &RecordKey| state.records.get(channel)?.realm.clone();
        let wanted = BTreeSet::from_iter(self.channels.iter().filter_map(realm));
        let before = std::mem::replace(&mut state.subscribed, wanted.clone());
        for realm in before.difference(&wanted) {
            state.evict(&realm.on_demand_part());
        }
        let added = wanted.difference(&before).map(RealmId::on_demand_part);
        (state.backfills).extend(added.map(|part| Backfill::new(part, Version::ZERO)));
    }
}

impl State {
    fn change_access(&mut self, change: AccessChange) {
        let realm = change.realm;
        let known_at = self.known_at.insert(realm.clone(), self.cursor);
        let Some(role) = change.role else {
            self.roles.remove(&realm);
            return self.evict(&realm);
        };
        self.roles.insert(realm.clone(), role);
        if !change.new && change.since > known_at.unwrap_or_default().max(self.first_head) {
            // A real device keeps these until the backfill ends. The result is the same.
            self.evict(&realm);
            self.backfills.push(Backfill::new(realm, Version::ZERO));
        }
    }

    /// Drops a realm with its on-demand part, or only that part.
    fn evict(&mut self, realm: &RealmId) {
        let is_in = |other: &RealmId| other == realm || other.main_part() == *realm;
        (self.records).retain(|_, held| !held.realm.as_ref().is_some_and(is_in));
        self.backfills.retain(|backfill| !is_in(&backfill.realm));
    }
}

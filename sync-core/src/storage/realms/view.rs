//! Decides what one user is told of one change.

use std::collections::{HashMap, HashSet};

use super::lookups::Logged;
use crate::model::access::{Access, Standing};
use crate::{Change, RealmId, RealmRequest, Role, Stamp, UserId, Version};

/// One user's roles, as far as they have been looked up, and their subscriptions.
pub(super) struct View<'a> {
    pub(super) user: &'a UserId,
    subscribed: HashSet<&'a str>,
    standings: HashMap<RealmId, Standing>,
}

impl<'a> View<'a> {
    pub(super) fn new(user: &'a UserId, request: &'a RealmRequest) -> Self {
        Self {
            user,
            subscribed: request.subscribed.iter().map(RealmId::as_str).collect(),
            standings: HashMap::new(),
        }
    }

    /// Whether the user's role in `realm` needs no look-up.
    pub(super) fn knows(&self, realm: &RealmId) -> bool {
        !realm.is_shared() || self.standings.contains_key(main_part(realm))
    }

    /// Takes in all the entries that `realms` have for this user and for every member.
    pub(super) fn learn<'e>(
        &mut self,
        realms: impl IntoIterator<Item = RealmId>,
        entries: impl IntoIterator<Item = &'e Access>,
    ) {
        let unknown = realms.into_iter().map(|realm| (realm, Standing::default()));
        self.standings.extend(unknown);
        for entry in entries {
            if entry.user.as_ref().is_none_or(|user| user == self.user) {
                let standing = self.standings.entry(entry.realm.clone()).or_default();
                *standing = standing.with(entry);
            }
        }
    }

    pub(super) fn standing(&self, realm: &RealmId) -> Standing {
        let granted = self.standings.get(main_part(realm)).copied();
        granted.unwrap_or_else(|| Standing {
            role: realm.implied_role(self.user, Role::Viewer),
            ..Standing::default()
        })
    }

    /// Since when the user has been able to read `realm`, if they can and it is not an
    /// on-demand part that they have not subscribed to.
    pub(super) fn follows_since(&self, realm: &RealmId) -> Option<Version> {
        let standing = self.standing(realm);
        let is_wanted = !realm.is_on_demand() || self.subscribed.contains(main_part(realm));
        (standing.role.is_some() && is_wanted).then_some(standing.since)
    }

    /// Every realm that the user follows, once all their entries have been learnt.
    pub(super) fn followed(&self) -> Vec<RealmId> {
        let parts = (self.standings.keys()).flat_map(|id| [id.clone(), id.on_demand_part()]);
        let implied = [RealmId::workspace(), RealmId::of_user(self.user)];
        let all = parts.chain(implied);
        all.filter(|id| self.follows_since(id).is_some()).collect()
    }

    /// What the user gets for `row`: the change, an eviction, or nothing. An eviction is a change
    /// with no content that has a `left_realm`, so that it takes its place in a page and a group.
    pub(super) fn show(&self, row: Logged, latest_only: bool) -> Option<Change> {
        let Logged {
            change,
            is_latest,
            current_realm,
        } = row;
        let readable = current_realm.filter(|realm| self.standing(realm).role.is_some());
        let since = |realm: &Option<RealmId>| self.follows_since(realm.as_ref()?);
        match since(&change.realm).filter(|_| readable.is_some()) {
            Some(since) if change.version >= since && (is_latest || !latest_only) => {
                // The change that gave access may have removed fields, whose names are history.
                let is_grant = change.version == since;
                return Some(match is_grant {
                    true => as_state(change),
                    false => self.as_event(change),
                });
            }
            Some(_) if is_latest && change.payload.is_some() => return Some(as_state(change)),
            _ => {}
        }
        (change.version >= since(&change.left_realm)?).then(|| Change {
            payload: None,
            stamp: Stamp::new("", "", "", 0),
            changed_fields: None,
            replaced: Vec::new(),
            user: None,
            realm: readable,
            ..change
        })
    }

    /// A change that happened while the user could read its realm. The writes that it replaced
    /// may be older, or from another realm, so the user hears only of their own.
    fn as_event(&self, mut change: Change) -> Change {
        (change.replaced).retain(|write| write.user.as_ref() == Some(self.user));
        for_users(change)
    }
}

/// A record as it is now, with nothing about the states before.
pub(super) fn as_state(mut change: Change) -> Change {
    (change.changed_fields, change.replaced) = (None, Vec::new());
    for_users(change)
}

/// Removes what only server code may know of a change.
pub(super) fn for_users(mut change: Change) -> Change {
    // A move may remove fields, whose names belong to the old realm.
    if change.left_realm.take().is_some() {
        change.changed_fields.take_if(|names| !names.is_empty());
    }
    change.realm.take_if(|realm| realm.as_str() == "*");
    change
}

fn main_part(realm: &RealmId) -> &str {
    realm.as_str().trim_start_matches('+')
}

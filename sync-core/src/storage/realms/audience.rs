//! Serves many users' streams from one page that server code has read.

use super::view::{View, for_users};
use crate::model::access::Audience;
use crate::{Authority, Page, PullRequest, RealmPage};

/// What one reader gets of a page that was read for all.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Share {
    /// Nothing in the page concerns them. They can skip to its end, and need not be told.
    Nothing,
    /// The changes that are marked `true`. [`Audience::page_with`] makes their page.
    Changes(Vec<bool>),
    /// Their page is more than a selection of this one, so they must pull it themselves.
    MustPull,
}

impl Audience {
    /// See [`RealmPage::generation`].
    pub fn generation(&self) -> &str {
        &self.generation
    }

    /// What `reader` gets of `page`, which this audience came with and which starts at their cursor.
    pub fn share(&self, page: &Page, reader: &PullRequest) -> Share {
        let (Some(user), Some(asked), Authority::Member(_) | Authority::Server) =
            (&reader.user, &reader.realms, reader.authority)
        else {
            return Share::MustPull;
        };
        let mut view = View::new(user, asked);
        let mut selected = Vec::with_capacity(page.changes.len());
        let (mut has_written, mut has_moves) = (false, false);
        for change in &page.changes {
            for realm in change.realm.iter().chain(&change.left_realm) {
                if !view.knows(realm) {
                    let realm = realm.main_part();
                    let entries = [Some(user), None].map(|user| self.entry(&realm, user));
                    view.learn([realm], entries.into_iter().flatten());
                }
                if view.standing(realm).version > reader.cursor {
                    return Share::MustPull;
                }
            }
            let follows = |realm: &Option<_>| {
                let since = realm.as_ref().and_then(|realm| view.follows_since(realm));
                since.is_some() && reader.selects(change)
            };
            let is_selected = follows(&change.realm);
            if follows(&change.left_realm) || (is_selected && !change.replaced.is_empty()) {
                return Share::MustPull;
            }
            has_moves |= change.left_realm.is_some();
            // A device waits for its cursor to pass its own write, even one that it cannot see.
            has_written |= change.user.as_ref() == Some(user);
            selected.push(is_selected);
        }
        match selected.contains(&true) || has_written {
            _ if !asked.backfill.is_empty() => Share::MustPull,
            false => Share::Nothing,
            // A later change may have moved one of the records out of the reader's sight.
            true if page.has_more || has_moves => Share::MustPull,
            true => Share::Changes(selected),
        }
    }

    /// The page for the readers whose share of `page` is `selected`.
    pub fn page_with(&self, page: &Page, selected: &[bool]) -> Page {
        let changes = page
            .changes
            .iter()
            .zip(selected)
            .filter(|(_, is_in)| **is_in);
        let changes = changes.map(|(change, _)| for_users(change.clone()));
        Page {
            head: page.head,
            horizon: page.horizon,
            checkpoint: page.checkpoint.clone(),
            realms: Some(Box::new(RealmPage {
                generation: self.generation.clone(),
                root_tables: self.root_tables.clone(),
                ..RealmPage::default()
            })),
            ..Page::new(changes.collect(), page.next_cursor, page.has_more)
        }
    }
}

//! Reads as a user, and compares what a reader holds with the model.

use std::collections::BTreeSet;

use synclane_core::{ErrorKind, Page, PullRequest};

use super::model::{Fields, Words};
use super::records::notice;
use super::team::words_of;
use super::users::{SERVER, User};
use super::{Reader, Team};
use crate::session::Subscription;
use crate::verdict::{Verdict, failed, same, same_list};

/// No case needs nearly this many pages for one sync.
const MOST_PAGES: usize = 2000;

impl Team {
    /// The request for the next page of `reader`.
    pub(crate) fn next_pull(&self, reader: &Reader) -> PullRequest {
        let user = reader.user;
        let mut request = self.session(user).after(0).with_user(Some(user.into()));
        request.authority = self.session(user).authority;
        reader.fill_in(&mut request);
        request
    }

    /// Pulls one page as `user`, and checks that it shows them nothing forbidden.
    pub(crate) async fn pull(&self, user: User, request: PullRequest) -> Verdict<Page> {
        let asked = words_of(&request);
        let page = self.session(user).pull(request).await?;
        self.check_for_leaks(user, "a page", &page, &asked)?;
        Ok(page)
    }

    /// Has `reader` pull one page, and says whether there is more.
    pub(crate) async fn step(&self, reader: &mut Reader) -> Verdict<bool> {
        let (session, request) = (self.session(reader.user), self.next_pull(reader));
        match session.try_pull(request).await {
            Ok(page) => {
                session.check_page(reader.cursor(), &page)?;
                self.check_for_leaks(reader.user, "a page", &page, &Words::new())?;
                Ok(reader.apply(page))
            }
            Err(error) if error.kind() == ErrorKind::HistoryDiverged => {
                self.check_for_leaks(reader.user, "an error", &error.message(), &Words::new())?;
                reader.start_over();
                Ok(true)
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Has `reader` pull to the end, and checks that it holds what the model says.
    pub(crate) async fn sync(&self, check: &str, reader: &mut Reader) -> Verdict {
        for _ in 0..MOST_PAGES {
            if !self.step(reader).await? {
                same("a reader reaches the head", self.head(), reader.cursor())?;
                return self.compare(check, reader);
            }
        }
        let expected = format!("an end within {MOST_PAGES} pages");
        Err(failed(
            "a sync and its backfills end (P18)",
            expected,
            "more",
        ))
    }

    /// Like [`sync`](Self::sync), and the reader must hold exactly the records with these keys.
    pub(crate) async fn expect(&self, check: &str, reader: &mut Reader, keys: &[&str]) -> Verdict {
        self.sync(check, reader).await?;
        let held = BTreeSet::from_iter(reader.held().map(|change| change.key.as_str()));
        same(check, BTreeSet::from_iter(keys.iter().copied()), held)
    }

    /// Brings `reader` up to date, and gives it back.
    pub(crate) async fn synced(&self, mut reader: Reader) -> Verdict<Reader> {
        self.sync("a first sync brings all that is permitted", &mut reader)
            .await?;
        Ok(reader)
    }

    /// Checks a new device of each of `users`, once by the log and once by a scan.
    pub(crate) async fn check_new_devices(&self, users: &[User]) -> Verdict {
        for user in users {
            self.synced(Reader::of(user)).await?;
            self.synced(Reader::scanning(user)).await?;
        }
        Ok(())
    }

    /// Has `reader` take the pages of `stream` up to the head, and checks what it then holds.
    pub(crate) async fn follow(
        &mut self,
        check: &str,
        reader: &mut Reader,
        stream: &mut Subscription<'_>,
    ) -> Verdict {
        // A stream may be silent about what its user cannot see, so the log has to end with
        // something that everyone sees.
        self.write(SERVER, [notice("ping")]).await?;
        while reader.cursor() < self.head() {
            let before = reader.cursor();
            self.take_page(reader, stream).await?;
            // A reader who starts over has no more use for the stream.
            if reader.cursor() < before {
                return self.sync(check, reader).await;
            }
        }
        match reader.is_backfilling() {
            true => self.sync(check, reader).await,
            false => self.compare(check, reader),
        }
    }

    /// Has `reader` take the next page of `stream`.
    pub(crate) async fn take_page(
        &self,
        reader: &mut Reader,
        stream: &mut Subscription<'_>,
    ) -> Verdict {
        let page = stream.next().await?;
        self.check_for_leaks(reader.user, "a subscription", &page, &Words::new())?;
        reader.apply(page);
        Ok(())
    }

    /// Checks that `reader` holds the records, and knows the roles, that the model says.
    pub(crate) fn compare(&self, check: &str, reader: &Reader) -> Verdict {
        let (model, state, user) = (&self.facts.model, &reader.state, reader.user);
        let check = format!("{check} (P18, for {user})");
        let held = state.records.iter().map(|(key, change)| {
            let fields = (change.payload.as_ref()).and_then(|json| json.decode::<Fields>().ok());
            (key.clone(), fields.unwrap_or_default())
        });
        same_list(&check, model.view(user, &reader.channels), held)?;

        for (key, change) in &state.records {
            if let ("lists" | "channels", Some(realm)) = (key.table.as_str(), &change.realm) {
                let check = format!("a reader is told its role in {key} (P18, for {user})");
                same(
                    &check,
                    model.role(user, key),
                    state.roles.get(realm).copied(),
                )?;
            }
        }
        Ok(())
    }
}

//! Looks up changes by their realm, and the entries of the table `access`.

use sqlx::PgConnection;
use sqlx::postgres::PgRow;
use synclane_core::storage::{Access, AccessWanted, LogRange, Logged, RealmLookups};
use synclane_core::{RealmId, Result, UserId, Version};

use crate::backend::Backend;
use crate::rows::{self, EVERY_MEMBER};
use crate::sql::{Literal, Script, column};

/// Names entries of the table `access`: a realm, and the `user_id` of one of its entries or
/// `None` for all of them.
pub(crate) type AccessKey<'a> = (&'a str, Option<&'a str>);

/// The keys of the entries that `wanted` names.
pub(crate) fn access_keys(wanted: &AccessWanted) -> Vec<AccessKey<'_>> {
    let users = match &wanted.users {
        Some(users) => (users.iter().map(UserId::as_str))
            .chain([EVERY_MEMBER])
            .map(Some)
            .collect(),
        None => vec![None],
    };
    let realms = wanted.realms.iter().map(RealmId::as_str);
    realms
        .flat_map(|realm| users.iter().map(move |user| (realm, *user)))
        .collect()
}

/// The look-ups in one workspace. Each takes one round trip.
pub(crate) struct Lookups<'a> {
    pub(crate) backend: &'a Backend,
    /// It must be in a transaction that has one snapshot, or that has locked the workspace.
    pub(crate) conn: &'a mut PgConnection,
    /// The number by which Synclane's tables refer to the workspace.
    pub(crate) id: i64,
}

impl Lookups<'_> {
    pub(crate) async fn load_access(&mut self, keys: &[AccessKey<'_>]) -> Result<Vec<Access>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let (mut realms, mut users, mut whole_realms) = (Vec::new(), Vec::new(), Vec::new());
        for &(realm, user) in keys {
            match user {
                Some(user) => {
                    realms.push(realm);
                    users.push(user);
                }
                None => whole_realms.push(realm),
            }
        }
        let call = self.call(
            "load_access(?, ?, ?, ?)",
            &[&self.id, &realms, &users, &whole_realms],
        );
        self.run(call, rows::access).await
    }

    fn call(&self, function: &str, values: &[&(dyn Literal + Sync)]) -> Script {
        let sql = format!("SELECT * FROM {}.{function}", self.backend.schema);
        Script::new().then(&sql, values)
    }

    async fn run<T>(&mut self, call: Script, decode: fn(&PgRow) -> Result<T>) -> Result<Vec<T>> {
        let [found] = call.run(self.conn).await?;
        found.iter().map(decode).collect()
    }
}

impl RealmLookups for Lookups<'_> {
    async fn log(&mut self, range: &LogRange<'_>) -> Result<Vec<Logged>> {
        let (function, realms) = match range.realms {
            Some(realms) => (
                "read_realms(?, ?, ?, ?, ?, ?, ?)",
                column(realms, RealmId::as_str),
            ),
            None => ("read_range(?, ?, ?, ?, ?, ?)", Vec::new()),
        };
        let call = self.call(
            function,
            &[
                &self.id,
                &range.after,
                &range.until,
                &range.latest_only,
                &range.count,
                &range.bytes,
                &realms,
            ],
        );
        self.run(call, rows::logged).await
    }

    async fn access(&mut self, wanted: &AccessWanted) -> Result<Vec<Access>> {
        self.load_access(&access_keys(wanted)).await
    }

    async fn access_of_user(
        &mut self,
        user: &UserId,
        after: Version,
        until: Version,
        limit: usize,
    ) -> Result<Vec<Access>> {
        let call = self.call(
            "access_of_user(?, ?, ?, ?, ?)",
            &[&self.id, &user.as_str(), &after, &until, &limit],
        );
        self.run(call, rows::access).await
    }
}

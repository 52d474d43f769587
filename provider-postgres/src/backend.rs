//! The state that all parts of one provider share: the pool, the rules and the clocks.

use std::sync::Arc;

use parking_lot::Mutex;
use sqlx::pool::PoolConnection;
use sqlx::postgres::PgRow;
use sqlx::{PgPool, PgTransaction, Postgres};
use synclane_core::storage::Rules;
use synclane_core::{Error, HlcClock, Limits, OpId, Result, Stamp, WallClock};

use crate::error::{WithTimeout, closed, from_sqlx, sql_state};
use crate::rules::RuleCache;
use crate::sql::Script;
use crate::subscriptions::Subscriptions;

/// The device id under which the writes of server code and of plain SQL are logged.
pub(crate) const SERVER_DEVICE: &str = "postgres";

/// Starts a transaction with settings that do not depend on the server's defaults. The
/// time-outs keep a frozen process from holding a workspace's lock forever.
pub(crate) const BEGIN: &str = "BEGIN ISOLATION LEVEL READ COMMITTED;
    SET LOCAL lock_timeout = '60s';
    SET LOCAL idle_in_transaction_session_timeout = '60s'";

/// The longest key that can be stored. An entry of a Postgres index holds about 2,700
/// bytes, and an entry of `links` has two keys.
pub(crate) const MAX_KEY_BYTES: usize = 1024;

pub(crate) struct Backend {
    pub(crate) pool: PgPool,
    /// The name of the Postgres schema, which needs no escaping.
    pub(crate) name: String,
    /// The same name, quoted for use in SQL.
    pub(crate) schema: String,
    pub(crate) limits: Limits,
    pub(crate) rules: RuleCache,
    pub(crate) clock: Arc<dyn WallClock>,
    pub(crate) subscriptions: Subscriptions,
    hlc: Mutex<HlcClock>,
}

impl Backend {
    pub(crate) fn new(pool: PgPool, name: String, rules: Rules, clock: Arc<dyn WallClock>) -> Self {
        Self {
            pool,
            schema: format!("\"{name}\""),
            name,
            limits: rules.limits,
            rules: RuleCache::new(rules),
            clock,
            subscriptions: Subscriptions::default(),
            hlc: Mutex::new(HlcClock::new(SERVER_DEVICE.into())),
        }
    }

    pub(crate) fn check_open(&self) -> Result<()> {
        match self.subscriptions.is_closed() {
            true => Err(closed()),
            false => Ok(()),
        }
    }

    pub(crate) async fn acquire(&self) -> Result<PoolConnection<Postgres>> {
        self.check_open()?;
        self.pool.acquire().await.map_err(from_sqlx)
    }

    pub(crate) async fn begin(&self) -> Result<PgTransaction<'static>> {
        self.check_open()?;
        self.pool.begin_with(BEGIN).with_timeout().await
    }

    /// Runs `script` as a transaction of its own.
    pub(crate) async fn run<const N: usize>(&self, script: Script) -> Result<[Vec<PgRow>; N]> {
        let mut conn = self.acquire().await?;
        let answer = script.run(&mut conn).await;
        answer.inspect_err(|error| discard_if_broken(&mut conn, error))
    }

    /// A stamp for a write that the server makes itself, to follow `previous`.
    pub(crate) fn stamp_after(&self, previous: Option<&Stamp>) -> Result<Stamp> {
        let hlc = self.hlc.lock().next(self.clock.now())?;
        let clock = previous.map_or(1, |stamp| (stamp.clock + 1).min(Stamp::MAX_CLOCK));
        Ok(Stamp::new(SERVER_DEVICE, OpId::random(), hlc, clock))
    }
}

/// Closes a connection after a network error or a time-out. If it were returned instead,
/// the pool would wait without limit for it to answer.
pub(crate) fn discard_if_broken(conn: &mut PoolConnection<Postgres>, error: &Error) {
    if error.is_retryable() && sql_state(error).is_empty() {
        conn.close_on_drop();
    }
}

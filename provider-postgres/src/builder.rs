use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use sqlx::postgres::{PgConnectOptions, PgPoolOptions};
use sqlx::{ConnectOptions, Connection, PgPool};
use synclane_core::storage::Rules;
use synclane_core::{Limits, Result, Schema, SystemClock, WallClock};
use url::Url;

use crate::PostgresProvider;
use crate::backend::Backend;
use crate::error::{Call, failed, invalid, sql_state};
use crate::migrate::migrate;

/// Leaves room for the database's id in the name of a replication slot.
const SCHEMA_NAME_BYTES: usize = 50;
/// An entry of a Postgres index holds about 2,700 bytes, and a link has two keys.
pub(crate) const KEY_BYTES: usize = 1024;

/// What sqlx reads from a URL. It would log any other parameter with its value,
/// which may be a secret.
const URL_PARAMETERS: &str = "sslmode ssl-mode sslrootcert ssl-root-cert ssl-ca sslcert ssl-cert \
    sslkey ssl-key statement-cache-capacity host hostaddr port dbname user password \
    application_name options";

/// Sets up a [`PostgresProvider`].
///
/// ```no_run
/// use synclane_core::Schema;
/// use synclane_postgres::{PostgresProvider, sqlx::PgPool};
///
/// # async fn example(pool: PgPool) -> synclane_core::Result<()> {
/// let provider = PostgresProvider::builder()
///     .with_schema(Schema::from_toml("[tables.notes]")?)
///     .with_postgres_schema("sync")
///     .connect_with(pool)
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct PostgresBuilder {
    postgres_schema: String,
    schema: Schema,
    limits: Limits,
    clock: Arc<dyn WallClock>,
    max_connections: u32,
    poll_interval: Duration,
}

impl Default for PostgresBuilder {
    fn default() -> Self {
        Self {
            postgres_schema: "synclane".into(),
            schema: Schema::default(),
            limits: Limits::default(),
            clock: Arc::new(SystemClock),
            max_connections: 10,
            poll_interval: Duration::from_secs(1),
        }
    }
}

impl PostgresBuilder {
    /// Holds operations to `schema`, and attaches the Postgres tables that it names.
    pub fn with_schema(mut self, schema: Schema) -> Self {
        self.schema = schema;
        self
    }

    /// Keeps Synclane's tables in the Postgres schema `name`, and not in `synclane`.
    /// It must match `[a-z_][a-z0-9_]*` and have at most 50 bytes.
    pub fn with_postgres_schema(mut self, name: impl Into<String>) -> Self {
        self.postgres_schema = name.into();
        self
    }

    /// Sets other limits. Keys can have at most 1,024 bytes.
    pub fn with_limits(mut self, limits: Limits) -> Self {
        self.limits = limits;
        self
    }

    /// Tells the time by `clock`.
    pub fn with_clock(mut self, clock: Arc<dyn WallClock>) -> Self {
        self.clock = clock;
        self
    }

    /// Sets the size of the pool that [`connect`](Self::connect) opens; 10 by
    /// default. The listening connection comes on top.
    pub fn with_max_connections(mut self, connections: u32) -> Self {
        self.max_connections = connections.max(1);
        self
    }

    /// Sets how often the heads of workspaces with subscribers are read, which is
    /// the delay that a lost notification costs; a second by default.
    pub fn with_poll_interval(mut self, interval: Duration) -> Self {
        self.poll_interval = interval.max(Duration::from_millis(1));
        self
    }

    /// Connects to a `postgres://` URL, and creates or migrates Synclane's tables.
    pub async fn connect(self, url: &str) -> Result<PostgresProvider> {
        let rules = self.rules()?;
        let options = parse_url(url)?;
        // A pool would retry a refused connection until its time-out, and lose the cause.
        let first = options.connect().answer_within(Duration::from_secs(30));
        let mut conn = first.await.map_err(|error| match &*sql_state(&error) {
            "28000" | "28P01" | "3D000" => invalid("Postgres refused the login").with_source(error),
            _ => error,
        })?;
        migrate(&mut conn, &self.postgres_schema).await?;
        conn.close().answer().await?;

        let pool = PgPoolOptions::new()
            .max_connections(self.max_connections)
            .acquire_timeout(Duration::from_secs(10))
            .test_before_acquire(false)
            .before_acquire(|conn, about| {
                // A connection that was in use a moment ago is not worth a round trip.
                Box::pin(async move {
                    Ok(about.idle_for < Duration::from_millis(250) || conn.ping().await.is_ok())
                })
            })
            .connect_lazy_with(options);
        self.start(pool, rules, true).await
    }

    /// Like [`connect`](Self::connect), on the application's own pool, which the
    /// provider never closes.
    pub async fn connect_with(self, pool: PgPool) -> Result<PostgresProvider> {
        let rules = self.rules()?;
        let mut conn = pool.acquire().await.map_err(failed)?;
        migrate(&mut conn, &self.postgres_schema).await?;
        drop(conn);
        self.start(pool, rules, false).await
    }

    async fn start(self, pool: PgPool, rules: Rules, owns_pool: bool) -> Result<PostgresProvider> {
        let backend = Backend::new(pool, self.postgres_schema, rules, self.clock);
        PostgresProvider::start(backend, owns_pool, self.poll_interval).await
    }

    fn rules(&self) -> Result<Rules> {
        let name = &self.postgres_schema;
        if Limits::check_table_name(name).is_err()
            || name.len() > SCHEMA_NAME_BYTES
            || name.contains(char::is_uppercase)
        {
            return Err(invalid(format!(
                "the Postgres schema {name:?} must match [a-z_][a-z0-9_]* and have at most \
                 {SCHEMA_NAME_BYTES} bytes"
            )));
        }
        if self.limits.key_bytes > KEY_BYTES {
            return Err(invalid(format!(
                "Postgres cannot index keys of more than {KEY_BYTES} bytes; lower key_bytes"
            )));
        }
        Ok(Rules::new(self.schema.clone())?.with_limits(self.limits))
    }
}

impl fmt::Debug for PostgresBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("PostgresBuilder")
            .field("postgres_schema", &self.postgres_schema)
            .finish_non_exhaustive()
    }
}

/// No error repeats any part of `url`: in a malformed one, any part may be the password.
fn parse_url(url: &str) -> Result<PgConnectOptions> {
    let malformed = || {
        invalid(
            "the Postgres URL is malformed; it looks like \
             postgres://user:password@host:5432/database?sslmode=verify-full, \
             with special characters percent-encoded",
        )
    };
    let mut url = Url::parse(url).map_err(|_| malformed())?;
    let is_cut_short = url.path().contains('@') || url.fragment().is_some();
    if !matches!(url.scheme(), "postgres" | "postgresql") || is_cut_short {
        return Err(malformed());
    }
    let (known, unknown): (Vec<_>, Vec<_>) =
        url.query_pairs().into_owned().partition(|(key, _)| {
            key.starts_with("options[") || URL_PARAMETERS.split(' ').any(|name| name == key)
        });
    if !unknown.is_empty() {
        tracing::warn!(
            count = unknown.len(),
            "ignoring unknown parameters of the Postgres URL"
        );
        url.query_pairs_mut().clear().extend_pairs(known);
    }
    let options = PgConnectOptions::from_url(&url).map_err(|_| malformed())?;
    // Poolers refuse this start-up parameter.
    let options = options.extra_float_digits(None);
    Ok(match options.get_application_name() {
        Some(_) => options,
        None => options.application_name("synclane"),
    })
}

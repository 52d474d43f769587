//! Opens the provider that a URL names.

mod url;

use std::fmt;
use std::sync::Arc;

use synclane_core::storage::Rules;
use synclane_core::{
    Error, ErrorKind, Limits, MemoryProvider, Result, Schema, SyncProvider, Token, TokenSource,
};
use tokio::runtime::Handle;

use self::url::Place;
pub use self::url::ProviderUrl;

/// Opens the provider that `url` names, with no options. See [`ProviderUrl`] for the
/// forms, and [`ProviderBuilder`] for a schema or credentials.
pub async fn provider(url: impl AsRef<str>) -> Result<Arc<dyn SyncProvider>> {
    ProviderBuilder::new(url).open().await
}

/// Opens the provider that a [URL](ProviderUrl) names.
///
/// Each provider takes the options that concern it, so the same code serves any URL.
/// For more than these, use the provider's own builder.
///
/// ```
/// use std::sync::Arc;
/// use synclane::{ProviderBuilder, Token};
///
/// # async fn example(url: &str, token: &str) -> synclane::Result<()> {
/// let provider = ProviderBuilder::new(url)
///     .with_token_source(Arc::new(Token::new(token)))
///     .open()
///     .await?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
#[must_use]
pub struct ProviderBuilder {
    url: Result<ProviderUrl>,
    schema: Schema,
    limits: Option<Limits>,
    token_source: Option<Arc<dyn TokenSource>>,
    convex_key: Option<Token>,
    create: bool,
}

impl ProviderBuilder {
    /// Starts from a URL. If it is wrong, [`open`](Self::open) says so.
    pub fn new(url: impl AsRef<str>) -> Self {
        Self {
            url: url.as_ref().parse(),
            schema: Schema::default(),
            limits: None,
            token_source: None,
            convex_key: None,
            create: true,
        }
    }

    /// Holds writes to `schema`. Behind a gateway, the server's own schema counts.
    pub fn with_schema(mut self, schema: Schema) -> Self {
        self.schema = schema;
        self
    }

    /// Sets other limits. A gateway and Convex have their own, and refuse this.
    pub fn with_limits(mut self, limits: Limits) -> Self {
        self.limits = Some(limits);
        self
    }

    /// Signs in to a gateway or to Convex with the tokens of `source`.
    pub fn with_token_source(mut self, source: Arc<dyn TokenSource>) -> Self {
        self.token_source = Some(source);
        self
    }

    /// Calls Convex as a server, and not with a user's token. The key opens every
    /// workspace, so it must never be on a device.
    pub fn with_convex_key(mut self, key: impl Into<String>) -> Self {
        self.convex_key = Some(Token::new(key));
        self
    }

    /// Says whether a missing SQLite file is created, as by default, or is
    /// [`NotFound`](ErrorKind::NotFound).
    pub fn with_create(mut self, create: bool) -> Self {
        self.create = create;
        self
    }

    /// Opens the provider. Only Postgres needs the network for that.
    ///
    /// This works under any executor. Outside tokio, the provider's background tasks run on
    /// the thread that also syncs replicas.
    pub async fn open(self) -> Result<Arc<dyn SyncProvider>> {
        if Handle::try_current().is_ok() {
            return self.open_in_tokio().await;
        }
        let runtime = synclane_client::blocking::block_on(async { Handle::current() });
        runtime.spawn(self.open_in_tokio()).await.map_err(|cause| {
            Error::new(ErrorKind::Closed, "opening the provider was cut short").with_source(cause)
        })?
    }

    async fn open_in_tokio(self) -> Result<Arc<dyn SyncProvider>> {
        let limits = self.limits.unwrap_or_default();
        Ok(match self.url?.place {
            Place::Memory => {
                let rules = Rules::new(self.schema)?.with_limits(limits);
                Arc::new(MemoryProvider::with_rules(rules))
            }
            #[cfg(feature = "sqlite")]
            Place::Sqlite(path) => {
                let builder = synclane_sqlite::SqliteProvider::builder(path)
                    .with_schema(self.schema)
                    .with_limits(limits)
                    .with_create(self.create);
                Arc::new(builder.open().await?)
            }
            #[cfg(feature = "postgres")]
            Place::Postgres(url) => {
                let builder = synclane_postgres::PostgresProvider::builder()
                    .with_schema(self.schema)
                    .with_limits(limits);
                Arc::new(builder.connect(url.as_str()).await?)
            }
            Place::Convex(_) | Place::Gateway(_) if self.limits.is_some() => {
                let message = "a gateway and Convex have limits of their own; set them there";
                return Err(Error::new(ErrorKind::Unsupported, message));
            }
            #[cfg(feature = "convex")]
            Place::Convex(url) => {
                let builder =
                    synclane_convex::ConvexProvider::builder(url.as_str()).with_schema(self.schema);
                let builder = match (self.convex_key, self.token_source) {
                    (Some(key), _) => builder.with_server_key(key.secret()),
                    (None, Some(source)) => builder.with_token_source(source),
                    (None, None) => builder,
                };
                Arc::new(builder.build()?)
            }
            #[cfg(feature = "gateway")]
            Place::Gateway(url) => {
                let builder = synclane_gateway::GatewayProvider::builder(url);
                let builder = match self.token_source {
                    Some(source) => builder.with_token_source(source),
                    None => builder,
                };
                Arc::new(builder.build()?)
            }
            #[allow(unreachable_patterns, reason = "with every feature on")]
            place => return Err(place.feature_is_off()),
        })
    }
}

impl fmt::Debug for ProviderBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ProviderBuilder")
            .field("url", &self.url)
            .field("limits", &self.limits)
            .field("has_token_source", &self.token_source.is_some())
            .field("has_convex_key", &self.convex_key.is_some())
            .field("create", &self.create)
            .finish_non_exhaustive()
    }
}

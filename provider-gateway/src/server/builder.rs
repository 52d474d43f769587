use std::collections::HashMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use synclane_core::{
    Error, ErrorKind, Limits, Result, RetentionPolicy, Role, Schema, SyncProvider, Token,
    WorkspaceId,
};

use super::access::{Access, Members, RoleSource};
use super::auth::{Auth, OperationCheck, Roles};
use super::enforcement;
use super::gateway::Gateway;
use super::metrics::Metrics;
use super::origin::Origins;
use super::rate::{Limiter, RateLimit};
use super::settings::Settings;
use super::state::Shared;
use super::stream::Streams;

const STREAMS_PER_USER: usize = 100;

impl Gateway {
    /// Starts setting up a gateway that serves `provider` to those whom `auth` admits.
    pub fn builder(provider: Arc<dyn SyncProvider>, auth: Auth) -> GatewayBuilder {
        GatewayBuilder::new(provider, auth)
    }
}

/// Sets up a [`Gateway`].
#[must_use]
pub struct GatewayBuilder {
    provider: Arc<dyn SyncProvider>,
    auth: Auth,
    roles: Option<Arc<dyn Roles>>,
    open_workspaces: HashMap<WorkspaceId, Role>,
    check: Option<Arc<dyn OperationCheck>>,
    origins: Vec<String>,
    rate_limit: Option<RateLimit>,
    settings: Settings,
}

impl GatewayBuilder {
    fn new(provider: Arc<dyn SyncProvider>, auth: Auth) -> Self {
        // Without authentication all callers would share one limit, so there is none.
        let has_users = auth.authenticator.is_some();
        Self {
            provider,
            auth,
            roles: None,
            open_workspaces: HashMap::new(),
            check: None,
            origins: Vec::new(),
            rate_limit: has_users.then(RateLimit::default),
            settings: Settings {
                retention: RetentionPolicy::default(),
                compaction_interval: Some(Duration::from_secs(60 * 60)),
                heartbeat: Duration::from_secs(15),
                membership_interval: Duration::from_secs(2),
                client_timeout: Duration::from_secs(60),
                shutdown_grace: Duration::from_secs(10),
                streams_per_user: if has_users {
                    STREAMS_PER_USER
                } else {
                    usize::MAX
                },
                metrics_token: None,
                expects_access_rules: false,
            },
        }
    }

    /// Lets the web pages of `origin`, such as `https://app.example.com`, call the
    /// gateway, with cookies. Call it once for each origin.
    pub fn with_allowed_origin(mut self, origin: impl Into<String>) -> Self {
        self.origins.push(origin.into());
        self
    }

    /// Takes roles from the application, and not from the provider's members.
    pub fn with_roles(mut self, roles: impl Roles + 'static) -> Self {
        self.roles = Some(Arc::new(roles));
        self
    }

    /// Makes every signed-in user a member of `workspace`. Those who have no role of their
    /// own there get `role`. Call it once for each such workspace.
    pub fn with_open_workspace(mut self, workspace: impl Into<WorkspaceId>, role: Role) -> Self {
        self.open_workspaces.insert(workspace.into(), role);
        self
    }

    /// Names the application's schema. If that has access rules, the gateway serves nothing
    /// unless the provider enforces access rules. Use it with a provider from elsewhere, which
    /// may not know of them.
    pub fn with_schema(mut self, schema: &Schema) -> Self {
        self.settings.expects_access_rules = schema.has_access_rules();
        self
    }

    /// Asks `check` about every pushed operation.
    pub fn with_operation_check(mut self, check: impl OperationCheck + 'static) -> Self {
        self.check = Some(Arc::new(check));
        self
    }

    /// Limits each user's requests, or with `None` does not. The default is
    /// [`RateLimit::default`], and no limit without authentication.
    pub fn with_rate_limit(mut self, limit: impl Into<Option<RateLimit>>) -> Self {
        self.rate_limit = limit.into();
        self
    }

    /// How many streams a user may have open. 100 by default, and any number
    /// without authentication.
    pub fn with_streams_per_user(mut self, streams: usize) -> Self {
        self.settings.streams_per_user = streams;
        self
    }

    /// What periodic compaction keeps, and the least that the gc routes keep.
    pub fn with_retention(mut self, policy: RetentionPolicy) -> Self {
        self.settings.retention = policy;
        self
    }

    /// How often to compact, or with `None` never. Hourly by default.
    pub fn with_compaction_interval(mut self, interval: impl Into<Option<Duration>>) -> Self {
        self.settings.compaction_interval = interval.into();
        self
    }

    /// How often a stream gets a heartbeat. Every 15 seconds by default.
    pub fn with_heartbeat(mut self, interval: Duration) -> Self {
        self.settings.heartbeat = interval;
        self
    }

    /// How often to check that those with an open stream are still members.
    /// Every 2 seconds by default.
    pub fn with_membership_interval(mut self, interval: Duration) -> Self {
        self.settings.membership_interval = interval;
        self
    }

    /// How long a client may take over the head of a request, stall in sending
    /// or receiving, or leave a connection idle. 60 seconds by default.
    pub fn with_client_timeout(mut self, timeout: Duration) -> Self {
        self.settings.client_timeout = timeout;
        self
    }

    /// How long requests get to finish at shutdown. 10 seconds by default.
    pub fn with_shutdown_grace(mut self, grace: Duration) -> Self {
        self.settings.shutdown_grace = grace;
        self
    }

    /// Requires this bearer token for `/metrics`, which is open by default.
    pub fn with_metrics_token(mut self, token: impl Into<String>) -> Self {
        self.settings.metrics_token = Some(Token::new(token));
        self
    }

    /// Checks the settings. It does not call the backend.
    pub fn build(self) -> Result<Gateway> {
        self.check_settings()?;
        let roles = RoleSource {
            members: match self.roles {
                Some(roles) => Members::Application(roles),
                None => Members::Provider(Arc::clone(&self.provider)),
            },
            open: Arc::new(self.open_workspaces),
        };
        let metrics = Arc::new(Metrics::new().map_err(|cause| {
            Error::new(ErrorKind::Invalid, "cannot set up the metrics").with_source(cause)
        })?);
        let streams = Streams::new(
            Arc::clone(&self.provider),
            Arc::clone(&metrics),
            roles.clone(),
            self.settings.clone(),
        );
        Ok(Gateway(Arc::new(Shared {
            access: Access {
                authenticator: self.auth.authenticator,
                origins: Origins::new(&self.origins)?,
                limiter: self.rate_limit.map(Limiter::new).transpose()?,
                roles,
                check: self.check,
            },
            streams,
            provider: self.provider,
            settings: self.settings,
            metrics,
            health: Default::default(),
            concurrency: Default::default(),
            closed: Default::default(),
            limits: Default::default(),
        })))
    }

    fn check_settings(&self) -> Result<()> {
        const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);
        let invalid = |message: String| Err(Error::new(ErrorKind::Invalid, message));
        let settings = &self.settings;
        let authenticates = self.auth.authenticator.is_some();
        let has_open_workspace = !self.open_workspaces.is_empty();
        if settings.expects_access_rules && !authenticates {
            return invalid(enforcement::NEEDS_AUTHENTICATION.into());
        }
        if has_open_workspace && !authenticates {
            return invalid(
                "an open workspace is for signed-in users, so the gateway must authenticate".into(),
            );
        }
        for workspace in self.open_workspaces.keys() {
            Limits::check_id("the id of an open workspace", workspace.as_str())?;
        }
        let knows_roles =
            self.roles.is_some() || self.provider.membership().is_some() || has_open_workspace;
        if authenticates && !knows_roles {
            return invalid(
                "the provider keeps no members, so the gateway needs `with_roles`".into(),
            );
        }
        if (settings.metrics_token.as_ref()).is_some_and(|token| token.secret().is_empty()) {
            return invalid("the metrics token is empty".into());
        }
        for (name, time) in [
            ("compaction interval", settings.compaction_interval),
            ("heartbeat", Some(settings.heartbeat)),
            ("membership interval", Some(settings.membership_interval)),
            ("client time-out", Some(settings.client_timeout)),
        ] {
            if time.is_some_and(|time| time.is_zero() || time > YEAR) {
                return invalid(format!("the {name} must be above zero and at most a year"));
            }
        }
        Ok(())
    }
}

impl fmt::Debug for GatewayBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("GatewayBuilder")
            .field("auth", &self.auth)
            .field("origins", &self.origins)
            .field("rate_limit", &self.rate_limit)
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}

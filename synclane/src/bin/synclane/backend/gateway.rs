//! What `serve` and `token` do.

use std::sync::Arc;

use synclane::audit::Recorder;
use synclane::gateway::{Auth, Gateway, Jwt, RateLimit};
use synclane::{ErrorKind, ProviderUrl, Result, Schema, SyncProvider};
use tokio::net::TcpListener;

use super::listen;
use super::serve::{Access, Serve, Signing, Token};
use crate::credentials::secret;
use crate::exit::{CommandError, CommandResult, HintFor, Outcome, invalid};
use crate::output::print;
use crate::shutdown;

const CHOOSE_AUTH: &str = "say who may connect, with one of:
  --jwt-secret-file FILE   tokens signed with a secret (`openssl rand -hex 32 > FILE` makes one)
  --jwks-url URL           tokens of an identity provider
  --no-auth                anyone on this machine, for development";

impl Serve {
    pub(crate) async fn run(self) -> CommandResult {
        let auth = self.access.auth()?;
        let url: ProviderUrl = self.backend.parse()?;
        let why_local = self.access.no_auth.then_some("--no-auth lets anyone in");
        let listener = listen::bind(&self.listen, why_local).await?;

        let schema = self
            .schema
            .as_ref()
            .map(Schema::from_file)
            .transpose()?
            .unwrap_or_default();
        // This comes before the backend is opened, which would store the rules.
        if schema.has_access_rules() && self.access.no_auth {
            let error =
                invalid("the schema has access rules, so the gateway must authenticate its users");
            return Err(CommandError::Failed(
                error,
                Some("pass --jwt-secret-file or --jwks-url in place of --no-auth".into()),
            ));
        }
        let builder = self
            .credentials
            .provider(&self.backend)?
            .with_schema(schema.clone());
        let mut provider = self.limits.sizes.apply(builder).open().await?;
        if let Some(folder) = &self.record {
            match Recorder::open(Arc::clone(&provider), folder).await {
                Ok(recorder) => provider = Arc::new(recorder),
                Err(error) => {
                    provider.dispose().await;
                    return Err(error.into());
                }
            }
        }
        let result = self.serve(&provider, &url, &schema, auth, listener).await;
        provider.dispose().await;
        result
    }

    async fn serve(
        &self,
        provider: &Arc<dyn SyncProvider>,
        url: &ProviderUrl,
        schema: &Schema,
        auth: Auth,
        listener: TcpListener,
    ) -> CommandResult {
        let gateway = self.gateway(Arc::clone(provider), schema, auth)?;
        // An unreachable backend may come up later, so start anyway. Any other error, such as
        // a wrong key or schema, needs the operator.
        let check = async {
            provider.health().await?;
            gateway.check_provider().await
        };
        match check.await {
            Err(error) if error.kind() == ErrorKind::Unavailable => {
                tracing::warn!("the backend cannot be reached yet: {error:#}");
            }
            health => {
                let hint = "check the backend's credential, such as SYNCLANE_CONVEX_KEY";
                health.hint_for(ErrorKind::Unauthenticated, hint)?;
            }
        }
        let stopped = shutdown::requested()?;
        listen::announce(&listener)?;
        let (address, auth) = (listener.local_addr()?, !self.access.no_auth);
        tracing::info!(%address, backend = %url, auth, "serving");
        gateway.serve(listener, stopped).await?;
        tracing::info!("stopped");
        Ok(Outcome::Success)
    }

    fn gateway(
        &self,
        provider: Arc<dyn SyncProvider>,
        schema: &Schema,
        auth: Auth,
    ) -> Result<Gateway> {
        let (access, limits) = (&self.access, &self.limits);
        let interval = Some(self.compaction_interval).filter(|time| !time.is_zero());
        let mut builder = Gateway::builder(provider, auth)
            .with_schema(schema)
            .with_retention(self.retention.policy())
            .with_compaction_interval(interval)
            .with_client_timeout(limits.client_timeout)
            .with_heartbeat(limits.heartbeat)
            .with_shutdown_grace(limits.shutdown_grace);
        for (workspace, role) in &access.open.roles {
            builder = builder.with_open_workspace(workspace, *role);
        }
        for origin in &access.cors_origin {
            builder = builder.with_allowed_origin(origin.trim());
        }
        if let Some(token) = secret(
            access.metrics_token_file.as_deref(),
            "SYNCLANE_METRICS_TOKEN",
        )? {
            builder = builder.with_metrics_token(token);
        }
        if limits.rate_limit.or(limits.rate_burst).is_some() {
            let rate = limits
                .rate_limit
                .map_or_else(RateLimit::default, RateLimit::per_second);
            let rate = rate.with_burst(limits.rate_burst.unwrap_or(rate.burst));
            builder = builder.with_rate_limit(Some(rate).filter(|rate| rate.per_second > 0));
        }
        if let Some(streams) = limits.streams_per_user {
            builder = builder.with_streams_per_user(streams);
        }
        builder.build()
    }
}

impl Access {
    fn auth(&self) -> Result<Auth, CommandError> {
        let signing = &self.signing;
        let jwt = match (self.no_auth, signing.secret()?, &self.jwks_url) {
            (false, None, None) => return Err(CommandError::Usage(CHOOSE_AUTH.into())),
            (false, Some(secret), None) => Jwt::secret(secret)?,
            (false, None, Some(url)) => Jwt::jwks(url)?,
            (true, None, None) => {
                let of_tokens = [&self.cookie, &signing.jwt_issuer, &signing.jwt_audience];
                if of_tokens.iter().any(|option| option.is_some()) {
                    let message =
                        "--no-auth checks no tokens, so it takes no cookie, issuer or audience";
                    return Err(CommandError::Usage(message.into()));
                }
                if !self.open.roles.is_empty() {
                    let message = "--open-workspace is for signed-in users, and --no-auth has none";
                    return Err(CommandError::Usage(message.into()));
                }
                return Ok(Auth::none());
            }
            _ => {
                let message = "give only one of --no-auth, a JWT secret and --jwks-url; \
                               the environment counts too";
                return Err(CommandError::Usage(message.into()));
            }
        };
        let jwt = signing.with_claims(jwt);
        Ok(Auth::jwt(match &self.cookie {
            Some(name) => jwt.with_cookie(name),
            None => jwt,
        }))
    }
}

impl Signing {
    fn secret(&self) -> Result<Option<String>> {
        secret(self.jwt_secret_file.as_deref(), "SYNCLANE_JWT_SECRET")
    }

    fn with_claims(&self, mut jwt: Jwt) -> Jwt {
        if let Some(issuer) = &self.jwt_issuer {
            jwt = jwt.with_issuer(issuer);
        }
        if let Some(audience) = &self.jwt_audience {
            jwt = jwt.with_audience(audience);
        }
        jwt
    }
}

impl Token {
    pub(crate) fn run(self) -> CommandResult {
        let secret = self.signing.secret()?.ok_or_else(|| {
            CommandError::Usage("pass --jwt-secret-file FILE, or set SYNCLANE_JWT_SECRET".into())
        })?;
        let jwt = self.signing.with_claims(Jwt::secret(secret)?);
        print(jwt.mint(self.user, self.expires_in)?.secret())?;
        Ok(Outcome::Success)
    }
}
